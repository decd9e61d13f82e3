"""Alternating logistic regressions, and the orthogonalized residuals that generalise them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Layout
from geesim.core.errors import InputError
from geesim.core.mixtures import MIXTURES
from geesim.core.pairs import pair_cells
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.association import lambdas
from geesim.estimators.association.model import Tables
from geesim.estimators.equations.sandwich import Contributions
from geesim.estimators.equations.solver import Root, solve
from geesim.estimators.equations.terms import normal_equations
from geesim.estimators.method import Evaluation, Setting
from geesim.estimators.pair_method import Fitted, PairMethod, Slopes
from geesim.estimators.settings import Estimator
from geesim.estimators.working import inverse


class ALR(PairMethod):
    """Carey, Zeger and Diggle (1993), and for ordinal outcomes Heagerty and Zeger (1996).

    It is solved in the equivalent form of Qaqish, Zink and Preisser (2012), appendix 1: orthogonalized residuals with a
    diagonal working covariance. That makes the sandwich free of the members' order. Perin's (4.4) lacks an inverse.
    """

    summary = "alternating logistic regressions"
    covariances = (*PairMethod.covariances, "heagerty-zeger")
    families = ("binomial", "ordinal")
    orthogonal = True

    def __init__(self, options: Estimator, layout: Layout) -> None:
        super().__init__(options, layout)
        self.by_visit = "heagerty-zeger" in options.covariance

    def slopes(self, tables: Tables) -> Slopes:
        return tables.regression

    def variance(self, tables: Tables) -> Array:
        return tables.v

    def covariance(
        self, name: str, bread: Array, panels: Sequence[Contributions], final: Evaluation, setting: Setting
    ) -> Array:
        if name == "heagerty-zeger":
            bread = bread.copy()
            bread[:, self.p :] = 0
            bread[:, self.p :, self.p :] = sum(map(_conditional_information, final.extras["fitted"]))
        return super().covariance(name, bread, panels, final, setting)


def _conditional_information(f: Fitted) -> Array:
    """The sum of (d zeta)(d zeta)' / (zeta (1 - zeta)), where zeta = E(y_j | y_k) for j < k."""
    i11, i10, i01, i00 = f.tables.inverse_cells
    sums = f.paired.patterns
    weight = f.tables.slope**2 * (sums.second * i11 * i01 + (sums.n - sums.second) * i10 * i00)
    weight = weight.sum(axis=(3, 4))
    Z = np.broadcast_to(f.gradient, (len(f.gradient), *weight.shape[1:], f.gradient.shape[3]))
    return normal_equations(Z, Z, weight, weight)[1] if weight.size else np.zeros(1)


class ORTH(ALR):
    """Orthogonalized residuals (Qaqish, Zink and Preisser 2012, (10); Perin 2009, (4.5)).

    For a binary outcome a cluster's residuals have the exchangeable working correlation lambda. For an ordinal one the
    L x L residuals of one pair have their exact covariance, and different pairs none.
    """

    summary = "orthogonalized residuals"
    accepts = ALR.accepts | {"lambda"}
    covariances = PairMethod.covariances

    def __init__(self, options: Estimator, layout: Layout) -> None:
        super().__init__(options, layout)
        self.rule = options.lambda_ if options.lambda_ is not None else 0.0 if self.mean.ordinal else "moment"
        if layout.levels > 2 and self.rule != 0:
            raise InputError("lambda is defined for binary outcomes; remove it for an ordinal one.")
        if isinstance(self.rule, float):
            pairs = layout.largest * (layout.largest - 1) // 2
            lowest = -1 / max(pairs - 1, 1)
            if not lowest < self.rule < 1:
                raise InputError(f"lambda must lie between {lowest:.4g} and 1 for clusters of {layout.largest}.")
        if self.rule == "moment":
            self.diagnostics += ("lambda",)
        left_out = {"lambda_": None, "covariance": ["robust"], "method": "alr"}
        self._alr = ALR(options.model_copy(update=left_out), layout)

    def find_root(self, data: Any, setting: Setting, start: Root, size: Array) -> Root:
        # Far from the root, lambda's moment estimator and the blocks of an ordinal pair are poor guides.
        rough = solve(self._alr.problem(data, setting, size), start, 1e-2)
        return super().find_root(data, setting, rough, size)

    @property
    def footprint(self) -> int:
        return super().footprint * (self.layout.levels - 1) ** 2

    def residual_weights(self, fitted: Sequence[Fitted]) -> tuple[list[Array], Array, dict[str, Array]]:
        if self.layout.levels > 2:
            weights, statuses = zip(*map(_block_weights, fitted), strict=True)
            return list(weights), first_failure(*statuses), {}
        diagnostics = {}
        if isinstance(self.rule, float):
            values = [np.full((1, 1), self.rule)] * len(fitted)
        elif self.rule == "moment":
            diagnostics["lambda"] = lambdas.by_moments(fitted)
            values = [diagnostics["lambda"][:, None]] * len(fitted)
        else:
            values = [lambdas.from_mixture(MIXTURES[self.rule], f) for f in fitted]
        weights, statuses = zip(*map(_exchangeable_weights, fitted, values), strict=True)
        return list(weights), first_failure(*statuses), diagnostics


def _exchangeable_weights(f: Fitted, value: Array) -> tuple[Array, Array]:
    """P^-1 S when a cluster's m residuals have correlation lambda (R, G). No m x m matrix is formed."""
    pairs, root = f.paired.pairs, np.sqrt(f.tables.v)
    m = pairs.sum(axis=2)
    spread = 1 + (m - 1) * value
    invalid = (m > 1) & ~((value < 1) & (spread > 0))
    a = f.along_alpha(f.tables.slope / root)
    total = pairs[:, :, None, :] @ a[:, :, :, 0, 0] * np.where(m > 0, value / spread, 0.0)[..., None, None]
    a -= total[:, :, :, None, None]
    a /= (root * (1 - value)[..., None, None, None])[..., None]
    return a, flag(invalid, Status.LAMBDA_OUT_OF_RANGE)


def _block_weights(f: Fitted) -> tuple[Array, Array]:
    """P^-1 S when P holds the exact covariance of the residuals of each pair.

    It is summed over the cells of the pair's table, which equals (4.6) once its two misprints are repaired. In the
    cells of its own 2 x 2 table, T / v is 1 / p11, -1 / p10, -1 / p01 and 1 / p00.
    """
    tables = f.tables
    R, G, P, L, _ = tables.p11.shape
    if not P:
        return f.along_alpha(tables.p11), np.zeros(R, int)
    cells = pair_cells(tables.a[..., 0], tables.b[..., 0, :], tables.p11).reshape(R, G, P, 1, -1)

    above = np.arange(L + 1) > np.arange(L)[:, None]
    quadrant = (2 * above[:, None, :, None] + above[None, :, None, :]).reshape(L * L, -1)
    i11, i10, i01, i00 = tables.inverse_cells
    signed = np.stack([i11, -i10, -i01, i00], axis=-1).reshape(R, G, P, -1)
    T = signed.take(4 * np.arange(L * L)[:, None] + quadrant, axis=-1)
    covariance = (T * cells) @ np.swapaxes(T, -1, -2)

    # With S = v on this scale, P^-1 S is the inverse of that covariance applied to ones, over v.
    ones = np.ones((R, G * P, L * L, 1))
    solved, status = inverse.dense(covariance.reshape(R, G * P, L * L, L * L), ones)
    return f.along_alpha(solved.reshape(tables.v.shape) / tables.v), status
