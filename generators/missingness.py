"""Dropout, and single visits missed. The first visit is always observed."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from geesim.core.arrays import Array
from geesim.core.batch import Layout, Panel
from geesim.core.errors import InputError
from geesim.core.families import FAMILIES
from geesim.core.history import from_visit, learn_with_outcomes
from geesim.generators.settings import Mechanism

TOLERANCE = 0.01


class Hazard:
    """The probability of an absence at each later visit, logistic in covariates and in the complete outcomes.

    `monotone` absences last (dropout); the others are for one visit. `pilots` gives complete data with weights, if
    asked, with clusters of the largest size among them. It is called only to solve for the intercept, which comes from
    the first pilot unless that misses the goal in the last.
    """

    def __init__(
        self, settings: Mechanism, layout: Layout, pilots: Callable[[bool], Sequence[Panel]], *, monotone: bool
    ) -> None:
        if layout.largest < 2:
            raise InputError("clusters of one have no visit to miss; remove this table.")
        self.monotone, self.family = monotone, FAMILIES[layout.family]
        self.formula = learn_with_outcomes(settings.model, layout, ["previous", "current"])
        goal = settings.missing_at_end if settings.missing is None else settings.missing
        self.coefficients = self.formula.coefficients(settings.coefficients, [] if goal is None else ["Intercept"])
        self.solved_intercept, self.recalibrated = None, False
        if goal:
            at_end = settings.missing is None
            first, *fair = (self._shares(pilot, at_end=at_end) for pilot in pilots(at_end))
            self.solved_intercept = _solve(first, goal)
            if fair and abs(fair[0](self.solved_intercept) - goal) > TOLERANCE:
                self.solved_intercept, self.recalibrated = _solve(fair[0], goal), True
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
            name: self.family.typed(outcomes[name])
            if name in outcomes
            else complete.by_record(from_visit(complete.covariates[name], 1))
            for name in self.formula.variables
        }
        return self.formula.predictor(covariates, self.coefficients)

    def seen(self, stay: Array) -> Array:
        """The probability that this mechanism leaves each visit observed."""
        return np.cumprod(stay, axis=2) if self.monotone else stay

    def _shares(self, population: Panel, *, at_end: bool) -> Callable[[float], float]:
        """The share that is missing, as a function of the intercept."""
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

        return share


def _solve(share: Callable[[float], float], goal: float) -> float:
    from scipy.optimize import brentq

    if not share(-60) < goal < share(60):
        raise InputError(f"at most {share(60):.3f} can be missing, since the first visit never is; lower the share.")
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
