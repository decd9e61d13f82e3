"""The Markov transition model."""

from dataclasses import replace

import numpy as np

from geesim.core.batch import Batch, Layout, Panel
from geesim.core.errors import InputError
from geesim.core.formulas import Formula, variables
from geesim.core.history import as_covariate, as_learnt, from_visit, lag_names, learn_with_outcomes
from geesim.estimators.methods.gee import GEE
from geesim.estimators.settings import Estimator


class Transition(GEE):
    """Regresses each outcome on covariates and on the `order` outcomes before it, as if the rows were independent.

    The earlier outcomes are `previous`, `previous2`, ..., and those that the formula does not name are added to it.
    An outcome is used when all of them were observed. The coefficients are conditional, not marginal.
    """

    summary = "Markov transition model of any order"
    accepts = frozenset({"order", "dispersion"})

    def __init__(self, options: Estimator, layout: Layout) -> None:
        self.order = options.order or 1
        if self.order >= layout.largest:
            raise InputError(f"order = {self.order} needs more than {layout.largest} visits; lower it.")
        super().__init__(options, layout)

    def _formula(self, text: str) -> Formula:
        lags = lag_names(self.order)
        text = " + ".join([text, *(lag for lag in lags if lag not in variables(text))])
        return learn_with_outcomes(text, self.layout, lags, self.order, drop_levels=True)

    def as_analysed(self, batch: Batch) -> Batch:
        batch = super().as_analysed(batch)
        panels = tuple(self._lagged(panel) for panel in batch.panels if panel.size > self.order)
        return Batch(panels, batch.replicates, batch.exact)

    def _lagged(self, panel: Panel) -> Panel:
        y, q = panel.y, self.order
        later = {name: from_visit(values, q) for name, values in panel.covariates.items()}
        later = as_learnt(self.mean.formula, later, panel.planned[..., q:])
        covariates = {name: panel.by_record(values) for name, values in later.items()}
        planned = panel.by_record(panel.planned[..., q:])
        outcome = np.where(planned, y[..., q:], np.nan)  # real data keep, unplanned, the outcomes that lack a covariate
        for lag, name in enumerate(lag_names(q), start=1):
            covariates[name] = as_covariate(y[..., q - lag : -lag], self.layout)
            outcome = np.where(np.isnan(y[..., q - lag : -lag]), np.nan, outcome)
        return replace(panel, covariates=covariates, planned=planned, pattern=None, y=outcome, stay=None)
