"""The plot of a sensitivity analysis."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from geesim.core.errors import choose
from geesim.core.formulas import choose_name
from geesim.results.files import write_file


def plot_sensitivity(
    sweeps: pd.DataFrame | Mapping[str, pd.DataFrame],
    path: str | os.PathLike[str] | None = None,
    *,
    parameter: str = "change",
) -> Any:
    """Plot an estimate and its interval against the fixed dropout parameter, as in Perin's (2009) Figure 2.2.

    The dashed line is the estimate under dropout at random.

    Parameters
    ----------
    sweeps : DataFrame or dict
        What `Fit.sensitivity` returned, or several of those by title.
    path : path, optional
        A .png, .pdf or .svg file to save the plot in.
    parameter : str
        The parameter to plot.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    With the fit `weighted` of `Fit`'s example:

    >>> figure = geesim.plot_sensitivity({"weighted GEE": weighted.sensitivity()}, parameter="age")
    >>> figure.axes[0].get_title()
    'weighted GEE'
    """
    from geesim.results.plots.figures import GREY, Plot, look

    panels = {"": sweeps} if isinstance(sweeps, pd.DataFrame) else dict(sweeps)
    for sweep in panels.values():
        parameter = choose_name("parameter", parameter, sweep["parameter"].unique())
    width = min(len(panels), 2 if len(panels) == 4 else 3)
    height = -(-len(panels) // width)

    def draw(figure: Any) -> None:
        axes = figure.subplots(height, width, sharex=True, sharey=True, squeeze=False).ravel()
        for ax, (title, sweep) in zip(axes, panels.items(), strict=False):
            own = sweep[sweep["parameter"] == parameter].sort_values("current")
            ax.errorbar(
                own["current"], own["estimate"], own["upper"] - own["estimate"], capsize=2, elinewidth=0.9, **look(0)
            )
            ax.axhline(0, color="black", lw=0.8)
            for at_random in own.loc[own["current"] == 0, "estimate"].dropna():
                ax.axhline(at_random, color=GREY, lw=0.8, linestyle="--")
            failed = int(own["estimate"].isna().sum())
            ax.set_title(f"{title} ({failed} fits failed)" if failed else title)
        for ax in axes[len(panels) :]:
            ax.set_visible(False)
        figure.supxlabel("log odds ratio of leaving for the current outcome (0 is dropout at random)", fontsize=9)
        figure.supylabel("mean at the last visit less the first" if parameter == "change" else parameter, fontsize=9)

    plot = Plot("sensitivity", "", (max(5.5, 3.6 * width), 0.8 + 2.7 * height), draw)
    if path is not None:
        kind = choose("kind of picture", Path(path).suffix.lower().lstrip("."), ("png", "pdf", "svg"))
        write_file(Path(path), plot.render([kind])[kind])
    return plot.figure()
