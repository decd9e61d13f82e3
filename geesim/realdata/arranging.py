"""From rows in any order to panels of clusters, with an account of what was dropped."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, squeeze_constant, whole_if_possible
from geesim.core.batch import Panel
from geesim.core.errors import InputError
from geesim.realdata.coding.columns import Coded

LARGEST_GRID = 50_000_000


@dataclass(frozen=True)
class Long:
    """Rows sorted by cluster and visit. Both count from 0, and `y` and the covariates are NaN where missing.

    `origin` is each row's position in the table, and -1 for a row that the table lacks.
    """

    cluster: Array
    visit: Array
    y: Array
    covariates: dict[str, Array]
    origin: Array

    def keep(self, rows: Array) -> "Long":
        if rows.dtype == bool and rows.all():
            return self
        covariates = {name: x[rows] for name, x in self.covariates.items()}
        return Long(self.cluster[rows], self.visit[rows], self.y[rows], covariates, self.origin[rows])

    def known(self, names: Collection[str]) -> Array:
        known = np.ones(len(self.y), bool)
        for name in names:
            known &= ~np.isnan(self.covariates[name])
        return known

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.cluster, prepend=-1))

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.cluster))

    @property
    def rank(self) -> Array:
        """Each row's place within its cluster."""
        return np.arange(len(self.cluster)) - np.repeat(self.starts, self.sizes)

    def has_lags(self, order: int) -> Array:
        """Which rows follow rows of the same cluster at each of the `order` visits before."""
        earlier = np.maximum(np.arange(len(self.y)) - order, 0)
        return (self.rank >= order) & (self.visit - self.visit[earlier] == order)

    def after_gap(self) -> Array:
        """Which rows are observed, although an earlier visit was not."""
        observed = ~np.isnan(self.y)
        after = np.zeros(len(observed), bool)
        seen = self.keep(observed)
        after[observed] = seen.rank != seen.visit
        return after


def sort_rows(
    cluster: Array, visit: Array | None, y: Array, covariates: dict[str, Array], units: Sequence[str] = ()
) -> Long:
    """The rows that have a cluster and a visit. With no `visit`, members are numbered in the order of `units`."""
    placed = (cluster >= 0) & (True if visit is None else ~np.isnan(visit))
    numbered = np.zeros_like(cluster) if visit is None else np.nan_to_num(visit).astype(int)
    rows = Long(cluster, numbered, y, covariates, np.arange(len(y))).keep(placed)
    key = rows.cluster * (int(numbered.max(initial=0)) + 1) + rows.visit
    if units:
        rows = rows.keep(np.lexsort([*(rows.covariates[name] for name in units[::-1]), key]))
    elif (np.diff(key) < 0).any():
        rows = rows.keep(np.argsort(key, kind="stable"))
    return replace(rows, visit=rows.rank) if visit is None else rows


def with_absent_visits(rows: Long, visits: int) -> Long:
    """A row for every cluster at every visit, with its covariates wherever they follow from the other rows."""
    clusters = len(rows.starts)
    _require_room(clusters * visits, len(rows.y))
    place = np.repeat(np.arange(clusters), rows.sizes), rows.visit

    def grid(values: Array) -> Array:
        full = np.full((clusters, visits), np.nan)
        full[place] = values
        return full

    covariates = {name: _completed(grid(values)).ravel() for name, values in rows.covariates.items()}
    cluster, visit = np.repeat(rows.cluster[rows.starts], visits), np.tile(np.arange(visits), clusters)
    origin = np.nan_to_num(grid(rows.origin), nan=-1).astype(int)
    return Long(cluster, visit, grid(rows.y).ravel(), covariates, origin.ravel())


def _completed(x: Array) -> Array:
    """Fill a covariate (K, T) that is the cluster's own, or the visit's own, or like age is the sum of two such."""
    if not np.isnan(x).any():
        return x
    of_cluster, of_visit = np.fmax.reduce(x, axis=1, keepdims=True), np.fmax.reduce(x, axis=0, keepdims=True)
    of_both = x[:, :1] + np.fmax.reduce(x - x[:, :1], axis=0, keepdims=True)
    for guess in (of_cluster, of_visit, of_both):
        if not (np.abs(x - guess) > 1e-9 * np.nanmax(np.abs(x), initial=0)).any():
            return np.where(np.isnan(x), guess, x)
    return x


def without_unused_levels(rows: Long, coded: Mapping[str, Coded]) -> tuple[Long, dict[str, list[str]]]:
    """The rows with their categories renumbered, and the levels that remain."""
    covariates, categories = dict(rows.covariates), {}
    for name, column in coded.items():
        if column.levels is not None:
            used, covariates[name] = np.unique(covariates[name], return_inverse=True)
            categories[name] = [column.levels[int(code)] for code in used]
    return replace(rows, covariates=covariates), categories


def in_panels(rows: Long, *, by_visit: bool, single: bool, members: Array | None = None) -> tuple[Panel, ...]:
    """Members sit at their visit, or else side by side.

    Unless `single`, clusters of very different lengths are apart. Rows that are not among the `members` keep their
    outcome, for a transition model's lags, but are not planned.
    """
    starts, sizes = rows.starts, rows.sizes
    position = rows.visit if by_visit else rows.rank
    lengths = position[starts + sizes - 1] + 1
    _require_room(int(lengths.sum()), len(position))
    together = single or len(lengths) * lengths.max() <= 1.5 * lengths.sum()
    bucket = np.zeros_like(lengths) if together else np.ceil(np.log2(lengths)).astype(int)
    covariates = {name: whole_if_possible(values) for name, values in rows.covariates.items()}
    panels = []
    for chosen in (bucket == b for b in np.unique(bucket)):
        count, width, own = int(chosen.sum()), int(lengths[chosen].max()), np.repeat(chosen, sizes)
        if chosen.all() and count * width == len(position):
            source, planned = None, np.ones((1, 1, width), bool)
        else:  # an empty place repeats the cluster's first row, so that formulas meet only values that occur
            source, planned = (
                np.repeat(starts[chosen], width).reshape(1, count, width),
                np.zeros((1, count, width), bool),
            )
            place = 0, np.repeat(np.arange(count), sizes[chosen]), position[own]
            source[place], planned[place] = np.flatnonzero(own), True
        *columns, y = (
            x.reshape(1, count, width) if source is None else x[source] for x in (*covariates.values(), rows.y)
        )
        laid = dict(zip(covariates, map(squeeze_constant, columns), strict=True))
        laid.setdefault("visit", np.arange(1, width + 1)[None, None])
        y = y if source is None else np.where(planned, y, np.nan)
        if members is not None:
            planned = planned & (members.reshape(1, count, width) if source is None else members[source])
        panels.append(Panel(laid, planned, None, y, np.ones((1, count))))
    return tuple(panels)


def _require_room(cells: int, rows: int) -> None:
    if cells > max(LARGEST_GRID // 10, 20 * rows) or cells > max(LARGEST_GRID, 2 * rows):
        raise InputError(
            "the clusters share few of their times, and this method needs a common schedule of visits. "
            "Say what the visits are with --visits."
        )
