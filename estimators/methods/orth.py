"""Orthogonalized residuals, which generalise alternating logistic regressions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.mixtures import MIXTURES
from geesim.core.pairs import pair_cells
from geesim.core.settings import Number
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.association import lambdas
from geesim.estimators.association.counts import Paired
from geesim.estimators.equations.solution import Inputs
from geesim.estimators.equations.solver import Root
from geesim.estimators.methods.alr import ALR
from geesim.estimators.pair_method import PairMethod, PairsAt, PairSettings
from geesim.estimators.working import inverse


class ORTHSettings(PairSettings):
    lambda_: Number | Literal["moment", "beta-binomial", "morel-neerchal", "madsen"] | None = Field(
        None, alias="lambda"
    )
    """The working correlation of the residuals; by default "moment" for a binary outcome."""


class ORTH(ALR):
    """Orthogonalized residuals (Qaqish, Zink and Preisser 2012, (10); Perin 2009, (4.5)).

    For a binary outcome a cluster's residuals have the exchangeable working correlation lambda. For an ordinal one the
    L x L residuals of one pair have their exact covariance, and different pairs none.
    """

    summary = "orthogonalized residuals"
    covariances = PairMethod.covariances

    options: ORTHSettings

    @property
    def rule(self) -> float | str:
        return self.options.lambda_ if self.options.lambda_ is not None else 0.0 if self.mean.ordinal else "moment"

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return (*super().diagnostics, *(["lambda"] if self.rule == "moment" else []))

    @cached_property
    def _alr(self) -> ALR:
        return ALR(self.options, self.layout)

    @property
    def fused_form(self) -> tuple[str, float | str] | None:
        return None if self.rule in MIXTURES else ("orthogonalized", self.rule)

    def check(self) -> None:
        super().check()
        if self.layout.levels > 2 and self.rule != 0:
            raise InputError("lambda is defined for binary outcomes; remove it for an ordinal one.")
        size = self.layout.largest
        lowest = -1 / max(size * (size - 1) // 2 - 1, 1)
        if not isinstance(self.rule, str) and not lowest < self.rule < 1:
            raise InputError(f"lambda must lie between {lowest:.4g} and 1 for clusters of {size}.")

    def find_root(self, data: Sequence[Paired], inputs: Inputs, start: Root, size: Array) -> Root:
        # Far from the root, lambda's moment estimator and the blocks of an ordinal pair are poor guides.
        rough = self._alr.solved(data, inputs, start, size, 1e-2)
        return super().find_root(data, inputs, rough, size)

    @property
    def footprint(self) -> int:
        return super().footprint * (self.layout.levels - 1) ** 2

    def residual_weights(self, fitted: Sequence[PairsAt]) -> tuple[list[Array], Array, dict[str, Array]]:
        if self.layout.levels > 2:
            weights, statuses = zip(*map(_block_weights, fitted), strict=True)
            return list(weights), first_failure(*statuses), {}
        diagnostics = {}
        if not isinstance(self.rule, str):
            values = [np.full((1, 1), self.rule)] * len(fitted)
        elif self.rule == "moment":
            diagnostics["lambda"] = lambdas.by_moments(fitted)
            values = [diagnostics["lambda"][:, None]] * len(fitted)
        else:
            values = [lambdas.from_mixture(MIXTURES[self.rule], f) for f in fitted]
        weights, statuses = zip(*map(_exchangeable_weights, fitted, values), strict=True)
        return list(weights), first_failure(*statuses), diagnostics


def _exchangeable_weights(f: PairsAt, value: Array) -> tuple[Array, Array]:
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


def _block_weights(f: PairsAt) -> tuple[Array, Array]:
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
