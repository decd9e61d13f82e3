"""Arithmetic on a strip of 16 clusters at once, one in each lane of the processor's vector registers.

An array whose last axis is a strip becomes, through `lanes`, an array whose elements are whole strips. A kernel then
reads as if it were written for one cluster. It may use + - * /, comparisons, which give ones and zeros, and the
functions here, whose bodies say what `vectors` compiles them to. It cannot branch on a strip, so it uses `where`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel

WIDTH = 16

Strip = Any  # a number for each lane, or one for all


def lanes(values: Array) -> Array:
    return values


def lanes_of(values: Array, r: int) -> Array:
    """`lanes` of replicate r, whose axis may be shared."""
    return values[min(r, len(values) - 1)]


def gather(values: Array, rows: Array, column: int) -> Strip:
    """From a contiguous table (G, A), for 16 rows."""
    return values[rows[:WIDTH], column]


def scatter(values: Array, rows: Array, column: int, x: Strip) -> None:
    """A row that several lanes have, as the spare ones do, gets the first's value."""
    values[rows[:WIDTH][::-1], column] = x[::-1]


def where(condition: Strip, then: Strip, otherwise: Strip) -> Strip:
    return np.where(condition, then, otherwise)


def total(x: Strip) -> float:
    return float(np.sum(x))


def largest(x: Strip) -> float:
    return float(np.max(x))


def sqrt(x: Strip) -> Strip:
    return np.sqrt(x)


def log(x: Strip) -> Strip:
    return np.log(x)


def magnitude(x: Strip) -> Strip:
    return np.abs(x)


def rounded(x: Strip) -> Strip:
    return np.rint(x)


def power_of_two(whole: Strip) -> Strip:
    return np.exp2(whole)


def clip(x: Strip, low: Strip, high: Strip) -> Strip:
    return np.clip(x, low, high)


def high_product(a: np.uint64, b: np.uint64) -> np.uint64:
    """The upper 64 bits of a b. This one is for plain numbers."""
    return np.uint64(int(a) * int(b) >> 64)


def strips(clusters: int) -> int:
    return -(-clusters // WIDTH)


def in_strips(index: Array) -> Array:
    """(R, S, 16) from an `index` (R, N), whose last entry fills the spare lanes."""
    whole = np.empty((len(index), strips(index.shape[1]) * WIDTH), np.int64)
    whole[:, : index.shape[1]], whole[:, index.shape[1] :] = index, index[:, -1:]
    return whole.reshape(len(index), -1, WIDTH)


def empty(*shape: int) -> Array:
    """An array of strips, each of which starts a line of the cache."""
    size = math.prod(shape) * WIDTH
    spare = np.empty(size + 8)
    start = -spare.__array_interface__["data"][0] % 64 // 8
    return spare[start : start + size].reshape(*shape, WIDTH)


def lay(values: Array, index: Array, width: int | None = None) -> Array:
    """(R, S, A, 16): the rows `index` (R, N) of `values` (R, G, A), in S strips. The spare lanes repeat the last row.

    Axes of length 1 are shared, and A is then the `width`.
    """
    laid = empty(max(len(values), len(index)), 1, strips(index.shape[1]), width or values.shape[2])
    _lay(laid, values.astype(float, copy=False), in_strips(index * (values.shape[1] > 1)))
    return laid[:, 0]


def padded(values: Array, records: int) -> Array:
    """(R, S, 16) from `values` (R, N), with zeros in the spare lanes."""
    flat = empty(len(values), strips(records)).reshape(len(values), -1)
    flat[:, :records], flat[:, records:] = values, 0.0
    return flat.reshape(len(values), -1, WIDTH)


def lay_design(blocks: Sequence[Array], index: Array, width: int) -> tuple[Array, Array]:
    """The same as `lay`, for the columns of a design in `blocks` (R, G, A, columns), each laid once if it is shared.

    Returns X (strips, A, 16) and `place` (R, p). Strip s of column j in replicate r is X[place[r, j] + s].
    """
    S, counts = strips(index.shape[1]), [max(len(own), len(index) if own.shape[1] > 1 else 1) for own in blocks]
    X = empty(S * sum(R * own.shape[3] for R, own in zip(counts, blocks, strict=True)), width)
    place, start, j = np.empty((max(counts, default=1), sum(own.shape[3] for own in blocks)), np.int64), 0, 0
    for R, own in zip(counts, blocks, strict=True):
        stop = start + R * (w := own.shape[3]) * S
        values = own.astype(float, copy=False).reshape(*own.shape[:2], -1)
        _lay(X[start:stop].reshape(R, w, S, width, WIDTH), values, in_strips(index * (own.shape[1] > 1)))
        place[:, j : j + w], start, j = np.arange(start, stop, S).reshape(R, w), stop, j + w
    return X, place


def unlay(laid: Array, records: int) -> Array:
    """(R, N, A) from (R, S, A, 16)."""
    values = np.empty((len(laid), records, laid.shape[2]))
    _unlay(values, laid, in_strips(np.arange(records)[None])[0])
    return values


@bare_kernel
def _lay(laid: Out[Array], values: Array, index: Array) -> None:
    """`values` (R, G, A x columns) may share A."""
    R, columns, S, A, _ = laid.shape
    out, stride = lanes(laid), columns * (values.shape[2] > columns)
    for r in range(R):
        source, rows = values[r % len(values)], index[r % len(index)]
        for s in range(S):
            for j in range(columns):
                for a in range(A):
                    out[r, j, s, a] = gather(source, rows[s], a * stride + j)


@bare_kernel
def _unlay(values: Out[Array], laid: Array, rows: Array) -> None:
    for r in range(len(values)):
        for s in range(len(rows)):
            for a in range(values.shape[2]):
                scatter(values[r], rows[s], a, lanes(laid)[r, s, a])
