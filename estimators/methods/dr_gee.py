"""Doubly robust GEE."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.core.status import first_failure
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.dropout.model import DropoutFit, tolerance
from geesim.estimators.equations.sandwich import Allowance, Contributions
from geesim.estimators.equations.solution import Inputs, Solution
from geesim.estimators.equations.solver import Root
from geesim.estimators.equations.start import collapsed
from geesim.estimators.fitter import Needs
from geesim.estimators.imputation.augmenting import CANONICAL, Augmented
from geesim.estimators.imputation.regressors import Regressors
from geesim.estimators.imputation.settings import ImputationSettings, with_imputation
from geesim.estimators.methods.gee import WithOrdinaryCorrelation
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import Weighting


class DoublyRobustSettings(ImputationSettings):
    dropout: str = ""
    """The fitted dropout model: a formula, "saturated", or "true" for the generating probabilities."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not self.dropout:
            raise ValueError("the method 'dr-gee' needs a dropout model; add `dropout`, such as 'previous'.")
        return self

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.dropout, "observation")


class DoublyRobust(WithOrdinaryCorrelation):
    """Solves sum D' V^-1 (y* - mu) = 0 over all planned visits (Seaman and Copas 2009), for the y* of `Augmented`.

    V is that of ordinary GEE, held fixed. The sandwich is that of the stacked equations, so it holds if either the
    dropout model or the imputation model is right. `known-weights` takes both models as known.
    """

    summary = "doubly robust GEE, with a dropout model and an imputation model"

    options: DoublyRobustSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        return with_imputation(super().needs(options), options)

    def check(self) -> None:
        super().check()
        _ = self.regressors

    @cached_property
    def regressors(self) -> Regressors:
        return self.options.regressors(self.layout)

    @property
    def footprint(self) -> int:
        return super().footprint + self.layout.largest**2 * self.regressors.most // 4

    def notes(self, result: BatchResult) -> list[str]:
        notes = super().notes(result)
        if (
            isinstance(result, Solution)
            and result.dropout
            and not (result.status[0] or self.layout.family in CANONICAL)
        ):
            with np.errstate(all="ignore"):
                reach = self._augmented(Batch((result.dropout.panel,), 1)).reach[0]
            if reach > 2:
                notes.append(
                    f"The imputation model predicts a mean {reach:.3g} times the largest outcome, and such predictions "
                    "can drive the estimates. Try log(history + 1) in `imputation`, and compare 'wgee'."
                )
        return notes

    def _augmented(self, batch: Batch) -> Augmented:
        assert self.dropout is not None
        indicators = self.mean.indicators(batch.panels[0])
        return Augmented.of(self.regressors, indicators, self.dropout.fit(batch), tolerance(batch))

    def clusters(self, batch: Batch, dropout: DropoutFit | None) -> tuple[Clusters, ...]:
        (part,), y = batch.once(collapsed, self.view), batch.once(self._augmented).y
        counts = part.counts * ~np.isnan(batch.panels[0].y[..., 0])  # of those never seen, nothing can be said
        return (replace(part, totals=y, counts=counts),)

    def start(self, inputs: Inputs) -> tuple[Root, Array]:
        root, size = super().start(inputs)
        return replace(root, status=first_failure(inputs.batch.once(self._augmented).status, root.status)), size

    def allowance(self, inputs: Inputs) -> Allowance:
        def allow(u: Array, contributions: Contributions) -> Array:
            (term,), augmented = contributions.terms, inputs.batch.once(self._augmented)
            W = term.clusters.grouping.spread(term.W).reshape(len(u), -1, *augmented.y.shape[2:], self.p)
            return u + augmented.influence(W * term.clusters.record_members[..., None, None])

        return Allowance(allow)
