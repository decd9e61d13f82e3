"""Generalized estimating equations, unweighted and weighted for dropout."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geesim.arrays import Array
from geesim.batch import Layout
from geesim.classes import pair_index
from geesim.errors import InputError
from geesim.estimators.clusters import Clusters
from geesim.estimators.equations import Equations
from geesim.estimators.exchangeable_sums import exchangeable_equations
from geesim.estimators.mean import Margins
from geesim.estimators.method import Evaluation, Method, Setting
from geesim.estimators.options import Estimator
from geesim.estimators.products import residual_products
from geesim.estimators.solver import Root, solve
from geesim.estimators.working import STRUCTURES, Exchangeable, Independence
from geesim.linalg import exact_coefficients
from geesim.pairs import PairMoments
from geesim.status import Status, first_failure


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

    def moments(self, margins: Sequence[Margins], setting: Setting) -> tuple[Array, Array, Array]:
        """The dispersion (R,), the working correlation's parameters, and a status."""
        products = residual_products(margins, self.structure.reach)
        free = self.p if setting.basis is None else setting.basis.shape[1]
        p = 0 if setting.batch.exact else free - self.mean.cuts
        dispersion = np.ones_like(products.squares) if self.mean.ordinal else products.squares / (products.observations - p)
        return dispersion, *self.structure.estimate(products, dispersion, p)

    def equations(self, theta: Array, data: Sequence[Clusters], setting: Setting) -> Equations:
        if isinstance(self.structure, Independence):
            return self.independence([self.mean.margins(theta, part) for part in data])
        if not isinstance(self.structure, Exchangeable) or self.layout.levels > 2:
            return super().equations(theta, data, setting)
        margins = [self.mean.margins(theta, part) for part in data]
        _, alpha, status = self.moments(margins, setting)
        sums = exchangeable_equations(margins, np.nan_to_num(alpha.ravel()))
        return replace(sums, status=first_failure(status, sums.status))

    def find_root(self, data: Any, setting: Setting, start: Root, size: Array) -> Root:
        """A rough start can give an indefinite working matrix when the root would not. Such a fit has a second try, from
        the estimate under a shrunken correlation. Only that start is shrunk, never the fit that is reported.
        """
        root = super().find_root(data, setting, start, size)
        if not (again := (root.status == Status.NOT_POSITIVE_DEFINITE) & (start.status == 0)).any():
            return root

        def shrunken(theta: Array, rest: Sequence[Clusters]) -> Equations:
            return self.evaluate(theta, rest, setting, shrinkage=0.9).added_up(self.p)

        problem = replace(self.problem(data, setting, size), equations=shrunken)
        nearer = solve(problem, replace(start, status=(~again).astype(int)), 1e-3)
        second = super().find_root(data, setting, nearer, size)
        cured = second.status == 0
        return Root(np.where(cured[:, None], second.theta, root.theta), root.status * ~cured, root.iterations + second.iterations)

    def evaluate(self, theta: Array, data: Sequence[Clusters], setting: Setting, shrinkage: float = 1.0) -> Evaluation:
        margins = [self.mean.margins(theta, part) for part in data]
        dispersion, alpha, status = self.moments(margins, setting)
        solved = [self.structure.weights(shrinkage * alpha, margin, margins) for margin in margins]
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
