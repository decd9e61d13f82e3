"""Alternating logistic regressions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from geesim.core.arrays import Array
from geesim.estimators.association.model import Tables
from geesim.estimators.equations.solution import Evaluation
from geesim.estimators.equations.terms import normal_equations
from geesim.estimators.equations.variances import Variances
from geesim.estimators.fitter import Needs
from geesim.estimators.pair_method import PairMethod, PairsAt, Slopes


class ALR(PairMethod):
    """Carey, Zeger and Diggle (1993), and for ordinal outcomes Heagerty and Zeger (1996).

    It is solved in the equivalent form of Qaqish, Zink and Preisser (2012), appendix 1: orthogonalized residuals with a
    diagonal working covariance. That makes the sandwich free of the members' order. Perin's (4.4) lacks an inverse.
    """

    summary = "alternating logistic regressions"
    covariances: ClassVar[tuple[str, ...]] = (*PairMethod.covariances, "heagerty-zeger")
    families = ("binomial", "ordinal")
    orthogonal = True

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs = super().needs(options)
        return (
            replace(needs, order=True, positional="'heagerty-zeger'")
            if "heagerty-zeger" in options.covariance
            else needs
        )

    @property
    def by_visit(self) -> bool:
        return "heagerty-zeger" in self.options.covariance

    @property
    def fused_form(self) -> tuple[str, float | str] | None:
        return "orthogonalized", 0.0

    def slopes(self, tables: Tables) -> Slopes:
        return tables.regression

    def variance(self, tables: Tables) -> Array:
        return tables.v

    def covariance(self, name: str, variances: Variances, final: Evaluation[Sequence[PairsAt]]) -> Array:
        if name != "heagerty-zeger":
            return variances.of(name)
        bread = variances.bread.copy()
        bread[:, self.p :] = 0
        bread[:, self.p :, self.p :] = sum(map(_conditional_information, final.by_products))
        return replace(variances, bread=bread).of("robust")


def _conditional_information(f: PairsAt) -> Array:
    """The sum of (d zeta)(d zeta)' / (zeta (1 - zeta)), where zeta = E(y_j | y_k) for j < k."""
    i11, i10, i01, i00 = f.tables.inverse_cells
    sums = f.paired.patterns
    weight = f.tables.slope**2 * (sums.second * i11 * i01 + (sums.n - sums.second) * i10 * i00)
    weight = weight.sum(axis=(3, 4))
    Z = np.broadcast_to(f.gradient, (len(f.gradient), *weight.shape[1:], f.gradient.shape[3]))
    return normal_equations(Z, Z, weight, weight)[1] if weight.size else np.zeros(1)
