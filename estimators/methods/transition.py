"""The Markov transition model."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from geesim.core.batch import Batch, Panel
from geesim.core.errors import InputError
from geesim.core.formulas import Formula, variables
from geesim.core.history import as_covariate, as_learnt, from_visit, lag_names, learn_with_outcomes
from geesim.estimators.fitter import Needs
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import Dispersion, EquationSettings
from geesim.estimators.working.structures import WorkingSettings
from geesim.estimators.working_method import WorkingEquations


class TransitionSettings(EquationSettings):
    order: Annotated[int, Field(ge=1, le=20)] = 1
    """The number of earlier outcomes in the model."""
    dispersion: Dispersion | None = None
    """The scale in `model` errors and QIC."""


class Transition(WorkingEquations):
    """Regresses each outcome on covariates and on the `order` outcomes before it, as if the rows were independent.

    The earlier outcomes are `previous`, `previous2`, ..., and those that the formula does not name are added to it.
    An outcome is used when all of them were observed. The coefficients are conditional, not marginal.
    """

    summary = "Markov transition model of any order"
    takes_case_weights = True

    options: TransitionSettings

    @classmethod
    def working_of(cls, options: Any) -> WorkingSettings:
        return WorkingSettings(method=options.method)

    @classmethod
    def needs(cls, options: Any) -> Needs:
        lags = tuple(lag_names(options.order))
        return replace(
            super().needs(options),
            outcomes=lags,
            order=True,
            schedule=True,
            positional="a transition model",
            lags=options.order,
        )

    @classmethod
    def given(cls, options: Any) -> str:
        return "the earlier outcome" if options.order == 1 else f"{options.order} earlier outcomes"

    @property
    def stated_dispersion(self) -> float | str | None:
        return self.options.dispersion

    @cached_property
    def formula(self) -> Formula:
        text, order = self.options.mean or "1", self.options.order
        if order >= self.layout.largest:
            raise InputError(f"order = {order} needs more than {self.layout.largest} visits; lower it.")
        text = " + ".join([text, *(lag for lag in lag_names(order) if lag not in variables(text))])
        return learn_with_outcomes(text, self.layout, lag_names(order), order, drop_levels=True)

    def notes(self, result: BatchResult) -> list[str]:
        return [
            "Only the outcomes whose earlier visits were observed are modelled and counted.",
            *super().notes(result),
        ]

    def as_analysed(self, batch: Batch) -> Batch:
        batch = super().as_analysed(batch)
        return replace(batch, panels=tuple(self._lagged(p) for p in batch.panels if p.size > self.options.order))

    def _lagged(self, panel: Panel) -> Panel:
        y, q = panel.y, self.options.order
        later = {name: from_visit(values, q) for name, values in panel.covariates.items()}
        later = as_learnt(self.mean.formula, later, panel.planned[..., q:])
        covariates = {name: panel.by_record(values) for name, values in later.items()}
        planned = panel.by_record(panel.planned[..., q:])
        outcome = np.where(planned, y[..., q:], np.nan)  # real data keep, unplanned, the outcomes that lack a covariate
        for lag, name in enumerate(lag_names(q), start=1):
            covariates[name] = as_covariate(y[..., q - lag : -lag], self.layout)
            outcome = np.where(np.isnan(y[..., q - lag : -lag]), np.nan, outcome)
        return replace(panel, covariates=covariates, planned=planned, pattern=None, y=outcome, stay=None)
