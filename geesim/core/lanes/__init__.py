"""Arithmetic on a strip of 16 clusters at once, one in each lane of the processor's vector registers.

An array whose last axis is a strip becomes, through `lanes`, an array whose elements are whole strips. A kernel then
reads as if it were written for one cluster. It may use + - * /, comparisons, which give ones and zeros, and the functions
here, whose bodies say what `vectors` compiles them to. It cannot branch on a strip, so it uses `where`.
"""

import math
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel

WIDTH = 16

Strip = Any  # a number for each lane, or one for all


def lanes(values: Array) -> Array:
    return values


def where(condition: Strip, then: Strip, otherwise: Strip) -> Strip:
    return np.where(condition, then, otherwise)


def total(x: Strip) -> float:
    return float(np.sum(x))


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


def strips(clusters: int) -> int:
    return -(-clusters // WIDTH)


def empty(*shape: int) -> Array:
    """An array of strips, each of which starts a line of the cache."""
    size = math.prod(shape) * WIDTH
    spare = np.empty(size + 8)
    start = -spare.__array_interface__["data"][0] % 64 // 8
    return spare[start : start + size].reshape(*shape, WIDTH)


def lay(values: Array, index: Array, padding: float | None = None) -> Array:
    """(R, S, A, 16): the rows `index` (R, N) of `values` (R, G, A), in S strips.

    The spare lanes hold the `padding`, or else repeat the last row. An axis G of length 1 is shared.
    """
    laid = empty(max(len(values), len(index)), strips(index.shape[1]), values.shape[2])
    _lay(laid, values.astype(float, copy=False), index)
    if padding is not None:
        laid[:, -1, :, (index.shape[1] - 1) % WIDTH + 1 :] = padding
    return laid


def unlay(laid: Array, records: int) -> Array:
    """(R, N, A) from (R, S, A, 16)."""
    values = np.empty((len(laid), records, laid.shape[2]))
    _unlay(values, laid)
    return values


@bare_kernel
def _lay(laid: Out[Array], values: Array, index: Array) -> None:
    R, S, A, _ = laid.shape
    last, varies = index.shape[1] - 1, values.shape[1] > 1
    for r in range(R):
        source, rows = values[r % len(values)], index[r % len(index)]
        for s in range(S):
            for lane in range(WIDTH):
                row, a = source[rows[min(s * WIDTH + lane, last)] * varies], 0
                while a < A:  # as a `for`, this short loop would be unrolled at length
                    laid[r, s, a, lane] = row[a]
                    a += 1


@bare_kernel
def _unlay(values: Out[Array], laid: Array) -> None:
    R, N, A = values.shape
    for r in range(R):
        for i in range(N):
            a = 0
            while a < A:
                values[r, i, a] = laid[r, i // WIDTH, a, i % WIDTH]
                a += 1
