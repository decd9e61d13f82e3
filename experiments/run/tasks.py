"""Tasks: about a second's worth of replicates, as a pure function of plain data."""

import functools
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import ThreadpoolController

from geesim.core.errors import RunError
from geesim.core.version import VERSION
from geesim.experiments.scenario.scenario import Scenario, prepared
from geesim.experiments.study.study import Specification
from geesim.results.blocks import Block

SECONDS = 1.0
MOST_REPLICATES = 100_000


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
    """The `seconds` for one fit of a scenario, guessed until `measured`. Pieces are whole multiples of `step`."""

    seconds: float
    step: int
    measured: bool = False

    @classmethod
    def guess(cls, scenario: Scenario) -> "Cost":
        slow = [seconds for analysis in scenario.analyses.values() if (seconds := analysis.fitter.seconds)]
        if slow or scenario.settings.outcome.function:
            return cls(max(slow, default=0.05), 1)
        return cls(5e-6 + 6e-8 * scenario.numbers / len(scenario.analyses), scenario.batch)


@dataclass(frozen=True)
class Outcome:
    """A task's blocks, and the seconds that each of its pieces took."""

    blocks: list[Block]
    seconds: list[float]


def signature() -> str:
    """What must be equal on two machines for them to draw the same data and fit them alike."""
    return f"geesim {VERSION} with numpy {np.__version__}"


def work(pieces: Sequence[tuple[Specification, Piece]], expected: str) -> Outcome:
    if signature() != expected:
        raise RunError(f"a worker has {signature()}, and this machine {expected}; install the same versions on both.")
    outcome = Outcome([], [])
    with _thread_pools().limit(limits=1):
        for specification, piece in pieces:
            scenario, began = prepared(specification), time.perf_counter()
            outcome.blocks.extend(scenario.simulate(piece.labels, piece.start, piece.stop))
            outcome.seconds.append(time.perf_counter() - began)
    return outcome


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Queue:
    """Deals out the missing pieces as tasks, learning from each finished one how long its scenarios take."""

    def __init__(self, pieces: Iterable[Piece], costs: Sequence[Cost]) -> None:
        self.pieces, self.costs = deque(pieces), costs

    def __bool__(self) -> bool:
        return bool(self.pieces)

    @property
    def seconds(self) -> float:
        return sum(piece.fits * self.costs[piece.scenario].seconds for piece in self.pieces)

    def take(self, seconds: float = SECONDS) -> list[Piece]:
        task: list[Piece] = []
        while self.pieces and len(task) < 50:
            piece = self.pieces[0]
            cost = self.costs[piece.scenario]
            affordable = min(int(seconds / (cost.seconds * len(piece.labels))), MOST_REPLICATES)
            if task and affordable < piece.stop - piece.start:
                break
            self.pieces.popleft()
            stop = (piece.start + max(affordable, cost.step)) // cost.step * cost.step
            if stop < piece.stop and affordable < piece.stop - piece.start:
                self.pieces.appendleft(replace(piece, start=stop))
                piece = replace(piece, stop=stop)
            task.append(piece)
            seconds -= piece.fits * cost.seconds
        return task

    def learn(self, task: Sequence[Piece], outcome: Outcome) -> None:
        for piece, seconds in zip(task, outcome.seconds, strict=True):
            cost = self.costs[piece.scenario]
            # A first task also pays for compiling, so the estimate may fall at once but rises only fourfold.
            now = seconds / piece.fits
            cost.seconds, cost.measured = (now if cost.step == 1 else min(now, 4 * cost.seconds)), True
