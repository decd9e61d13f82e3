"""Models for the association of pairs, and the 2 x 2 tables that they imply."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from geesim.core.arrays import Array
from geesim.core.batch import Layout
from geesim.core.errors import InputError
from geesim.core.pair_models import POWERS, PairModel
from geesim.core.pairs import joint_from_correlation, joint_from_odds_ratio
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.mean import EDGE
from geesim.estimators.settings import ClusterWeightSettings

LARGEST_LOG_ODDS_RATIO = 15.0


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
        if self.scale == "log":
            return self.covariance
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
    working: Literal["exchangeable", "ar1", "unstructured", "nested", "decay"] | None = None
    """A short name for such a formula."""
    scale: Literal["log-odds-ratio", "correlation", "fisher-z", "log"] | None = None
    """The scale on which that formula is linear."""

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.working and self.association:
            raise ValueError("give `working` or `association`, not both.")
        if self.working in POWERS and self.scale not in (None, "correlation"):
            raise ValueError(
                f"working = '{self.working}' is a model for correlations; for odds ratios use "
                "association = 'lag(visit)'."
            )
        return self


class AssociationModel(PairModel):
    """A model of pairs, as a second estimating equation needs it."""

    def __init__(self, options: AssociationSettings, layout: Layout, default_scale: str) -> None:
        scale = options.scale or ("correlation" if options.working in POWERS else default_scale)
        if scale != "log-odds-ratio" and layout.levels > 2:
            raise InputError(
                "the association of an ordinal outcome is a global odds ratio; remove `scale` or `working`."
            )
        super().__init__(layout, options.working, options.association, scale)

    @property
    def longest_step(self) -> float:
        """No logarithm may move by more than 1 in one step, and no correlation by more than 0.4."""
        return 1.0 if self.scale.startswith("log") else 0.4

    def excess(self, step: Array, Z: Array) -> Array:
        """The factor by which a step in alpha is too long."""
        change = np.abs(step if self.powers else self.predictor(step, Z)[0])
        return change.reshape(len(step), -1).max(axis=1, initial=0) / self.longest_step

    def tables(self, value: Array, a: Array, b: Array, exists: Array) -> tuple[Tables, Array]:
        """The tables for means a and b (R, G, P, L), and a status. A pair that does not exist is made independent."""
        a, b = a[..., :, None], b[..., None, :]
        value = (value if exists.all() else np.where(exists, value, 0.0))[..., None, None]
        if self.scale == "log-odds-ratio":
            infinite = flag(np.abs(value) > LARGEST_LOG_ODDS_RATIO, Status.INFINITE_ODDS_RATIO)
            return Tables(self.scale, a, b, joint_from_odds_ratio(a, b, np.exp(value)), value), infinite
        rho = self.correlation(value)[0] * (exists[..., None, None] if self.scale == "log" else 1)
        tables = Tables(self.scale, a, b, joint_from_correlation(a, b, rho), value)
        # As a cell empties its weight grows without bound, so the steps would die away there as they do at a root.
        independent = a * b, a * (1 - b), (1 - a) * b, (1 - a) * (1 - b)
        statuses = [
            flag(~((inverse > 0) & (inverse * cell < 1 / EDGE)), Status.OUT_OF_RANGE)
            for inverse, cell in zip(tables.inverse_cells, independent, strict=True)
        ]
        return tables, first_failure(*statuses)
