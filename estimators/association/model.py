"""Models for the association of pairs, and the 2 x 2 tables that they imply."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from geesim.core.arrays import Array
from geesim.core.batch import POSITION, Covariates, Layout
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.formulas import PairFormula
from geesim.core.linalg import exact_coefficients, predict
from geesim.core.pairs import PairMoments, joint_from_correlation, joint_from_odds_ratio
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.settings import ClusterWeightSettings

LARGEST_LOG_ODDS_RATIO = 15.0
_PREFIXES = {"log-odds-ratio": "log_or", "correlation": "rho", "fisher-z": "fisher_z"}
_SHORTHANDS = {"exchangeable": "1", "ar1": "0 + lag(visit)", "unstructured": "0 + pair(visit)"}


@dataclass(frozen=True)
class Tables:
    """For each pair of classes, and each indicator a of the first and b of the second, a 2 x 2 table.

    All arrays broadcast to (R, G, P, L, L): the means `a` and `b`, `p11` = P(both), and `value`, the association.
    """

    scale: str
    a: Array
    b: Array
    p11: Array
    value: Array

    @cached_property
    def inverse_cells(self) -> tuple[Array, Array, Array, Array]:
        """1 / p11, 1 / p10, 1 / p01 and 1 / p00."""
        a, b, p11 = self.a, self.b, self.p11
        return 1 / p11, 1 / (a - p11), 1 / (b - p11), 1 / (1 - a - b + p11)

    @cached_property
    def v(self) -> Array:
        """The variance of the orthogonalized residual, which is also d p11 / d log odds ratio."""
        i11, i10, i01, i00 = self.inverse_cells
        return 1 / (i11 + i10 + i01 + i00)

    @cached_property
    def regression(self) -> tuple[Array, Array]:
        """The slopes of y_j y_k on y_j and y_k, the b of Qaqish, Zink and Preisser (2012), (8)."""
        _, i10, i01, i00 = self.inverse_cells
        return self.v * (i10 + i00), self.v * (i01 + i00)

    @property
    def covariance(self) -> Array:
        return self.p11 - self.a * self.b

    @cached_property
    def sd_product(self) -> Array:
        return np.sqrt(self.a * (1 - self.a) * self.b * (1 - self.b))

    @property
    def rho(self) -> Array:
        return self.covariance / self.sd_product

    @property
    def slope(self) -> Array:
        """d p11 / d value."""
        if self.scale == "log-odds-ratio":
            return self.v
        return self.sd_product if self.scale == "correlation" else self.sd_product * (1 - self.rho**2)

    @property
    def mean_slopes(self) -> tuple[Array, Array]:
        """d p11 / d a and d p11 / d b, at a fixed value."""
        if self.scale == "log-odds-ratio":
            return self.regression
        a, b, half = self.a, self.b, 0.5 * self.covariance
        return b + half * (1 - 2 * a) / (a * (1 - a)), a + half * (1 - 2 * b) / (b * (1 - b))


class AssociationSettings(ClusterWeightSettings):
    association: str | None = None
    """A formula over pairs; "1" by default."""
    working: Literal["exchangeable", "ar1", "unstructured"] | None = None
    """A short name for such a formula."""
    scale: Literal["log-odds-ratio", "correlation", "fisher-z"] | None = None
    """The scale on which that formula is linear."""

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.working and self.association:
            raise ValueError("give `working` or `association`, not both.")
        if self.working == "ar1" and self.scale not in (None, "correlation"):
            raise ValueError(
                "working = 'ar1' is a model for correlations; for odds ratios use association = 'lag(visit)'."
            )
        return self

    def formula(self, layout: Layout) -> str:
        """The formula over pairs, for which `working` may stand."""
        visit = f"`{POSITION}`" if POSITION in layout.names else "visit"
        return self.association or _SHORTHANDS[self.working or "exchangeable"].replace("visit", visit)


class AssociationModel:
    """z'alpha on a scale; or, for working = "ar1", a correlation of rho^lag."""

    def __init__(self, options: AssociationSettings, layout: Layout, default_scale: str) -> None:
        self.serial = options.working == "ar1"
        self.scale = options.scale or ("correlation" if self.serial else default_scale)
        if self.scale != "log-odds-ratio" and layout.levels > 2:
            raise InputError(
                "the association of an ordinal outcome is a global odds ratio; remove `scale` or `working`."
            )
        self.formula = PairFormula(options.formula(layout), layout)
        if not self.formula.names:
            raise InputError(f"no pair fills any column of the association '{self.formula.text}'.")
        self.conditioning = self.formula.formula.conditioning
        single = self.scale == "correlation" and (self.serial or self.formula.names == ("Intercept",))
        self.names = ("rho",) if single else tuple(f"{_PREFIXES[self.scale]}:{name}" for name in self.formula.names)
        self.names = tuple(name.replace(POSITION, "visit") for name in self.names)

    def design(self, covariates: Covariates, first: Array, second: Array) -> Array:
        Z = self.formula.design(covariates, first, second)
        return Z if self.conditioning is None else Z @ self.conditioning

    def predictor(self, alpha: Array, Z: Array) -> tuple[Array, Array]:
        """The association (R, G, P) of each pair, and its derivative in alpha (R, G, P, q)."""
        if self.serial:
            rho = alpha[:, None, None, :]
            return (rho**Z)[..., 0], Z * rho ** np.maximum(Z - 1, 0)
        return predict(Z, alpha), Z

    def excess(self, step: Array, Z: Array) -> Array:
        """The factor by which a step in alpha is too long. No log odds ratio may move by more than 1."""
        change = np.abs(step if self.serial else self.predictor(step, Z)[0])
        return change.reshape(len(step), -1).max(axis=1, initial=0) / (1.0 if self.scale == "log-odds-ratio" else 0.4)

    def tables(self, value: Array, a: Array, b: Array, exists: Array) -> tuple[Tables, Array]:
        """The tables for means a and b (R, G, P, L), and a status. A pair that does not exist is made independent."""
        a, b = a[..., :, None], b[..., None, :]
        value = (value if exists.all() else np.where(exists, value, 0.0))[..., None, None]
        if self.scale == "log-odds-ratio":
            infinite = flag(np.abs(value) > LARGEST_LOG_ODDS_RATIO, Status.INFINITE_ODDS_RATIO)
            return Tables(self.scale, a, b, joint_from_odds_ratio(a, b, np.exp(value)), value), infinite
        rho = value if self.scale == "correlation" else np.tanh(value)
        tables = Tables(self.scale, a, b, joint_from_correlation(a, b, rho), value)
        statuses = [
            flag(~((inverse > 0) & (inverse < np.inf)), Status.OUT_OF_RANGE) for inverse in tables.inverse_cells
        ]
        return tables, first_failure(*statuses)

    def truth(self, moments: PairMoments) -> dict[str, float]:
        """The alpha that gives exactly these pairs, if there is one."""
        first, second = pair_index(moments.means.shape[1])
        values, exists = moments.on_scale(self.scale), moments.exists
        Z = self.formula.design(moments.covariates, first, second)[0]
        Z = np.broadcast_to(Z, (*exists.shape, len(self.names)))[exists]
        values = values[exists].reshape(len(Z), -1)
        if not np.ptp(values, axis=1).max() < 1e-8:
            return {}
        if self.serial:
            rho = np.round(values[np.argmin(Z[:, 0]), 0], 11)
            return {"rho": float(rho)} if np.abs(rho**Z - values).max() < 1e-8 else {}
        alpha = exact_coefficients(Z, values[:, 0])
        return {} if alpha is None else dict(zip(self.names, alpha.tolist(), strict=True))
