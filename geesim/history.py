"""Formulas that read a subject's own outcomes as well as its covariates: `previous`, `previous2`, ... and `current`."""

from collections.abc import Sequence

import numpy as np

from geesim.arrays import Array
from geesim.batch import Covariates, Layout
from geesim.errors import InputError
from geesim.formulas import Formula, require_known


def lag_names(order: int) -> list[str]:
    return ["previous", *(f"previous{lag}" for lag in range(2, order + 1))]


def learn_with_outcomes(
    text: str, layout: Layout, outcomes: Sequence[str], first_visit: int = 1, *, drop_levels: bool = False
) -> Formula:
    """A formula for the visits from position `first_visit` on, which may also read the named `outcomes`.

    With `drop_levels` it omits the levels that occur only at other visits, and reads covariates through `as_learnt`.
    """
    used = require_known(text, [*layout.names, *outcomes])
    rows = layout.rows([name for name in used if name not in outcomes], first_visit)
    categories = dict(layout.categories)
    for name in (name for name in rows if drop_levels and name in categories):
        anywhere = np.concatenate([np.unique(panel.covariates[name]) for panel in layout.panels])
        kept = np.setdiff1d(np.arange(len(categories[name])), np.setdiff1d(anywhere, rows[name]))
        rows[name], categories[name] = np.searchsorted(kept, rows[name]), [categories[name][code] for code in kept]
    values = layout.outcomes if layout.family in ("binomial", "ordinal") else np.array([1.0, 2.0, 3.0, 5.0])
    for name in (name for name in used if name in outcomes):
        length = len(next(iter(rows.values()), [0]))
        rows = {other: np.repeat(column, len(values)) for other, column in rows.items()}
        rows[name] = np.tile(values, length)
    return Formula.learn(text, rows, categories)


def as_learnt(formula: Formula, layout: Layout, covariates: Covariates, planned: Array) -> dict[str, Array]:
    """The `covariates` (R, G, n) of the modelled visits, in the levels that `formula` knows.

    A place that is not `planned` may hold a value from the first visit. Nothing uses it, so it gets a known one.
    """
    coded = dict(covariates)
    for name in (name for name in formula.variables if name in covariates):
        values = covariates[name]
        if name in formula.categories:
            position = {level: i for i, level in enumerate(formula.categories[name])}
            codes = np.array([position.get(level, -1) for level in layout.categories[name]])[values.astype(int)]
            if ((codes < 0) & planned).any():
                raise InputError(f"a level of '{name}' is too rare for '{formula.text}'; merge it with another.")
            coded[name] = codes.clip(0)
        elif len(values) == 1 and not planned.all():
            strange = ~planned.any(axis=0) & ~np.isin(values, formula.rows[name])
            coded[name] = np.where(strange, formula.rows[name][0], values) if strange.any() else values
    return coded


def as_covariate(y: Array, layout: Layout) -> Array:
    """Outcomes in the form that such a formula reads. Missing ones, which nothing will use, get a harmless value."""
    if layout.family in ("binomial", "ordinal"):
        return np.nan_to_num(y, nan=layout.outcomes[0]).astype(int)
    return np.nan_to_num(y, nan=1.0)


def from_visit(values: Array, first_visit: int) -> Array:
    """A covariate (R, G, n) from position `first_visit` on. One that holds for the whole cluster stays as it is."""
    return values if values.shape[2] == 1 else values[:, :, first_visit:]
