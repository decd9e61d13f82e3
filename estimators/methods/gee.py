"""Generalized estimating equations, unweighted and weighted for dropout."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Layout
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.pairs import PairMoments
from geesim.core.status import Status, first_failure
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.solver import Root, solve
from geesim.estimators.equations.terms import Equations
from geesim.estimators.mean import Margins, average_weight
from geesim.estimators.method import Evaluation, Method, Setting
from geesim.estimators.settings import Estimator
from geesim.estimators.working.exchangeable_sums import exchangeable_equations
from geesim.estimators.working.moments import residual_products
from geesim.estimators.working.structures import STRUCTURES, Exchangeable, Independence

# What is tried in turn for an ordinal fit that fails even with rescaled blocks.
SHRINKAGES = (0.9, 0.7, 0.4)


@dataclass(frozen=True)
class Working:
    """The clusters, and the replicates (R,) whose ordinal blocks are `rescaled` to each cluster's own margins.

    In those replicates the blocks between visits are also multiplied by `shrinkage` (R,).
    """

    clusters: Sequence[Clusters]
    rescaled: Array
    shrinkage: Array


class GEE(Method):
    """Solves sum D' V^-1 (y - mu) = 0 (Liang and Zeger 1986; Perin 2009, (2.5)), estimating V by moments at each step.

    For an ordinal outcome this is the proportional-odds GEE of Lipsitz, Kim and Zhao (1994), on the levels' indicators.
    """

    summary = "GEE with a working correlation"
    accepts = frozenset({"working", "lags", "matrix", "form", "rescale", "dispersion"})
    takes_case_weights = True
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
        if options.dispersion is not None and self.mean.ordinal:
            raise InputError("an ordinal outcome has no dispersion; remove `dispersion`.")
        self.structure = STRUCTURES[working](options, layout)
        self.by_visit = self.structure.by_visit
        self.correlations = self.structure.names if layout.levels == 2 else ()
        self.blockwise = layout.levels > 2 and working != "independence"
        if options.rescale is not None and not self.blockwise:
            raise InputError("`rescale` is for the working correlation of an ordinal outcome; remove it.")
        self.falls_back = self.blockwise and options.rescale is None and options.form != "printed"
        self.diagnostics = self.correlations + ("rescaled",) * self.falls_back + self.diagnostics

    def require_affordable(self) -> None:
        super().require_affordable()
        if self.blockwise or self.options.working in ("m-dependent", "unstructured", "fixed"):
            affordable.require_small_matrices(self.extents)

    def moments(self, margins: Sequence[Margins], setting: Setting) -> tuple[Array, Array, Array]:
        """The dispersion (R,), the working correlation's parameters, and a status."""
        products = residual_products(margins, self.structure.reach)
        free = self.p if setting.basis is None else setting.basis.shape[1]
        p = 0 if setting.batch.exact else free - self.mean.cuts
        if self.mean.ordinal:  # it has no dispersion, but case weights scale its residuals
            dispersion = np.full_like(products.squares, average_weight([margin.clusters for margin in margins]))
        else:
            dispersion = products.squares / (products.observations - p)
        return dispersion, *self.structure.estimate(products, dispersion, p)

    def prepare(self, setting: Setting) -> Working:
        R = setting.batch.replicates
        return Working(setting.clusters, np.full(R, self.options.rescale is True), np.ones(R))

    def evaluate(self, theta: Array, data: Working, setting: Setting) -> Evaluation:
        margins = [self.mean.margins(theta, part) for part in data.clusters]
        dispersion, alpha, status = self.moments(margins, setting)
        solved = [self._weights(alpha, margin, margins, data) for margin in margins]
        return Evaluation(
            [[margin.term(W)] for margin, (W, _) in zip(margins, solved, strict=True)],
            first_failure(*(margin.status for margin in margins), status, *(status for _, status in solved)),
            {name: alpha[:, i, 0, 0] for i, name in enumerate(self.correlations)} | {"rescaled": 1.0 * data.rescaled},
            {"dispersion": dispersion, "alpha": alpha, "shrinkage": data.shrinkage},
        )

    def _weights(self, alpha: Array, own: Margins, margins: Sequence[Margins], data: Working) -> tuple[Array, Array]:
        rescaled, shrunk = data.rescaled, alpha * data.shrinkage[:, None, None, None]
        if rescaled.all():
            return self.structure.rescaled_weights(shrunk, own, margins)
        W, status = self.structure.weights(alpha, own, margins)
        if rescaled.any():
            W[rescaled], status[rescaled] = (
                part[rescaled] for part in self.structure.rescaled_weights(shrunk, own, margins)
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

        The rough start may have been to blame, so that fit is first used as a better start for the stated blocks. If
        even the rescaled matrix is indefinite, as it often is when the true one is nearly singular, the blocks between
        visits are shrunk. Beta is consistent under any working matrix.
        """

        def attempt(origin: Root, *, rescaled: bool, shrinkage: float = 1.0) -> Root:
            working = Working(data.clusters, np.full(len(failed), rescaled), np.full(len(failed), shrinkage))
            begin = replace(origin, status=np.where(failed, origin.status, -1))
            return solve(self.problem(working, setting, size), begin, setting.tolerance)

        def accept(again: Root, *, rescaled: bool, shrinkage: float = 1.0) -> None:
            cured = failed & (again.status == 0)
            root.theta[cured], root.status[cured] = again.theta[cured], 0
            data.rescaled[cured], data.shrinkage[cured] = rescaled, shrinkage
            failed[cured] = False

        root = super().find_root(data, setting, start, size)
        failed = (root.status != 0) & (start.status == 0) & ~data.rescaled
        if not (self.blockwise and failed.any()):
            return root
        fallback = attempt(start, rescaled=True)
        accept(attempt(fallback, rescaled=False), rescaled=False)
        if self.falls_back:
            accept(fallback, rescaled=True)
            failed &= fallback.status == Status.NOT_POSITIVE_DEFINITE
            for shrinkage in SHRINKAGES:
                accept(attempt(start, rescaled=True, shrinkage=shrinkage), rescaled=True, shrinkage=shrinkage)
        return root

    def true_association(self, truth: PairMoments) -> dict[str, float]:
        if not self.correlations or not truth.exists.any():
            return {}
        first, second = pair_index(truth.means.shape[1])
        rho, exists = truth.on_scale("correlation")[..., 0, 0], truth.exists
        if self.options.working == "ar1":
            alpha = np.round(rho[exists & (second - first == 1)][:1], 11)
        else:
            # Each pair has one of the parameters or none, so giving parameter i the value i + 1 shows whose it is.
            numbers = np.arange(1.0, len(self.correlations) + 1).reshape(1, -1, 1, 1)
            owner = self.structure.between(numbers, first, second)[0, :, 0, 0].astype(int)[np.nonzero(exists)[1]]
            sums, pairs = (np.bincount(owner, x, numbers.size + 1)[1:] for x in (rho[exists], None))
            alpha = np.round(sums / pairs, 11) + 0.0 if pairs.all() else np.zeros(0)
        if not len(alpha):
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
    accepts = GEE.accepts - {"dispersion"} | {"dropout", "weights", "current"}
    takes_case_weights = False

    def __init__(self, options: Estimator, layout: Layout) -> None:
        if not options.dropout:
            raise InputError("the method 'wgee' needs a dropout model; add `dropout`, such as 'previous'.")
        super().__init__(options, layout)
