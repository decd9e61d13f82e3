"""Small tools for arrays whose leading axis counts replicates.

Throughout geesim an axis of length 1 is shared: an array that is the same in every replicate has a leading axis of 1.
Docstrings name the axes R (replicates), G (covariate patterns), N (records), n or T (members, visits), C (classes of
members), L (indicators for one outcome), P (pairs of classes), and p and q (mean and association parameters).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]
Tree = TypeVar("Tree")


def select(tree: Tree, replicates: Array | slice) -> Tree:
    """The chosen replicates of every array in a nest of dataclasses, tuples, lists and dicts."""
    node: Any = tree
    if isinstance(node, np.ndarray):
        node = node if len(node) == 1 else node[replicates]
    elif isinstance(node, tuple | list | Deferred):
        node = (list if isinstance(node, list) else tuple)(select(item, replicates) for item in node)
    elif isinstance(node, dict):
        node = {key: select(item, replicates) for key, item in node.items()}
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = [field.name for field in dataclasses.fields(node) if field.init]
        node = dataclasses.replace(node, **{name: select(getattr(node, name), replicates) for name in fields})
    return node


def in_parts(replicates: int, each: int, together: int) -> list[slice]:
    """Runs of replicates that cost `each` numbers apiece and about `together` in all, so as to stay in the cache."""
    step = max(1, together // each)
    return [slice(start, min(start + step, replicates)) for start in range(0, replicates, step)]


def expand(values: Array, shape: tuple[int, ...]) -> Array:
    """`np.broadcast_to`, but an array of the right shape stays as it is, and so need not be copied for a kernel."""
    return values if values.shape == shape else np.broadcast_to(values, shape)


def gather(values: Array, index: Array | None) -> Array:
    """`values[r, index[r, i]]`: (R, G, ...) and (R, N) give (R, N, ...). No index stands for the identity."""
    if index is None or values.shape[1] == 1:
        return values
    if len(index) == 1:
        return values.take(index[0], axis=1)
    if len(values) == 1:
        return values[0].take(index, axis=0)
    return values[np.arange(len(index))[:, None], index]


def distinct(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Number the distinct rows of a table in order of appearance.

    `columns` have shapes (M,) or (M, k). Returns the position of each distinct row's first occurrence, and for every
    row its number. NaN equals NaN.
    """
    rows = len(columns[0])
    table = np.concatenate([np.asarray(column, float).reshape(rows, -1) for column in columns], axis=1)
    bits = np.where(np.isnan(table), np.nan, table + 0.0).view(np.uint64)
    odd = np.arange(1, 2 * bits.shape[1], 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits ^ (bits >> np.uint64(32))) * odd
    index, _ = pd.factorize((mixed ^ (mixed >> np.uint64(29))) @ odd)
    first = first_occurrences(index)
    if not np.array_equal(bits[first[index]], bits):  # two rows share a hash
        index, _ = pd.factorize(np.unique(bits, axis=0, return_inverse=True)[1].ravel())
        first = first_occurrences(index)
    return first, index


def first_occurrences(index: Array) -> Array:
    """Where each number first stands in `index`, whose numbers appear in order: 0, then 1, and so on."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(index), prepend=-1))


def squeeze_constant(values: Array) -> Array:
    """`values` with each axis along which it does not vary cut to length 1."""
    for axis in range(values.ndim):
        head = values.take([0], axis=axis)
        if values.shape[axis] > 1 and np.array_equal(head, values.take([-1], axis=axis)) and (values == head).all():
            values = head
    return values


def transpose(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero."""
    return np.where(denominator != 0, numerator / np.where(denominator != 0, denominator, 1), otherwise)


def join(parts: Sequence[Array], axis: int) -> Array:
    """Concatenate along `axis`, broadcasting the axes before it."""
    leading = np.broadcast_shapes(*(part.shape[:axis] for part in parts))
    return np.concatenate([expand(part, leading + part.shape[axis:]) for part in parts], axis=axis)


def side_by_side(blocks: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """The `blocks` of columns (..., width) as one array, with these leading axes."""
    table, start = np.empty((*shape, sum(block.shape[-1] for block in blocks))), 0
    for block in blocks:
        table[..., start : start + block.shape[-1]] = block
        start += block.shape[-1]
    return table


def whole_if_possible(values: Array) -> Array:
    """Whole numbers as integers, so that the levels of C(x) are named 2 and not 2.0."""
    whole = all((part == np.round(part)).all() for part in (values[:50], values)) and np.abs(values).max() < 2**53
    return values.astype(int) if whole else values


class Deferred(Sequence[Tree]):
    """A sequence that is made when it is first read."""

    def __init__(self, make: Callable[[], Sequence[Tree]]) -> None:
        self._items = functools.cache(make)

    def __getitem__(self, index: Any) -> Any:
        return self._items()[index]

    def __len__(self) -> int:
        return len(self._items())
