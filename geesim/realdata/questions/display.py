"""A fit laid out for reading: its summary as text, and its working correlation as a matrix."""

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.status import MEANINGS
from geesim.estimators.equations.solution import Solution
from geesim.realdata.coding.visits import Visits
from geesim.realdata.fitted import Fitted


@dataclass(frozen=True)
class Display:
    """A fit's `facts`, and then its `parts`: each a line of text, perhaps above a table."""

    facts: Mapping[str, str]
    parts: Sequence[tuple[str, pd.DataFrame | None]]

    def text(self) -> str:
        facts = "\n".join(f"{name + ':':<11}{text}" for name, text in self.facts.items())
        parts = (text if frame is None else f"{text}\n{frame_text(frame)}" for text, frame in self.parts)
        return "\n\n".join([facts, *parts])

    def html(self) -> str:
        """The classes keep a notebook from setting text between dollar signs as mathematics."""
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(self._elements())}</div>'

    def _elements(self) -> Iterator[str]:
        facts = (f"<b>{name}:</b> {html.escape(text)}" for name, text in self.facts.items())
        yield f"<p>{'<br>'.join(facts)}</p>"
        for text, frame in self.parts:
            yield f'<p style="white-space: pre-line">{html.escape(text)}</p>'
            if frame is not None:
                with pd.option_context("display.max_colwidth", None):
                    yield frame.to_html(border=0, **_styles(frame))


def frame_text(frame: pd.DataFrame) -> str:
    return str(frame.to_string(**_styles(frame)))


def _styles(frame: pd.DataFrame) -> dict[str, Any]:
    def p_value(p: float) -> str:
        return "" if pd.isna(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"

    def number(x: float) -> str:
        return "" if pd.isna(x) else f"{x:.4f}" if x == 0 or 1e-3 <= abs(x) < 1e7 else f"{x:.3e}"

    def whole(x: float) -> str:
        return f"{x:.0f}"

    def degrees(x: float) -> str:
        return f"{x:.1f}".removesuffix(".0")

    special = {"p_value": p_value, "df": degrees, "denominator_df": degrees, "count": whole, "effective": whole}
    formatters = {name: style for name, style in special.items() if name in frame and frame[name].dtype.kind == "f"}
    return {"index": False, "formatters": formatters, "float_format": number, "na_rep": ""}


def summary(
    formula: str, fitted: Fitted, diagnostics: Mapping[str, float], notes: Sequence[str], level: float
) -> Display:
    method, prepared, result = fitted.fitter, fitted.prepared, fitted.result
    counts, mean = prepared.account.counts, method.mean
    tables = {name: fitted.table(level, name) for name in result.V} if fitted.converged else {}
    if not fitted.converged:
        ending = f"FAILED ({fitted.status}): {MEANINGS[fitted.status]}"
    else:
        ending = f"converged in {result.iterations[0]} iterations" if isinstance(result, Solution) else "converged"
    if fitted.candidates:
        formula = f"{formula.partition('~')[0]}~ {mean.formula.text}"
    options = {
        key: value
        for key, value in method.options.plain().items()
        if key not in ("method", "mean", "link", "covariance")
    }
    facts = {
        "Status": ending,
        "Model": f"{formula} ({mean.family.name}, {mean.link.name} link)",
        "Outcome": prepared.outcome.meaning,
        "Previous": _previous(fitted),
        "Method": method.summary + "".join(f"; {key} = {value}" for key, value in options.items()),
        "Data": f"{counts['observations']:,} observations in {counts['clusters']:,} clusters",
        "Visits": _visits(prepared.visits) if prepared.visits else "",
        "Dropped": str(prepared.account),
        "Reference": ", ".join(f"{name} = {level}" for name, level in mean.formula.reference_levels.items()),
    }
    parts: list[tuple[str, pd.DataFrame | None]] = [
        (f"Estimates, with {name} standard errors and {100 * level:g}% intervals", table.reset_index())
        for name, table in tables.items()
    ]
    if tables and diagnostics:
        parts.append(
            (textwrap.fill(", ".join(f"{name}={value:.4f}" for name, value in diagnostics.items()), 100), None)
        )
    if fitted.candidates:
        parts.append(("Candidates", candidates(fitted).reset_index()))
    if notes:
        parts.append(("\n".join(f"Note: {note}" for note in notes), None))
    return Display({name: text for name, text in facts.items() if text}, parts)


def candidates(fitted: Fitted) -> pd.DataFrame:
    if not fitted.candidates:
        raise InputError("this fit had no candidates; give `choose`, and a list for `working` or `mean`.")
    return pd.DataFrame(fitted.candidates).set_index("candidate")


def _visits(visits: Visits) -> str:
    labels = visits.labels
    shown = labels if len(labels) <= 24 else [*labels[:8], "...", f"{labels[-1]} ({len(labels):,} in all)"]
    return ", ".join(shown) + (f" ({visits.remark})" if visits.remark else "")


def _previous(fitted: Fitted) -> str:
    """What the covariate `previous` holds, if a formula reads it."""
    needs, outcome = fitted.request.needs, fitted.prepared.outcome
    is_read = needs.lags or any("previous" in terms.covariates for terms in needs.formulas)
    if "previous" in fitted.prepared.layout.names or not is_read:
        return ""
    if outcome.levels and outcome.values is None:
        return "the earlier outcome's rank: " + ", ".join(f"{i} for {w}" for i, w in enumerate(outcome.levels, start=1))
    if fitted.request.family == "binomial":
        return "the earlier outcome, as 1 for the event and 0 otherwise"
    return "the earlier outcome, with the data's own values"


def working_correlation(fitted: Fitted) -> pd.DataFrame:
    (method, solution), prepared = fitted.as_equations("a working correlation"), fitted.prepared
    n = min(prepared.layout.largest, 100)
    first, second = pair_index(n)
    blocks = method.working_blocks(prepared.batch, solution, first, second)[0]
    L = blocks.shape[-1]
    matrix = np.full((n, n, L, L), 1.0 if L == 1 else np.nan)
    matrix[first, second], matrix[second, first] = blocks, np.swapaxes(blocks, 1, 2)
    times = (
        prepared.visits.labels if prepared.visits and fitted.request.needs.order and not prepared.layout.units else None
    )
    labels = times[:n] if times else [str(j + 1) for j in range(n)]
    if L > 1:
        labels = [f"{visit}: {level}" for visit in labels for level in (prepared.outcome.levels or [])[:L]]
    return pd.DataFrame(matrix.swapaxes(1, 2).reshape(n * L, n * L), pd.Index(labels, name="visit"), labels)
