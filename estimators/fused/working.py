"""Which fits are fused, and the kernel for each working correlation."""

from collections.abc import Sequence

import numpy as np

from geesim.core import lanes
from geesim.core.arrays import Array, distinct, expand
from geesim.core.batch import Batch, Layout
from geesim.core.classes import pair_index
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.fused.blocks import by_blocks
from geesim.estimators.fused.closed_forms import closed_form
from geesim.estimators.fused.laid import Laid, Mean
from geesim.estimators.fused.margins import first_sums
from geesim.estimators.fused.solving import Fused
from geesim.estimators.mean import LeastSquares, MeanModel
from geesim.estimators.working.over_pairs import OverPairs
from geesim.estimators.working.structures import Fixed, Structure

FEW_RECORDS = 64
MOST_PARAMETERS = 40
SMALL_CLUSTER = 18  # indicators
LARGEST_MATRIX = 64  # a strip of such matrices fills the second-level cache


def suits_strips(layout: Layout, mean: MeanModel, variables: Sequence[str], *, costly: bool = False) -> bool:
    """Whether this is a study whose records are few, or nearly all unlike. Else the array code sums them by pattern.

    It goes by the design and never by a batch, so that a replicate's fit does not depend on its company. If patterns
    are `costly` in the array code, as with pairs, more records count as few.
    """
    if layout.records is None or len(mean.names) > MOST_PARAMETERS or (mean.ordinal and not mean.by_level):
        return False
    if (
        layout.records <= FEW_RECORDS * (1 + costly)
        or set(variables) & set(layout.continuous)
        or not mean.family.categorical
    ):
        return True
    (panel,) = layout.panels
    known = [panel.planned, *(panel.covariates[name] for name in variables if name in panel.covariates)]
    kinds = len(distinct([expand(x, (1, panel.y.shape[1], x.shape[2]))[0] for x in known])[0])
    return 8 * kinds >= min(layout.records, 2000)


def has_small_matrices(clusters: Clusters) -> bool:
    _, _, C, L = clusters.totals.shape
    return C * L <= LARGEST_MATRIX and not clusters.has_classes


def independent(mean: MeanModel, clusters: Clusters, batch: Batch) -> Fused | None:
    if mean.ordinal and not has_small_matrices(clusters):
        return None
    L = clusters.totals.shape[3]
    given = Mean.of(mean), Laid.of(clusters, batch), np.zeros((batch.replicates, 0, L, L))
    return by_blocks(*given) if mean.ordinal else closed_form(*given)


def first_sums_of(mean: MeanModel, fused: Fused) -> LeastSquares:
    def sums(average: Array, size: Array) -> tuple[Array, Array, Array]:
        p, eta = len(mean.names), mean.link.forward(average)
        found, size, room = np.empty((len(size), p, p + 2)), size * mean.family.categorical, lanes.empty(p, p + 2)
        room[...] = 0.0
        centre = np.hstack([average, eta, mean.link.inverse(eta)[1]])
        first_sums(found, size, centre, not mean.family.categorical, fused.mean, fused.data, room)
        return found[..., :p], found[..., p:], size

    return sums


def correlated(
    mean: MeanModel,
    clusters: Clusters,
    batch: Batch,
    name: str,
    structure: Structure,
    held: Array | None,
    rescaled: Array,
    shrinkage: Array,
) -> Fused | None:
    """For the working correlation of this `name`, if it has a kernel. `held` is its alpha, if that is not estimated."""
    (_, _, C, L), same = clusters.totals.shape, None
    alpha = np.zeros((batch.replicates, len(structure.names), L, L)) + (0.0 if held is None else held)
    if isinstance(structure, OverPairs):
        if (same := _same_units(structure, clusters)) is None:
            return None
    elif name == "independence":
        return independent(mean, clusters, batch)
    elif mean.ordinal or not structure.closed_form:
        if not has_small_matrices(clusters):
            return None
        owner, fixed = np.full((C, C), -1), structure.matrix if isinstance(structure, Fixed) else None
        if fixed is None:
            owner[pair_index(C)] = structure.owners(*pair_index(C)) - 1
        return by_blocks(
            Mean.of(mean),
            Laid.of(clusters, batch),
            alpha,
            name,
            owner=owner,
            fixed=0.0 if fixed is None else fixed,
            printed=structure.printed,
            held=held is not None,
            rescaled=rescaled,
            shrinkage=shrinkage,
        )
    return closed_form(
        Mean.of(mean), Laid.of(clusters, batch), alpha, serial=name == "ar1", held=held is not None, same=same
    )


def _same_units(structure: OverPairs, clusters: Clusters) -> Array | None:
    """The `same` of a `ClosedForm`. Classes would not keep the members in the order of their units."""
    C = clusters.totals.shape[2]
    if structure.hierarchy is None or clusters.classes.shape != (1, 1, C):
        return None
    rows = []
    for names in structure.hierarchy:
        numbers = [expand(x := clusters.covariates[name], (*x.shape[:2], C)) for name in names]
        rows.append(np.prod(np.broadcast_arrays(*(x == np.roll(x, 1, axis=2) for x in numbers)), axis=0))
    same = np.concatenate(np.broadcast_arrays(*rows), axis=2)
    laid = lanes.lay(same, clusters.grouping.positions)
    return laid.reshape(*laid.shape[:2], -1, C, lanes.WIDTH)
