"""Plots of the replicates themselves: the spread of the estimates, and the zip plot of their intervals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from geesim.core.arrays import Array
from geesim.results.measures import Z_95, critical_value
from geesim.results.plots.figures import GREY, Plot, add_legend, look, wrap
from geesim.results.plots.of_measures import only_first, only_worst, stripes
from geesim.results.store import Store
from geesim.results.summary import Replicates, Summary
from geesim.results.view import COLOURS, MOST_SERIES, View
from geesim.results.words import shorten

MOST_INTERVALS = 300
MOST_VIOLINS = 24
MOST_ZIPS = 6


@dataclass(frozen=True)
class Fits:
    """One series' usable fits in one scenario: the estimates (n,), their intervals' half-widths, and the truth."""

    estimate: Array
    half: Array
    truth: float


def fits_of(view: View, position: int, store: Store, summary: Summary) -> Iterator[tuple[int, Fits]]:
    """Those of each series that has any. They are the fits that the summary used."""
    scenario = store.manifest.scenarios[view.scenarios.index[position]]
    blocks, span, settings = store.read(scenario), range(scenario.requested), summary.settings[scenario.number]
    span = range(max(span.stop, *(block.stop for block in blocks.values())))
    results = {(e, name): Replicates.of(b, c, span) for e, b in blocks.items() for c, name in enumerate(b.covariances)}
    common = np.logical_and.reduce([own.converged for own in results.values()]) if settings.fits == "common" else True
    for i, series in enumerate(view.series):
        if (own := results.get(series)) is None or view.parameter not in own.parameters:
            continue
        row, entry = own.parameters.index(view.parameter), scenario.estimators[series[0]]
        with_se = np.isfinite(own.se[row])
        if (used := own.converged & common & np.isfinite(own.estimate[row]) & (with_se | ~with_se.any())).any():
            z = np.ravel(critical_value(settings.levels[0], own.degrees([row], used, entry.df)))
            yield i, Fits(own.estimate[row, used], z * own.se[row, used], entry.truths.get(view.parameter, np.nan))


def spread(view: View, store: Store, summary: Summary) -> Plot:
    count = min(len(view.series), MOST_SERIES)
    shown = view.worst(MOST_VIOLINS // max(count, 3))
    # Estimates are shown as they are if some have no true value to subtract.
    centred = bool((np.isnan(view.values("bias")) == np.isnan(view.values("mean")))[shown, :count].all())

    def draw(figure: Figure) -> None:
        ax, ends = figure.subplots(), []
        for row, position in enumerate(shown):
            for i, fits in fits_of(view, position, store, summary):
                if i >= count:
                    break
                t, y = fits.estimate - (fits.truth if centred else 0), row + (i - (count - 1) / 2) * 0.9 / count
                low, left, right, high = np.quantile(t, [0.005, 0.025, 0.975, 0.995])
                if high - low > 1e-9 * max(abs(low), abs(high), 1e-3):
                    counts, edges = np.histogram(t, int(np.clip(np.sqrt(len(t)), 5, 40)), (low, high))
                    width = np.repeat(counts / max(counts.max(), 1), 2) * 0.42 / count
                    ax.fill_between(
                        np.repeat(edges, 2)[1:-1], y - width, y + width, color=look(i)["color"], alpha=0.3, lw=0
                    )
                ax.plot([left, right], [y, y], color=look(i)["color"], lw=0.6, marker="|", markersize=5)
                reach = Z_95 * t.std(ddof=1) / np.sqrt(len(t)) if len(t) > 1 else 0
                ax.errorbar(t.mean(), y, xerr=reach, **look(i, ecolor="black", elinewidth=1.8, markersize=3.5))
                ends += [low, high]
        if centred:
            ax.axvline(0, color=GREY, lw=0.7)
        if ends and (room := 0.04 * np.ptp(ends)) > 0:
            ax.set_xlim(min(ends) - room, max(ends) + room)
        stripes(ax, len(shown))
        ax.set_yticks(range(len(shown)), [wrap(view.title(position), 32) for position in shown], fontsize=8)
        ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel="Estimate" + " less the true value" * centred)
        add_legend(figure, view.names[:count], title=f"Parameter {shorten(view.parameter, 50)}", linestyle="none")

    caption = (
        f"The spread of the estimates of {view.parameter}: a histogram of the middle 99%, a line over the middle 95%, "
        "and the mean with its 95% Monte Carlo interval in black."
    )
    left_out = f"{only_worst(view, len(shown))} {only_first(view, count)}".strip()
    return Plot("spread", caption, (7.5, 1.5 + len(shown) * max(0.26 * count, 0.45)), draw, view.parameter, left_out)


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


def zip_plot(view: View, store: Store, summary: Summary) -> Plot:
    """Morris, White and Crowther (2019): each replicate's interval, ranked by its distance from the truth."""
    count, shown = min(len(view.series), MOST_ZIPS), view.worst(2)
    coverage, errors = view.values("coverage"), view.values("coverage", "mcse")

    def draw(figure: Figure) -> None:
        axes = figure.subplots(len(shown), count, sharex="row", sharey=True, squeeze=False)
        for row, position in zip(axes, shown, strict=True):
            found, reach = dict(fits_of(view, position, store, summary)), 0.0
            for i, ax in enumerate(row):
                if i not in found or np.isnan(covered := coverage[position, i]):
                    ax.set_visible(False)
                    continue
                intervals, centile, covers = zip_intervals(found[i].estimate, found[i].half, found[i].truth)
                ends = np.column_stack([intervals, np.full(len(centile), np.nan)])  # one broken line draws them all
                for own, colour in ((covers, COLOURS[5]), (~covers, COLOURS[1])):
                    style = {"color": colour, "lw": min(3, 135 / len(covers)), "solid_capstyle": "butt"}
                    ax.plot(ends[own].ravel(), np.repeat(centile[own], 3), **style)
                ax.axvline(0, color="black", lw=0.7)
                ax.axhline(100 * view.levels[view.scenarios.index[position]], color="black", lw=0.7, linestyle="--")
                ax.set_title(
                    f"{shorten(view.names[i], 24)}\n{100 * covered:.1f}% (MCSE {100 * errors[position, i]:.1f})"
                )
                ax.locator_params(nbins=3)
                reach = max(reach, float(np.quantile(np.abs(intervals), 0.995)))
            row[0].set(xlim=(-1.1 * (reach or 1), 1.1 * (reach or 1)), ylim=(0, 100), yticks=[0, 50, 100])
            first = next((ax for ax in row if ax.get_visible()), row[0])
            first.set_ylabel(wrap(view.title(position), 26) or "Centile", fontsize=8)
        figure.supxlabel(f"Interval for {shorten(view.parameter, 40)}, less the true value", fontsize=9)

    caption = (
        f"Zip plot for {view.parameter}: the confidence intervals by centile of |estimate - truth| / SE, under their "
        "coverage. Those that miss are orange, and should start at the dashed line."
    )
    left_out = f"{only_worst(view, len(shown))} {only_first(view, count)}".strip()
    return Plot("zip", caption, (max(5.0, 1.0 + 1.9 * count), 0.5 + 2.0 * len(shown)), draw, view.parameter, left_out)
