"""GEE weighted by the inverse probability of being observed."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from pydantic import model_validator

from geesim.core.errors import InputError
from geesim.core.settings import Number
from geesim.estimators.dropout.missed import MissedModel
from geesim.estimators.dropout.model import DropoutModel
from geesim.estimators.fitter import Needs
from geesim.estimators.methods.gee import WithOrdinaryCorrelation
from geesim.estimators.settings import Weighting, Weights
from geesim.estimators.working.structures import WorkingSettings


class WeightedSettings(WorkingSettings):
    dropout: str = ""
    """The fitted dropout model: a formula, "saturated", or "true" for the generating probabilities."""
    missed: str = ""
    """In its place, the fitted model for a single missed observation: a formula in covariates."""
    weights: Weights = "observation"
    """One weight for each visit, or one for the whole subject."""
    current: Number = 0.0
    """The fixed log odds ratio of leaving for the current, unseen outcome."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (self.dropout or self.missed):
            raise ValueError(
                "the method 'wgee' needs a dropout model; add `dropout`, such as 'previous', or for gaps `missed`."
            )
        if self.missed and (self.dropout or self.current or self.monotone or self.weights == "cluster"):
            raise ValueError(
                "`missed` weights each observation on its own, and goes with none of `dropout`, `current`, `monotone` "
                "and cluster weights. For dropout and gaps together use 'mi-gee'."
            )
        return self

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.dropout or self.missed, self.weights, self.current)


class WeightedGEE(WithOrdinaryCorrelation):
    """Solves sum D' V^-1 Delta (y - mu) = 0 (Robins, Rotnitzky and Zhao 1995; Perin 2009, (2.3)).

    With cluster weights each subject's ordinary GEE term is weighted instead (Fitzmaurice, Molenberghs and Lipsitz
    1995). The moment estimators are weighted too, so that they estimate the correlation of the complete data. Gaps that
    depend on covariates alone do not bias the observed pairs, so with `missed` the correlation is ordinary GEE's.
    """

    summary = "GEE weighted by the inverse probability of being observed"

    options: WeightedSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs = super().needs(options)
        if not options.missed:
            return needs
        return replace(needs, monotone="allowed", when_missed=(*needs.when_missed, *needs.when_leaving))

    def check(self) -> None:
        if self.options.current and self.options.weights == "cluster":
            raise InputError(
                "`current` needs observation weights: a leaver's cluster weight would need the unseen outcome."
            )
        super().check()

    @cached_property
    def dropout(self) -> DropoutModel | MissedModel | None:
        return self.layout.once(MissedModel, self.options.missed) if self.options.missed else super().dropout

    @property
    def holds_correlation(self) -> bool:
        return bool(self.options.missed)
