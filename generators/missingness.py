"""Dropout, and single visits missed. Dropout runs along time, in each series of a cluster on its own."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from geesim.core.arrays import Array, expand
from geesim.core.batch import Layout, Panel
from geesim.core.compiled import Out, bare_kernel, kernel
from geesim.core.errors import InputError
from geesim.core.families import FAMILIES, LINKS
from geesim.core.formulas import variables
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
        self.monotone, self.family, self.first = monotone, FAMILIES[layout.family], settings.first
        self.units, reads = layout.units, set(variables(settings.model))
        if layout.largest < 2 and not self.first:
            raise InputError("clusters of one have no visit to miss; remove this table.")
        if self.first and (monotone or "previous" in reads):
            raise InputError("`first` is for [missed], with a model that does not read `previous`; remove it.")
        if self.units and not self.units.time and (monotone or "previous" in reads):
            raise InputError("this runs along time; give one unit time = true, or use [missed] without `previous`.")
        if self.units and not self.units.cohort and reads & ({"previous", "current"} if monotone else {"previous"}):
            raise InputError(
                "each period has new people, so there is no one `previous` or `current` outcome to leave on. "
                "For a cohort, make the time unit the innermost."
            )
        self.formula = learn_with_outcomes(settings.model, layout, ["previous", "current"], int(not self.first))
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
        return expit(-self._logit(complete))

    def seen(self, stay: Array, complete: Panel) -> Array:
        """The probability that this mechanism leaves each visit observed."""
        if not self.monotone:
            return stay
        if not self.units:
            return np.cumprod(stay, axis=2)
        logs = np.cumsum(np.log(stay.clip(1e-300)), axis=2)
        return np.exp(logs - np.take_along_axis(logs, self._starts(complete), axis=2))

    def draw(self, rng: np.random.Generator, complete: Panel) -> tuple[Array, Array]:
        """`stay`, and which visits this leaves observed. One random number decides when a whole series ends."""
        if self.units:
            stay, uniform = self.stay(complete), rng.random(complete.y.shape)
            uniform = np.take_along_axis(uniform, self._starts(complete), axis=2) if self.monotone else uniform
            return stay, uniform < self.seen(stay, complete)
        (R, N, n), first = complete.y.shape, int(not self.first)
        logit = self.formula.quick_predictor(self._at_risk(complete, np.s_[..., first:]), self.coefficients)
        stay, seen = np.empty((R, N, n)), np.empty((R, N, n), bool)
        chances = expand(LINKS["logit"].inverse(-logit)[0], (R, N, n - first)).reshape(R * N, -1)
        _attend(
            stay.reshape(-1, n),
            seen.reshape(-1, n),
            chances,
            rng.random((R * N, 1 if self.monotone else n)),
            self.monotone,
        )
        return stay, seen

    def _starts(self, complete: Panel) -> Array:
        """(R, N, n): the place of the first member of each one's series, which is a person's or the cluster's."""
        holders, places = self.units.holders if self.units else (), np.arange(complete.size)
        series = _of_members(complete, holders[-1]) if holders else np.zeros(complete.y.shape)
        return np.maximum.accumulate(np.where(series != np.roll(series, 1, axis=2), places, 0), axis=2)

    def _logit(self, complete: Panel) -> Array:
        """(R, N, n), of an absence. It is minus infinity where there can be none."""
        logit, at_risk = np.full(complete.y.shape, -np.inf), np.s_[..., int(not self.first) :]
        if self.units:
            visit = _of_members(complete, "visit")
            later = self.first | (visit != np.take_along_axis(visit, self._starts(complete), axis=2))
            # Those who leave together, as a cluster's members do, are decided by the first of them.
            deciding = (visit != np.roll(visit, 1, axis=2)) | (not self.monotone)
            at_risk = later & deciding & complete.by_record(complete.planned)
        found = self.formula.predictor(self._at_risk(complete, at_risk), self.coefficients)
        logit[at_risk] = found.ravel() if self.units else found
        return logit

    def _at_risk(self, complete: Panel, at_risk: Any) -> dict[str, Array]:
        """The model's variables at the places that can be absent."""

        def at(name: str) -> Array:
            if name == "previous":
                return self.family.typed(
                    np.roll(complete.y, 1, axis=2)[at_risk] if self.units else complete.y[..., :-1]
                )
            if name == "current":
                return self.family.typed(complete.y[at_risk])
            if self.units:
                return _of_members(complete, name)[at_risk]
            return complete.by_record(from_visit(complete.covariates[name], int(not self.first)))

        return {name: at(name) for name in self.formula.variables}

    def _shares(self, population: Panel, *, at_end: bool) -> Callable[[float], float]:
        """The share that is missing, as a function of the intercept."""
        if "Intercept" not in self.formula.names:
            raise InputError(
                f"a target share needs an intercept to solve for; remove '0 +' from '{self.formula.text}'."
            )
        logit = self._logit(population)
        weights = population.counts[..., None] * population.by_record(population.planned)
        if at_end:
            visit = _of_members(population, "visit")
            weights = weights * (visit == visit.max(where=weights > 0, initial=0))
        weights = np.broadcast_to(weights, logit.shape)

        def share(intercept: float) -> float:
            return 1 - float((self.seen(expit(-logit - intercept), population) * weights).sum() / weights.sum())

        return share


@bare_kernel
def _attend(stay: Out[Array], seen: Out[Array], chances: Array, uniform: Array, monotone: bool) -> None:
    """`chances` are those of the last visits. At any before them nobody is absent."""
    first = stay.shape[1] - chances.shape[1]
    for i in range(len(stay)):
        chance = 1.0
        for t in range(stay.shape[1]):
            stay[i, t] = chances[i, t - first] if t >= first else 1.0
            chance = chance * stay[i, t] if monotone else stay[i, t]
            seen[i, t] = uniform[i, 0 if monotone else t] < chance


def blanked(y: Array, seen: Array) -> Array:
    """y with NaN where it is not `seen`. `np.where` would branch, and at random places that is five times as slow."""
    y = y.copy()
    _blank(y.reshape(-1), expand(seen, y.shape).reshape(-1))
    return y


@kernel
def _blank(y: Out[Array], seen: Array) -> None:
    for i in range(len(y)):
        y[i] += 0.0 if seen[i] else np.nan


def _of_members(panel: Panel, name: str) -> Array:
    return np.broadcast_to(panel.by_record(panel.covariates[name]), panel.y.shape)


def _solve(share: Callable[[float], float], goal: float) -> float:
    from scipy.optimize import brentq

    if not share(-60) < goal < share(60):
        raise InputError(f"at most {share(60):.3f} can be missing, since the first visit never is; lower the share.")
    return round(float(brentq(lambda b: share(b) - goal, -60, 60)), 10)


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
