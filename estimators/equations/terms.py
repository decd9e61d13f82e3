"""Estimating functions in the one form that all methods take: sums of weights times residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array, expand
from geesim.core.compiled import Out, kernel
from geesim.estimators.collapsed.clusters import Clusters


@dataclass(frozen=True)
class Term:
    """The estimating function sum_a W_a residual_a, where a runs over the A members or pairs of a pattern.

    Attributes
    ----------
    W : (R, G, A, k), the weights, for the k equations from `row` on.
    D : (R, G, A, m), minus the expected derivative of one residual in the m parameters from `column` on.
    seen : (R, G, A / L), the weighted number of residuals summed, the same for the L indicators of a member.
    residual : (R, G, A), their weighted sum.
    record_seen, record_residual : give the same for one cluster of each record, which only a covariance needs.
    """

    W: Array
    D: Array
    seen: Array
    residual: Array
    clusters: Clusters
    record_seen: Callable[[], Array]
    record_residual: Callable[[], Array]
    row: int = 0
    column: int = 0

    def by_member(self) -> Array:
        """(R, N, C, k): what each class of members adds to its record's estimating function."""
        each = self.clusters.grouping.spread(self.W) * self.record_residual()[..., None]
        return each.reshape(*each.shape[:2], self.seen.shape[2], -1, each.shape[3]).sum(axis=3)

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.W.shape[3])

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.D.shape[3])


@dataclass(frozen=True)
class Equations:
    """The estimating functions `score` (R, k) and minus their expected derivative, the `bread` (R, k, k)."""

    score: Array
    bread: Array
    status: Array


def add_up(terms: Sequence[Term], size: int, status: Array) -> Equations:
    score, bread = np.zeros((len(status), size)), np.zeros((len(status), size, size))
    for term in terms:
        u, A = normal_equations(term.W, term.D, term.seen, term.residual)
        score[:, term.rows] += u
        bread[:, term.rows, term.columns] += A
    return Equations(score, bread, status)


def normal_equations(W: Array, D: Array, seen: Array, residual: Array) -> tuple[Array, Array]:
    """The sums of W residual (R, k) and of seen W D' (R, k, m) over patterns and members."""
    R = max(len(W), len(D), len(seen), len(residual))
    score, bread = np.zeros((R, W.shape[-1])), np.zeros((R, W.shape[-1], D.shape[-1]))
    W, D = (M.reshape(len(M), -1, M.shape[-1]) for M in (W, D))
    _accumulate(score, bread, W, D, seen.reshape(len(seen), -1), residual.reshape(len(residual), -1))
    return score, bread


def record_breads(term: Term, seen: Array, index: Array) -> Array:
    """(R, N, k, m): what a cluster adds to the bread, given `seen` (R, N, A / L) and its pattern's `index` (R, N)."""
    seen = expand(seen, (len(seen), index.shape[1], seen.shape[2]))
    breads = np.zeros((max(len(term.W), len(seen)), index.shape[1], term.W.shape[3], term.D.shape[3]))
    _accumulate_by_record(breads, index, term.W, term.D, seen)
    return breads


@kernel
def _accumulate(score: Out[Array], bread: Out[Array], W: Array, D: Array, seen: Array, residual: Array) -> None:
    # Rows are copied in strips with the long axis last, where the sums run in vector registers.
    A, k, m = W.shape[1], W.shape[2], D.shape[2]
    L, strip = A // seen.shape[1], min(A, 256)
    left, right = np.empty((k, strip)), np.empty((m + 1, strip))
    for r in range(len(score)):
        w, d, n, e = W[r % len(W)], D[r % len(D)], seen[r % len(seen)], residual[r % len(residual)]
        member, indicator = 0, 0
        for start in range(0, A, strip):
            used = 0
            for a in range(start, min(start + strip, A)):
                if n[member] != 0:
                    for i in range(k):
                        left[i, used] = w[a, i]
                    for j in range(m):
                        right[j, used] = n[member] * d[a, j]
                    right[m, used] = e[a]
                    used += 1
                indicator += 1
                if indicator == L:
                    member, indicator = member + 1, 0
            for i in range(k):
                for j in range(m + 1):
                    total = 0.0
                    for a in range(used):
                        total += left[i, a] * right[j, a]
                    if j < m:
                        bread[r, i, j] += total
                    else:
                        score[r, i] += total


@kernel
def _accumulate_by_record(breads: Out[Array], index: Array, W: Array, D: Array, seen: Array) -> None:
    L = W.shape[2] // seen.shape[2]
    for r in range(len(breads)):
        group, w, d, n, out = index[r % len(index)], W[r % len(W)], D[r % len(D)], seen[r % len(seen)], breads[r]
        for record in range(len(group)):
            g = group[record]
            for member in range(n.shape[1]):
                if n[record, member] != 0:
                    for a in range(member * L, (member + 1) * L):
                        for i in range(w.shape[2]):
                            for j in range(d.shape[2]):
                                out[record, i, j] += n[record, member] * w[g, a, i] * d[g, a, j]
