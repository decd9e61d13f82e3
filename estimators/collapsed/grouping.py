"""Moving between records and the groups, such as covariate patterns, that they fall into."""

import math
from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array, expand, gather
from geesim.core.compiled import Out, kernel


@dataclass(frozen=True)
class Grouping:
    """`index` (R, N) puts each record in one of `size` groups. With no index, each record is a group of its own."""

    index: Array | None
    size: int

    def total(self, values: Array, counts: Array) -> Array:
        """The sum of counts times values in each group: (R, N, ...) and (R, N) give (R, G, ...)."""
        if self.index is None:
            return values if counts.size == 1 and counts.item() == 1 else values * _trailing(counts, values.ndim)
        records = self.index.shape[1]
        flat = flatten(expand(values, (len(values), records, *values.shape[2:])))
        counts = expand(counts, (len(counts), records)).astype(float, copy=False)
        sums = np.zeros((max(len(values), len(counts), len(self.index)), self.size, flat.shape[2]))
        _add_by_group(sums, self.index, flat.astype(float, copy=False), counts)
        return sums.reshape(len(sums), self.size, *values.shape[2:])

    def spread(self, values: Array) -> Array:
        """Each record's copy of its group's values: (R, G, ...) gives (R, N, ...)."""
        return gather(values, self.index)

    def combine(self, W: Array, residual: Array) -> Array:
        """Each record's sum over a of W[group, a] residual[a]: (R, G, A, k) and (R, N, A) give (R, N, k)."""
        if self.size == 1:
            return residual @ W[:, 0]
        A = W.shape[2]
        return sum_of_rows(
            W.reshape(len(W), -1, W.shape[3]), self.positions[..., None] * A + np.arange(A), residual, np.ones((1, 1))
        )

    @property
    def positions(self) -> Array:
        return np.arange(self.size)[None] if self.index is None else self.index


def sum_of_rows(rows: Array, index: Array, factors: Array, counts: Array) -> Array:
    """Each record's sum over a of factors[a] rows[index[a]]: (R, M, k) and two of (R, N, A) give (R, N, k).

    A record whose count is zero is passed over.
    """
    sums = np.zeros((max(len(rows), len(factors)), index.shape[1], rows.shape[2]))
    _add_rows(
        sums,
        rows,
        index,
        expand(factors, (len(factors), *index.shape[1:])),
        expand(counts, (len(counts), index.shape[1])),
    )
    return sums


def _trailing(values: Array, ndim: int) -> Array:
    return values.reshape(*values.shape, *[1] * (ndim - values.ndim))


def flatten(values: Array, keep_last: bool = False) -> Array:
    """(R, G, ...) as (R, G, A), or (R, G, ..., k) as (R, G, A, k)."""
    if keep_last:
        return values.reshape(*values.shape[:2], math.prod(values.shape[2:-1]), values.shape[-1])
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


@kernel
def _add_by_group(sums: Out[Array], index: Array, values: Array, counts: Array) -> None:
    for r in range(len(sums)):
        group, value, count, out = index[r % len(index)], values[r % len(values)], counts[r % len(counts)], sums[r]
        if out.shape[1] == 1:  # records come in runs of one group, whose sum stays in a register
            run = 0.0
            for i in range(len(group)):
                product = count[i] * value[i, 0]
                run += product if count[i] != 0 else 0.0
                if i + 1 == len(group) or group[i + 1] != group[i]:
                    out[group[i], 0] += run
                    run = 0.0
            continue
        for i in range(len(group)):
            if count[i] != 0:
                g = np.uint64(group[i])
                for a in range(out.shape[1]):
                    out[g, a] += count[i] * value[i, a]


@kernel
def _add_rows(sums: Out[Array], rows: Array, index: Array, factors: Array, counts: Array) -> None:
    k = sums.shape[2]
    for r in range(len(sums)):
        own, place, factor, out = rows[r % len(rows)], index[r % len(index)], factors[r % len(factors)], sums[r]
        count = counts[r % len(counts)]
        for i in range(len(out)):
            for j in range(0, k if count[i] != 0 else 0, 4):  # four sums at a time stay in registers
                j1, j2, j3 = np.uint64(min(j + 1, k - 1)), np.uint64(min(j + 2, k - 1)), np.uint64(min(j + 3, k - 1))
                s0 = s1 = s2 = s3 = 0.0
                for a in range(factor.shape[1]):
                    f, row = factor[i, a], np.uint64(place[i, a])
                    if f != 0:
                        s0, s1 = s0 + f * own[row, j], s1 + f * own[row, j1]
                        s2, s3 = s2 + f * own[row, j2], s3 + f * own[row, j3]
                out[i, j], out[i, j1], out[i, j2], out[i, j3] = s0, s1, s2, s3
