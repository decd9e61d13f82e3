"""What the fused kernels read and write. Arrays end in an axis of lanes, and S counts the strips of records."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from geesim.core import lanes
from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.core.families import LINKS
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.mean import MeanModel

# The last axis of `Work.margins`. A residual is the class's total less its expectation, over one member's SD.
MEAN, SLOPE, OVER_SD, RESIDUAL = range(4)


class Mean(NamedTuple):
    """The variance is constant + mu (linear + quadratic mu), for a mean between `low` and `high`."""

    link: int
    cuts: int
    constant: float
    linear: float
    quadratic: float
    low: float
    high: float

    @classmethod
    def of(cls, model: MeanModel) -> "Mean":
        below, constant, above = model.family.variance(np.array([-1.0, 0.0, 1.0])).tolist()
        variance = constant, (above - below) / 2, (above + below) / 2 - constant
        return cls(list(LINKS).index(model.link.name), model.cuts, *variance, *map(float, model.bounds))


class Laid(NamedTuple):
    """`Clusters` by record: `totals` (R, S, C, L), `counts` (R, S), and the rest (R, S, C).

    X and `place` are as `lanes.lay_design` gives them. `weights` may have one column for the whole cluster. `offset`
    and `scatter` are empty if there are none.
    """

    X: Array
    place: Array
    offset: Array
    members: Array
    totals: Array
    scatter: Array
    weights: Array
    counts: Array

    @classmethod
    def of(cls, clusters: Clusters, batch: Batch) -> "Laid":
        """Estimators that share the clusters share this too, whatever their weights."""
        parts = (clusters.blocks, clusters.members, clusters.totals, clusters.counts)
        unweighted = batch.once(_unweighted, _Same(tuple(map(id, parts)), clusters))
        if clusters.weights is None:
            return unweighted
        return unweighted._replace(weights=batch.once(_weights, _Same((id(clusters.weights),), clusters)))


@dataclass(frozen=True)
class _Same:
    """A key of `Batch.once`. It keeps alive the arrays whose identities it is made of."""

    identities: tuple[int, ...]
    clusters: Clusters = field(compare=False)


def _unweighted(_: Batch, key: _Same) -> Laid:
    clusters, (R, N, C, L) = key.clusters, key.clusters.totals.shape
    patterns, records, nothing = clusters.grouping.positions, np.arange(N)[None], lanes.empty(0, 0, 0)
    return Laid(
        *lanes.lay_design(clusters.blocks, patterns, C),
        nothing if clusters.offset is None else lanes.lay(clusters.offset, patterns, C),
        lanes.lay(clusters.members, patterns),
        lanes.lay(clusters.totals.reshape(R, N, -1), records).reshape(R, -1, C, L, lanes.WIDTH),
        lanes.lay(clusters.scatter, records) if clusters.has_classes else nothing,
        lanes.lay(np.ones((1, 1, 1)), records),
        lanes.padded(clusters.counts, N),
    )


def _weights(_: Batch, key: _Same) -> Array:
    assert key.clusters.weights is not None
    return lanes.lay(key.clusters.weights, np.arange(key.clusters.totals.shape[1])[None])


class Work(NamedTuple):
    """Room for one replicate's `margins` (S, C, L, 4) and `sums` (k, k + 1), and for the strip in hand.

    That has `columns`, each of a cluster's rows, with the `precision` of each row; a `matrix`; and `spare` columns.
    """

    margins: Array
    sums: Array
    columns: Array
    precision: Array
    matrix: Array
    spare: Array


class Found(NamedTuple):
    """The `bread` (R, k, k) and `score` (R, k), with the `dispersion` (R,) and the moment estimates `alpha`.

    If they are not empty, `scores` (R, S, k) and `breads` (R, S, k, k) get one cluster's share for each record.
    """

    bread: Array
    score: Array
    dispersion: Array
    alpha: Array
    scores: Array
    breads: Array
