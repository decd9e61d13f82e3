"""A drawn batch: where it came from, and the forms in which an estimator may ask to `analyse` it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geesim.core.analysed import REPAIRS
from geesim.core.arrays import Array, select
from geesim.core.batch import Batch, Panel
from geesim.generators import Process


@dataclass(frozen=True)
class Drawn:
    """The `Source` of the replicates from `start` on. Estimators see the `panel` after the `repair`, if it has one."""

    process: Process
    seed: int
    start: int
    panel: Panel
    infeasible: Array
    repair: str | None = None

    def rows(self, r: int) -> Panel:
        rows = repaired(self.process.rows(self.seed, self.start, self.panel, r), self.repair)
        return replace(rows, planned=rows.planned & (rows.counts[..., None] > 0))

    def stream(self, r: int, key: int) -> np.random.Generator:
        return self.process.stream(self.seed, 2, self.start + r, key)

    def batch(self) -> Batch:
        return Batch((repaired(self.panel, self.repair),), len(self.infeasible), source=self)


def repaired(panel: Panel, repair: str | None) -> Panel:
    """Clusters that a repair leaves with no outcome are no longer counted."""
    if repair not in REPAIRS:
        return panel
    y = REPAIRS[repair](panel.y, panel.by_record(panel.planned))
    emptied = np.isnan(y).all(axis=2)
    return replace(panel, y=y, counts=panel.counts * ~emptied if emptied.any() else panel.counts, stay=None)


def batches(process: Process, seed: int, start: int, stop: int) -> Callable[[int, int, str], Batch]:
    """Gives a part of these replicates in one form. They are drawn once."""
    draw = functools.cache(functools.partial(process.draw, seed, start, stop))

    def batch(begin: int, end: int, analyse: str) -> Batch:
        part, (whole, infeasible) = slice(begin - start, end - start), draw(complete=analyse == "complete")
        return Drawn(process, seed, begin, select(whole, part), infeasible[part], analyse).batch()

    return batch
