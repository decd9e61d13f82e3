"""Generalized estimating equations, unweighted and weighted for dropout."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geesim.arrays import Array
from geesim.batch import Layout
from geesim.classes import pair_index
from geesim.errors import InputError
from geesim.estimators.clusters import Clusters
from geesim.estimators.method import Evaluation, Method, Setting
from geesim.estimators.options import Estimator
from geesim.estimators.products import residual_products
from geesim.estimators.working import STRUCTURES
from geesim.linalg import exact_coefficients
from geesim.pairs import PairMoments
from geesim.status import first_failure


class GEE(Method):
    """Solves sum D' V^-1 (y - mu) = 0 (Liang and Zeger 1986; Perin 2009, (2.5)), estimating V by moments at each step.

    For an ordinal outcome this is the proportional-odds GEE of Lipsitz, Kim and Zhao (1994), on the levels' indicators.
    """

    summary = "GEE with a working correlation"
    accepts = frozenset({"working", "lags", "matrix", "form"})
    covariances = ("robust", "model", "bc1", "bc2", "bc3")
    by_level = True

    def __init__(self, options: Estimator, layout: Layout) -> None:
        super().__init__(options, layout)
        working = options.working or "independence"
        for option, needed in (("lags", "m-dependent"), ("matrix", "fixed")):
            if getattr(options, option) is not None and working != needed:
                raise InputError(f"the option '{option}' belongs to working = '{needed}'; remove it or set that.")
        if options.form and not (self.mean.ordinal and options.form in ("markov", "printed")):
            raise InputError("for GEE, `form` is 'markov' or 'printed', and needs an ordinal outcome.")
        self.structure = STRUCTURES[working](options, layout)
        self.by_visit = self.structure.by_visit
        self.correlations = self.structure.names if layout.levels == 2 else ()
        self.diagnostics = self.correlations + self.diagnostics

    def evaluate(self, theta: Array, data: Sequence[Clusters], setting: Setting) -> Evaluation:
        margins = [self.mean.margins(theta, part) for part in data]
        products = residual_products(margins, self.structure.reach)
        p = 0 if setting.batch.exact else self.p if setting.basis is None else setting.basis.shape[1]
        dispersion = np.ones(len(theta)) if self.mean.ordinal else products.squares / (products.observations - p)
        alpha, status = self.structure.estimate(products, dispersion, p)
        solved = [self.structure.weights(alpha, margin, margins) for margin in margins]
        extras: dict[str, Any] = {"dispersion": dispersion, "alpha": alpha, "margins": margins}
        return Evaluation(
            [[margin.term(W)] for margin, (W, _) in zip(margins, solved, strict=True)],
            first_failure(*(margin.status for margin in margins), status, *(status for _, status in solved)),
            {name: alpha[:, i, 0, 0] for i, name in enumerate(self.correlations)},
            extras,
        )

    def true_association(self, truth: PairMoments) -> dict[str, float]:
        if not self.correlations or not truth.exists.any():
            return {}
        first, second = pair_index(truth.means.shape[1])
        rho, exists = truth.on_scale("correlation")[..., 0, 0], truth.exists
        if self.options.working == "ar1":
            alpha = np.round(rho[exists & (second - first == 1)][:1], 11)
        else:
            unit = np.eye(len(self.correlations))[..., None, None]
            Z = self.structure.between(unit, first, second)[..., 0, 0].T
            alpha = exact_coefficients(Z[np.nonzero(exists)[1]], rho[exists])  # type: ignore[assignment]
        if alpha is None or not len(alpha):
            return {}
        implied = self.structure.between(alpha.reshape(1, -1, 1, 1), first, second)[..., 0, 0]
        fits = np.abs(implied - rho)[exists].max() < 1e-8
        return dict(zip(self.correlations, alpha.tolist(), strict=True)) if fits else {}


class WeightedGEE(GEE):
    """Solves sum D' V^-1 Delta (y - mu) = 0 (Robins, Rotnitzky and Zhao 1995; Perin 2009, (2.3)).

    With cluster weights each subject's ordinary GEE term is weighted instead (Fitzmaurice, Molenberghs and Lipsitz
    1995). The moment estimators are weighted too, so that they estimate the correlation of the complete data.
    """

    summary = "GEE weighted by the inverse probability of being observed"
    accepts = GEE.accepts | {"dropout", "weights", "current"}

    def __init__(self, options: Estimator, layout: Layout) -> None:
        if not options.dropout:
            raise InputError("the method 'wgee' needs a dropout model; add `dropout`, such as 'previous'.")
        super().__init__(options, layout)
