"""Generalized estimating equations with a working correlation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.core.errors import InputError
from geesim.core.truth import BY_CLUSTER
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.dropout.model import DropoutFit
from geesim.estimators.equations.penalty import penalised
from geesim.estimators.equations.solution import Inputs, Solution
from geesim.estimators.equations.solver import Problem, Root, solve
from geesim.estimators.equations.terms import Equations
from geesim.estimators.fitter import Fitter
from geesim.estimators.mean import average_weight
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import Dispersion
from geesim.estimators.working.structures import WorkingSettings
from geesim.estimators.working_method import Moments, Working, WorkingEquations


class GEESettings(WorkingSettings):
    dispersion: Dispersion | None = None
    """The scale in `model` errors and QIC; by default Pearson's estimate for a normal or gamma outcome, and else 1."""
    cluster_weights: Literal["inverse-size"] | None = None
    """Let each cluster count alike, whatever its size."""
    penalty: Literal["firth"] | None = None
    """Keep the estimates finite where a covariate separates binary outcomes. The dispersion is then 1."""

    @model_validator(mode="after")
    def _independent(self) -> Self:
        if self.cluster_weights and (self.working != "independence" or self.association):
            raise ValueError("`cluster_weights` makes clusters count alike only under independence; remove `working`.")
        if self.penalty and self.dispersion not in (None, 1):
            raise ValueError("the penalty fixes the dispersion at 1; remove `dispersion`.")
        return self


class GEE(WorkingEquations):
    summary = "GEE with a working correlation"
    takes_case_weights = True

    options: GEESettings

    def fit(
        self, batch: Batch, basis: Array | None = None, *, covariances: Sequence[str] | None = None
    ) -> Solution[Moments]:
        """A choice may have this very fit among its candidates."""
        if basis is not None:
            return super().fit(batch, basis, covariances=covariances)
        return self.shared_fit(batch, tuple(self.options.covariance if covariances is None else covariances))

    def check(self) -> None:
        super().check()
        if self.is_penalised and (self.mean.family.name, self.mean.link.name) != ("binomial", "logit"):
            raise InputError("Firth's penalty is for a binary outcome with the logit link; remove `penalty`.")

    @property
    def is_penalised(self) -> bool:
        return self.options.penalty is not None

    @property
    def has_score_tests(self) -> bool:  # type: ignore[override]
        return not self.is_penalised

    def pearson_dispersion(self, by_products: Moments) -> Array | None:
        return None if self.is_penalised else super().pearson_dispersion(by_products)

    def notes(self, result: BatchResult) -> list[str]:
        warning = (
            "For a coefficient that separates the outcomes, every sandwich error is far too small, even mbn. "
            "Compare covariance = 'model'."
        )
        return [
            *super().notes(result),
            *([warning] if self.is_penalised and self.options.covariance != ["model"] else []),
        ]

    def start(self, inputs: Inputs) -> tuple[Root, Array]:
        """With the penalty it is the penalised fit under independence, since the plain one may not exist."""
        if not self.is_penalised or inputs.batch.exact:
            return super().start(inputs)

        def equations(beta: Array, parts: Sequence[Clusters]) -> Equations:
            margins = [self.mean.margins(beta, part) for part in parts]
            return penalised([own.term(own.independent) for own in margins], margins, margins[0].status)

        sound = np.zeros(inputs.batch.replicates, int)
        size = sum((part.seen.sum(axis=(1, 2)) for part in inputs.clusters), 1.0 * sound) * average_weight(
            inputs.clusters
        )
        return solve(
            Problem(equations, inputs.clusters, size), Root(np.zeros((len(sound), self.p)), sound, sound), 1e-3
        ), size

    def equations(self, theta: Array, data: Working, inputs: Inputs) -> Equations:
        """The penalty vanishes in large samples, so a limit leaves it out."""
        if not self.is_penalised or inputs.batch.exact:
            return super().equations(theta, data, inputs)
        at = self.evaluate(theta, data, inputs)
        return penalised([term for (term,) in at.terms], at.by_products.margins, at.status)

    @classmethod
    def given(cls, options: Any) -> str:
        return BY_CLUSTER if options.cluster_weights else ""

    @property
    def is_weighted(self) -> bool:
        return self.options.cluster_weights is not None

    @property
    def description(self) -> str:
        return "'gee' with cluster weights" if self.is_weighted else super().description

    def clusters(self, batch: Batch, dropout: DropoutFit | None) -> tuple[Clusters, ...]:
        """Cluster weights (Williamson, Datta and Satten 2003) are scaled to keep the number of observations."""
        parts = super().clusters(batch, dropout)
        if not self.is_weighted:
            return parts
        sizes = [part.record_members.sum(axis=2) for part in parts]
        N, K = (
            sum((p.counts * f(n)).sum(axis=1, keepdims=True) for p, n in zip(parts, sizes, strict=True))
            for f in (np.abs, np.sign)
        )
        return tuple(part.weighted((N / K / np.maximum(n, 1))[..., None]) for part, n in zip(parts, sizes, strict=True))

    @property
    def stated_dispersion(self) -> float | str | None:
        return self.options.dispersion


def ordinary_gee(fitter: Fitter, **options: Any) -> GEE:
    """Unweighted GEE with the mean and the working correlation of another estimator."""
    shared = set(WorkingSettings.keys()) - {"method", "covariance", "df", "analyse"}
    own = {key: value for key, value in fitter.options.plain().items() if key in shared}
    return GEE(GEESettings.parse({"method": "gee", **own, **options}), fitter.layout)


class WithOrdinaryCorrelation(WorkingEquations):
    """Equations that may take their dispersion and working correlation from ordinary GEE, and hold them fixed."""

    @property
    def holds_correlation(self) -> bool:
        return True

    @cached_property
    def _ordinary(self) -> GEE:
        return ordinary_gee(self)

    def prepare(self, inputs: Inputs) -> Working:
        working = super().prepare(inputs)
        return working.holding(self._ordinary.shared_fit(inputs.batch, ())) if self.holds_correlation else working
