"""Tasks: a few seconds' worth of replicates, as a pure function of plain data."""

import functools
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

from geesim.core.errors import RunError
from geesim.core.version import VERSION
from geesim.experiments.scenario.scenario import Scenario, prepared
from geesim.experiments.study.study import Specification
from geesim.results.blocks import Block
from geesim.results.parquet import Columns, Encoded

SECONDS, LONGEST = 1.0, 20.0
TRIAL_SECONDS = 0.05  # by a guess, which may be twenty times too low
MOST_ROWS = 2_000_000
WORTH_A_FILE = 50_000  # rows; the client gathers smaller blocks into files itself


@dataclass(frozen=True)
class Piece:
    """The replicates from `start` to `stop` - 1 of one scenario, for some of its estimators."""

    scenario: int
    labels: tuple[str, ...]
    start: int
    stop: int

    @property
    def fits(self) -> int:
        return (self.stop - self.start) * len(self.labels)


@dataclass
class Cost:
    """The `seconds` for one fit of a scenario: a guess, until a task has given the `latest` measurement.

    A replicate has `rows` results. Pieces end at multiples of `step`, unless one step would take too long.
    """

    seconds: float
    step: int
    rows: int
    latest: float | None = None

    @classmethod
    def guess(cls, scenario: Scenario) -> "Cost":
        analyses = scenario.analyses.values()
        rows = sum(max(len(own.results), 1) * len(own.fitter.options.covariance) for own in analyses)
        slow = [seconds for analysis in analyses if (seconds := analysis.fitter.seconds)]
        if slow or scenario.settings.outcome.function:
            return cls(max(slow, default=TRIAL_SECONDS), 1, rows)
        return cls(5e-6 + 4e-8 * scenario.numbers / len(analyses), scenario.batch, rows)

    def affordable(self, seconds: float, estimators: int, error: float | None = None) -> tuple[int, int]:
        """The replicates that fit into `seconds`, and the step to cut them at.

        `error` is the factor by which the guess has fallen short for other scenarios, if that is known.
        """
        each, untried = (self.latest or self.seconds) * estimators, self.latest is None
        if untried and error and self.step > 1:
            each, seconds, untried = each * error, min(seconds, SECONDS), False
        elif untried:
            seconds = min(seconds, 4 * TRIAL_SECONDS if self.step > 1 else TRIAL_SECONDS)
        count = min(int(seconds / each), MOST_ROWS // self.rows)
        if untried and self.step * each > seconds:
            return max(1, int(TRIAL_SECONDS / each)), 1
        return count, 1 if self.step * each > 2 * max(seconds, SECONDS) else self.step


@dataclass(frozen=True)
class Outcome:
    """A task's `blocks`, or the `file` that holds them, and the seconds that each of its pieces took."""

    blocks: list[Block]
    seconds: list[float]
    file: Encoded | None = None


def signature() -> str:
    """What must be equal on two machines for them to draw the same data and fit them alike."""
    return f"geesim {VERSION} with numpy {np.__version__}"


def work(
    pieces: Sequence[tuple[Specification, Piece]], expected: str, target: tuple[Columns, Path] | None = None
) -> Outcome:
    """With a `target`, the run's columns and its staging folder, many results come back as a finished file."""
    if signature() != expected:
        raise RunError(f"a worker has {signature()}, and this machine {expected}; install the same versions on both.")
    outcome = Outcome([], [])
    with _thread_pools().limit(limits=1):
        for specification, piece in pieces:
            scenario, began = prepared(specification), time.perf_counter()
            outcome.blocks.extend(scenario.simulate(piece.labels, piece.start, piece.stop))
            outcome.seconds.append(time.perf_counter() - began)
    if target and sum(block.se.size for block in outcome.blocks) >= WORTH_A_FILE:
        columns, staging = target
        return Outcome([], outcome.seconds, columns.encode(outcome.blocks).staged(staging))
    return outcome


def length(workers: int, elapsed: float, left: float, longest: float) -> float:
    """The seconds of a task, when the run has gone on for `elapsed` and each task in flight has `left` still to come.

    The client pays for each task, so tasks grow with the workers. But the first are short, so that something is stored
    soon, and so are the last, so that the workers finish together.
    """
    return max(0.25, min(left, max(SECONDS, min(workers / 4, LONGEST, elapsed / 2, longest))))


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Queue:
    """Deals out the missing pieces as tasks, learning from each finished one how long its scenarios take."""

    def __init__(self, pieces: Iterable[Piece], costs: Sequence[Cost]) -> None:
        self.pieces, self.costs = deque(pieces), costs
        self._errors: deque[float] = deque(maxlen=6)  # measured over guessed, for the scenarios first tried last

    def __bool__(self) -> bool:
        return bool(self.pieces)

    @property
    def seconds(self) -> float:
        return sum(piece.fits * self.costs[piece.scenario].seconds for piece in self.pieces)

    def take(self, seconds: float = SECONDS) -> list[Piece]:
        task: list[Piece] = []
        rows, error = 0, max(self._errors) if len(self._errors) >= 3 else None
        while self.pieces and len(task) < 50 and rows < MOST_ROWS / 2:
            piece = self.pieces[0]
            cost = self.costs[piece.scenario]
            affordable, step = cost.affordable(max(seconds, 0), len(piece.labels), error)
            if task and affordable < piece.stop - piece.start:
                break
            self.pieces.popleft()
            stop = (piece.start + max(affordable, step)) // step * step
            if stop < piece.stop and affordable < piece.stop - piece.start:
                self.pieces.appendleft(replace(piece, start=stop))
                task.append(replace(piece, stop=stop))
                break
            task.append(piece)
            # A bare guess counts fourfold, so that a task of many untried scenarios is short too.
            seconds -= piece.fits * (cost.latest or (error or 4) * cost.seconds)
            rows += (piece.stop - piece.start) * cost.rows
        return task

    def learn(self, task: Sequence[Piece], outcome: Outcome) -> None:
        for piece, seconds in zip(task, outcome.seconds, strict=True):
            cost = self.costs[piece.scenario]
            if cost.latest is None and cost.step > 1:
                self._errors.append(max(seconds / piece.fits / cost.seconds, 0.25))
            # A first task also pays for compiling, so the estimate of the whole rises only fourfold at a time.
            cost.latest = max(seconds / piece.fits, 1e-9)
            cost.seconds = cost.latest if cost.step == 1 else min(cost.latest, 4 * cost.seconds)
