"""Classes of members that a model cannot tell apart, and the pairs that they form."""

import functools
from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array, distinct


def classify(keys: Sequence[Array], size: int) -> tuple[Array, Array] | None:
    """Sort the members of each cluster into classes with equal `keys`, arrays (R, G, n).

    Returns each member's class (R, G, n) and one member of each class (R, G, C), or None when nothing is gained.
    """
    varying = np.broadcast_arrays(*([key for key in keys if key.shape[2] > 1] or [np.zeros((1, 1, size))]))
    if len(distinct([key[0, 0] for key in varying])[0]) == size:
        return None
    kind = distinct([key.ravel() for key in varying])[1].reshape(varying[0].shape)
    order = np.argsort(kind, axis=2, kind="stable")
    ordered = np.take_along_axis(kind, order, axis=2)
    rank = np.cumsum(np.diff(ordered, axis=2, prepend=ordered[..., :1]) != 0, axis=2)
    width = int(rank.max()) + 1
    if width == size:
        return None
    classes = np.empty_like(rank)
    np.put_along_axis(classes, order, rank, axis=2)
    representative = np.repeat(order[..., :1], width, axis=2)  # a cluster with fewer classes repeats its first
    np.put_along_axis(representative, rank, order, axis=2)
    return classes, representative


def at_members(values: Array, members: Array) -> Array:
    """`values` (R, G, n) of the chosen `members` (R, G, C). A covariate of the whole cluster stays as it is."""
    return values if values.shape[2] == 1 else np.take_along_axis(values, members, axis=2)


@functools.lru_cache(maxsize=32)
def pair_index(width: int, within: bool = False) -> tuple[Array, Array]:
    """The first and second class of each pair. With `within`, a class also pairs with itself."""
    first, second = np.triu_indices(width, 0 if within else 1)
    return first, second
