"""One parameter's rows of a summary as arrays, scenarios by series. A series is an estimator under one covariance."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.results.findings import EXCESS, FINDING
from geesim.results.summary import factors_of
from geesim.results.words import label, shorten

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers repeat the message.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MOST_SERIES = 8


@dataclass(frozen=True)
class View:
    """`rows` are judged ones, and `levels` gives each scenario's nominal level. In some its test is `one_sided`."""

    parameter: str
    rows: pd.DataFrame
    levels: Mapping[int, float]
    one_sided: Collection[int] = ()

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """The factors that vary, by scenario number."""
        table = self.rows.drop_duplicates("scenario").set_index("scenario")[factors_of(self.rows)]
        return table.loc[:, table.nunique(dropna=False) > 1]

    @cached_property
    def series(self) -> list[tuple[str, str]]:
        pairs = self.rows.drop_duplicates(["estimator", "covariance"])
        if len(pairs) > MOST_SERIES:  # a plot then keeps the first few, among which every estimator should be
            pairs = pairs.iloc[np.argsort(pairs.groupby("estimator").cumcount().to_numpy(), kind="stable")]
        return list(zip(pairs["estimator"], pairs["covariance"], strict=True))

    @cached_property
    def names(self) -> list[str]:
        estimators = [estimator for estimator, _ in self.series]
        return [f"{name}, {covariance}" if estimators.count(name) > 1 else name for name, covariance in self.series]

    @cached_property
    def available(self) -> list[str]:
        return list(self.rows.loc[self.rows["value"].notna(), "measure"].unique())

    @property
    def usual(self) -> list[str]:
        """Bias, MSE, coverage and efficiency, or what stands for them where there is no true value."""
        if "bias" in self.available:
            names = ["bias", "mse", "coverage", *(["efficiency"] if len({e for e, _ in self.series}) > 1 else [])]
        else:
            names = ["mean", "empirical_se", "rejection"]
        return [name for name in names if name in self.available]

    def values(self, measure: str, column: str = "value") -> Array:
        """(scenarios, series), with NaN where there is no figure. The `FINDING` is 1 or 0."""
        if (measure, column) in self._kept:
            return self._kept[measure, column]
        own, (scenario, series) = self._positions.get(measure, np.arange(0)), self._cells
        values = np.full((len(self.scenarios), len(self.series)), np.nan)
        source = self.rows[column].to_numpy()[own]
        values[scenario[own], series[own]] = source != "" if column == FINDING else source
        return self._kept.setdefault((measure, column), values)

    @cached_property
    def _kept(self) -> dict[tuple[str, str], Array]:
        return {}

    def aim(self, measure: str) -> Array | None:
        """(scenarios,): what a sound estimator would have, or for a rate of rejection the nominal size."""
        levels = np.array([self.levels[number] for number in self.scenarios.index])
        name, _, level = measure.rpartition("_")
        if name in ("coverage", "rejection") and level.replace(".", "").isdigit():
            measure, levels = name, np.full_like(levels, float(level) / 100)
        if measure in ("coverage", "rejection"):
            return levels if measure == "coverage" else (1 - levels) / (1 + self.scenarios.index.isin(self.one_sided))
        if measure in ("efficiency", "variance_ratio"):
            return np.ones_like(levels)
        return np.zeros_like(levels) if measure.endswith(("bias", "_error")) else None

    @cached_property
    def badness(self) -> Array:
        """(scenarios,): the largest departure of a bias or a coverage, over its margin."""
        excess = np.hstack([self.values(measure, EXCESS) for measure in ("bias", "coverage")])
        return np.nan_to_num(excess).max(axis=1)

    def worst(self, count: int) -> Array:
        """The positions of the `count` worst scenarios, in their own order."""
        return np.sort(np.argsort(-self.badness, kind="stable")[:count])

    def title(self, position: int, skip: str = "") -> str:
        levels = {name: own[position] for name, own in self.labels.items() if name != skip}
        return ", ".join(f"{name}\xa0=\xa0{shorten(level, 20)}" for name, level in levels.items() if level)

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        return {name: [label(level) for level in self.scenarios[name].tolist()] for name in self.scenarios}

    @cached_property
    def _positions(self) -> dict[str, Array]:
        return self.rows.groupby("measure").indices

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        pairs = pd.MultiIndex.from_frame(self.rows[["estimator", "covariance"]])
        return self.scenarios.index.get_indexer(self.rows["scenario"]), pd.MultiIndex.from_tuples(
            self.series
        ).get_indexer(pairs)
