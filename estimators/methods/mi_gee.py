"""GEE after multiple imputation."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from geesim.core.arrays import Array, expand, in_parts, select, transpose
from geesim.core.batch import Batch, Panel
from geesim.core.families import FAMILIES
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.equations.solver import Root
from geesim.estimators.fitter import Fitter, Needs
from geesim.estimators.imputation.completing import Imputer, Streams, as_replicates, by_subject, in_canonical_order
from geesim.estimators.imputation.settings import ImputationSettings, with_imputation
from geesim.estimators.methods.gee import GEE, ordinary_gee
from geesim.estimators.result import BatchResult

MOST_AT_ONCE = 160_000  # outcomes in the completed data sets that are fitted together


class MultipleSettings(ImputationSettings):
    imputations: Annotated[int, Field(ge=2, le=100_000)] = 20
    """The number of completed data sets."""
    cycles: Annotated[int, Field(ge=1, le=1000)] = 10
    """The rounds of chained equations, for data with gaps."""
    seed: Annotated[int, Field(ge=0)] = 1
    """The seed of the imputations. In a study it is mixed with the replicate's own."""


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
        return Imputer(self.options.regressors(self.layout), self.options.cycles)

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
        R = batch.replicates
        (panel,), streams = self.gee.as_analysed(batch).panels, self._streams(batch)
        panel = in_canonical_order(panel) if batch.source is None and R == 1 and panel.pattern is None else panel
        panel, each = by_subject(panel, R), self.at_once * (self.layout.clusters or 1) * self.layout.largest
        with np.errstate(all="ignore"):
            parts = [self._analysed(select(panel, part), streams[part]) for part in in_parts(R, each, MOST_AT_ONCE)]
            status, theta, *covariances = map(np.concatenate, zip(*parts, strict=True))
            within = dict(zip(self.options.covariance, covariances, strict=True))
            status = first_failure(flag(self.imputer.regressors.extrapolates(panel), Status.IMPUTATION_FAILED), status)
            theta[status != 0] = np.nan
            return self._pooled(theta, within, status, panel.counts.sum(axis=1))

    def _analysed(self, panel: Panel, streams: Streams) -> list[Array]:
        """The status (R,), the M estimates (R, M, p), and the mean (R, p, p) of each of their covariances."""
        R, M, fits = len(streams), self.options.imputations, []
        status, levels = np.zeros(R, int), self.layout.levels if FAMILIES[self.layout.family].categorical else None
        for count in np.diff([*range(0, M, self.at_once), M]).tolist():
            y, sound = self.imputer.complete(panel, streams, count)
            fit = self._fits(as_replicates(panel, y, levels), R, count)
            fits.append([x.reshape(R, count, *x.shape[1:]) for x in (fit.theta, *fit.V.values())])
            failed = flag(~sound, Status.IMPUTATION_FAILED), fit.status.reshape(R, count).max(axis=1)
            status = first_failure(status, *failed)
        theta, *covariances = (np.concatenate(parts, axis=1) for parts in zip(*fits, strict=True))
        return [status, theta, *(V.mean(axis=1) for V in covariances)]

    def _fits(self, completed: Panel, R: int, M: int) -> BatchResult:
        """All start from a rough fit to their replicate's first. They need less precision than their spread."""
        gee, covariances = self.gee, self.options.covariance
        root, size = gee.start(gee.inputs(Batch((select(completed, slice(None, None, M)),), R), None, ()))
        inputs = replace(gee.inputs(Batch((completed,), R * M), None, covariances), precision=1e-4)
        root = Root(*(np.repeat(x, M, axis=0) for x in (root.theta, root.status, root.iterations)))
        return gee.fit_from(root, np.repeat(expand(size, (R,)), M), inputs)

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
