"""GEE after multiple imputation."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from geesim.core.arrays import Array, transpose
from geesim.core.batch import Batch
from geesim.core.families import FAMILIES
from geesim.core.formulas.terms import read
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.fitter import Fitter, Needs
from geesim.estimators.imputation.completing import Imputer, as_replicates, by_subject, in_canonical_order
from geesim.estimators.imputation.regressors import OUTCOMES, Regressors, imputation_terms
from geesim.estimators.methods.gee import GEE, ordinary_gee
from geesim.estimators.result import BatchResult
from geesim.estimators.working.structures import WorkingSettings

MOST_AT_ONCE = 200_000  # outcomes in the completed data sets of one replicate


class ImputationSettings(WorkingSettings):
    imputation: str | None = None
    """A formula in covariates, `previous` and `history`, fitted at each visit; by default the mean plus `history`."""


class MultipleSettings(ImputationSettings):
    imputations: Annotated[int, Field(ge=2, le=100_000)] = 20
    """The number of completed data sets."""
    cycles: Annotated[int, Field(ge=1, le=1000)] = 10
    """The rounds of chained equations, for data with gaps."""
    seed: Annotated[int, Field(ge=0)] = 1
    """The seed of the imputations. In a study it is mixed with the replicate's own."""


def with_imputation(needs: Needs, options: ImputationSettings) -> Needs:
    """Every planned visit is analysed, so each needs all its covariates."""
    imputation = imputation_terms(options.imputation, options.mean)
    read_by = imputation, read(options.mean or "1"), read(options.association or "1", over_pairs=True)
    return replace(
        needs,
        formulas=(*needs.formulas, imputation),
        outcomes=(*needs.outcomes, *OUTCOMES),
        positional="imputation",
        order=True,
        schedule=True,
        planned=True,
        when_missed=tuple(name for terms in read_by for name in terms.covariates),
    )


class MultipleImputation(Fitter):
    """Fits GEE to M completed data sets, and pools by Rubin's (1987) rules: T = U + (1 + 1 / M) B.

    A contrast has the degrees of freedom of Barnard and Rubin (1999), and a joint test the fewest that any parameter
    has. The option `df` states those of the complete data, by default K - p.
    """

    summary = "GEE after multiple imputation"
    families = ("binomial", "ordinal", "gaussian")
    covariances = ("robust", "model", "bc1", "bc2", "bc3", "mackinnon", "mbn", "jackknife")

    options: MultipleSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        return with_imputation(GEE.needs(options), options)

    def check(self) -> None:
        self.require_family(self.layout.family)
        super().check()
        self.gee.check()
        _ = self.imputer

    @cached_property
    def gee(self) -> GEE:
        return ordinary_gee(self, covariance=self.options.covariance)

    @cached_property
    def imputer(self) -> Imputer:
        terms = imputation_terms(self.options.imputation, self.options.mean)
        return Imputer(Regressors(self.layout, terms), self.options.cycles)

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return ("missing_information",)

    @property
    def at_once(self) -> int:
        return min(
            self.options.imputations, max(1, MOST_AT_ONCE // ((self.layout.clusters or 1) * self.layout.largest))
        )

    @property
    def footprint(self) -> int:
        clusters_per_record = -(-(self.layout.clusters or 1) // (self.layout.records or 1))
        return self.at_once * clusters_per_record * max(self.gee.footprint, self.imputer.regressors.most)

    def infer(self, batch: Batch) -> BatchResult:
        return self.fit(batch)

    def fit(self, batch: Batch) -> BatchResult:
        R, M = batch.replicates, self.options.imputations
        (panel,), streams = self.gee.as_analysed(batch).panels, self._streams(batch)
        panel = in_canonical_order(panel) if batch.source is None and R == 1 and panel.pattern is None else panel
        panel, fits, status = by_subject(panel, R), [], np.zeros(R, int)
        levels = self.layout.levels if FAMILIES[self.layout.family].categorical else None
        with np.errstate(all="ignore"):
            for count in np.diff([*range(0, M, self.at_once), M]).tolist():
                y, sound = self.imputer.complete(panel, streams, count)
                fit = self.gee.fit(Batch((as_replicates(panel, y, levels),), R * count))
                fits.append([x.reshape(R, count, *x.shape[1:]) for x in (fit.theta, *fit.V.values())])
                failed = flag(~sound, Status.IMPUTATION_FAILED), fit.status.reshape(R, count).max(axis=1)
                status = first_failure(status, *failed)
            lost = np.where(status, np.nan, 0.0)[:, None, None]
            theta, *each = (np.concatenate(parts, axis=1) for parts in zip(*fits, strict=True))
            within = {name: V.mean(axis=1) for name, V in zip(self.options.covariance, each, strict=True)}
            return self._pooled(theta + lost, within, status, panel.counts.sum(axis=1))

    def _streams(self, batch: Batch) -> list[np.random.Generator]:
        """Estimators that impute alike get the same numbers, so that comparisons between them are paired."""
        if batch.source is None:
            return [np.random.default_rng([self.options.seed, r]) for r in range(batch.replicates)]
        text = f"{self.options.seed}~{self.imputer.regressors.formula.text}".replace(" ", "")
        key = int.from_bytes(hashlib.sha256(text.encode()).digest()[:4])
        return [batch.source.stream(r, key) for r in range(batch.replicates)]

    def _pooled(self, theta: Array, within: dict[str, Array], status: Array, K: Array) -> BatchResult:
        M, deviations = theta.shape[1], theta - theta.mean(axis=1, keepdims=True)
        between = (1 + 1 / M) * transpose(deviations) @ deviations / (M - 1)
        V = {name: U + between for name, U in within.items()}
        complete = np.maximum(K - self.p, 1) if self.options.df is None else self.stated_degrees(K)
        nu = np.broadcast_to(complete, len(K))[:, None]

        def share(name: str, weights: Array) -> Array:
            """lambda, the part of each contrast's variance that is owed to the missing outcomes."""
            return ((weights @ between) * weights).sum(axis=2) / ((weights @ V[name]) * weights).sum(axis=2)

        def degrees(name: str) -> Callable[[Array], Array]:
            def of(weights: Array) -> Array:
                with np.errstate(all="ignore"):
                    own = share(name, weights)
                    return 1 / (own**2 / (M - 1) + (1 + 2 / (nu + 1)) / (nu * (1 - own)))

            return of

        first, B = next(iter(V)), self.mean.conditioning
        parameters = (np.eye(self.p) if B is None else B)[None]
        return BatchResult(
            parameters=self.parameters,
            theta=theta.mean(axis=1),
            V=V,
            status=status,
            conditioning=B,
            diagnostics={"missing_information": share(first, parameters).max(axis=1)},
            degrees={name: degrees(name) for name in V},
            denominator=degrees(first)(parameters).min(axis=1),
        )

    def notes(self, result: BatchResult) -> list[str]:
        share, M = result.diagnostics["missing_information"][0], self.options.imputations
        if not share > 0:
            return []
        return [f"Another seed would move the estimates by up to about {np.sqrt(2 * share / M):.2f} standard errors."]
