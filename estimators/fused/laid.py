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
        return cls(list(LINKS).index(model.link.name), model.cuts, *variance, *map(float, model.family.bounds))


class Laid(NamedTuple):
    """`Clusters` by record: X (R, S, C, p), `totals` (R, S, C, L), `counts` (R, S), and the rest (R, S, C).

    `weights` may have one column for the whole cluster. `offset` and `scatter` are empty if there are none.
    """

    X: Array
    offset: Array
    members: Array
    totals: Array
    scatter: Array
    weights: Array
    counts: Array

    @classmethod
    def of(cls, clusters: Clusters, batch: Batch) -> "Laid":
        patterns = clusters.grouping.positions
        records, nothing = np.arange(patterns.shape[1])[None], lanes.empty(0, 0, 0)

        def laid(values: Array, index: Array) -> Array:
            return batch.once(_laid, _Same(id(values), values), _Same(0 if index is records else id(index), index))

        patterns = records if clusters.grouping.index is None else patterns
        weights = np.ones((1, 1, 1)) if clusters.weights is None else clusters.weights
        return cls(
            laid(clusters.X, patterns),
            nothing if clusters.offset is None else laid(_by_class(clusters.offset, clusters), patterns),
            laid(_by_class(clusters.members, clusters), patterns),
            laid(clusters.totals, records),
            laid(clusters.scatter, records) if clusters.has_classes else nothing,
            laid(weights, records),
            lanes.lay(clusters.counts[..., None], records, padding=0.0)[:, :, 0],
        )


@dataclass(frozen=True)
class _Same:
    """An array as a key of `Batch.once`, so that estimators which share it also share its strips."""

    identity: int
    values: Array = field(compare=False)


def _laid(_: Batch, values: _Same, index: _Same) -> Array:
    own = values.values
    laid = lanes.lay(own.reshape(*own.shape[:2], -1), index.values)
    return laid.reshape(*laid.shape[:2], *own.shape[2:], lanes.WIDTH)


def _by_class(values: Array, clusters: Clusters) -> Array:
    C = clusters.totals.shape[2]
    return values if values.shape[2] == C else np.repeat(values, C, axis=2)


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
