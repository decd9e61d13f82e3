"""The analysis of cluster means."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, expand, join, transpose
from geesim.core.batch import Batch, Panel
from geesim.core.errors import InputError
from geesim.core.families import FAMILIES
from geesim.core.status import Status, first_failure, flag
from geesim.core.truth import BY_CLUSTER, Meaning, Truth
from geesim.estimators.equations.sandwich import outer_sum
from geesim.estimators.fitter import Fitter
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import Covariances, Degrees, MethodSettings

_POWERS = {"robust": 0, "bc1": 1, "bc2": 2}  # of 1 / (1 - leverage), as in HC0, HC2 and HC3


class ClusterMeansSettings(MethodSettings):
    covariance: Covariances = Field(default=["model"])
    """By default that of least squares."""
    df: Degrees | None = "K - p"
    """The degrees of freedom."""


class ClusterMeans(Fitter):
    """Least squares on the link of each cluster's mean, with t on K - p (Hayes and Moulton 2017, chapter 10).

    A cluster whose mean has no finite link gets half an event, and if binary half a non-event. `corrected` counts them.
    """

    summary = "least squares on the link of each cluster's mean"
    families = tuple(name for name in FAMILIES if name != "ordinal")
    covariances = ("model", *_POWERS)

    options: ClusterMeansSettings

    @classmethod
    def given(cls, options: Any) -> str:
        return BY_CLUSTER

    @classmethod
    def meaning(cls, options: Any) -> Meaning:
        meaning = super().meaning(options)
        return replace(meaning, scale=f"{options.link} of cluster means")

    def check(self) -> None:
        super().check()
        for panel in self.layout.panels:
            X, offset = self.mean.formula.design(panel.covariates)
            if (varies := ((X[:, :, :1] != X) & panel.planned[..., None]).any(axis=(0, 1, 2))).any():
                raise InputError(
                    f"'{self.mean.names[varies.argmax()]}' varies within a cluster, so its mean has no one value of "
                    "it. Give `mean` only covariates of the whole cluster."
                )
            if offset is not None and offset.shape[2] > 1 and self.mean.link.name not in ("log", "identity"):
                raise InputError("an offset that varies within a cluster needs the log or the identity link.")

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return ("corrected",)

    def truths(self, law: Truth) -> dict[str, float]:
        """The mean of a link is not the link of the mean, so only the identity keeps the law's coefficients."""
        return super().truths(law) if self.mean.link.name == "identity" else {}

    def fit(self, batch: Batch) -> BatchResult:
        with np.errstate(all="ignore"):
            parts = zip(*(self._summaries(panel, batch.replicates) for panel in batch.panels), strict=True)
            X, z, counts, corrected = (join(own, axis=1) for own in parts)
            inverse, full_rank = linalg.invert(outer_sum(X, X, counts))
            theta = (inverse @ outer_sum(X, z[..., None], counts))[..., 0]
            e, spare = z - linalg.predict(X, theta), counts.sum(axis=1) - self.p
            status = first_failure(flag(~np.isfinite(z), Status.OUT_OF_RANGE), flag(~full_rank, Status.SINGULAR))
            lost, leverage = np.where(status, np.nan, 0.0), ((X @ inverse) * X).sum(axis=2)
            variance = np.where(spare > 0, (counts * e**2).sum(axis=1) / spare, np.nan)
            V = {}
            for name in self.options.covariance:
                if name == "model":
                    V[name] = inverse * variance[:, None, None]
                else:
                    weights = np.where(counts > 0, counts * e**2 / (1 - leverage) ** _POWERS[name], 0.0)
                    V[name] = inverse @ outer_sum(X, X, weights) @ transpose(inverse)
                floor = 1e-20 * (counts * z**2).sum(axis=1)[:, None] * diagonal(inverse)
                V[name][~(diagonal(V[name]) > floor).all(axis=1) | (status != 0)] = np.nan
        return BatchResult(
            parameters=self.parameters,
            theta=theta + lost[:, None],
            V=V,
            conditioning=self.mean.conditioning,
            status=status,
            diagnostics={"corrected": (counts * corrected).sum(axis=1) + lost},
        )

    def _summaries(self, panel: Panel, replicates: int) -> tuple[Array, ...]:
        """For each record: its row of the design, the link of its mean, its count, and whether it was corrected."""
        X, offset = self.mean.design(panel.covariates)
        observed, link, (low, high) = ~np.isnan(panel.y), self.mean.link, self.mean.family.bounds
        size, total = observed.sum(axis=2), np.nansum(panel.y, axis=2)
        extreme = (link.name != "identity") & (((total == low) & (low == 0)) | ((total == size) & (high == 1)))
        extreme &= link.name != "log" or total == 0
        z = link.forward((total + 0.5 * extreme) / (size + extreme * (high == 1)))
        if offset is not None:
            offsets, average = panel.by_record(offset), observed / size[..., None]
            z = z - (
                np.log((np.exp(offsets) * average).sum(axis=2))
                if link.name == "log"
                else (offsets * average).sum(axis=2)
            )
        shape, X = (replicates, panel.y.shape[1]), panel.by_record(X[:, :, 0])
        counts = expand(panel.counts * (size > 0), shape)
        return expand(X, (*shape, self.p)), np.where(counts > 0, z, 0.0), counts, expand(extreme, shape)
