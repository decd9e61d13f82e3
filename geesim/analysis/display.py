"""A fit's summary as text."""

import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from geesim.analysis.preparing import Prepared
from geesim.estimators import Method


def frame_text(frame: pd.DataFrame) -> str:
    def p_value(p: float) -> str:
        return "" if pd.isna(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"

    def number(x: float) -> str:
        return "" if pd.isna(x) else f"{x:.4f}" if x == 0 or 1e-3 <= abs(x) < 1e7 else f"{x:.3e}"

    def whole(x: float) -> str:
        return f"{x:.0f}"

    special = {"p_value": p_value, "df": whole, "count": whole, "effective": whole}
    formatters = {name: style for name, style in special.items() if name in frame and frame[name].dtype.kind == "f"}
    return str(frame.to_string(index=False, formatters=formatters, float_format=number, na_rep=""))


def summary(
    formula: str,
    method: Method,
    prepared: Prepared,
    ending: str,
    tables: Mapping[str, pd.DataFrame],
    diagnostics: Mapping[str, float],
    notes: Sequence[str],
    level: float,
) -> str:
    counts, mean = prepared.counts, method.mean
    options = {
        key: value
        for key, value in method.options.plain().items()
        if key not in ("method", "mean", "link", "covariance")
    }
    facts = {
        "Status": ending,
        "Model": f"{formula} ({mean.family.name}, {mean.link.name} link)",
        "Outcome": prepared.outcome,
        "Method": method.summary + "".join(f"; {key} = {value}" for key, value in options.items()),
        "Data": f"{counts['observations']:,} observations in {counts['clusters']:,} clusters",
        "Dropped": f"{counts['rows_dropped']:,} rows and {counts['clusters_dropped']:,} clusters, for missing values",
    }
    if method.layout.categories:
        facts["Reference"] = ", ".join(
            f"{name} = {levels[0]}" for name, levels in mean.formula.categories.items() if f"C({name}" not in formula
        )
    parts = ["\n".join(f"{name + ':':<11}{text}" for name, text in facts.items() if text)]
    for name, table in tables.items():
        parts.append(
            f"Estimates, with {name} standard errors and {100 * level:g}% intervals\n{frame_text(table.reset_index())}"
        )
    if tables and diagnostics:
        parts.append(textwrap.fill(", ".join(f"{name}={value:.4f}" for name, value in diagnostics.items()), 100))
    if notes:
        parts.append("\n".join(f"Note: {note}" for note in notes))
    return "\n\n".join(parts)
