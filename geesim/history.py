"""Formulas that read a subject's own outcomes as well as its covariates: `previous`, `previous2`, ... and `current`."""

from collections.abc import Sequence

import numpy as np

from geesim.arrays import Array
from geesim.batch import Layout
from geesim.formulas import Formula, require_known


def lag_names(order: int) -> list[str]:
    return ["previous", *(f"previous{lag}" for lag in range(2, order + 1))]


def learn_with_outcomes(text: str, layout: Layout, outcomes: Sequence[str], first_visit: int = 1) -> Formula:
    """A formula for the visits from position `first_visit` on, which may also read the named `outcomes`."""
    used = require_known(text, [*layout.names, *outcomes])
    rows = layout.rows([name for name in used if name not in outcomes], first_visit)
    values = layout.outcomes if layout.family in ("binomial", "ordinal") else np.array([1.0, 2.0, 3.0, 5.0])
    for name in (name for name in used if name in outcomes):
        length = len(next(iter(rows.values()), [0]))
        rows = {other: np.repeat(column, len(values)) for other, column in rows.items()}
        rows[name] = np.tile(values, length)
    return Formula.learn(text, rows, layout.categories)


def as_covariate(y: Array, layout: Layout) -> Array:
    """Outcomes in the form that such a formula reads. Missing ones, which nothing will use, get a harmless value."""
    if layout.family in ("binomial", "ordinal"):
        return np.nan_to_num(y, nan=layout.outcomes[0]).astype(int)
    return np.nan_to_num(y, nan=1.0)


def from_visit(values: Array, first_visit: int) -> Array:
    """A covariate (R, G, n) from position `first_visit` on. One that holds for the whole cluster stays as it is."""
    return values if values.shape[2] == 1 else values[:, :, first_visit:]
