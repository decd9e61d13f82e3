"""Moving between records and the groups, such as covariate patterns, that they fall into."""

import math
from dataclasses import dataclass

import numpy as np

from geesim.arrays import Array, gather, expand
from geesim.compiled import kernel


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
        flat = expand(values, (len(values), records, *values.shape[2:])).reshape(len(values), records, -1)
        counts = expand(counts, (len(counts), records)).astype(float, copy=False)
        sums = np.zeros((max(len(values), len(counts), len(self.index)), self.size, flat.shape[2]))
        _add_by_group(sums, self.index, flat.astype(float, copy=False), counts)
        return sums.reshape(len(sums), self.size, *values.shape[2:])

    def spread(self, values: Array) -> Array:
        """Each record's copy of its group's values: (R, G, ...) gives (R, N, ...)."""
        return gather(values, self.index)

    def combine(self, W: Array, residual: Array, into: Array | None = None) -> Array:
        """Each record's sum over a of W[group, a] residual[a]: (R, G, A, k) and (R, N, A) give (R, N, k)."""
        if into is None:
            into = np.zeros((max(len(W), len(residual)), residual.shape[1], W.shape[3]))
        _add_products(into, self.positions, W, residual)
        return into

    @property
    def positions(self) -> Array:
        return np.arange(self.size)[None] if self.index is None else self.index


def _trailing(values: Array, ndim: int) -> Array:
    return values.reshape(*values.shape, *[1] * (ndim - values.ndim))


def flatten(values: Array, keep_last: bool = False) -> Array:
    """(R, G, ...) as (R, G, A), or (R, G, ..., k) as (R, G, A, k)."""
    if keep_last:
        return values.reshape(*values.shape[:2], math.prod(values.shape[2:-1]), values.shape[-1])
    return values.reshape(*values.shape[:2], -1)


@kernel
def _add_by_group(sums: Array, index: Array, values: Array, counts: Array) -> None:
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
def _add_products(sums: Array, index: Array, W: Array, residual: Array) -> None:
    for r in range(len(sums)):
        group, weight, e, out = index[r % len(index)], W[r % len(W)], residual[r % len(residual)], sums[r]
        for i in range(len(group)):
            g = np.uint64(group[i])
            for a in range(e.shape[1]):
                factor = e[i, a]
                if factor != 0:
                    for j in range(out.shape[1]):
                        out[i, j] += weight[g, a, j] * factor
