"""The pairs of a cluster, counted by pair of classes and by cell."""

from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array, expand
from geesim.core.classes import pair_index
from geesim.estimators.association.model import AssociationModel
from geesim.estimators.collapsed.clusters import Clusters


@dataclass(frozen=True)
class PairSums:
    """Sums over pairs (j, k) of 1, y_j, y_k and y_j y_k. They broadcast to (R, N, P, L, L)."""

    n: Array
    first: Array
    second: Array
    both: Array

    def residual(self, constant: Array, b_j: Array | float, b_k: Array | float) -> Array:
        """The sum of y_j y_k - constant - b_j y_j - b_k y_k."""
        return self.both - constant * self.n - b_j * self.first - b_k * self.second

    @property
    def cells(self) -> tuple[Array, Array, Array, Array]:
        """The counts of 11, 10, 01 and 00."""
        return self.both, self.first - self.both, self.second - self.both, self.n - self.first - self.second + self.both

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        return self.n, self.first, self.second, self.both


@dataclass(frozen=True)
class Paired:
    """Clusters with their pairs of classes, those of `pair_index(C, within)`.

    Attributes
    ----------
    Z : (R, G, P, q), the association's design.
    pairs : (R, G, P), the pairs of members in one cluster of each pattern.
    records : the observed pairs of one cluster of each record, unweighted.
    weights : the dropout weight of each record's pairs, (R, N, P) or (R, N, 1), if they have one.
    patterns : the weighted sums over each pattern's clusters.
    order : for the printed MMEE, what `mmee.order_sums` gives.
    """

    clusters: Clusters
    within: bool
    Z: Array
    pairs: Array
    records: PairSums
    weights: Array | None
    patterns: PairSums
    order: tuple[Array, Array] | None = None

    @property
    def index(self) -> tuple[Array, Array]:
        return pair_index(self.clusters.members.shape[2], self.within)

    def weigh(self, values: Array) -> Array:
        """The records' `values` (R, N, P, ...) times their dropout weights."""
        if self.weights is None:
            return values
        return values * self.weights.reshape(*self.weights.shape, *[1] * (values.ndim - 3))


def pair_up(clusters: Clusters, association: AssociationModel, observed: Array | None, *, weighted: bool) -> Paired:
    """Count the pairs of `clusters`, whose indicators are cumulative.

    `observed` (R, N, C) is needed under observation weights, when the clusters also span the visits that were missed.
    A pair then has the weight of its later visit.
    """
    within = clusters.has_classes
    j, k = pair_index(clusters.members.shape[2], within)
    m = clusters.record_members if observed is None else observed
    m, s = expand(m, (len(m), *clusters.totals.shape[1:3]))[..., None, None], clusters.totals
    s_j, s_k = s[:, :, j, :, None], s[:, :, k, None, :]
    same = (j == k)[:, None, None]
    both, others = s_j * s_k, m[:, :, k]
    if within:  # a member does not pair with itself, and each pair within a class is counted in both orders
        level, half = np.arange(s.shape[3]), np.where(same, 0.5, 1.0)
        both = half * (both - same * s[:, :, j][..., np.minimum.outer(level, level)])
        others = half * (others - same)
        records = PairSums(m[:, :, j] * others, s_j * others, s_k * half * (m[:, :, j] - same), both)
    else:
        records = PairSums(m[:, :, j] * others, s_j * others, s_k * m[:, :, j], both)

    weights = clusters.weights if weighted else None
    if weights is not None and weights.shape[2] > 1:
        weights = weights[:, :, k]
    counts = np.ones((1, 1)) if (clusters.counts == 1).all() else clusters.counts
    weigh = 1.0 if weights is None else weights[..., None, None]
    totals = [clusters.grouping.total(part if weights is None else part * weigh, counts) for part in records.parts]
    pairs = clusters.members[..., j] * (clusters.members[..., k] - (j == k)) / (1 + (j == k))
    Z = association.design(clusters.covariates, j, k)
    return Paired(clusters, within, Z, pairs, records, weights, PairSums(*totals))
