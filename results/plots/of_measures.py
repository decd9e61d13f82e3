"""Plots of a summary's measures, with 95% Monte Carlo intervals. Each stays readable by showing less, and says so."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from geesim.core.arrays import Array
from geesim.results.findings import FINDING
from geesim.results.measures import Z_95
from geesim.results.plots.figures import GREY, PALE, Plot, add_legend, look, wrap
from geesim.results.view import MOST_SERIES, View
from geesim.results.words import heading, shorten

MOST_LOLLIPOPS = 72
_ERRORS = "with 95% Monte Carlo intervals"


def overview(view: View) -> str:
    """The plainest kind of plot that has room for every scenario."""
    factor = main_factor(view)
    if factor and _is_numeric(view, factor) and len(_panels(view, factor)) <= min(4, len(view.scenarios) // 2):
        return "factor"
    return (
        "lollipop"
        if len(view.scenarios) * max(min(len(view.series), MOST_SERIES), 2) <= MOST_LOLLIPOPS
        else "nested-loop"
    )


def main_factor(view: View, measure: str | None = None) -> str | None:
    """A numeric factor if there is one: that which moves the `measure` most, or else that which needs fewest panels."""
    factors = [name for name in view.labels if _is_numeric(view, name)] or list(view.labels)
    if measure is None:
        return min(factors, key=lambda name: len(_panels(view, name)), default=None)
    means = pd.DataFrame(view.values(measure)).mean(axis=1)
    return max(factors, key=lambda name: means.groupby(view.labels[name]).mean().std(), default=None)


def against_factor(view: View, measures: Sequence[str], factor: str | None) -> Plot:
    """A row for each measure, and a column for each setting of the other factors. One measure may fill three rows."""
    groups, numeric = _panels(view, factor), bool(factor) and _is_numeric(view, factor)
    worst = sorted(groups, key=lambda title: -view.badness[groups[title]].max())[: 9 if len(measures) == 1 else 4]
    titles = [title for title in groups if title in worst]
    across = len(titles) if len(measures) > 1 or len(titles) <= 3 else 2 if len(titles) == 4 else 3
    if turned := len(titles) == 1 and len(measures) > 1:  # with no panels to compare, the measures go side by side
        across = 2 if len(measures) == 4 else min(len(measures), 3)
    cells = [(measure, title) for measure in measures for title in titles]
    down, count = -(-len(cells) // across), min(len(view.series), MOST_SERIES)
    codes, levels = pd.factorize(pd.Series(view.labels[factor] if factor else [""] * len(view.scenarios)))
    x = view.scenarios[factor].to_numpy(float) if numeric else codes.astype(float)
    logarithmic = numeric and x.min() > 0 and x.max() / x.min() >= 8 and np.median(np.unique(x)) < 0.4 * x.max()
    scaled = np.log(x) if logarithmic else x
    step = min(0.02 * np.ptp(scaled), 0.5 * np.diff(np.unique(scaled)).min() / count) if numeric else 0.6 / count

    def draw(figure: Figure) -> None:
        shared: Any = "none" if turned else "row" if len(measures) > 1 else "all"
        axes = figure.subplots(down, across, sharex=True, sharey=shared, squeeze=False).ravel()
        for k, (ax, (measure, title)) in enumerate(zip(axes, cells, strict=False)):
            own = groups[title][np.argsort(x[groups[title]], kind="stable")]
            for i in range(count):
                at = scaled[own] + step * (i - (count - 1) / 2)
                style: dict[str, Any] = ({} if numeric else {"linestyle": "none"}) | (
                    {"markersize": 2} if len(own) > 20 else {}
                )
                _points(ax, view, measure, own, i, np.exp(at) if logarithmic else at, **style)
            _aim(ax, view, measure, own)
            if turned or k % across == 0:
                _scale(ax, view, measure)
            if len(measures) == 1 or k < across:
                ax.set_title(wrap(title, 34), fontsize=8)
            if k + across >= len(cells):
                ax.set_xlabel(shorten(factor or "", 30))
                ax.tick_params(labelbottom=True)
        for ax in axes[len(cells) :]:
            ax.set_visible(False)
        axes[0].set_xscale("log" if logarithmic else "linear")
        axes[0].xaxis.set_minor_locator(NullLocator())
        if not numeric or logarithmic or len(levels) <= 5:
            firsts = np.unique(x, return_index=True)[1][:: -(-len(levels) // 6)]
            axes[0].set_xticks(x[firsts], [shorten(levels[codes[i]], 12) for i in firsts])
        if not numeric:
            axes[0].set_xlim(-0.5, len(levels) - 0.5)
            for ax in axes if sum(map(len, levels[:6])) > 24 else ():
                ax.tick_params(axis="x", rotation=30)
        _legend(figure, view, **({} if numeric else {"linestyle": "none"}))

    caption = f"{_subject(view, measures)}{f' against {factor}' if factor else ''}, {_ERRORS}.{_key(view, measures)}"
    more = f"Of {len(groups)} panels, the {len(titles)} with the worst bias or coverage are shown." * (
        len(titles) < len(groups)
    )
    size = (max(6.0, 0.6 + (3.3 if across < 3 else 2.4) * across), 1.0 + (1.55 if down > 2 else 2.3) * down)
    return Plot("factor", caption, size, draw, view.parameter, left_out=_left_out(view, more))


def lollipop(view: View, measures: Sequence[str]) -> Plot:
    count = min(len(view.series), MOST_SERIES)
    shown = view.worst(MOST_LOLLIPOPS // max(count, 2))
    titles = [wrap(view.title(position), 32) for position in shown]

    def draw(figure: Figure) -> None:
        axes = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
        for ax, measure in zip(axes, measures, strict=True):
            for i in range(count):
                y = np.arange(len(shown)) + (i - (count - 1) / 2) * 0.75 / count
                if (aim := view.aim(measure)) is not None:
                    ax.hlines(y, aim[shown], view.values(measure)[shown, i], color=look(i)["color"], lw=0.5, alpha=0.5)
                _points(ax, view, measure, shown, i, y, upright=False, linestyle="none")
            stripes(ax, len(shown))
            _aim(ax, view, measure, shown, upright=False)
            _scale(ax, view, measure, upright=False)
        axes[0].set_yticks(range(len(shown)), titles, fontsize=8)
        axes[0].set_ylim(len(shown) - 0.5, -0.5)
        _legend(figure, view, linestyle="none")

    lines = max(title.count("\n") + 1 for title in titles)
    size = (max(6.0, 1.8 + 1.9 * len(measures)), 1.5 + len(shown) * max(0.12 * count, 0.14 * lines + 0.06))
    caption = f"{_subject(view, measures)}, {_ERRORS}.{_key(view, measures)}"
    return Plot("lollipop", caption, size, draw, view.parameter, left_out=_left_out(view, only_worst(view, len(shown))))


def nested_loop(view: View, measures: Sequence[str]) -> Plot:
    """Ruecker and Schwarzer (2014): all scenarios side by side, with the factors as steps below.

    We add a band to each step, without which its noise would pass for a pattern.
    """
    codes = {name: pd.factorize(pd.Series(own)) for name, own in view.labels.items()}
    order = np.lexsort([own for own, _ in reversed(codes.values())]) if codes else np.arange(len(view.scenarios))
    edges, few = np.arange(len(order) + 1), len(order) <= 24
    heights = [1.7] * len(measures) + [0.42 * len(codes)] * bool(codes)

    def draw(figure: Figure) -> None:
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        for ax, measure in zip(axes, measures, strict=False):
            values, errors, flags = (view.values(measure, name)[order] for name in ("value", "mcse", FINDING))
            for i in range(min(len(view.series), MOST_SERIES)):
                style, x, y = look(i), np.repeat(edges, 2)[1:-1], np.repeat(values[:, i], 2)
                reach = Z_95 * np.repeat(errors[:, i], 2)
                ax.fill_between(x, y - reach, y + reach, color=style["color"], alpha=0.22, lw=0)
                ax.plot(
                    x, y, color=style["color"], linestyle=style["linestyle"] if few else "-", lw=1.2 if few else 0.6
                )
                marks = style | {"linestyle": "none", "markersize": 4 if few else 1.8}
                ax.plot(edges[:-1] + 0.5, values[:, i], **marks)
                _rings(ax, edges[:-1] + 0.5, values[:, i], flags[:, i], 9 if few else 4.5)
            _aim(ax, view, measure, order)
            _scale(ax, view, measure)
            ax.set(xticks=[], xlim=(0, len(order)))
        for row, (factor, (steps, levels)) in enumerate(codes.items()):
            axes[-1].stairs(-row + 0.4 * steps[order] / max(steps.max(), 1), edges, baseline=None, color=GREY)
            text = f"{factor}: {', '.join(level or 'none' for level in levels)}"
            axes[-1].text(0, 0.5 - row, shorten(text, 110), fontsize=8)
        if codes:
            axes[-1].set_ylim(0.9 - len(codes), 0.95)
            axes[-1].axis("off")
        _legend(figure, view)

    caption = (
        f"{_subject(view, measures)} in nested loops: a step for each scenario, with its factors' levels rising below. "
        f"The bands are 95% Monte Carlo intervals.{_key(view, measures)}"
    )
    size = (8.0 if few else 10.0, 0.9 + sum(heights))
    return Plot("nested-loop", caption, size, draw, view.parameter, left_out=_left_out(view))


def stripes(ax: Axes, rows: int) -> None:
    for row in range(1, rows, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=PALE, zorder=0, lw=0)


def only_worst(view: View, shown: int) -> str:
    total = len(view.scenarios)
    return f"Of {total} scenarios, the {shown} with the worst bias or coverage are shown." * (shown < total)


def only_first(view: View, shown: int) -> str:
    return f"The first {shown} of {len(view.series)} estimators are shown." * (shown < len(view.series))


def _left_out(view: View, more: str = "") -> str:
    return f"{more} {only_first(view, MOST_SERIES)}".strip()


def _points(
    ax: Axes, view: View, measure: str, own: Array, i: int, at: Array, *, upright: bool = True, **style: Any
) -> None:
    """The series i in the scenarios `own`, placed `at` along the other axis."""
    value, error, flags = (view.values(measure, name)[own, i] for name in ("value", "mcse", FINDING))
    kept = np.isfinite(value)
    at, value, reach, flags = at[kept], value[kept], Z_95 * np.nan_to_num(error[kept]), flags[kept]
    x, y = (at, value) if upright else (value, at)
    ax.errorbar(x, y, *((reach, None) if upright else (None, reach)), elinewidth=1.0, **look(i, **style))
    _rings(ax, x, y, flags, 9)


def _rings(ax: Axes, x: Array, y: Array, flags: Array, size: float) -> None:
    if (flagged := flags == 1).any():
        ax.plot(
            x[flagged], y[flagged], "o", color="black", fillstyle="none", markersize=size, markeredgewidth=size / 12
        )


def _aim(ax: Axes, view: View, measure: str, own: Array, *, upright: bool = True) -> None:
    aims = view.aim(measure)
    for aim in np.unique(aims[own]) if aims is not None else ():
        (ax.axhline if upright else ax.axvline)(aim, color=GREY, lw=0.7, zorder=1)


def _scale(ax: Axes, view: View, measure: str, *, upright: bool = True) -> None:
    axis: Literal["x", "y"] = "y" if upright else "x"
    values = view.values(measure)
    values = values[np.isfinite(values)]
    ax.set(**{f"{axis}label": wrap(heading(measure), 20)})
    if view.aim(measure) is None and len(values) and values.min() > 0 and values.max() > 30 * values.min():
        ax.set(**{f"{axis}scale": "log"})
        getattr(ax, f"{axis}axis").set_major_formatter("{x:g}")
        getattr(ax, f"{axis}axis").set_minor_locator(NullLocator())
    else:
        ax.locator_params(axis=axis, nbins=4 if upright else 3, steps=[1, 2, 5, 10])
        ax.ticklabel_format(axis=axis, useOffset=False)
        if len(values) and np.ptp(values) + np.nansum(view.values(measure, "mcse")) < 1e-6 * abs(values[0]):
            ax.set(**{f"{axis}lim": sorted([0.9 * values[0], 1.1 * values[0]])})  # or rounding would fill the axis


def _legend(figure: Figure, view: View, **style: Any) -> None:
    add_legend(figure, view.names[:MOST_SERIES], title=f"Parameter {shorten(view.parameter, 50)}", **style)


def _subject(view: View, measures: Sequence[str]) -> str:
    return f"{heading(measures[0]) if len(measures) == 1 else 'The measures'} of {view.parameter}"


def _key(view: View, measures: Sequence[str]) -> str:
    rings = " A ring marks a finding." * any((view.values(measure, FINDING) == 1).any() for measure in measures)
    return rings + " The grey line is the nominal size." * ("rejection" in measures)


def _is_numeric(view: View, factor: str | None) -> bool:
    return view.scenarios[factor].dtype.kind in "if" and bool(np.isfinite(view.scenarios[factor]).all())


def _panels(view: View, factor: str | None) -> dict[str, Array]:
    """The positions of the scenarios that share each setting of the other factors, under its title."""
    others = [own for name, own in view.labels.items() if name != factor]
    groups: dict[tuple[str, ...], list[int]] = {}
    for position in range(len(view.scenarios)):
        groups.setdefault(tuple(own[position] for own in others), []).append(position)
    panels: dict[str, Array] = {}
    for own in groups.values():
        title = view.title(own[0], skip=factor or "")
        panels[f"{title} ({len(panels) + 1})" if title in panels else title] = np.array(own)  # long labels are cut
    return panels
