"""Dropout, and single visits missed. The first visit is always observed."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from geesim.core.arrays import Array
from geesim.core.batch import Layout, Panel
from geesim.core.errors import InputError
from geesim.core.history import from_visit, learn_with_outcomes
from geesim.generators.settings import Mechanism


class Hazard:
    """The probability of an absence at each later visit, logistic in covariates and in the complete outcomes.

    `monotone` absences last (dropout); the others are for one visit. `population` gives complete data with weights,
    if asked, with clusters of the largest size among them. It is called only to solve for the intercept.
    """

    def __init__(
        self, settings: Mechanism, layout: Layout, population: Callable[[bool], Panel], *, monotone: bool
    ) -> None:
        if layout.largest < 2:
            raise InputError("clusters of one have no visit to miss; remove this table.")
        self.monotone = monotone
        self.formula = learn_with_outcomes(settings.model, layout, ["previous", "current"])
        goal = settings.missing_at_end if settings.missing is None else settings.missing
        self.coefficients = self.formula.coefficients(settings.coefficients, [] if goal is None else ["Intercept"])
        self.solved_intercept = None
        if goal:
            at_end = settings.missing is None
            self.solved_intercept = self._solve_intercept(goal, population(at_end), at_end=at_end)
            self.coefficients[self.formula.names.index("Intercept")] = self.solved_intercept

    @property
    def nonignorable(self) -> bool:
        return "current" in self.formula.variables

    def stay(self, complete: Panel) -> Array:
        """(R, N, n): the probability of no absence at each visit."""
        return _stay(self._logit(complete), complete.y.shape)

    def _logit(self, complete: Panel) -> Array:
        outcomes = {"previous": complete.y[..., :-1], "current": complete.y[..., 1:]}
        covariates = {
            name: outcomes[name].astype(int)
            if name in outcomes
            else complete.by_record(from_visit(complete.covariates[name], 1))
            for name in self.formula.variables
        }
        return self.formula.predictor(covariates, self.coefficients)

    def seen(self, stay: Array) -> Array:
        """The probability that this mechanism leaves each visit observed."""
        return np.cumprod(stay, axis=2) if self.monotone else stay

    def _solve_intercept(self, goal: float, population: Panel, *, at_end: bool) -> float:
        from scipy.optimize import brentq

        if "Intercept" not in self.formula.names:
            raise InputError(
                f"a target share needs an intercept to solve for; remove '0 +' from '{self.formula.text}'."
            )
        logit = self._logit(population)
        weights = population.counts[..., None] * population.by_record(population.planned)
        if at_end:
            last = np.flatnonzero(weights.any(axis=(0, 1)))[-1]
            weights = weights * (np.arange(population.size) == last)

        def share(intercept: float) -> float:
            return 1 - float((self.seen(_stay(logit + intercept, population.y.shape)) * weights).sum() / weights.sum())

        if not share(-60) < goal < share(60):
            raise InputError(
                f"at most {share(60):.3f} can be missing, since the first visit never is; lower the share."
            )
        return round(float(brentq(lambda b: share(b) - goal, -60, 60)), 10)


def _stay(logit: Array, shape: tuple[int, ...]) -> Array:
    stay = np.ones(shape)
    stay[..., 1:] = expit(-logit)
    return stay


@dataclass(frozen=True)
class Absences:
    """One way to be observed: the visits `seen` (n,), the position of leaving, and its probability (1, N) by record."""

    seen: Array
    leaves: int
    probability: Array


def every_absence(stay: Array | None, attend: Array | None, planned: Array) -> Iterator[Absences]:
    """All patterns of absence, given the probabilities (1, N, n) of not leaving and of not missing each visit."""
    size = planned.shape[2]
    stay = planned * (1.0 if stay is None else stay)  # a cluster leaves for certain after its last planned visit
    for leaves in range(1, size + 1):
        chance = stay[..., :leaves].prod(axis=2) * (1 - stay[..., leaves] if leaves < size else 1.0)
        for later in itertools.product((True,) if attend is None else (True, False), repeat=leaves - 1):
            seen = np.array([True, *later, *[False] * (size - leaves)])
            attending = 1.0 if attend is None else np.where(seen, attend, 1 - attend)[..., :leaves].prod(axis=2)
            yield Absences(seen, leaves, chance * attending)
