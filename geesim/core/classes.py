"""Classes of members that a model cannot tell apart, and the pairs that they form."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array, distinct


@dataclass(frozen=True)
class Runs:
    """Consecutive members that are alike: each member's run (G, n), and each run's first member and length (G, C).

    A cluster with fewer runs than others ends with empty ones, which start at its last member.
    """

    of_member: Array
    starts: Array
    lengths: Array

    @classmethod
    def of(cls, keys: Sequence[Array]) -> "Runs":
        """For `keys` (G, n), which may share their first axis."""
        begins = np.zeros((max(map(len, keys)), keys[0].shape[1]), bool)
        for key in keys:
            begins[:, 1:] |= key[:, 1:] != key[:, :-1]
        begins[:, 0] = True
        (row, start), counts, size = np.nonzero(begins), begins.sum(axis=1), begins.shape[1]
        starts = np.full((len(begins), counts.max()), size)
        starts[row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]] = start
        lengths = np.diff(starts, append=size)
        of_member = np.repeat(np.tile(np.arange(counts.max()), len(begins)), lengths.ravel()).reshape(begins.shape)
        return cls(of_member, np.minimum(starts, size - 1), lengths)

    @property
    def width(self) -> int:
        return self.starts.shape[1]

    def total(self, values: Array, pattern: Array) -> Array:
        """The sums (M, C) over each run of `values` (M, n), for clusters of the patterns (M,)."""
        index = self.of_member[pattern % len(self.of_member)] + self.width * np.arange(len(values))[:, None]
        return np.bincount(index.ravel(), values.ravel(), len(values) * self.width).reshape(len(values), -1)


def classify(keys: Sequence[Array], size: int) -> tuple[Array, Array] | None:
    """Sort the members of each cluster into classes with equal `keys`, arrays (R, G, n).

    Returns each member's class (R, G, n) and one member of each class (R, G, C), or None when nothing is gained.
    """
    varying = np.broadcast_arrays(*([key for key in keys if key.shape[2] > 1] or [np.zeros((1, 1, size))]))
    if len(distinct([key[0, 0] for key in varying])[0]) == size:
        return None
    if size > 16 and (runs := Runs.of([key.reshape(-1, size) for key in varying])).width < size // 4:
        leading = varying[0].shape[:2]  # members that are alike often stand together, and the first speaks for all
        starts, of_member = runs.starts.reshape(*leading, -1), runs.of_member.reshape(*leading, size)
        if (found := classify([at_members(key, starts) for key in varying], runs.width)) is None:
            return of_member, starts
        return np.take_along_axis(found[0], of_member, axis=2), np.take_along_axis(starts, found[1], axis=2)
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
