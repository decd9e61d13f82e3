"""Two simple ways to be rid of missing outcomes: keep only the completers, or carry the last observation forward."""

from collections.abc import Callable

import numpy as np

from geesim.core.arrays import Array


def of_completers(y: Array, planned: Array) -> Array:
    """Outcomes (..., n), all missing for a cluster that missed any `planned` visit."""
    return np.where((np.isnan(y) & planned).any(axis=-1, keepdims=True), np.nan, y)


def carried_forward(y: Array, planned: Array) -> Array:
    """Outcomes (..., n), with the latest that was seen at each `planned` visit that was missed."""
    latest = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(y.shape[-1])), axis=-1)
    return np.where(planned, np.take_along_axis(y, latest, axis=-1), np.nan)


REPAIRS: dict[str, Callable[[Array, Array], Array]] = {"completers": of_completers, "locf": carried_forward}
