"""Models for the association of pairs. Each familiar structure is a short spelling of a formula over pairs."""

from collections.abc import Collection

import numpy as np

from geesim.core.arrays import Array, transpose
from geesim.core.batch import POSITION, Covariates, Layout
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.formulas import PairFormula
from geesim.core.formulas.terms import read
from geesim.core.linalg import exact_coefficients, predict, solve
from geesim.core.pairs import PairMoments

PREFIXES = {"log-odds-ratio": "log_or", "correlation": "rho", "fisher-z": "fisher_z", "log": "log_rho"}
POWERS = ("ar1", "decay")


def spelt_out(structure: str, layout: Layout, listed: Collection[str] | None = None) -> tuple[str, dict[str, str]]:
    """The formula that a structure stands for, and the short names of its terms. A term named "" has no parameter."""
    visit, units = f"`{POSITION}`" if POSITION in layout.names else "visit", layout.units
    if structure in ("exchangeable", "unstructured"):
        return "1" if structure == "exchangeable" else f"0 + pair({visit})", {}
    if units is None:
        if structure == "ar1":
            return f"0 + lag({visit})", {f"lag({visit})": "rho"}
        plain = "exchangeable" if structure == "nested" else "ar1"
        raise InputError(f"'{structure}' needs units within the clusters; name them with `units`, or use '{plain}'.")
    if structure == "nested":
        names = {term: unit for unit, term in units.nested(listed).items()}
    else:
        others, lag = units.serial(structure)
        if structure == "ar1" and not units.cohort:
            raise InputError("under 'ar1' the members of one period would have a correlation of 1; use 'decay'.")
        names = {lag: "rho", others: ""} if structure == "ar1" else {others: "rho", lag: "rho:decay"}
        names.pop("", None)
    return " + ".join(names if "1" in names else ["0", *names]), names


class PairModel:
    """z'alpha on a `scale`; or, for "ar1" and "decay", a correlation that is a product of powers alpha^z.

    It is the `structure` or else the formula `text`. Of a nested one's units only the `listed` ones are told apart.
    """

    def __init__(
        self, layout: Layout, structure: str | None, text: str | None, scale: str, listed: Collection[str] | None = None
    ) -> None:
        self.scale, self.powers = scale, structure in POWERS
        text, short = (text, {}) if text else spelt_out(structure or "exchangeable", layout, listed)
        self.formula = PairFormula(text, layout)
        labels = {
            "Intercept" if term == "1" else next(iter(read(term, over_pairs=True).used)): name
            for term, name in short.items()
        }
        self.columns = tuple(labels.get(column, column).replace(POSITION, "visit") for column in self.formula.names)
        self.names = tuple(name for name in self.columns if name)
        if not self.names:
            raise InputError(f"no pair fills any column of the association '{structure or text}'.")
        if scale == "correlation" and self.names == ("Intercept",):
            self.names = ("rho",)
        elif not self.powers:
            self.names = tuple(f"{PREFIXES[scale]}:{name}" for name in self.names)

    @property
    def conditioning(self) -> Array | None:
        return None if self.powers else self.formula.formula.conditioning

    @property
    def start(self) -> Array:
        """An association of next to nothing, at which every parameter has some effect."""
        alpha = np.zeros(len(self.names))
        if "rho:decay" in self.names:
            alpha[:] = [0.5 if name == "rho:decay" else 0.01 for name in self.names]
        elif self.scale == "log" and self.conditioning is None:
            Z = self.formula.formula.reference
            alpha = np.linalg.lstsq(Z, np.full(len(Z), np.log(0.02)), rcond=None)[0]
        return alpha

    def design(self, covariates: Covariates, first: Array, second: Array) -> Array:
        Z = self.formula.design(covariates, first, second)
        return Z if self.conditioning is None else Z @ self.conditioning

    def predictor(self, alpha: Array, Z: Array) -> tuple[Array, Array]:
        """The association (R, G, P) of each pair on its scale, and its derivative in alpha (R, G, P, q)."""
        if not self.powers:
            return predict(Z, alpha), Z
        q = alpha.shape[1]
        alpha, z = alpha[:, None, None, :], Z[..., :q]
        lowered = alpha ** np.maximum(z - 1, 0)
        factors = np.where(z > 0, alpha * lowered, 1.0)
        # A column with no parameter marks the pairs that are independent.
        kept = (Z[..., q:] == 0).all(axis=3, keepdims=True)
        others = factors[..., ::-1] if q == 2 else 1.0
        return (factors * others * kept)[..., 0], z * lowered * others * kept

    def correlation(self, value: Array) -> tuple[Array, Array | float]:
        """The correlation that a `value` on this scale stands for, and its derivative."""
        if self.scale == "fisher-z":
            return (rho := np.tanh(value)), 1 - rho**2
        return ((rho := np.exp(value)), rho) if self.scale == "log" else (value, 1.0)

    def least_squares(self, Z: Array, sums: Array, counts: Array) -> tuple[Array, Array]:
        """The alpha (R, q) whose correlations are nearest to `sums` over `counts` (R, M), and whether it was found.

        Z is (R, 1, M, q). Gauss and Newton's steps are kept short, and each replicate stops on its own.
        """
        alpha, going = np.tile(self.start, (len(sums), 1)), np.ones(len(sums), bool)
        linear = self.scale == "correlation" and not self.powers
        for iteration in range(100):
            value, gradient = self.predictor(alpha, Z)
            rho, slope = self.correlation(value[:, 0])
            J = gradient[:, 0] * np.asarray(slope)[..., None]
            step, full_rank = solve(
                transpose(J * counts[..., None]) @ J, transpose(J) @ (sums - counts * rho)[..., None]
            )
            if linear:
                return step[..., 0], full_rank
            length = np.abs(step[..., 0]).max(axis=1)
            damping = np.maximum(length / 0.3, 1 if iteration < 30 else 2)  # slow progress is most often a cycle
            alpha += np.where(going[:, None], step[..., 0] / damping[:, None], 0.0)
            if not (going := going & (length > 1e-12)).any():
                break
        return alpha, full_rank & (~going | (length < 1e-8))

    def truth(self, moments: PairMoments) -> dict[str, float]:
        """The alpha that gives exactly these pairs, if there is one."""
        first, second = pair_index(moments.means.shape[1])
        values, exists = moments.on_scale(self.scale), moments.exists
        Z = self.formula.design(moments.covariates, first, second)[0]
        Z = np.broadcast_to(Z, (*exists.shape, Z.shape[2]))[exists]
        values = values[exists].reshape(len(Z), -1)
        if not (np.isfinite(values).all() and np.ptp(values, axis=1).max() < 1e-8):
            return {}
        if not self.powers:
            found = exact_coefficients(Z, values[:, 0])
            return {} if found is None else dict(zip(self.names, found.tolist(), strict=True))
        alpha, determined = self.least_squares(Z[None, None], values.T[:1], np.ones((1, len(Z))))
        exact = determined[0] and np.abs(self.predictor(alpha, Z[None, None])[0][0, 0] - values[:, 0]).max() < 1e-8
        return dict(zip(self.names, (np.round(alpha[0], 11) + 0.0).tolist(), strict=True)) if exact else {}
