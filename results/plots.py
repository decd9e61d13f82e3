"""Plots of a summary: nested-loop, lollipop, zip and power curves. Each stays readable by showing less, and says so."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from geesim.core.arrays import Array
from geesim.results import measures as measuring
from geesim.results.figures import COLOURS, GREY, Plot, add_legend, look, shorten, wrap
from geesim.results.layouts import factors_of, file_names
from geesim.results.store import Store
from geesim.results.summary import Replicates
from geesim.results.tables import label

MOST_LOLLIPOPS = 72
MOST_SERIES = 8
MOST_INTERVALS = 300


@dataclass(frozen=True)
class View:
    """One parameter's rows of a summary. A series is an estimator under one covariance."""

    parameter: str
    rows: pd.DataFrame
    level: float

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """The factors that vary, by scenario number."""
        table = self.rows.drop_duplicates("scenario").set_index("scenario")[factors_of(self.rows)]
        return table.loc[:, table.nunique(dropna=False) > 1]

    @cached_property
    def all_series(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(zip(self.rows["estimator"], self.rows["covariance"], strict=True)))

    @property
    def series(self) -> list[tuple[str, str]]:
        return self.all_series[:MOST_SERIES]

    @property
    def names(self) -> list[str]:
        several = len({covariance for _, covariance in self.series}) > 1
        return [f"{estimator}, {covariance}" if several else estimator for estimator, covariance in self.series]

    @property
    def measures(self) -> list[str]:
        """The measures that plots show: bias and coverage where there is a true value."""
        known = set(self.rows["measure"])
        return [name for name in ("bias", "coverage") if name in known] or ["mean"]

    @property
    def remark(self) -> str:
        return self.only_first(MOST_SERIES)

    def only_first(self, shown: int) -> str:
        total = len(self.all_series)
        return f" The first {shown} of {total} estimators are shown." if shown < total else ""

    def values(self, measure: str, column: str = "value") -> pd.DataFrame:
        """Scenarios by series."""
        rows = self.rows[self.rows["measure"] == measure].set_index(["scenario", "estimator", "covariance"])[column]
        return rows.unstack([1, 2]).reindex(index=self.scenarios.index, columns=self.series)

    def title(self, scenario: int, skip: str = "") -> str:
        levels = [(name, label(self.scenarios.at[scenario, name])) for name in self.scenarios if name != skip]
        return ", ".join(f"{name}={shorten(level, 20)}" for name, level in levels if level)

    def worst(self, count: int) -> list[int]:
        """The `count` scenarios whose coverage, or else bias, is furthest from its aim, in their own order."""
        measure = self.measures[-1]
        miss = (self.values(measure) - self.aim(measure)).abs().max(axis=1).fillna(-1)
        return sorted(miss.sort_values(ascending=False, kind="stable").index[:count])

    def aim(self, measure: str) -> float:
        return self.level if measure == "coverage" else 0.0

    def chosen(self, shown: int) -> str:
        total = len(self.scenarios)
        return (
            f" Of {total} scenarios, the {shown} with the worst {self.measures[-1]} are shown." if shown < total else ""
        )


def summary_plots(store: Store, summary: pd.DataFrame, parameters: Sequence[str], level: float) -> list[Plot]:
    plots = []
    for parameter, name in zip(parameters, file_names("", parameters), strict=True):
        view = View(parameter, summary[summary["parameter"] == parameter], level)
        if not view.rows["used"].any():
            continue
        plots += [nested_loop(view, name), lollipop(view, name)] if (view.rows["measure"] == "mean").any() else []
        plots += [zip_plot(view, name, store)] if "coverage" in view.measures else []
        plots += [power_curves(view, name)] if (view.rows["measure"] == "rejection").any() else []
    return plots


def nested_loop(view: View, name: str) -> Plot:
    """Ruecker and Schwarzer (2014): all scenarios side by side, with the factors as steps below."""
    codes = pd.DataFrame(
        {f: pd.factorize(view.scenarios[f].map(label))[0] for f in view.scenarios}, view.scenarios.index
    )
    order = codes.sort_values(list(codes.columns), kind="stable").index
    edges, few = np.arange(len(order) + 1), len(order) <= 24

    def draw(figure: Figure) -> None:
        heights = [2.2] * len(view.measures) + ([0.42 * codes.shape[1]] if codes.shape[1] else [])
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        for ax, measure in zip(axes, view.measures, strict=False):
            values = view.values(measure).loc[order].to_numpy()
            for i, series in enumerate(values.T):
                style = look(i)
                ax.stairs(
                    series,
                    edges,
                    baseline=None,
                    color=style["color"],
                    linestyle=style["linestyle"] if few else "-",
                    lw=1.3 if few else 0.9,
                )
                ax.plot(edges[:-1] + 0.5, series, **style | {"linestyle": "none", "markersize": 4 if few else 2})
            _reference(ax, view, measure, horizontal=True)
            ax.locator_params(axis="y", nbins=5, steps=[1, 2, 5, 10])
            ax.set(ylabel=f"{measure} of {shorten(view.parameter, 24)}", xticks=[], xlim=(0, len(order)))
        for row, factor in enumerate(codes):
            steps, levels = codes.loc[order, factor].to_numpy(), view.scenarios[factor].map(label).unique()
            axes[-1].stairs(-row + 0.4 * steps / max(steps.max(), 1), edges, baseline=None, color=GREY)
            axes[-1].text(
                0, 0.5 - row, shorten(f"{factor}: {', '.join(level or 'none' for level in levels)}", 110), fontsize=8
            )
        if codes.shape[1]:
            axes[-1].set_ylim(0.9 - codes.shape[1], 0.95)
            axes[-1].axis("off")
        add_legend(figure, view.names)

    size = (8.0 if few else 10.0, 0.7 + 2.2 * len(view.measures) + 0.42 * codes.shape[1])
    caption = f"Nested-loop plot for {view.parameter}: one step for each scenario, its factors' levels rising below."
    return Plot(f"nested-loop-{name}", caption + view.remark, size, draw)


