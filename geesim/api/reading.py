"""The public functions that read a stored run."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from geesim.api.running import Folder
from geesim.core.errors import InputError, StudyWarning, choose
from geesim.experiments.report.report import Report
from geesim.experiments.report.sections import write_report_page
from geesim.experiments.run.first_release import load_manifest, misreading
from geesim.results.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Sequence[str]


def report(
    folder: Folder,
    format: str = "html",
    *,
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    measures: Sequence[str] = (),
    parameters: Sequence[str] = (),
    **summary: Any,
) -> pd.DataFrame:
    """Write a run's tables and, for "html", its page and plots, from the stored replicates alone. Returns the summary.

    Parameters
    ----------
    folder : path
        A run.
    format : {"html", "md", "latex", "csv"}
        `tables/` always gets all three kinds of table. `attrs["text"]` of the result holds them in this one.
    rows, columns : list of str
        Factors, "estimator", "covariance", "parameter" or "measure". Whatever else varies goes down the rows.
    measures, parameters : list of str
        What the tables show.
    **summary
        Keys of the `[summary]` table to change for this report: `reference`, `levels`, `quantiles`, and `fits`, which
        is "own" or "common". `summary.csv` is left as the study states it.

    Examples
    --------
    With the run of `run`'s example:

    >>> summary = geesim.report("runs/small", "csv", parameters="arm", measures="coverage_90", levels=[0.95, 0.9])
    >>> "coverage_90" in summary.attrs["text"]
    True
    """
    choose("format", format, ("html", "md", "latex", "csv"))
    made = _reported(folder, summary, *map(_names, (rows, columns, measures, parameters)))
    made.write(tables=True)
    if format == "html":
        write_report_page(made, ["pdf"])
    found = made.summary.measures
    found.attrs["text"] = made.text(format)
    return found


def plot(
    folder: Folder,
    kind: str | None = None,
    *,
    parameter: str | None = None,
    measure: Names = (),
    factor: str | None = None,
    estimators: Names = (),
    where: Mapping[str, Any] | None = None,
    **summary: Any,
) -> "Figure":
    """One plot of a stored run, as a matplotlib figure. Nothing is written; call its `savefig`.

    Parameters
    ----------
    folder : path
        A run.
    kind : {"factor", "lollipop", "nested-loop", "power", "spread", "zip"}, optional
        By default the first of the first three that has room for every scenario. A published study also has
        "printed", "z" and the names of its own figures.
    parameter : str, optional
        By default the first on the run's page.
    measure : str or list of str
        For the first three kinds; by default bias, MSE, coverage and efficiency.
    factor : str, optional
        The factor on the horizontal axis of "factor" and "power".
    estimators : str or list of str
        Those to show; by default all.
    where : dict, optional
        The scenarios to show, by a level or a list of levels for some factors: `{"K": [20, 40], "rho": 0.5}`.
    **summary
        As for `report`.

    Returns
    -------
    matplotlib.figure.Figure
        Its `get_label()` is the caption. A plot that has no room for everything says so in a `StudyWarning`.

    Examples
    --------
    With the run of `run`'s example:

    >>> figure = geesim.plot("runs/small", "factor", parameter="arm", measure="coverage")
    >>> figure.savefig("coverage.pdf")
    """
    from geesim.experiments.report.gallery import Gallery

    gallery = Gallery(_reported(folder, summary))
    return gallery.one(kind, parameter, _names(measure), factor, _names(estimators), where or {}).figure()


def replicates(folder: Folder, scenario: int | None = None) -> pd.DataFrame:
    """A run's stored fits, in order of scenario, replicate and estimator.

    Parameters
    ----------
    folder : path
        A run.
    scenario : int, optional
        The number of the one scenario to read.

    Examples
    --------
    With the run of `run`'s example:

    >>> geesim.replicates("runs/small", 0)[["parameter", "status"]].head(3).values.tolist()
    [['Intercept', 'converged'], ['arm', 'converged'], ['rho', 'converged']]
    """
    store = _stored(folder)
    if fault := misreading(store.manifest):
        warnings.warn(fault, StudyWarning, stacklevel=2)
    if scenario is not None and not 0 <= scenario < len(store.manifest.scenarios):
        raise InputError(
            f"there is no scenario {scenario}; this run's go from 0 to {len(store.manifest.scenarios) - 1}."
        )
    if store.damaged:
        warnings.warn(
            f"{len(store.damaged)} damaged files were left out; run the study again to mend them.",
            StudyWarning,
            stacklevel=2,
        )
    return store.frame(scenario)


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _reported(folder: Folder, summary: Mapping[str, Any], *layout: Sequence[str]) -> Report:
    for key in summary:
        choose("option", key, ("reference", "levels", "quantiles", "fits"))
    made = Report(_stored(folder), {key: value for key, value in summary.items() if value is not None}, *layout)
    for warning in made.warnings:
        warnings.warn(warning, StudyWarning, stacklevel=3)
    return made


def _stored(folder: Folder) -> Store:
    return Store(Path(folder), load_manifest(Path(folder)))
