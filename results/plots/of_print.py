"""Plots of our figures against the printed ones."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geesim.results.comparison import STANDARD_DEVIATIONS, z_with_rounding
from geesim.results.measures import Z_95
from geesim.results.plots.figures import GREY, PALE, Plot, add_legend, look, wrap
from geesim.results.words import heading

_VERDICTS = ("agrees", "explained", "open", "differs")
_EXACT = "Exact figures"


def against_print(comparison: pd.DataFrame) -> Plot:
    """A panel for each simulated measure, and one for all that needs no simulation."""
    cells = _computed(comparison)
    measures = cells["measure"].map(heading) if "measure" in cells else pd.Series("Rate", cells.index)
    panels = list(
        cells.groupby(measures.where((cells["mcse"] > 0).groupby(measures).transform("any"), _EXACT), sort=False)
    )
    across = 2 if len(panels) == 4 else max(min(len(panels), 4 if len(panels) > 6 else 3), 1)
    down = max(-(-len(panels) // across), 1)

    def draw(figure: Figure) -> None:
        axes = figure.subplots(down, across, squeeze=False).ravel()
        for ax, (title, own) in zip(axes, panels, strict=False):
            _by_verdict(ax, own, own["printed"], own["ours"], Z_95 * own["mcse"])
            sizes = own[["printed", "ours"]].abs()
            if title == _EXACT and sizes.max(axis=None) > 30 * sizes.median(axis=None):
                ax.set(xscale="symlog", yscale="symlog")
                for axis in (ax.xaxis, ax.yaxis):
                    axis.set_major_formatter("{x:g}")
            else:
                ax.locator_params(nbins=4)
            ends = [min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])]
            ax.plot(ends, ends, color=GREY, lw=0.7, zorder=0)
            ax.set(title=wrap(str(title), 30), xlim=ends, ylim=ends)
        for ax in axes[len(panels) :]:
            ax.set_visible(False)
        figure.supxlabel("Printed", fontsize=9)
        figure.supylabel("Ours", fontsize=9)
        add_legend(figure, _VERDICTS, linestyle="none")

    caption = "Our figures against the printed ones, with our 95% Monte Carlo intervals. On the line they are equal."
    return Plot(
        "printed", caption, (max(5.7, 0.5 + 2.5 * across), 0.9 + (2.3 if len(panels) > 1 else 3.8) * down), draw
    )


def z_by(comparison: pd.DataFrame, by: str) -> Plot | None:
    """The z of every simulated figure, in a strip for each table or study. None if there is none."""
    cells = _computed(comparison.assign(z=z_with_rounding(comparison))).dropna(subset="z")
    if cells.empty:
        return None
    row, names = pd.factorize(cells[by])
    edge = 2 * STANDARD_DEVIATIONS
    y = pd.Series(row + 0.6 * (np.arange(len(cells)) * 0.618 % 1 - 0.5), cells.index)  # an even scatter

    def draw(figure: Figure) -> None:
        ax = figure.subplots()
        ax.axvspan(-Z_95, Z_95, color=PALE, zorder=0, lw=0)
        ax.axvline(0, color=GREY, lw=0.7)
        _by_verdict(ax, cells, cells["z"].clip(-edge, edge), y)
        ax.set_yticks(
            range(len(names)), [f"Table {name}" if by == "table" and name != "text" else name for name in names]
        )
        ax.set(xlim=(-edge - 0.3, edge + 0.3), ylim=(len(names) - 0.5, -0.5), xlabel="z: ours less printed, in SDs")
        add_legend(figure, _VERDICTS, linestyle="none")

    caption = (
        "The z of each simulated figure, allowing for both runs' error and for rounding. If the designs are the same, "
        f"about 95% lie in the grey band. Any beyond {edge} are drawn at {edge}."
    )
    return Plot("z", caption, (7.5, 1.2 + 0.5 * len(names)), draw)


def _computed(comparison: pd.DataFrame) -> pd.DataFrame:
    return comparison.assign(printed=pd.to_numeric(comparison["value"])).dropna(subset=["printed", "ours"])


def _by_verdict(ax: Axes, cells: pd.DataFrame, x: pd.Series, y: pd.Series, reach: pd.Series | None = None) -> None:
    for i, verdict in enumerate(_VERDICTS):
        if (own := cells["verdict"] == verdict).any():
            style = look(i, linestyle="none", markersize=3.5 if i else 2.5, alpha=0.9 if i else 0.6)
            ax.errorbar(x[own], y[own], None if reach is None else reach[own].fillna(0), elinewidth=0.5, **style)
