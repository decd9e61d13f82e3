"""The true values that a generating law defines.

A parameter has one only if the law is a special case of the fitted model. Sharing a name is not enough: the coefficient
of `arm` means something else once a covariate is left out. There is one exception. Where only random intercepts or
hidden covariates keep a marginal model from being exact, its truth is the limit of independence GEE on complete data.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geesim.core import intercepts
from geesim.core.arrays import Array
from geesim.core.batch import Covariates
from geesim.core.families import Link
from geesim.core.formulas import Formula
from geesim.core.linalg import exact_coefficients
from geesim.core.pairs import PairMoments
from geesim.core.truth import BY_CLUSTER
from geesim.generators.design import Rows
from geesim.generators.design.population import Population
from geesim.generators.process import Process
from geesim.generators.projection import projected


class Truths:
    """A process as the `Truth` that estimators ask. It has none given a covariate that is drawn from the outcomes."""

    def __init__(self, process: Process) -> None:
        self.process, self.outcome = process, process.outcome
        self.population = Population(process.design, lambda: process.population)
        self.approximate: set[str] = set()  # the formulas whose truth is a limit, and not exact
        self._found: dict[tuple[str, str, str], tuple[Array, Array] | None] = {}

    def coefficients(self, formula: Formula, link: Link, given: str) -> tuple[Array, Array] | None:
        if (key := (formula.text, link.name, given)) not in self._found:
            self._found[key] = None if self._follow_outcomes(formula.variables) else self._solved(formula, link, given)
        return self._found[key]

    def _solved(self, formula: Formula, link: Link, given: str) -> tuple[Array, Array] | None:
        outcome, design, rows = self.outcome, self.process.design, self.process.design.reference
        stated, marginal = outcome.predictor(rows), given in ("", BY_CLUSTER)
        if (eta := self.process.law.predictor(stated, "" if marginal else given)) is None:
            return None
        if formula.text == outcome.mean.text and link is outcome.link and np.array_equal(eta, stated):
            return outcome.cuts, outcome.beta
        if link is not outcome.link:
            high = 1 - 1e-15 if outcome.family.categorical else np.inf
            with np.errstate(all="ignore"):
                eta = link.forward(outcome.link.inverse(eta)[0].clip(outcome.family.bounds[0] + 1e-15, high))
        if (exact := self._exact(formula, rows, eta)) or not marginal or link is not outcome.link:
            return exact
        # The fitted model would be the stated one, but for the random intercepts and the hidden covariates.
        fixed = {name: rows.covariates[name][:1, :1, :1] for name in design.hidden}
        if not self._exact(formula, rows, outcome.predictor(replace(rows, covariates=rows.covariates | fixed))):
            return None
        return self._limit(formula, by_cluster=given == BY_CLUSTER)

    def _exact(self, formula: Formula, rows: Rows, eta: Array) -> tuple[Array, Array] | None:
        planned, (X, offset) = np.broadcast_to(rows.planned, rows.shape), formula.design(rows.covariates)
        X = np.broadcast_to(X, (*rows.shape, X.shape[3]))[planned]
        eta = np.broadcast_to(eta if offset is None else eta - offset[..., None], (*rows.shape, eta.shape[3]))[planned]
        beta, steps = exact_coefficients(X, eta[:, 0]), eta - eta[:, :1]
        if beta is None or np.ptp(steps, axis=0).max() > 1e-8:
            return None
        return self._split(np.append(np.round(beta[0] + steps[0], 11), beta[1:]))

    def _split(self, theta: Array) -> tuple[Array, Array]:
        if self.outcome.family.name != "ordinal":
            return np.zeros(1), theta
        return theta[: len(self.outcome.cuts)], np.append(0.0, theta[len(self.outcome.cuts) :])

    def _limit(self, formula: Formula, *, by_cluster: bool, conditional: bool = False) -> tuple[Array, Array] | None:
        outcome = self.outcome
        names = list(dict.fromkeys([*outcome.mean.variables, *formula.variables]))
        rows, weights = self.population.rows(names, by_cluster=by_cluster)
        (X, offset), basis = formula.design(rows), formula.conditioning
        X = np.broadcast_to(X.reshape(-1, X.shape[-1]), (len(weights), X.shape[-1]))
        eta = self._marginal(rows, len(weights))
        if conditional:
            eta = intercepts.conditional(eta, outcome.link.name, math.hypot(*(outcome.settings.random or {}).values()))
        theta = projected(
            X if basis is None else X @ basis,
            0.0 if offset is None else offset,
            eta,
            weights,
            outcome.link,
            outcome.family,
        )
        if theta is None:
            return None
        cuts, beta = self._split(theta)
        beta = beta if basis is None else basis @ beta
        if outcome.family.name == "ordinal":
            cuts, beta[0] = cuts + beta[0], 0.0
        self.approximate.add(formula.text)
        return np.round(cuts, 9), np.round(beta, 9) + 0.0

    def _marginal(self, rows: Covariates, count: int) -> Array:
        """(count, L), the link of the marginal means at flat `rows`."""
        stated = np.broadcast_to(self.outcome.mean.predictor(rows, self.outcome.beta).ravel(), count)
        eta = self.process.law.predictor((stated[:, None] + self.outcome.cuts)[None, None], "")
        assert eta is not None
        return eta[0, 0]

    def pairs(self, variables: Sequence[str]) -> PairMoments | None:
        outcome, law = self.outcome, self.process.law
        unseen = set(self.process.design.hidden) & set(outcome.mean.variables)
        if unseen or self._follow_outcomes(variables) or not (outcome.association or outcome.settings.random):
            return None
        return self.process.moments(attained=not (law.states_pairs and outcome.association))

    def both_sets(self) -> dict[str, tuple[Array, Array]]:
        """The conditional and the marginal coefficients of a law with random intercepts."""
        outcome, stated = self.outcome, self.outcome.settings.coefficients_are
        found = {stated: (outcome.cuts, outcome.beta)}
        other = self._limit(outcome.mean, by_cluster=False, conditional=stated == "marginal")
        if other:
            found["marginal" if stated == "conditional" else "conditional"] = other
        return dict(sorted(found.items()))

    def standard_deviations(self) -> dict[str, float]:
        settings = self.outcome.settings
        normal = {"residual_sd": math.sqrt(settings.dispersion or 1.0)} if settings.family_name == "gaussian" else {}
        return {"sd": (settings.random or {}).get("cluster", 0.0)} | normal

    def average(self, covariate: str, level: float) -> float | None:
        design, outcome = self.process.design, self.outcome
        if self._follow_outcomes([covariate]):
            return None
        rows, weights = self.population.rows(outcome.mean.variables)
        rows = design.derived.changed(rows, {covariate: np.full(len(weights), level)})
        return float(np.average(outcome.link.inverse(self._marginal(rows, len(weights))[:, 0])[0], weights=weights))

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
