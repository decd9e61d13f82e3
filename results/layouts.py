"""Tables of a summary, with chosen rows, columns and measures."""

import re
from collections.abc import Sequence

import pandas as pd

from geesim.core.errors import InputError, choose
from geesim.core.formulas import choose_name
from geesim.results.summary import Summary
from geesim.results.tables import Table, cross, listing, with_error

DEFAULT_MEASURES = ("bias", "empirical_se", "model_se", "coverage", "efficiency")
MOST_TABLES = 100
SELECTION = ("chosen:", "failed:")
NOTE = "Monte Carlo standard errors are in parentheses."


def factors_of(measures: pd.DataFrame) -> list[str]:
    return list(measures.columns[1 : list(measures.columns).index("estimator")])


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
) -> list[Table]:
    """One table for each parameter, or one in all if `parameter` is among the `rows` or `columns`.

    Whatever varies and is not among the columns goes down the rows, so no cell ever stands for two figures.
    """
    dimensions = [*factors_of(measures), "parameter", "estimator", "covariance", "measure"]
    for name in (*rows, *columns):
        choose("table dimension", name, dimensions)
    if len({*rows, *columns}) < len(rows) + len(columns):
        raise InputError("a dimension is named twice among the rows and columns; keep it in one place.")
    for name in shown:
        choose("measure", name, measures["measure"].unique())
    wanted = [choose_name("parameter", name, measures["parameter"].unique()) for name in parameters]
    held = [name for name in measures["parameter"].unique() if not name.startswith(SELECTION)]
    wanted, note = wanted or held[:MOST_TABLES], NOTE
    if not parameters and len(held) > MOST_TABLES:
        note += f" Of {len(held):,} parameters the first {MOST_TABLES} have tables; summary.csv has all."
    columns = [*columns, *(["measure"] if "measure" not in (*rows, *columns) else [])]
    together = "parameter" in (*rows, *columns)
    groups = [wanted] if together else [[parameter] for parameter in wanted]
    titles = [", ".join(group) for group in groups]
    tables = []
    for name, title, group in zip(file_names("summary-", titles), titles, groups, strict=True):
        own = measures[measures["parameter"].isin(group)]
        if (cells := _cells(own, shown or _default_measures(own))).empty:
            continue
        rest = [
            d
            for d in dimensions
            if d not in (*rows, *columns) and (d == "estimator" or cells[d].nunique(dropna=False) > 1)
        ]
        heading = title if together or len(group) > 1 else f"Parameter {title}"
        tables.append(cross("summary" if together else name, heading, cells, [*rows, *rest], columns, note))
    return tables + _selection_tables(measures)


def _selection_tables(measures: pd.DataFrame) -> list[Table]:
    """How often each candidate was chosen and, if any did, how often it failed."""
    rates = measures[measures["parameter"].str.startswith(SELECTION) & (measures["measure"] == "mean")]
    rates = rates.drop_duplicates(["scenario", "estimator", "parameter"])
    rows = [*(name for name in factors_of(measures) if rates[name].nunique(dropna=False) > 1), "estimator"]
    tables = []
    for prefix, title in zip(SELECTION, ("Selection rates", "Failure rates of the candidates"), strict=True):
        own = rates[rates["parameter"].str.startswith(prefix)]
        if (own["value"] > 0).any():
            text = [with_error(value, mcse) for value, mcse in zip(own["value"], own["mcse"], strict=True)]
            cells = own.assign(candidate=own["parameter"].str.removeprefix(prefix), text=text)
            tables.append(cross(slug(title).lower(), title, cells, rows, ["candidate"], NOTE))
    return tables


def _default_measures(own: pd.DataFrame) -> list[str]:
    available = set(own["measure"])
    if "mean" not in available:  # a joint test
        return ["rejection"]
    names = [name for name in DEFAULT_MEASURES if name in available]
    if "bias" not in available:
        names = ["mean", *names, *(["variance_ratio"] if "variance_ratio" in available else [])]
    return names if "model_se" in available else [*names, "median"]


def _cells(own: pd.DataFrame, shown: Sequence[str]) -> pd.DataFrame:
    """The text of each measure, followed by the numbers of fits used and failed."""
    chosen = own[own["measure"].isin(shown)]
    chosen = chosen.iloc[chosen["measure"].map({name: i for i, name in enumerate(shown)}).argsort(kind="stable")]
    counts = own.drop_duplicates(["scenario", "estimator", "parameter", "covariance"])
    counts = counts[counts["measure"].isin(["mean", "rejection"])]
    if chosen.empty:
        return chosen
    text = [with_error(value, mcse) for value, mcse in zip(chosen["value"], chosen["mcse"], strict=True)]
    parts = [chosen.assign(text=text)]
    if counts["used"].any() or counts["failed"].any():  # large-sample limits have neither
        parts += [counts.assign(measure=name, text=counts[name].astype(str)) for name in ("used", "failed")]
    cells = pd.concat(parts)
    first = counts.assign(measure=chosen["measure"].iloc[0], text="")  # fixes the order of the rows
    return pd.concat([first, cells], ignore_index=True)


def failure_table(summary: Summary) -> Table:
    failures = summary.failures
    note = "A failed fit is never averaged, and its replicate is never drawn again."
    return listing("failures", "Failed fits by reason", failures, len(failures.columns) - 2, note)


def progress_table(summary: Summary) -> Table:
    return listing(
        "progress", "Replicates completed against requested", summary.progress, len(summary.progress.columns) - 2
    )
