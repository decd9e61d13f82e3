"""Generalized estimating equations, unweighted and weighted for dropout."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from geesim.status import first_failure


@dataclass(frozen=True)
class Working:
    """The clusters, and the replicates (R,) whose ordinal blocks are `rescaled` to each cluster's own margins."""

    clusters: Sequence[Clusters]
    rescaled: Array


class GEE(Method):
    """Solves sum D' V^-1 (y - mu) = 0 (Liang and Zeger 1986; Perin 2009, (2.5)), estimating V by moments at each step.

    For an ordinal outcome this is the proportional-odds GEE of Lipsitz, Kim and Zhao (1994), on the levels' indicators.
    """

    summary = "GEE with a working correlation"
    accepts = frozenset({"working", "lags", "matrix", "form", "rescale"})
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
        self.blockwise = layout.levels > 2 and working != "independence"
        if options.rescale is not None and not self.blockwise:
            raise InputError("`rescale` is for the working correlation of an ordinal outcome; remove it.")
        self.falls_back = self.blockwise and options.rescale is None and options.form != "printed"
        self.diagnostics = self.correlations + ("rescaled",) * self.falls_back + self.diagnostics

    def moments(self, margins: Sequence[Margins], setting: Setting) -> tuple[Array, Array, Array]:
        """The dispersion (R,), the working correlation's parameters, and a status."""
        products = residual_products(margins, self.structure.reach)
        free = self.p if setting.basis is None else setting.basis.shape[1]
        p = 0 if setting.batch.exact else free - self.mean.cuts
        dispersion = (
            np.ones_like(products.squares) if self.mean.ordinal else products.squares / (products.observations - p)
        )
        return dispersion, *self.structure.estimate(products, dispersion, p)

    def prepare(self, setting: Setting) -> Working:
        return Working(setting.clusters, np.full(setting.batch.replicates, self.options.rescale is True))

    def evaluate(self, theta: Array, data: Working, setting: Setting) -> Evaluation:
        margins = [self.mean.margins(theta, part) for part in data.clusters]
        dispersion, alpha, status = self.moments(margins, setting)
        solved = [self._weights(alpha, margin, margins, data.rescaled) for margin in margins]
        return Evaluation(
            [[margin.term(W)] for margin, (W, _) in zip(margins, solved, strict=True)],
            first_failure(*(margin.status for margin in margins), status, *(status for _, status in solved)),
            {name: alpha[:, i, 0, 0] for i, name in enumerate(self.correlations)} | {"rescaled": 1.0 * data.rescaled},
            {"dispersion": dispersion, "alpha": alpha},
        )

    def _weights(self, alpha: Array, own: Margins, margins: Sequence[Margins], rescaled: Array) -> tuple[Array, Array]:
        if rescaled.all():
            return self.structure.rescaled_weights(alpha, own, margins)
        W, status = self.structure.weights(alpha, own, margins)
        if rescaled.any():
            W[rescaled], status[rescaled] = (
                part[rescaled] for part in self.structure.rescaled_weights(alpha, own, margins)
            )
        return W, status

    def equations(self, theta: Array, data: Working, setting: Setting) -> Equations:
        if isinstance(self.structure, Independence):
            return self.independence([self.mean.margins(theta, part) for part in data.clusters])
        if not isinstance(self.structure, Exchangeable) or self.layout.levels > 2:
            return super().equations(theta, data, setting)
        margins = [self.mean.margins(theta, part) for part in data.clusters]
        _, alpha, status = self.moments(margins, setting)
        sums = exchangeable_equations(margins, np.nan_to_num(alpha.ravel()))
        return replace(sums, status=first_failure(status, sums.status))

    def find_root(self, data: Working, setting: Setting, start: Root, size: Array) -> Root:
        """An ordinal fit whose working matrix is indefinite for some cluster is tried again with rescaled blocks.

        The rough start may have been to blame, so that fit is first used as a better start for the stated blocks.
        """

        def attempt(origin: Root, wanted: Array, *, rescaled: bool) -> Root:
            problem = self.problem(Working(data.clusters, np.full(len(wanted), rescaled)), setting, size)
            return solve(problem, replace(origin, status=np.where(wanted, origin.status, -1)), setting.tolerance)

        root = super().find_root(data, setting, start, size)
        failed = (root.status != 0) & (start.status == 0) & ~data.rescaled
        if not (self.blockwise and failed.any()):
            return root
        fallback = attempt(start, failed, rescaled=True)
        for again in (attempt(fallback, failed, rescaled=False), *[fallback] * self.falls_back):
            cured = failed & (again.status == 0)
            root.theta[cured], root.status[cured], data.rescaled[cured] = again.theta[cured], 0, again is fallback
            failed &= ~cured
        return root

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
            alpha = exact_coefficients(Z[np.nonzero(exists)[1]], rho[exists])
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
