"""A fit's summary as text."""

import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from geesim.estimators import Method
from geesim.realdata.coding.visits import Visits
from geesim.realdata.preparing import Prepared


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
    counts, mean = prepared.account.counts, method.mean
    options = {
        key: value
        for key, value in method.options.plain().items()
        if key not in ("method", "mean", "link", "covariance")
    }
    facts = {
        "Status": ending,
        "Model": f"{formula} ({mean.family.name}, {mean.link.name} link)",
        "Outcome": prepared.outcome.meaning,
        "Previous": _previous(method, prepared),
        "Method": method.summary + "".join(f"; {key} = {value}" for key, value in options.items()),
        "Data": f"{counts['observations']:,} observations in {counts['clusters']:,} clusters",
        "Visits": _visits(prepared.visits) if prepared.visits else "",
        "Dropped": str(prepared.account),
        "Reference": ", ".join(f"{name} = {level}" for name, level in mean.formula.reference_levels.items()),
    }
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


def _visits(visits: Visits) -> str:
    labels = visits.labels
    shown = labels if len(labels) <= 24 else [*labels[:8], "...", f"{labels[-1]} ({len(labels):,} in all)"]
    return ", ".join(shown) + (f" ({visits.remark})" if visits.remark else "")


def _previous(method: Method, prepared: Prepared) -> str:
    """What the covariate `previous` holds, if a formula reads it."""
    formulas = (method.mean.formula, method.dropout.formula if method.dropout else None)
    if "previous" in prepared.layout.names or not any(f and "previous" in f.variables for f in formulas):
        return ""
    outcome = prepared.outcome
    if outcome.levels and outcome.values is None:
        return "the earlier outcome's rank: " + ", ".join(f"{i} for {w}" for i, w in enumerate(outcome.levels, start=1))
    if method.mean.family.name == "binomial":
        return "the earlier outcome, as 1 for the event and 0 otherwise"
    return "the earlier outcome, with the data's own values"
