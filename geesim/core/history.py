"""Formulas that read a subject's own outcomes as well as its covariates: `previous`, `previous2`, ... and `current`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geesim.core.arrays import Array, whole_if_possible
from geesim.core.batch import Covariates, Layout, Panel, member_rows
from geesim.core.families import FAMILIES
from geesim.core.formulas import Formula, require_known
from geesim.core.formulas.formula import context_of

MOST_CROSSED = 200_000


def lag_names(order: int) -> list[str]:
    return ["previous", *(f"previous{lag}" for lag in range(2, order + 1))]


def lag_of(name: str) -> int:
    return int(name == "history") if name in ("current", "history") else int(name.removeprefix("previous") or 1)


def learn_with_outcomes(
    text: str, layout: Layout, outcomes: Sequence[str], first_visit: int = 1, *, drop_levels: bool = False
) -> Formula:
    """A formula for the visits from position `first_visit` on, which may also read the named `outcomes`.

    With `drop_levels` it omits the levels that occur only at other visits, and reads covariates through `as_learnt`.
    """
    used = require_known(text, [*layout.names, *outcomes])
    read = [name for name in used if name in outcomes]

    def with_outcomes(panels: Sequence[Panel], names: Sequence[str], first: int = 0) -> tuple[Covariates, Array]:
        lags = [name for name in names if name in outcomes]
        return member_rows([_with_lags(panel, layout, lags, first) for panel in panels], names)

    if read and not FAMILIES[layout.family].categorical:
        panels = layout.statistics.clusters() if layout.statistics.simulated else layout.panels
        rows = with_outcomes(panels, used, first_visit)[0]
    else:
        rows = _crossed(layout.rows([name for name in used if name not in read], first_visit), read, layout)
    return Formula(text, context_of(layout, rows, with_outcomes), drop_levels=drop_levels)


def _with_lags(panel: Panel, layout: Layout, names: Sequence[str], first_visit: int) -> Panel:
    """The panel with these outcomes as covariates, planned from `first_visit` on wherever all of them were seen."""
    covariates = {name: panel.by_record(values) for name, values in panel.covariates.items()}
    planned = panel.by_record(panel.planned) & (np.arange(panel.size) >= first_visit)
    for name in names:
        y = np.roll(panel.y, lag_of(name), axis=2)
        time = covariates[layout.units.time] if layout.units and layout.units.time else np.arange(panel.size) + 1
        planned = planned & ~np.isnan(y) & (time > max(lag_of(name), first_visit))
        covariates[name] = as_covariate(y, layout)
    return replace(panel, covariates=covariates, planned=planned, pattern=None)


def _crossed(rows: dict[str, Array], outcomes: Sequence[str], layout: Layout) -> dict[str, Array]:
    """The rows with every value of each outcome or, once those are too many, with a scatter of the values."""
    values, rng = as_covariate(layout.outcomes.astype(float), layout), np.random.default_rng(0)
    for name in outcomes:
        length = len(next(iter(rows.values()), [0]))
        if length * len(values) > MOST_CROSSED:
            rows[name] = rng.permutation(np.resize(values, length))
        else:
            rows = {other: np.repeat(column, len(values)) for other, column in rows.items()}
            rows[name] = np.tile(values, length)
    return rows


def as_learnt(formula: Formula, covariates: Covariates, planned: Array) -> dict[str, Array]:
    """The `covariates` (R, G, n) of the modelled visits, with only values that `formula` knows.

    A place that is not `planned` may hold a value from the first visit. Nothing uses it, so it gets a known one.
    """
    known = dict(covariates)
    for name in (name for name in formula.variables if name in covariates):
        if len(values := covariates[name]) == 1 and not planned.all():
            strange = ~planned.any(axis=0) & ~np.isin(values, formula.rows[name])
            known[name] = np.where(strange, formula.rows[name][0], values) if strange.any() else values
    return known


def as_covariate(y: Array, layout: Layout) -> Array:
    """Outcomes as such a formula reads them. Missing ones, which nothing will use, get a value that occurs."""
    if not (family := FAMILIES[layout.family]).categorical:
        missing = np.isnan(y)
        return np.where(missing, 1.0 if missing.all() else y.flat[missing.argmin()], y)
    ranks = family.typed(np.fmax(y, layout.outcomes[0]))
    return ranks if layout.values is None else whole_if_possible(np.array(layout.values))[ranks - 1]


def from_visit(values: Array, first_visit: int) -> Array:
    """A covariate (R, G, n) from position `first_visit` on. One that holds for the whole cluster stays as it is."""
    return values if values.shape[2] == 1 else values[:, :, first_visit:]
