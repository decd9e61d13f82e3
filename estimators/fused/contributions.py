"""What a kernel finds at a root, in the form that every covariance takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import WIDTH, lanes, lanes_of, total, unlay
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.sandwich import Contributions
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

    @property
    def meat(self) -> Array:
        R, _, k, _ = self.laid_scores.shape
        _meat(meat := np.empty((R, k, k)), self.laid_scores, self.laid_counts)
        return meat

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
def _meat(meat: Out[Array], scores: Array, counts: Array) -> None:
    for r in range(len(meat)):
        u, count = lanes(scores)[r], lanes_of(counts, r)
        for i in range(u.shape[1]):
            for j in range(i + 1):
                added = 0.0
                for s in range(len(u)):
                    added += count[s] * u[s, i] * u[s, j]
                meat[r, i, j] = meat[r, j, i] = total(added)
