"""The data that generators make and estimators read."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from geesim.core.arrays import Array, gather
from geesim.core.units import Units

Covariates = Mapping[str, Array]
Categories = Mapping[str, Sequence[Any]]
Value = TypeVar("Value")

# Covariates that geesim adds to real data, under names that no formula can have without backticks.
POSITION = "(position)"  # 1, 2, ..., where `visit` is a column of the user's own
WEIGHT = "(weight)"  # an observation's variance is divided by it


@dataclass(frozen=True)
class Panel:
    """Clusters of up to n members, as N records that each stand for any number of clusters.

    Attributes
    ----------
    covariates : arrays (R, G, n), one row for each of G covariate patterns. Text is held as its level's number.
    planned : (R, G, n), true for the members that a cluster has, observed or not.
    pattern : (R, N), each record's covariate pattern; None when record i has pattern i.
    y : (R, N, n), NaN where missing. Binary outcomes are 0 and 1, ordinal ones 1, 2, ...
    counts : (R, N), the clusters behind each record: ones, counts or expected counts.
    stay : (R, N, n), the true probability of staying at each visit, when a generator knows it.
    """

    covariates: dict[str, Array]
    planned: Array
    pattern: Array | None
    y: Array
    counts: Array
    stay: Array | None = None

    @property
    def size(self) -> int:
        return self.y.shape[2]

    @property
    def observed(self) -> Array:
        """(R, N, n), or (1, 1, n) if nothing is missing."""
        return np.ones((1, 1, self.size), bool) if self.is_complete else ~np.isnan(self.y)

    @cached_property
    def is_complete(self) -> bool:
        return not np.isnan(self.y.max(initial=0.0))

    def by_record(self, values: Array) -> Array:
        """A pattern's `values` (R, G, ...) repeated for its records."""
        return gather(values, self.pattern)


@dataclass(frozen=True)
class Remembering:
    """An object that keeps the results of functions of itself."""

    _results: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def once(self, function: Callable[..., Value], *arguments: Hashable) -> Value:
        """`function(self, *arguments)`, computed by the first caller. The key is the call, so it can omit nothing."""
        if (key := (function, *arguments)) not in self._results:
            self._results[key] = function(self, *arguments)
        return self._results[key]

    def forget(self) -> None:
        """Free the results at once. Some point back here, so they would else wait for the garbage collector."""
        results = list(self._results.values())
        self._results.clear()
        for result in results:
            if isinstance(result, Remembering):
                result.forget()


class Source(Protocol):
    """The generator behind a simulated batch."""

    @property
    def infeasible(self) -> Array:
        """(R,), true for a replicate that has no data, since its covariates allowed no law."""

    def rows(self, r: int) -> Panel:
        """Replicate r with one record for each cluster, as `geesim sample` prints it."""

    def stream(self, r: int, key: int) -> np.random.Generator:
        """Random numbers for an estimator, which depend only on replicate r and on the `key`."""


@dataclass(frozen=True)
class Batch(Remembering):
    """R data sets. Real data come in several panels, so that small clusters are not padded to the largest.

    An `exact` batch holds expected counts, for large-sample limits. Estimators then leave out the corrections for a
    finite sample. Work that several estimators need, such as a dropout model, goes through `once`.
    """

    panels: tuple[Panel, ...]
    replicates: int
    exact: bool = False
    source: Source | None = None


@dataclass(frozen=True)
class ValueLabels:
    """What some values of a numeric covariate stand for. If `shown`, as dates are, the words name its levels."""

    words: Mapping[float, str]
    shown: bool = False


class Sampler:
    """The rows that a formula takes its statistics from: the planned members of weighted panels.

    This one serves real data, where every statistic is of the analysed rows. A study has its own.
    """

    simulated = False

    def __init__(self, panels: Sequence[Panel]) -> None:
        self.panels = panels

    def members(self, names: Sequence[str]) -> Sequence[Panel]:
        """Members with the distribution of the named covariates."""
        return self.panels

    def clusters(self) -> Sequence[Panel]:
        """Whole clusters, with their outcomes."""
        return self.panels

    def own(self, names: Sequence[str], *, extreme: bool) -> Sequence[Panel]:
        """The data set's own clusters. With `extreme` only the values matter, and not how often they occur."""
        return self.panels


