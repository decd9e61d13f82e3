"""Methods that solve GEE with a working correlation, which they estimate by moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from geesim.core.arrays import Array, Deferred
from geesim.core.batch import Batch
from geesim.core.errors import InputError
from geesim.core.formulas.terms import read
from geesim.core.status import Status, first_failure
from geesim.core.truth import Meaning, Truth
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.pooled import POOLED, pooled_sandwich
from geesim.estimators.equations.solution import Evaluation, Inputs, Solution
from geesim.estimators.equations.solver import Root
from geesim.estimators.equations.start import independence
from geesim.estimators.equations.terms import Equations
from geesim.estimators.equations.variances import Variances
from geesim.estimators.fitter import Needs
from geesim.estimators.fused.laid import Found
from geesim.estimators.fused.solving import Fused
from geesim.estimators.fused.working import correlated
from geesim.estimators.mean import Margins, average_weight
from geesim.estimators.method import Method
from geesim.estimators.result import BatchResult
from geesim.estimators.working.exchangeable_sums import exchangeable_equations
from geesim.estimators.working.moments import residual_products
from geesim.estimators.working.over_pairs import OverPairs
from geesim.estimators.working.structures import STRUCTURES, Exchangeable, Independence, Structure, WorkingSettings

# What is tried in turn for an ordinal fit that fails even with rescaled blocks.
SHRINKAGES = (0.9, 0.7, 0.4)


@dataclass(frozen=True)
class Working:
    """The clusters, and the replicates (R,) whose ordinal blocks are `rescaled` to each cluster's own margins.

    In those replicates the blocks between visits are also multiplied by `shrinkage` (R,). `held` is another fit's
    dispersion, working correlation and status, which then take the place of this one's own.
    """

    clusters: Sequence[Clusters]
    rescaled: Array
    shrinkage: Array
    held: tuple[Array, Array, Array] | None = None

    def holding(self, fit: Solution["Moments"]) -> "Working":
        found, rescaled = fit.by_products, self.rescaled | (fit.diagnostics.get("rescaled", 0) == 1)
        return Working(self.clusters, rescaled, found.shrinkage.copy(), (found.dispersion, found.alpha, fit.status))


@dataclass(frozen=True)
class Moments:
    """Pearson's `dispersion` (R,), and the working correlation's `alpha` with its `shrinkage`, at these `margins`."""

    dispersion: Array
    alpha: Array
    shrinkage: Array
    margins: Sequence[Margins]


class WorkingEquations(Method[Working, Moments]):
    """Solves sum D' V^-1 (y - mu) = 0 (Liang and Zeger 1986; Perin 2009, (2.5)), estimating V by moments at each step.

    For an ordinal outcome this is the proportional-odds GEE of Lipsitz, Kim and Zhao (1994), on the levels' indicators.
    """

    covariances: ClassVar[tuple[str, ...]] = (*Method.covariances, *POOLED)
    rough = (*Method.rough, "rescaled")
    by_level = True

    @classmethod
    def working_of(cls, options: Any) -> WorkingSettings:
        return options

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs, working = super().needs(options), cls.working_of(options)
        name, independent = working.working, working.working == "independence" and not working.association
        pairs = read(working.association or "1", over_pairs=True)
        pooled = [covariance for covariance in options.covariance if covariance in POOLED]
        schedule = needs.schedule or bool(pooled) or name not in ("independence", "exchangeable", "nested")
        by_place = [f"working = '{name}'"] if name in ("m-dependent", "unstructured", "fixed") else []
        by_place += [f"the covariance '{own}'" for own in pooled] + (
            ["form = 'printed'"] if working.form == "printed" else []
        )
        spanned = (
            (*needs.when_missed, *pairs.covariates)
            if options.weighting and options.weighting.kind == "observation"
            else ()
        )
        return replace(
            needs,
            formulas=(*needs.formulas, pairs),
            schedule=schedule,
            order=schedule or working.form == "printed",
            positional=needs.positional or next(iter(by_place), ""),
            independent=independent,
            when_missed=() if independent else spanned,  # V is then diagonal
        )

    @classmethod
    def meaning(cls, options: Any) -> Meaning:
        working = cls.working_of(options)
        return replace(super().meaning(options), association=(working.association or working.working).replace(" ", ""))

    @cached_property
    def working(self) -> WorkingSettings:
        return self.working_of(self.options)

    @cached_property
    def structure(self) -> Structure:
        name = self.working.working
        in_units = name == "ar1" and self.layout.units is not None
        kind = OverPairs if self.working.association or in_units else STRUCTURES.get(name, OverPairs)
        return kind(self.working, self.layout)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(super().variables + self.structure.variables))

    @property
    def by_visit(self) -> bool:
        return self.structure.by_visit or not set(POOLED).isdisjoint(self.options.covariance)

    @property
    def has_matrices(self) -> bool:
        return self.layout.levels > 2

    @property
    def footprint(self) -> int:
        return super().footprint + (self.width**2 if self.structure.variables else 0)

    @property
    def correlations(self) -> tuple[str, ...]:
        return self.structure.names if self.layout.levels == 2 else ()

    @property
    def is_penalised(self) -> bool:
        return False

    @property
    def blockwise(self) -> bool:
        return self.layout.levels > 2 and self.working.working != "independence"

    @property
    def falls_back(self) -> bool:
        return self.blockwise and self.working.rescale is None and self.working.form != "printed"

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return (*self.correlations, *(["rescaled"] if self.falls_back else []), *super().diagnostics)

    def check(self) -> None:
        super().check()
        if self.working.form and not self.mean.ordinal:
            raise InputError("`form` is for the working correlation of an ordinal outcome; remove it.")
        if self.working.rescale is not None and not self.blockwise:
            raise InputError("`rescale` is for the working correlation of an ordinal outcome; remove it.")
        if self.stated_dispersion is not None and self.mean.ordinal:
            raise InputError("an ordinal outcome has no dispersion; remove `dispersion`.")
        if not self.layout.balanced and (pooled := [name for name in self.options.covariance if name in POOLED]):
            raise InputError(
                f"the covariance '{pooled[0]}' pools residuals by visit, so every cluster must be observed at the same "
                "visits. Use 'bc1', 'bc2' or 'mbn'."
            )
        self.structure.require_affordable(self.extents)

    def moments(self, margins: Sequence[Margins], inputs: Inputs) -> tuple[Array, Array, Array]:
        """The dispersion (R,), the working correlation's parameters, and a status."""
        products = residual_products(margins, self.structure.reach)
        free = self.p if inputs.basis is None else inputs.basis.shape[1]
        p = 0 if inputs.batch.exact else free - self.mean.cuts
        if self.mean.ordinal:  # it has no dispersion, but case weights scale its residuals
            dispersion = np.full_like(products.squares, average_weight([margin.clusters for margin in margins]))
        elif self.is_penalised:
            dispersion = np.ones_like(products.squares)
        else:
            dispersion = products.squares / (products.observations - p)
        return dispersion, *self.structure.estimate(margins, products, dispersion, p)

    def prepare(self, inputs: Inputs) -> Working:
        R = inputs.batch.replicates
        clusters = Deferred(lambda: tuple(map(self.structure.prepared, inputs.clusters)))
        return Working(clusters, np.full(R, self.working.rescale is True), np.ones(R))

    def evaluate(self, theta: Array, data: Working, inputs: Inputs) -> Evaluation[Moments]:
        margins = [self.mean.margins(theta, part) for part in data.clusters]
        dispersion, alpha, status = data.held or self.moments(margins, inputs)
        solved = [self._weights(alpha, margin, margins, data) for margin in margins]
        return Evaluation(
            [[margin.term(W)] for margin, (W, _) in zip(margins, solved, strict=True)],
            first_failure(*(margin.status for margin in margins), status, *(status for _, status in solved)),
            Moments(dispersion, alpha, data.shrinkage, margins),
            self._diagnostics(alpha, data),
        )

    def _diagnostics(self, alpha: Array, data: Working) -> dict[str, Array]:
        return {name: alpha[:, i, 0, 0] for i, name in enumerate(self.correlations)} | {"rescaled": 1.0 * data.rescaled}

    def kernel(self, data: Working, inputs: Inputs) -> Fused | None:
        if self.is_penalised:
            return None
        held, name = data.held and data.held[1], self.working.working
        return correlated(
            self.mean, inputs.clusters[0], inputs.batch, name, self.structure, held, data.rescaled, data.shrinkage
        )

    def from_kernel(
        self, found: Found, theta: Array, data: Working, in_full: Callable[[], Evaluation[Moments]]
    ) -> tuple[Moments, dict[str, Array]]:
        margins = Deferred(lambda: [self.mean.margins(theta, part) for part in data.clusters])
        dispersion = data.held[0] if data.held else np.ones(len(theta)) if self.mean.ordinal else found.dispersion
        return Moments(dispersion, found.alpha, data.shrinkage, margins), self._diagnostics(found.alpha, data)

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

    def equations(self, theta: Array, data: Working, inputs: Inputs) -> Equations:
        if isinstance(self.structure, Independence):
            return independence([self.mean.margins(theta, part) for part in data.clusters])
        if not isinstance(self.structure, Exchangeable) or self.layout.levels > 2:
            return super().equations(theta, data, inputs)
        margins = [self.mean.margins(theta, part) for part in data.clusters]
        _, alpha, status = data.held or self.moments(margins, inputs)
        sums = exchangeable_equations(margins, np.nan_to_num(alpha.ravel()))
        return replace(sums, status=first_failure(status, sums.status))

    def find_root(self, data: Working, inputs: Inputs, start: Root, size: Array) -> Root:
        """An ordinal fit whose working matrix is indefinite for some cluster is tried again with rescaled blocks.

        The rough start may have been to blame, so that fit is first used as a better start for the stated blocks. If
        even the rescaled matrix is indefinite, as it often is when the true one is nearly singular, the blocks between
        visits are shrunk. Beta is consistent under any working matrix.
        """

        def attempt(origin: Root, *, rescaled: bool, shrinkage: float = 1.0) -> Root:
            working = replace(data, rescaled=np.full(len(failed), rescaled), shrinkage=np.full(len(failed), shrinkage))
            begin = replace(origin, status=np.where(failed, origin.status, -1))
            return self.solved(working, inputs, begin, size, inputs.tolerance)

        def accept(again: Root, *, rescaled: bool, shrinkage: float = 1.0) -> None:
            cured = failed & (again.status == 0)
            root.theta[cured], root.status[cured] = again.theta[cured], 0
            data.rescaled[cured], data.shrinkage[cured] = rescaled, shrinkage
            failed[cured] = False

        if data.held:
            start = replace(start, status=first_failure(start.status, data.held[2]))
        root = super().find_root(data, inputs, start, size)
        failed = (root.status != 0) & (start.status == 0) & ~data.rescaled
        if not (self.blockwise and failed.any()):
            return root
        root = Root(root.theta, root.status, root.iterations)  # without what a kernel kept, which the cures outdate
        fallback = attempt(start, rescaled=True)
        accept(attempt(fallback, rescaled=False), rescaled=False)
        if self.falls_back:
            accept(fallback, rescaled=True)
            failed &= fallback.status == Status.NOT_POSITIVE_DEFINITE
            for shrinkage in SHRINKAGES:
                accept(attempt(start, rescaled=True, shrinkage=shrinkage), rescaled=True, shrinkage=shrinkage)
        return root

    def covariance(self, name: str, variances: Variances, final: Evaluation[Moments]) -> Array:
        if name not in POOLED:
            return variances.of(name)
        (panel,), (margins,) = variances.panels, final.by_products.margins
        return pooled_sandwich(name, variances.bread, panel, margins.sd, exact=variances.exact)

    def pearson_dispersion(self, by_products: Moments) -> Array | None:
        return None if self.mean.ordinal else by_products.dispersion

    def working_blocks(self, batch: Batch, solution: Solution[Moments], first: Array, second: Array) -> Array:
        found = solution.by_products
        return self.structure.between(found.alpha, first, second, self.margins(batch, solution))

    def notes(self, result: BatchResult) -> list[str]:
        if not (isinstance(result, Solution) and result.diagnostics.get("rescaled", [0])[0] == 1):
            return super().notes(result)
        notes = ["The stated working blocks gave no fit, so they were rescaled to each cluster's margins."]
        if (shrinkage := result.by_products.shrinkage[0]) < 1:
            notes.append(f"The blocks between visits were also multiplied by {shrinkage:g}.")
        return notes

    def truths(self, law: Truth) -> dict[str, float]:
        mean = super().truths(law)
        truth = law.pairs(self.variables) if mean and self.correlations else None
        if truth is None or not truth.exists.any():
            return mean
        return mean | self.structure.truth(truth)
