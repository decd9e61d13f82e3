"""What a kernel finds at a root, in the form that every covariance takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from geesim.core.arrays import Array
from geesim.core.lanes import WIDTH, unlay
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.sandwich import Contributions
from geesim.estimators.equations.solver import Root
from geesim.estimators.equations.terms import Equations, Term
from geesim.estimators.fused.laid import Found
from geesim.estimators.fused.solving import Fused


@dataclass(frozen=True)
class _Laid(Contributions):
    """Its `terms` are made, by the array code, only for what needs more than the scores and the breads."""

    laid_scores: Array
    laid_breads: Callable[[], Array]

    @cached_property
    def scores(self) -> Array:
        return unlay(self.laid_scores, self.clusters.totals.shape[1])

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

    contributions = _Laid(clusters, terms, root.theta.shape[1], found.scores, breads)
    return found, Equations(found.score, found.bread, status), contributions
