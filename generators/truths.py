"""The true values that a generating law defines.

A parameter has one only if the law is a special case of the fitted model. Sharing a name is not enough: the coefficient
of `arm` means something else once a covariate is left out.
"""

from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array
from geesim.core.families import Link
from geesim.core.formulas import Formula
from geesim.core.linalg import exact_coefficients
from geesim.core.pairs import PairMoments
from geesim.core.truth import BY_CLUSTER
from geesim.generators.design.population import Population
from geesim.generators.process import Process


class Truths:
    """A process as the `Truth` that estimators ask. It has none given a covariate that is drawn from the outcomes."""

    def __init__(self, process: Process) -> None:
        self.process, self.outcome = process, process.outcome
        self.population = Population(process.design, lambda: process.population)

    def coefficients(self, formula: Formula, link: Link, given: str) -> tuple[Array, Array] | None:
        outcome, rows = self.outcome, self.process.design.reference
        stated = outcome.predictor(rows)
        eta = self.process.law.predictor(stated, "" if given == BY_CLUSTER else given)
        if eta is None or self._follow_outcomes(formula.variables):
            return None
        if formula.text == outcome.mean.text and link is outcome.link and np.array_equal(eta, stated):
            return outcome.cuts, outcome.beta
        if link is not outcome.link:
            eta = link.forward(outcome.link.inverse(eta)[0].clip(1e-15, 1 - 1e-15))
        planned = np.broadcast_to(rows.planned, rows.shape)
        X, offset = formula.design(rows.covariates)
        X = np.broadcast_to(X, (*rows.shape, X.shape[3]))[planned]
        eta = (eta if offset is None else eta - offset[..., None])[planned]
        beta, steps = exact_coefficients(X, eta[:, 0]), eta - eta[:, :1]
        if beta is None or np.ptp(steps, axis=0).max() > 1e-8:
            return None
        if outcome.family.name != "ordinal":
            return np.zeros(1), beta
        return np.round(beta[0] + steps[0], 11), np.append(0.0, beta[1:])

    def pairs(self, variables: Sequence[str]) -> PairMoments | None:
        settings = self.outcome.settings
        if not (settings.correlation or settings.log_odds_ratio) or self._follow_outcomes(variables):
            return None
        return self.process.moments(attained=not self.process.law.states_pairs)

    def average(self, covariate: str, level: float) -> float | None:
        design, outcome = self.process.design, self.outcome
        if self._follow_outcomes([covariate]):
            return None
        rows, weights = self.population.rows(outcome.mean.variables)
        rows = design.derived.changed(rows, {covariate: np.full(len(weights), level)})
        stated = np.broadcast_to(outcome.mean.predictor(rows, outcome.beta).ravel(), len(weights))
        eta = self.process.law.predictor(stated[None, :, None, None], "")
        return None if eta is None else float(np.average(outcome.link.inverse(eta.ravel())[0], weights=weights))

    def stated_association(self) -> dict[str, float]:
        if not (association := self.outcome.association) or not association.parameters:
            return {}
        if self.process.law.states_pairs:
            return association.parameters
        pairs = self.process.moments(attained=True)
        if association.model:
            return association.model.truth(pairs)
        rho = pairs.on_scale("correlation")[pairs.exists]
        return {"rho": round(float(rho.mean()), 11)} if rho.size and np.ptp(rho) < 1e-8 else {}

    def _follow_outcomes(self, variables: Sequence[str]) -> bool:
        return not set(variables).isdisjoint(self.process.design.auxiliary)