@dataclass(frozen=True)
class Layout(Remembering):
    """What is known before any outcome is seen, from which formulas learn their columns.

    `panels` hold typical covariates (their outcomes are ignored), and `categories` the levels of text covariates.
    `levels` counts the levels of an ordinal outcome. `continuous` covariates take values that are not listed here.
    `values` are the numbers that a file has for an ordinal outcome's levels. In a study the panels are only a sample,
    and a data set has `records` records that stand for `clusters` clusters. With `units`, a member's place in its
    cluster is not its visit. `balanced` data have the same visits, all observed, in every cluster.
    `ends` are the first and last of a covariate's levels, where those are not its least and greatest.
    """

    panels: tuple[Panel, ...]
    categories: Categories
    family: str = "binomial"
    levels: int = 2
    continuous: tuple[str, ...] = ()
    labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    values: tuple[float, ...] | None = None
    sampler: Sampler | None = None
    records: int | None = None
    clusters: int | None = None
    units: Units | None = None
    balanced: bool = False
    ends: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def statistics(self) -> Sampler:
        return self.sampler or Sampler(self.panels)

    @property
    def names(self) -> list[str]:
        return list(self.panels[0].covariates)

    @property
    def largest(self) -> int:
        return max(panel.size for panel in self.panels)

    @property
    def outcomes(self) -> Array:
        """The values that a binary or ordinal outcome can take."""
        return np.arange(self.levels) + (self.family == "ordinal")

    def rows(self, names: Iterable[str], first_visit: int = 0) -> dict[str, Array]:
        """The named covariates of all planned members from position `first_visit` on, as flat arrays."""
        parts: dict[str, list[Array]] = {name: [] for name in names}
        for panel in self.panels:
            shape = np.broadcast_shapes(panel.planned.shape, *(panel.covariates[name].shape for name in parts))
            time = panel.covariates[self.units.time] if self.units and self.units.time else np.arange(panel.size) + 1
            keep = panel.planned & (time > first_visit)
            keep = np.broadcast_to(keep, shape := np.broadcast_shapes(shape, keep.shape))
            for name, part in parts.items():
                part.append(np.broadcast_to(panel.covariates[name], shape)[keep])
        return {name: np.concatenate(part) for name, part in parts.items()}


def member_rows(panels: Sequence[Panel], names: Iterable[str]) -> tuple[dict[str, Array], Array]:
    """The named covariates of every record's planned members, as flat arrays, and the count behind each."""
    parts: dict[str, list[Array]] = {name: [] for name in names}
    counts = []
    for panel in panels:
        shape = (max(len(panel.y), len(panel.counts)), *panel.y.shape[1:])
        keep = np.broadcast_to(panel.by_record(panel.planned), shape)
        counts.append(np.broadcast_to(panel.counts[..., None], shape)[keep])
        for name, part in parts.items():
            part.append(np.broadcast_to(panel.by_record(panel.covariates[name]), shape)[keep])
    return {name: np.concatenate(part) for name, part in parts.items()}, np.concatenate(counts)


def as_frame(columns: Covariates, categories: Categories) -> pd.DataFrame:
    """Flat arrays as a DataFrame, with the numbers of levels turned back into text."""
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(values.astype(int), list(categories[name]))
            if name in categories
            else values
            for name, values in columns.items()
        }
    )


def long_form(rows: Panel, categories: Categories) -> pd.DataFrame:
    return as_frame(long_columns(rows), categories)


def long_columns(rows: Panel) -> dict[str, Array]:
    """One replicate with a record for each cluster, as a table: `cluster`, the covariates, and `y`, NaN if missing."""
    planned = rows.planned[0]
    columns = {"cluster": np.nonzero(planned)[0] + 1} | {name: x[0][planned] for name, x in rows.covariates.items()}
    return columns | {"y": rows.y[0][planned]}
