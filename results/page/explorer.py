"""The figures from which the page's script draws whatever parameter, measure and scenarios a reader picks."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geesim.results.findings import FINDING
from geesim.results.view import COLOURS, View
from geesim.results.words import heading, label

MOST_BYTES = 1_300_000
MOST_PARAMETERS = 100
_SECOND = ("empirical_se", "model_se", "rejection", "failure_rate", "se_error", "relative_bias", "interval_length")


def explorer(factors: pd.DataFrame, views: Iterable[View], asked: Sequence[str] = ()) -> dict[str, Any] | None:
    """`factors` is by scenario number. Every parameter's usual measures get room before any has further ones."""
    factors = factors.loc[:, factors.nunique(dropna=False) > 1]
    described = [_factor(name, factors[name]) for name in factors]
    room = MOST_BYTES - len(json.dumps([described, factors.index.tolist()]))
    kept: list[tuple[View, dict[str, Any]]] = []

    def add(view: View, measures: dict[str, Any], name: str) -> bool:
        nonlocal room
        if name in view.available and name not in measures:
            measure = _measure(view, name, factors.index)
            if (size := len(json.dumps(measure, separators=(",", ":")))) > room:
                return False
            measures[name], room = measure, room - size
        return True

    for view, _ in zip(views, range(MOST_PARAMETERS), strict=False):
        measures: dict[str, Any] = {}
        kept.append((view, measures))
        if not all(add(view, measures, name) for name in (*asked, *view.usual)):
            break
    further: list[Callable[[View], Sequence[str]]] = [lambda view: _SECOND, lambda view: view.available]
    all(add(view, measures, name) for names in further for view, measures in kept for name in names(view))
    parameters = [{"name": v.parameter, "series": v.names, "measures": list(own.values())} for v, own in kept if own]
    content = {"scenarios": factors.index.tolist(), "factors": described, "parameters": parameters, "colours": COLOURS}
    return content if parameters else None


def _factor(name: str, values: pd.Series) -> dict[str, Any]:
    codes, levels = pd.factorize(values.map(label))
    numeric = values.dtype.kind in "if" and bool(np.isfinite(values).all())
    return {"name": name, "levels": list(levels), "numeric": numeric, "codes": codes.tolist()}


def _measure(view: View, name: str, scenarios: pd.Index) -> dict[str, Any]:
    """Lists by scenario and then series, with None where there is no figure. `flagged` holds positions in them."""
    rows = scenarios.get_indexer(view.scenarios.index)

    def flat(column: str) -> list[float]:
        values = np.full((len(scenarios), len(view.series)), np.nan)
        values[rows] = view.values(name, column)
        return values.ravel().tolist()

    def rounded(column: str, digits: int) -> list[float | None]:
        return [float(f"{x:.{digits}g}") if math.isfinite(x) else None for x in flat(column)]

    aims = view.aim(name)
    return {
        "name": heading(name),
        "aims": [] if aims is None else np.unique(aims.round(10)).tolist(),
        "values": rounded("value", 4 if aims is not None else 5),
        "errors": rounded("mcse", 2),
        "flagged": [i for i, flag in enumerate(flat(FINDING)) if flag == 1],
    }