def lollipop(view: View, name: str) -> Plot:
    count = len(view.series)
    shown = view.worst(MOST_LOLLIPOPS // max(count, 2))

    def draw(figure: Figure) -> None:
        axes = figure.subplots(1, len(view.measures), sharey=True, squeeze=False)[0]
        for ax, measure in zip(axes, view.measures, strict=True):
            values, errors = (view.values(measure, column).loc[shown].to_numpy() for column in ("value", "mcse"))
            for i in range(count):
                y, style = np.arange(len(shown)) + (i - (count - 1) / 2) * 0.75 / count, look(i) | {"linestyle": "none"}
                ax.hlines(y, view.aim(measure), values[:, i], color=style["color"], lw=0.6, alpha=0.6)
                ax.errorbar(values[:, i], y, xerr=measuring.Z_95 * errors[:, i], elinewidth=1.4, capsize=2, **style)
            for row in range(1, len(shown), 2):
                ax.axhspan(row - 0.5, row + 0.5, color="#f1f1f1", zorder=0)
            _reference(ax, view, measure, horizontal=False)
            ax.set_xlabel(f"{measure} of {shorten(view.parameter, 30)}")
            ax.locator_params(axis="x", nbins=5)
        axes[0].set_yticks(range(len(shown)), [wrap(view.title(s), 38) for s in shown], fontsize=8)
        axes[0].set_ylim(len(shown) - 0.5, -0.5)
        add_legend(figure, view.names, linestyle="none")

    lines = max(wrap(view.title(s), 38).count("\n") + 1 for s in shown)
    size = (8.0, 1.3 + len(shown) * max(0.11 * count, 0.14 * lines + 0.06) + 0.4 * (len(shown) < 3))
    caption = f"Lollipop plot for {view.parameter}, with 95% Monte Carlo intervals.{view.chosen(len(shown))}"
    return Plot(f"lollipop-{name}", caption + view.remark, size, draw)


def zip_intervals(estimate: Array, half: Array, truth: float) -> tuple[Array, Array, Array]:
    """Intervals (n, 2) about the truth, their centiles, and which cover, in order of |estimate - truth| / `half`.

    Ties take consecutive ranks, so they leave no gap. Many intervals are thinned evenly by rank.
    """
    order = np.argsort(np.abs(estimate - truth) / np.maximum(half, 1e-300), kind="stable")
    count = min(len(order), MOST_INTERVALS)
    centile = (np.arange(count) + 0.5) / count
    kept = order[(centile * len(order)).astype(int)]
    intervals = (estimate[kept] - truth)[:, None] + half[kept, None] * np.array([-1, 1])
    return intervals, 100 * centile, (intervals[:, 0] <= 0) & (intervals[:, 1] >= 0)


def zip_plot(view: View, name: str, store: Store) -> Plot:
    """Morris, White and Crowther (2019): each replicate's interval, ranked by its distance from the truth."""
    series = view.series[:6]
    shown = view.worst(3 if len(series) > 1 else 2)
    coverage = view.values("coverage")

    def draw(figure: Figure) -> None:
        axes = figure.subplots(len(shown), len(series), sharex="row", sharey=True, squeeze=False)
        for row, number in zip(axes, shown, strict=True):
            scenario = store.manifest.scenarios[number]
            blocks, reach = store.read(scenario), 0.0
            for ax, (estimator, covariance), title in zip(row, series, view.names, strict=False):
                if np.isnan(covered := coverage.at[number, (estimator, covariance)]):
                    ax.set_visible(False)
                    continue
                block, entry = blocks[estimator], scenario.estimators[estimator]
                fits = Replicates.of(block, block.covariances.index(covariance), range(block.start, block.stop))
                i = fits.parameters.index(view.parameter)
                used = fits.converged & np.isfinite(fits.se[i])
                z = np.ravel(measuring.critical_value(view.level, fits.degrees([i], used, entry.df)))
                t, half = fits.estimate[i, used], z * fits.se[i, used]
                intervals, centile, covers = zip_intervals(t, half, entry.truths[view.parameter])
                segments = np.stack([intervals, np.column_stack([centile, centile])], axis=2)
                colours = np.where(covers, COLOURS[5], COLOURS[1]).tolist()
                ax.add_collection(LineCollection(list(segments), colors=colours, linewidths=min(3, 135 / len(covers))))
                ax.axvline(0, color="black", lw=0.7)
                ax.axhline(100 * view.level, color="black", lw=0.7, linestyle="--")
                ax.set_title(f"{shorten(title, 22)}: {100 * covered:.1f}%")
                ax.locator_params(nbins=3)
                reach = max(reach, float(np.quantile(np.abs(intervals), 0.995)))
            row[0].set(xlim=(-1.1 * (reach or 1), 1.1 * (reach or 1)), ylim=(0, 100), yticks=[0, 50, 100])
            first = next((ax for ax in row if ax.get_visible()), row[0])
            first.set_ylabel(wrap(view.title(number), 26) or "centile", fontsize=8)
        figure.supxlabel(f"interval for {shorten(view.parameter, 40)}, less the true value", fontsize=9)

    caption = (
        f"Zip plot for {view.parameter}: the {100 * view.level:g}% intervals by centile of |estimate - truth| / SE. "
        f"Those that miss are orange, and should start at the dashed line.{view.chosen(len(shown))}"
    )
    more = view.only_first(6)
    return Plot(f"zip-{name}", caption + more, (max(5.0, 1.0 + 1.9 * len(series)), 0.5 + 1.9 * len(shown)), draw)


def power_curves(view: View, name: str) -> Plot:
    """The rejection rate against the numeric factor that moves it most, in a panel for each setting of the others."""
    rates, errors, scenarios = view.values("rejection"), view.values("rejection", "mcse"), view.scenarios
    numeric = [f for f in scenarios if scenarios[f].dtype.kind in "if" and scenarios[f].notna().all()]
    spread = {f: rates.mean(axis=1).groupby(scenarios[f].map(label)).mean().std() for f in numeric or scenarios}
    across = max(spread, key=spread.__getitem__, default="")
    panels = list(scenarios.index.groupby(pd.Index([view.title(s, skip=across) for s in scenarios.index])).items())
    panels.sort(key=lambda panel: panel[1][0])
    total = len(panels)
    panels = [panels[i] for i in np.unique(np.linspace(0, total - 1, min(total, 9)).round().astype(int))]
    width = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    height = -(-len(panels) // width)

    def draw(figure: Figure) -> None:
        axes = figure.subplots(height, width, sharey=True, squeeze=False).ravel()
        for ax, (title, members) in zip(axes, panels, strict=False):
            members = scenarios.loc[members, across].sort_values().index if numeric else members
            x = scenarios.loc[members, across].to_numpy(float) if numeric else np.arange(len(members), dtype=float)
            for i, series in enumerate(view.series):
                nudge = 0.06 * (i - (len(view.series) - 1) / 2) * (not numeric)
                style = (
                    look(i) | ({} if numeric else {"linestyle": "none"}) | ({"markersize": 2} if len(x) > 20 else {})
                )
                ax.errorbar(
                    x + nudge,
                    rates.loc[members, series],
                    measuring.Z_95 * errors.loc[members, series],
                    elinewidth=0.8,
                    **style,
                )
            if not numeric:
                ticks = members[:: -(-len(members) // 8)]
                texts = [shorten(label(scenarios.at[s, across]), 14) if across else "" for s in ticks]
                ax.set_xticks(x[:: -(-len(members) // 8)], texts, rotation=30 * (len(ticks) > 3))
                ax.set_xlim(-0.5, len(x) - 0.5)
            ax.axhline(1 - view.level, color=GREY, lw=0.7, linestyle=":")
            ax.set(ylim=(0, 1.02))
            ax.set_title(wrap(title, 36), fontsize=8)
        for ax in axes[len(panels) :]:
            ax.set_visible(False)
        figure.supxlabel(across, fontsize=9)
        figure.supylabel(f"rejection rate of {shorten(view.parameter, 24)}", fontsize=9)
        add_legend(figure, view.names, **({} if numeric else {"linestyle": "none"}))

    caption = f"Power curves for {view.parameter}, with 95% Monte Carlo intervals. The dotted line is the nominal size."
    if len(panels) < total:
        caption += f" Of {total} panels, {len(panels)} evenly spaced ones are shown."
    return Plot(f"power-{name}", caption + view.remark, (max(6.0, 2.9 * width), 1.2 + 2.1 * height), draw)


def _reference(ax: Axes, view: View, measure: str, *, horizontal: bool) -> None:
    if measure != "mean":
        (ax.axhline if horizontal else ax.axvline)(view.aim(measure), color=GREY, lw=0.7)
