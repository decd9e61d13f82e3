"""Tables of a summary, with chosen rows, columns and measures."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from geesim.core.errors import InputError, choose
from geesim.core.formulas import choose_name
from geesim.results.findings import CELL, FINDING
from geesim.results.interest import SELECTION, Interest
from geesim.results.summary import Summary, factors_of
from geesim.results.tables.digits import column
from geesim.results.tables.table import FLAG, FLAGGED, TEXT, Table, cross, listing
from geesim.results.words import listed

DEFAULT_MEASURES = ("bias", "empirical_se", "model_se", "mse", "coverage", "efficiency")
MOST_TABLES = 100
NOTE = "Monte Carlo standard errors are in parentheses."


def slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:60] or "table"


def file_names(prefix: str, texts: Sequence[str]) -> list[str]:
    """A name for each text's file that no other shares, even where letter case is ignored."""
    names: list[str] = []
    for text in texts:
        name = f"{prefix}{slug(text)}"
        names.append(f"{name}-{len(names) + 1}" if name.lower() in map(str.lower, names) else name)
    return names


def summary_tables(
    measures: pd.DataFrame,
    *,
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    shown: Sequence[str] = (),
    parameters: Sequence[str] = (),
    order: Sequence[str] = (),
    summary: Summary | None = None,
) -> list[Table]:
    """One table for each parameter, in this `order`, or one in all if `parameter` is among the `rows` or `columns`.

    Whatever varies and is not among the columns goes down the rows, so no cell ever stands for two figures. The
    `summary` that the measures come from gives the notes.
    """
    dimensions = [*factors_of(measures), "parameter", "estimator", "covariance", "measure"]
    for name in (*rows, *columns):
        choose("table dimension", name, dimensions)
    if len({*rows, *columns}) < len(rows) + len(columns):
        raise InputError("a dimension is named twice among the rows and columns; keep it in one place.")
    for name in shown:
        choose("measure", name, measures["measure"].unique())
    held = [name for name in measures["parameter"].unique() if not name.startswith(SELECTION)]
    wanted, more = [choose_name("parameter", name, measures["parameter"].unique()) for name in parameters], ""
    if not wanted and len(held) > MOST_TABLES:
        more = f"Of {len(held):,} parameters {MOST_TABLES} have tables; summary.csv has all."
    wanted = wanted or list(order or Interest.of(measures).order)[:MOST_TABLES]
    columns = [*columns, *(["measure"] if "measure" not in (*rows, *columns) else [])]
    together = "parameter" in (*rows, *columns)
    # A file's name goes by the order of the model, which the findings do not change.
    everyone = list(dict.fromkeys([*held[:MOST_TABLES], *wanted]))
    names = dict(zip(everyone, file_names("summary-", everyone), strict=True))
    tables = []
    for group in [wanted] if together else [[parameter] for parameter in wanted]:
        own = measures[measures["parameter"].isin(group)]
        if (cells := _cells(own, shown or default_measures(own))).empty:
            continue
        free = [d for d in dimensions if d not in (*rows, *columns)]
        down = [*rows, *(d for d in free if d == "estimator" or cells[d].nunique(dropna=False) > 1)]
        name, title = ("summary", ", ".join(group)) if together else (names[group[0]], f"Parameter {group[0]}")
        table = cross(name, title, cells, down, columns, " ".join(filter(None, (_note(cells, summary), more))))
        tables.append(table if together else replace(table, parameter=group[0]))
    return tables + selection_tables(measures)


def selection_tables(measures: pd.DataFrame) -> list[Table]:
    """How often each candidate was chosen and, if any did, how often it failed."""
    rates = measures[measures["parameter"].str.startswith(SELECTION) & (measures["measure"] == "mean")]
    rates = rates.drop_duplicates(["scenario", "estimator", "parameter"])
    rows, tables = [*(f for f in factors_of(rates) if rates[f].nunique(dropna=False) > 1), "estimator"], []
    for prefix, title in zip(SELECTION, ("Selection rates", "Failure rates of the candidates"), strict=True):
        own = rates[rates["parameter"].str.startswith(prefix)]
        if own["value"].gt(0).any():
            text = column(own["value"].tolist(), own["mcse"].tolist())
            cells = own.assign(parameter=own["parameter"].str.removeprefix(prefix), **{TEXT: text})
            tables.append(cross(slug(title).lower(), title, cells, rows, ["parameter"], NOTE))
    return tables


def default_measures(own: pd.DataFrame) -> list[str]:
    available = set(own["measure"].unique())
    if "mean" not in available:  # a joint test
        return ["rejection"]
    names = [name for name in DEFAULT_MEASURES if name in available]
    if "bias" not in available:
        names = ["mean", *names, *(["variance_ratio"] if "variance_ratio" in available else [])]
    return names if "model_se" in available else [*names, "median"]


def _cells(own: pd.DataFrame, shown: Sequence[str]) -> pd.DataFrame:
    """The text of each measure, followed by the numbers of fits used and failed."""
    flagged = own[FINDING] != "" if FINDING in own else False
    own, parts = own.assign(**{FLAGGED: flagged}), []
    for name in dict.fromkeys(shown):
        if len(cells := own[own["measure"] == name]):
            parts.append(cells.assign(**{TEXT: column(cells["value"].tolist(), cells["mcse"].tolist())}))
    if not parts:
        return own.iloc[:0]
    counts = own.drop_duplicates(CELL)
    counts = counts[counts["measure"].isin(["mean", "rejection"])].assign(**{FLAGGED: False})
    if counts["used"].any() or counts["failed"].any():  # large-sample limits have neither
        # A measure's own `failed` also counts the replicates that were left out for other estimators' failures.
        for name, rows in (("used", counts), ("failed", own[own["measure"] == "failure_rate"])):
            parts.append(rows.assign(measure=name, **{TEXT: rows[name].astype(str)}))
    first = counts.assign(measure=parts[0]["measure"].iloc[0], **{TEXT: ""})  # fixes the order of the rows
    return pd.concat([first, *parts], ignore_index=True)


def _note(cells: pd.DataFrame, summary: Summary | None) -> str:
    notes, shown = [NOTE] if (cells["mcse"] > 0).any() else [], set(cells["measure"].unique())
    if cells[FLAGGED].any():
        notes.append(f"{FLAG} marks a finding.")
    if summary is None:
        return " ".join(notes)
    scenarios = cells["scenario"].unique()
    if shown & {"coverage", "rejection", "interval_length"}:
        levels = dict.fromkeys(f"{100 * summary.settings[number].levels[0]:g}%" for number in scenarios)
        notes.append(f"Intervals are at {listed(list(levels), 'or')}.")
    if names := list(dict.fromkeys(filter(None, map(summary.references.get, scenarios)))):
        ratios = (("efficiency", "Efficiency is the MSE"), ("variance_ratio", "The ratio is the variance"))
        notes += [f"{words} of {listed(names, 'or')} over the estimator's." for name, words in ratios if name in shown]
    if any(summary.settings[number].fits == "common" for number in scenarios):
        notes.append("Only the replicates in which every estimator converged are used.")
    return " ".join(notes)


def failure_table(summary: Summary) -> Table:
    failures = summary.failures
    note = "A failed fit is never averaged, and its replicate is never drawn again."
    table = listing("failures", "Failed fits by reason", failures, len(failures.columns) - 2, note)
    return replace(table, scenarios=failures["scenario"].tolist())


def progress_table(summary: Summary) -> Table:
    return listing(
        "progress", "Replicates completed against requested", summary.progress, len(summary.progress.columns) - 2
    )
