"""What a kernel finds at a root, in the form that every covariance takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, transpose
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import WIDTH, lanes, lanes_of, total, unlay
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.sandwich import Allowance, Contributions
from geesim.estimators.equations.solver import Root
from geesim.estimators.equations.terms import Equations, Term
from geesim.estimators.fused.laid import Found
from geesim.estimators.fused.solving import Fused


@dataclass(frozen=True)
class _Laid(Contributions):
    """Its `terms` are made, by the array code, only for what needs more than the scores and the breads."""

    laid_counts: Array
    laid_scores: Array
    laid_breads: Callable[[], Array]

    @cached_property
    def scores(self) -> Array:
        return unlay(self.laid_scores, self.clusters.totals.shape[1])

    def meat(self, allowance: Allowance | None) -> Array:
        u = self.laid_scores
        if allowance is None:
            return self._products(u, u)
        if allowance.regression is None:
            return super().meat(allowance)
        P, slopes = allowance.regression
        between = self._products(P, u)
        return self._products(u, u) - transpose(between) @ slopes(self._products(P, P), between)

    def _products(self, a: Array, b: Array) -> Array:
        _outer_sum(sums := np.empty((len(a), a.shape[2], b.shape[2])), a, b, self.laid_counts, a is b)
        return sums

    @cached_property
    def breads(self) -> Array:
        R, N, k = self.scores.shape
        return unlay(self.laid_breads().reshape(R, -1, k * k, WIDTH), N).reshape(R, N, k, k)


def at_root(
    fused: Fused, root: Root, clusters: Clusters, terms: Sequence[Term], *, leverages: bool
) -> tuple[Found, Equations, Contributions]:
    """`leverages` says that each record's bread will be wanted."""
    found, status = fused.at(root, breads=leverages)

    def breads() -> Array:
        return (found if leverages else fused.at(root, breads=True)[0]).breads

    contributions = _Laid(clusters, terms, root.theta.shape[1], fused.data.counts, found.scores, breads)
    return found, Equations(found.score, found.bread, status), contributions


@bare_kernel
def _outer_sum(sums: Out[Array], left: Array, right: Array, counts: Array, symmetric: bool) -> None:
    for r in range(len(sums)):
        a, b, count = lanes(left)[r], lanes(right)[r], lanes_of(counts, r)
        for i in range(a.shape[1]):
            for j in range(i + 1 if symmetric else b.shape[1]):
                added = 0.0
                for s in range(len(a)):
                    added += count[s] * a[s, i] * b[s, j]
                sums[r, i, j] = total(added)
                if symmetric:
                    sums[r, j, i] = sums[r, i, j]
