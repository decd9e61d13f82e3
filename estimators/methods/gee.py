"""Generalized estimating equations, unweighted and weighted for dropout."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.settings import Number
from geesim.core.status import Status, first_failure
from geesim.core.truth import Meaning, Truth
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.solver import Root, solve
from geesim.estimators.equations.start import independence
from geesim.estimators.equations.terms import Equations
from geesim.estimators.fitter import Needs
from geesim.estimators.mean import Margins, average_weight
from geesim.estimators.method import Evaluation, Inputs, Method, Solution
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import Dispersion, Weighting, Weights
from geesim.estimators.working.exchangeable_sums import exchangeable_equations
from geesim.estimators.working.moments import residual_products
from geesim.estimators.working.structures import STRUCTURES, Exchangeable, Independence, Structure, WorkingSettings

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


@dataclass(frozen=True)
class Moments:
    """Pearson's `dispersion` (R,), the working correlation's parameters `alpha`, and the `shrinkage` that they got."""

    dispersion: Array
    alpha: Array
    shrinkage: Array


class WorkingEquations(Method[Working, Moments]):
    """Solves sum D' V^-1 (y - mu) = 0 (Liang and Zeger 1986; Perin 2009, (2.5)), estimating V by moments at each step.

    For an ordinal outcome this is the proportional-odds GEE of Lipsitz, Kim and Zhao (1994), on the levels' indicators.
    """

    covariances: ClassVar[tuple[str, ...]] = ("robust", "model", "bc1", "bc2", "bc3")
    rough = (*Method.rough, "rescaled")
    by_level = True

    @classmethod
    def working_of(cls, options: Any) -> WorkingSettings:
        return options

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs, working = super().needs(options), cls.working_of(options)
        schedule = needs.schedule or STRUCTURES[working.working].serial
        return replace(
            needs,
            schedule=schedule,
            order=schedule or working.form == "printed",
            independent=working.working == "independence",
            when_missed=() if working.working == "independence" else needs.when_missed,  # V is then diagonal
        )

    @classmethod
    def meaning(cls, options: Any) -> Meaning:
        return replace(super().meaning(options), association=cls.working_of(options).working)

    @cached_property
    def working(self) -> WorkingSettings:
        return self.working_of(self.options)

    @cached_property
    def structure(self) -> Structure:
        return STRUCTURES[self.working.working](self.working, self.layout)

    @property
    def by_visit(self) -> bool:
        return self.structure.by_visit

    @property
    def correlations(self) -> tuple[str, ...]:
        return self.structure.names if self.layout.levels == 2 else ()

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
        if self.blockwise or not self.structure.closed_form:
            affordable.require_small_matrices(self.extents)

    def moments(self, margins: Sequence[Margins], inputs: Inputs) -> tuple[Array, Array, Array]:
        """The dispersion (R,), the working correlation's parameters, and a status."""
        products = residual_products(margins, self.structure.reach)
        free = self.p if inputs.basis is None else inputs.basis.shape[1]
        p = 0 if inputs.batch.exact else free - self.mean.cuts
        if self.mean.ordinal:  # it has no dispersion, but case weights scale its residuals
            dispersion = np.full_like(products.squares, average_weight([margin.clusters for margin in margins]))
        else:
            dispersion = products.squares / (products.observations - p)
        return dispersion, *self.structure.estimate(products, dispersion, p)

    def prepare(self, inputs: Inputs) -> Working:
        R = inputs.batch.replicates
        return Working(inputs.clusters, np.full(R, self.working.rescale is True), np.ones(R))

    def evaluate(self, theta: Array, data: Working, inputs: Inputs) -> Evaluation[Moments]:
        margins = [self.mean.margins(theta, part) for part in data.clusters]
        dispersion, alpha, status = self.moments(margins, inputs)
        solved = [self._weights(alpha, margin, margins, data) for margin in margins]
        return Evaluation(
            [[margin.term(W)] for margin, (W, _) in zip(margins, solved, strict=True)],
            first_failure(*(margin.status for margin in margins), status, *(status for _, status in solved)),
            Moments(dispersion, alpha, data.shrinkage),
            {name: alpha[:, i, 0, 0] for i, name in enumerate(self.correlations)} | {"rescaled": 1.0 * data.rescaled},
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

    def equations(self, theta: Array, data: Working, inputs: Inputs) -> Equations:
        if isinstance(self.structure, Independence):
            return independence([self.mean.margins(theta, part) for part in data.clusters])
        if not isinstance(self.structure, Exchangeable) or self.layout.levels > 2:
            return super().equations(theta, data, inputs)
        margins = [self.mean.margins(theta, part) for part in data.clusters]
        _, alpha, status = self.moments(margins, inputs)
        sums = exchangeable_equations(margins, np.nan_to_num(alpha.ravel()))
        return replace(sums, status=first_failure(status, sums.status))

    def find_root(self, data: Working, inputs: Inputs, start: Root, size: Array) -> Root:
        """An ordinal fit whose working matrix is indefinite for some cluster is tried again with rescaled blocks.

        The rough start may have been to blame, so that fit is first used as a better start for the stated blocks. If
        even the rescaled matrix is indefinite, as it often is when the true one is nearly singular, the blocks between
        visits are shrunk. Beta is consistent under any working matrix.
        """

        def attempt(origin: Root, *, rescaled: bool, shrinkage: float = 1.0) -> Root:
            working = Working(data.clusters, np.full(len(failed), rescaled), np.full(len(failed), shrinkage))
            begin = replace(origin, status=np.where(failed, origin.status, -1))
            return solve(self.problem(working, inputs, size), begin, inputs.tolerance)

        def accept(again: Root, *, rescaled: bool, shrinkage: float = 1.0) -> None:
            cured = failed & (again.status == 0)
            root.theta[cured], root.status[cured] = again.theta[cured], 0
            data.rescaled[cured], data.shrinkage[cured] = rescaled, shrinkage
            failed[cured] = False

        root = super().find_root(data, inputs, start, size)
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
        first, second = pair_index(truth.means.shape[1])
        rho, exists = truth.on_scale("correlation")[..., 0, 0], truth.exists
        if self.working.working == "ar1":
            alpha = np.round(rho[exists & (second - first == 1)][:1], 11)
        else:
            # Each pair has one of the parameters or none, so giving parameter i the value i + 1 shows whose it is.
            numbers = np.arange(1.0, len(self.correlations) + 1).reshape(1, -1, 1, 1)
            owner = self.structure.between(numbers, first, second)[0, :, 0, 0].astype(int)[np.nonzero(exists)[1]]
            sums, pairs = (np.bincount(owner, x, numbers.size + 1)[1:] for x in (rho[exists], None))
            alpha = np.round(sums / pairs, 11) + 0.0 if pairs.all() else np.zeros(0)
        if not len(alpha):
            return mean
        implied = self.structure.between(alpha.reshape(1, -1, 1, 1), first, second)[..., 0, 0]
        fits = np.abs(implied - rho)[exists].max() < 1e-8
        return mean | dict(zip(self.correlations, alpha.tolist(), strict=True)) if fits else mean


class GEESettings(WorkingSettings):
    dispersion: Dispersion | None = None
    """The scale in `model` errors and QIC; by default Pearson's estimate for a normal or gamma outcome, and else 1."""


class GEE(WorkingEquations):
    summary = "GEE with a working correlation"
    takes_case_weights = True

    options: GEESettings

    @property
    def stated_dispersion(self) -> float | str | None:
        return self.options.dispersion


class WeightedSettings(WorkingSettings):
    dropout: str = ""
    """The fitted dropout model: a formula, "saturated", or "true" for the generating probabilities."""
    weights: Weights = "observation"
    """One weight for each visit, or one for the whole subject."""
    current: Number = 0.0
    """The fixed log odds ratio of leaving for the current, unseen outcome."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not self.dropout:
            raise ValueError("the method 'wgee' needs a dropout model; add `dropout`, such as 'previous'.")
        return self

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.dropout, self.weights, self.current)


class WeightedGEE(WorkingEquations):
    """Solves sum D' V^-1 Delta (y - mu) = 0 (Robins, Rotnitzky and Zhao 1995; Perin 2009, (2.3)).

    With cluster weights each subject's ordinary GEE term is weighted instead (Fitzmaurice, Molenberghs and Lipsitz
    1995). The moment estimators are weighted too, so that they estimate the correlation of the complete data.
    """

    summary = "GEE weighted by the inverse probability of being observed"

    options: WeightedSettings

    def check(self) -> None:
        if self.options.current and self.options.weights == "cluster":
            raise InputError(
                "`current` needs observation weights: a leaver's cluster weight would need the unseen outcome."
            )
        super().check()
