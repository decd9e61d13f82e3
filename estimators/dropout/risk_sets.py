"""The subjects at risk of leaving at each visit, in cells of equal covariates and history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, distinct, expand, gather, join, ratio
from geesim.core.batch import Batch, Panel
from geesim.estimators.collapsed.grouping import Grouping, sum_of_rows


@dataclass(frozen=True)
class RiskSet:
    """Those seen at the visit before position `t`, and due at `t`.

    `at_risk` and `stays` are (R, N). `example` (M,) holds a record of each cell, counted through all replicates.
    """

    panel: Panel
    t: int
    at_risk: Array
    stays: Array
    cells: Grouping
    example: Array | None

    def total(self, values: Array) -> Array:
        """The sum of `values` (R, N, ...) over the subjects of each cell."""
        return self.cells.total(values, self.counts)

    @cached_property
    def counts(self) -> Array:
        return self.panel.counts * self.at_risk

    @cached_property
    def trials(self) -> Array:
        return self.total(np.ones((1, 1)))

    @cached_property
    def stayed(self) -> Array:
        return self.total(self.stays.astype(float))

    def average(self, values: Array) -> Array:
        """The mean of `values` (R, N) in each cell, and 0 in an empty one."""
        return ratio(self.total(values), self.trials)

    def of_cells(self, values: Array) -> Array:
        """(R, M, ...) from the records' `values` (R, N, ...), which depend only on covariates and history."""
        if self.example is None:
            return expand(values, (len(values), self.cells.size, *values.shape[2:]))
        replicate, record = np.divmod(self.example, self.at_risk.shape[1])
        return values[replicate % len(values), record % values.shape[1]][None]

    def of_patterns(self, values: Array, index: Array | None) -> Array:
        """(R, M, ...) from `values` (R, G, ...) of the patterns that `index` gives the records."""
        if self.example is not None:
            index = self.of_cells(np.arange(self.at_risk.shape[1])[None] if index is None else index)
        cells = gather(values, index)
        return expand(cells, (len(cells), self.cells.size, *cells.shape[2:]))


def as_planned(panel: Panel, variables: Sequence[str]) -> Panel:
    """Copy the first visit's `variables` into unplanned visits, so that padding cannot split equal clusters."""
    varying = {name: x for name in variables if min((x := panel.covariates[name]).shape[1:]) > 1}
    if panel.planned.all() or not varying:
        return panel
    masked = {name: np.where(panel.planned, x, x[..., :1]) for name, x in varying.items()}
    return replace(panel, covariates=panel.covariates | masked)


def kinds(panel: Panel, variables: Sequence[str]) -> Array:
    """(R, N): a number for each record, shared by those with the same planned visits and `variables` at them."""
    covariates = as_planned(panel, variables).covariates
    parts = [panel.planned, *(covariates[name] for name in variables if covariates[name].shape[:2] != (1, 1))]
    table = join(parts, axis=2)
    index = panel.by_record(distinct([table.reshape(-1, table.shape[2])])[1].reshape(table.shape[:2]))
    return expand(index, (len(index), panel.y.shape[1]))


def risk_sets(batch: Batch, variables: Sequence[str], merge: bool) -> list[RiskSet]:
    """One set for each visit after the first. With `merge`, records equal in `variables` and history share a cell."""
    (panel,) = batch.panels
    observed, planned = ~np.isnan(panel.y), panel.by_record(panel.planned)
    records = panel.y.shape[1]
    past = kinds(panel, variables) if merge else None
    sets = []
    for t in range(1, panel.size):
        at_risk = observed[..., t - 1] & planned[..., t]
        cells, example = Grouping(None, records), None
        if past is not None:
            keys = [np.where(at_risk, key, np.nan) for key in (past, panel.y[..., t - 1])]
            keys = np.broadcast_arrays(*keys)  # type: ignore[assignment]
            example, index = distinct([key.ravel() for key in keys])
            past = index.reshape(keys[0].shape)
            cells, at_risk = Grouping(past, len(example)), expand(at_risk, past.shape)
        sets.append(RiskSet(panel, t, at_risk, at_risk & observed[..., t], cells, example))
    return sets


def places(sets: Sequence[RiskSet]) -> Array:
    """(R, N, T): each record's cell at each visit, counted from 1 through all the sets; 0 where it is not at risk."""
    edges = np.cumsum([1, *(risk.cells.size for risk in sets[:-1])])
    index = [np.where(risk.at_risk, risk.cells.positions + edge, 0) for risk, edge in zip(sets, edges, strict=True)]
    return join([np.zeros((1, 1, 1), int), *(part[..., None] for part in index)], axis=2)


def along_visits(sets: Sequence[RiskSet], values: Sequence[Array], factors: Array) -> Array:
    """(R, N, k): each record's sum, over its visits at risk, of `factors` (R, N, T) times its cell's `values`."""
    rows = join([np.zeros((1, 1, values[0].shape[2])), *values], axis=1)
    return sum_of_rows(rows, places(sets), factors, sets[0].panel.counts)


def onward_totals(sets: Sequence[RiskSet], values: Array) -> list[Array]:
    """For each risk set, its cells' totals (R, M, T - t) of `values` (R, N, T) at visit t and later.

    The values are zero once a subject has left, so a later visit's totals are sums over the next set's cells.
    """
    totals: list[Array] = []
    for risk, following in zip(sets[::-1], [None, *sets[:0:-1]], strict=True):
        own = risk.total(values[..., risk.t])[..., None]
        if following is not None:
            parents = Grouping(following.of_cells(risk.cells.positions), risk.cells.size)
            later = totals[0] if risk.example is None else parents.total(totals[0], np.ones((1, 1)))
            own = np.concatenate([own, later], axis=2)
        totals.insert(0, own)
    return totals


def without_gaps(batch: Batch) -> Batch:
    """The batch without the observations that follow a missed visit."""
    gaps = (np.logical_or.accumulate(np.isnan(panel.y), axis=2) for panel in batch.panels)
    panels = (replace(panel, y=np.where(gap, np.nan, panel.y)) for panel, gap in zip(batch.panels, gaps, strict=True))
    return replace(batch, panels=tuple(panels))
