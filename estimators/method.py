"""Estimating equations: collapse the data, start, solve, and estimate the covariance."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, Deferred, diagonal
from geesim.core.batch import WEIGHT, Batch
from geesim.core.errors import InputError
from geesim.core.formulas import Formula
from geesim.core.formulas.terms import read
from geesim.core.status import Status, first_failure
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.dropout.missed import MissedModel
from geesim.estimators.dropout.model import DropoutFit, DropoutModel
from geesim.estimators.dropout.risk_sets import without_gaps
from geesim.estimators.equations.degrees import RULES
from geesim.estimators.equations.sandwich import Allowance, Contributions
from geesim.estimators.equations.solution import ByProducts, Evaluation, Inputs, Solution
from geesim.estimators.equations.solver import Problem, Root, newton_step, solve
from geesim.estimators.equations.start import View, collapsed, rough_fit, shared_rough_fit
from geesim.estimators.equations.terms import Equations
from geesim.estimators.equations.variances import AVERAGED, SANDWICHES, WITH_LEVERAGES, Variances
from geesim.estimators.fitter import Fitter, Needs
from geesim.estimators.fused.contributions import at_root
from geesim.estimators.fused.laid import Found
from geesim.estimators.fused.solving import Fused
from geesim.estimators.fused.working import SMALL_CLUSTER, suits_strips
from geesim.estimators.mean import Margins, MeanModel
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import EquationSettings

Data = TypeVar("Data")  # what a method's `prepare` gives and its `evaluate` takes


class Method(Fitter, Generic[Data, ByProducts]):
    """An estimator that solves estimating equations. A subclass gives `prepare` and `evaluate`."""

    covariances: ClassVar[tuple[str, ...]] = (*SANDWICHES, "model", "mbn")
    estimated_degrees = RULES
    takes_expected_counts = True
    by_level: ClassVar[bool] = False  # whether an ordinal outcome is read level by level, and not cumulatively
    has_score_tests: ClassVar[bool] = True
    # Diagnostics that jump as the counts change, and so have no large-sample law.
    rough: ClassVar[tuple[str, ...]] = ("max_weight",)

    options: EquationSettings

    def prepare(self, inputs: Inputs) -> Data:
        raise NotImplementedError

    def evaluate(self, theta: Array, data: Data, inputs: Inputs) -> Evaluation[ByProducts]:
        """The estimating functions at theta (R, k), on what `prepare` gave less the replicates that have ended."""
        raise NotImplementedError

    # What follows from the options.

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs, weighting = super().needs(options), options.weighting
        if options.monotone:
            needs = replace(needs, order=True, schedule=True, positional="`monotone`", monotone="dropped")
        if weighting is None:
            return needs
        leaving = read(weighting.formula)
        return replace(
            needs,
            formulas=(*needs.formulas, leaving),
            outcomes=tuple(name for name in ("previous", "current") if name not in needs.variables),
            order=True,
            schedule=True,
            monotone="dropped" if options.monotone else "refused",
            positional="weighting for dropout",
            planned=True,
            when_missed=tuple(needs.variables) if weighting.kind == "observation" else (),
            when_leaving=leaving.covariates,
            true_weights=weighting.model == "true",
        )

    def check(self) -> None:
        super().check()
        _ = self.dropout
        if self.needs_leverages(()) and self.is_weighted:
            raise InputError(
                f"df = '{self.options.df}' is not defined for weighted equations; use 'pan-wall' or 'K - p'."
            )
        leverages = self.needs_leverages(self.options.covariance)
        affordable.require_few_parameters(self.extents, self.mean.formula.text, self.p, leverages=leverages)

    def needs_leverages(self, covariances: Sequence[str]) -> bool:
        return self.options.df in ("satterthwaite", "fay-graubard") or not set(WITH_LEVERAGES).isdisjoint(covariances)

    @property
    def description(self) -> str:
        return f"{super().description} {'with' if self.options.weighting else 'without'} dropout weights"

    @property
    def offered_covariances(self) -> tuple[str, ...]:
        if not self.is_weighted:
            return self.covariances
        return (*SANDWICHES, "known-weights") if self.options.weighting else SANDWICHES

    @property
    def is_weighted(self) -> bool:
        """Whether the bread is not the variance of the scores, even if the working model is right."""
        return self.options.weighting is not None

    @cached_property
    def formula(self) -> Formula:
        return Formula.of_members(self.options.mean or "1", self.layout)

    @cached_property
    def mean(self) -> MeanModel:
        return MeanModel.of(self.formula, self.layout, self.options, by_level=self.by_level)

    @property
    def conditioning(self) -> Array | None:
        return self.mean.conditioning

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates that tell clusters and members apart."""
        return self.formula.variables + ((WEIGHT,) if WEIGHT in self.layout.names else ())

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return ("max_weight",) if self.options.weighting else ()

    @cached_property
    def dropout(self) -> DropoutModel | MissedModel | None:
        if (weighting := self.options.weighting) is None:
            return None
        cells = self.variables if weighting.model == "saturated" else ()
        return DropoutModel.of(self.layout, weighting.model, cells, weighting.current)

    @property
    def by_visit(self) -> bool:
        """Whether the method tells all members of a cluster apart."""
        return False

    @property
    def by_observation(self) -> bool:
        """Whether each visit has a dropout weight. Delta then stands to the right of a V over all planned visits."""
        return self.options.weighting is not None and self.options.weighting.kind == "observation"

    @property
    def has_classes(self) -> bool:
        # Classes save little in small clusters that are all unlike, and a kernel with matrices takes none.
        small = self.layout.records is not None and self.layout.largest * (self.layout.levels - 1) <= SMALL_CLUSTER
        better_apart = small and self.has_matrices and not set(self.variables).isdisjoint(self.layout.continuous)
        return not (WEIGHT in self.variables or self.by_visit or self.by_observation or better_apart)

    @property
    def has_matrices(self) -> bool:
        """Whether the method has a kernel that factorises a matrix for each cluster."""
        return False

    @cached_property
    def view(self) -> View:
        fused = suits_strips(self.layout, self.mean, self.variables, costly=self.has_matrices and not self.mean.ordinal)
        return View(self.mean, self.variables, planned=self.by_observation, classes=self.has_classes, fused=fused)

    @cached_property
    def extents(self) -> list[affordable.Extent]:
        return affordable.extents(self.layout, self.variables, classes=self.has_classes)

    @property
    def width(self) -> int:
        """The classes of a cluster."""
        return self.extents[-1].width // (self.layout.levels - 1)

    @property
    def footprint(self) -> int:
        return self.width * (self.layout.levels - 1) * (2 + self.p // 2) + self.layout.largest // 2

    @property
    def blocks(self) -> list[slice]:
        """The sets of equations whose leverages are corrected separately."""
        return [slice(0, len(self.parameters))]

    # The steps of a fit.

    def fit(
        self, batch: Batch, basis: Array | None = None, *, covariances: Sequence[str] | None = None
    ) -> Solution[ByProducts]:
        """Fit every replicate of `batch`, within the span of `basis`. `covariances` replace the options'."""
        with np.errstate(all="ignore"):  # a failing replicate computes nonsense until its status is noticed
            inputs = self.inputs(batch, basis, self.options.covariance if covariances is None else covariances)
            return self.fit_from(*self.start(inputs), inputs)

    def inputs(self, batch: Batch, basis: Array | None, covariances: Sequence[str]) -> Inputs:
        batch = self.as_analysed(batch)
        dropout = self.dropout.fit(batch) if self.dropout else None
        return Inputs(batch, self.clusters(batch, dropout), dropout, basis, covariances)

    def shared_fit(self, batch: Batch, covariances: tuple[str, ...]) -> Solution[ByProducts]:
        """The same, where estimators that differ only in their covariances solve the equations once between them."""
        return batch.once(_finished, _Alike.of(self), covariances)

    def as_analysed(self, batch: Batch) -> Batch:
        return batch.once(without_gaps) if self.options.monotone else batch

    def clusters(self, batch: Batch, dropout: DropoutFit | None) -> tuple[Clusters, ...]:
        return tuple(
            part.weighted(self.weights(dropout) if dropout else None) for part in batch.once(collapsed, self.view)
        )

    def weights(self, dropout: DropoutFit) -> Array:
        return dropout.observation_weights if self.by_observation else dropout.cluster_weights

    def start(self, inputs: Inputs) -> tuple[Root, Array]:
        """A rough fit under independence, and the size of the data for `Problem`."""
        if inputs.dropout is None and inputs.basis is None:
            return inputs.batch.once(shared_rough_fit, self.view)
        status = inputs.dropout.status if inputs.dropout else None
        basis = None if inputs.basis is None else inputs.basis[: self.p, inputs.basis[: self.p].any(axis=0)]
        return rough_fit(self.view, inputs.batch, inputs.clusters, basis=basis, failures=status)

    def fit_from(self, start: Root, size: Array, inputs: Inputs) -> Solution[ByProducts]:
        data = self.prepare(inputs)
        return self.finish(self.find_root(data, inputs, start, size), data, inputs)

    def find_root(self, data: Data, inputs: Inputs, start: Root, size: Array) -> Root:
        return self.solved(data, inputs, start, size, inputs.tolerance)

    def solved(self, data: Data, inputs: Inputs, start: Root, size: Array, tolerance: float) -> Root:
        if fused := self._fused(data, inputs):
            return fused.solve(start, size, tolerance, breads=self.needs_leverages(self.options.covariance))
        return solve(self.problem(data, inputs, size), start, tolerance)

    def problem(self, data: Data, inputs: Inputs, size: Array) -> Problem[Data]:
        return Problem(lambda theta, rest: self.equations(theta, rest, inputs), data, size, basis=inputs.basis)

    def equations(self, theta: Array, data: Data, inputs: Inputs) -> Equations:
        """The sums of the estimating functions, which are all that the solver needs."""
        return self.evaluate(theta, data, inputs).added_up(len(self.parameters))

    def finish(self, root: Root, data: Data, inputs: Inputs) -> Solution[ByProducts]:
        final, at, contributions = self._at_root(root, data, inputs)
        status = first_failure(root.status, final.status)
        variances = Variances(
            self.sandwich_bread(at.bread),
            contributions,
            self.blocks,
            self.conditioning,
            self.p,
            self.scale(final.by_products, self.stated_dispersion),
            self.allowance(inputs),
            inputs.batch.exact,
        )
        matrices = dict.fromkeys(part for name in inputs.covariances for part in AVERAGED.get(name, [name]))
        covariances = {name: self.covariance(name, variances, final) for name in matrices}
        diagnostics = dict(final.diagnostics)
        if inputs.dropout:
            weights = self.weights(inputs.dropout)
            diagnostics["max_weight"] = weights.reshape(len(weights), -1).max(axis=1)
        if covariances:
            # A sandwich is zero where one cluster alone determines a parameter. Rounding must not hide that.
            usual = diagonal(linalg.invert(at.bread)[0]) * self.scale(final.by_products, None)[:, None]
            for name, V in covariances.items():
                V[~(diagonal(V) > (0.0 if name == "model" else 1e-10 * np.abs(usual))).all(axis=1)] = np.nan
        lost = np.where(status == Status.CONVERGED, 0.0, np.nan)
        covariances = {name: V + lost[:, None, None] for name, V in covariances.items()}
        parts = {name: [covariances[part] for part in AVERAGED.get(name, [name])] for name in inputs.covariances}
        rule = None if inputs.batch.exact or self.options.df not in RULES else str(self.options.df)
        return Solution(
            parameters=self.parameters,
            theta=root.theta + lost[:, None],
            V={name: np.mean(own, axis=0) for name, own in parts.items()},
            averaged={name: own for name, own in parts.items() if name in AVERAGED},
            degrees={name: variances.degrees(rule, name) for name in parts} if rule else {},
            conditioning=self.conditioning,
            diagnostics={name: diagnostics[name] + lost for name in self.diagnostics},
            status=status,
            iterations=root.iterations,
            bread=at.bread,
            step=newton_step(at)[0],
            dropout=inputs.dropout,
            by_products=final.by_products,
        )

    def _at_root(
        self, root: Root, data: Data, inputs: Inputs
    ) -> tuple[Evaluation[ByProducts], Equations, Sequence[Contributions]]:
        k = len(self.parameters)
        if not (fused := self._fused(data, inputs)):
            final = self.evaluate(root.theta, data, inputs)
            return final, final.added_up(k), [Contributions(terms[0].clusters, terms, k) for terms in final.terms]

        @functools.cache
        def in_full() -> Evaluation[ByProducts]:
            with np.errstate(all="ignore"):
                return self.evaluate(root.theta, data, inputs)

        terms, leverages = Deferred(lambda: in_full().terms[0]), self.needs_leverages(inputs.covariances)
        found, at, contributions = at_root(fused, root, inputs.clusters[0], terms, leverages=leverages)
        by_products, diagnostics = self.from_kernel(found, root.theta, data, in_full)
        return Evaluation([terms], at.status, by_products, diagnostics), at, [contributions]

    def _fused(self, data: Data, inputs: Inputs) -> Fused | None:
        """A user's subclass may have changed the equations, and a kernel would not know."""
        ours = type(self).__module__.startswith("geesim.")
        usable = ours and self.view.fused and inputs.basis is None and not inputs.batch.exact
        return self.kernel(data, inputs) if usable else None

    def kernel(self, data: Data, inputs: Inputs) -> Fused | None:
        """The same equations as `evaluate`, fused, if the method has them so."""
        return None

    def from_kernel(
        self, found: Found, theta: Array, data: Data, in_full: Callable[[], Evaluation[ByProducts]]
    ) -> tuple[ByProducts, dict[str, Array]]:
        """The by-products and diagnostics, from what the kernel `found`. The rest may be deferred to the array code."""
        raise NotImplementedError

    def allowance(self, inputs: Inputs) -> Allowance | None:
        return inputs.dropout.allowance if inputs.dropout else None

    def sandwich_bread(self, bread: Array) -> Array:
        return bread

    def covariance(self, name: str, variances: Variances, final: Evaluation[ByProducts]) -> Array:
        return variances.of(name)

    # Questions to a fit.

    def as_equations(self, purpose: str) -> "Method[Any, Any]":
        return self

    @property
    def stated_dispersion(self) -> float | str | None:
        return None

    def pearson_dispersion(self, by_products: ByProducts) -> Array | None:
        """(R,), if the method estimates it."""
        return None

    def dispersion(self, result: BatchResult) -> Array | None:
        return self.pearson_dispersion(result.by_products) if isinstance(result, Solution) else None

    def notes(self, result: BatchResult) -> list[str]:
        family, pearson = self.mean.family, self.dispersion(result)
        unscaled = (
            {"model", "mbn"} & set(self.options.covariance) and self.stated_dispersion is None and not family.dispersed
        )
        single_trials = family.categorical and WEIGHT not in self.variables  # which cannot be overdispersed
        single_trials &= family.name == "binomial"
        if pearson is None or not unscaled or single_trials or result.status[0]:
            return []
        return [
            f"The model-based errors take the scale to be 1, and Pearson's dispersion is {pearson[0]:.3g}. To scale "
            "them by it, say --dispersion pearson."
        ]

    def scale(self, by_products: ByProducts, stated: float | str | None) -> Array:
        """(R,), the dispersion of model-based errors and of QIC, when the user has `stated` this one."""
        pearson = self.pearson_dispersion(by_products)
        if pearson is not None and (stated == "pearson" or (stated is None and self.mean.family.dispersed)):
            return pearson
        return np.full(1, stated if isinstance(stated, float | int) else 1.0)

    def margins(self, batch: Batch, solution: Solution[ByProducts]) -> list[Margins]:
        clusters = self.clusters(self.as_analysed(batch), solution.dropout)
        return [self.mean.margins(solution.theta[:, : self.p], part) for part in clusters]

    def working_blocks(self, batch: Batch, solution: Solution[ByProducts], first: Array, second: Array) -> Array:
        """(R, P, L, L), the working correlation of the visits `first` and `second`."""
        raise InputError("only GEE has a working correlation; this method's association is among its estimates.")


@dataclass(frozen=True)
class _Alike:
    """A method as a key of `Batch.once`: equal to any other of its class with the same view and options."""

    method: Method[Any, Any] = field(compare=False)
    identity: tuple[object, ...]

    @classmethod
    def of(cls, method: Method[Any, Any], *ignored: str) -> "_Alike":
        options = method.options.model_dump_json(exclude={"covariance", *ignored})
        return cls(method, (type(method), method.view, options))


def _finished(batch: Batch, alike: _Alike, covariances: tuple[str, ...]) -> Solution[Any]:
    with np.errstate(all="ignore"):
        root, data, inputs = batch.once(_solved, _Alike.of(alike.method, "df", "dispersion"))
        return alike.method.finish(root, data, replace(inputs, covariances=covariances))


def _solved(batch: Batch, alike: _Alike) -> tuple[Root, Any, Inputs]:
    method = alike.method
    inputs = method.inputs(batch, None, ())
    data = method.prepare(inputs)
    return method.find_root(data, inputs, *method.start(inputs)), data, inputs
