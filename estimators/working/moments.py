"""Sums of products of Pearson residuals, from which GEE estimates its dispersion and working correlation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, kernel
from geesim.estimators.mean import Margins


@dataclass(frozen=True)
class Products:
    """Weighted sums of e_j e_k' (..., L, L), each beside the weighted number of its terms.

    `squares` (R,) sums e_j^2 over `observations`, and `total` (R, L, L) sums over all `pairs` j < k.
    `banded` (R, reach, n, L, L) holds at [d - 1, j] the sum for visits j and j + d, over `banded_pairs`.
    A pair has the weight of its later visit. `clusters` (R,) counts the clusters, without weights.
    """

    squares: Array
    observations: Array
    total: Array
    pairs: Array
    banded: Array
    banded_pairs: Array
    clusters: Array


def residual_products(margins: Sequence[Margins], reach: int) -> Products:
    R, _, _, L = margins[0].mu.shape
    n = max(margin.mu.shape[2] for margin in margins) if reach else 0
    sums = Products(
        np.zeros(R),
        np.zeros(R),
        np.zeros((R, L, L)),
        np.zeros(R),
        np.zeros((R, reach, n, L, L)),
        np.zeros((R, reach, n)),
        sum((margin.clusters.occupied for margin in margins), np.zeros(R)),
    )
    for margin in margins:
        part = margin.clusters
        weights = np.ones((1, 1, 1)) if part.weights is None else part.weights
        records = (part.grouping.positions, part.totals, part.counts, weights, part.members, margin.mu, 1 / margin.sd)
        scatter = np.zeros((0, 0, 0)) if part.squares is None else part.squares
        _add_totals(sums.squares, sums.observations, sums.total, sums.pairs, scatter, *records)
        if reach:
            _add_bands(sums.banded, sums.banded_pairs, *records)
    return sums


@kernel
def _add_totals(
    squares: Out[Array],
    observations: Out[Array],
    total: Out[Array],
    pairs: Out[Array],
    scatter: Array,
    index: Array,
    totals: Array,
    counts: Array,
    weights: Array,
    members: Array,
    mu: Array,
    inverse_sd: Array,
) -> None:
    """A class's residuals add up to e.

    The sum of their own products follows from the totals if they are indicators, and else from the `scatter`.
    """
    R, _, C, L = mu.shape
    by_record, by_visit = np.uint64(weights.shape[1] > 1), np.uint64(weights.shape[2] > 1)
    for r in range(R):
        group, y, count = index[r % len(index)], totals[r % len(totals)], counts[r % len(counts)]
        weight, size, mean, scale = weights[r % len(weights)], members[r % len(members)], mu[r], inverse_sd[r]
        for a in range(L):
            for b in range(L):
                own_sum = cross_sum = n_members = n_pairs = 0.0
                for i in range(len(group)):
                    if count[i] == 0:
                        continue
                    g, earlier, before, own_here, cross_here, members_here, pairs_here = (
                        np.uint64(group[i]),
                        0.0,
                        0.0,
                        0.0,
                        0.0,
                        0.0,
                        0.0,
                    )
                    for c in range(C):
                        m, w = size[g, c], weight[np.uint64(i) * by_record, np.uint64(c) * by_visit]
                        e_a = (y[i, c, a] - m * mean[g, c, a]) * scale[g, c, a]
                        e_b = e_a if L == 1 else (y[i, c, b] - m * mean[g, c, b]) * scale[g, c, b]
                        own = e_a * e_b
                        if m > 1:
                            own = (
                                y[i, c, a] * ((a == b) - mean[g, c, b]) * scale[g, c, b] - mean[g, c, a] * e_b
                            ) * scale[g, c, a]
                            if len(scatter):
                                own = e_a * e_a / m + scatter[r, i, c] * scale[g, c, 0] ** 2
                            cross_here += 0.5 * w * (e_a * e_b - own)
                            pairs_here += 0.5 * w * m * (m - 1)
                        own_here += w * own
                        cross_here += w * earlier * e_b
                        members_here += w * m
                        pairs_here += w * m * before
                        earlier, before = earlier + e_a, before + m
                    own_sum, cross_sum = own_sum + count[i] * own_here, cross_sum + count[i] * cross_here
                    n_members, n_pairs = n_members + count[i] * members_here, n_pairs + count[i] * pairs_here
                total[r, a, b] += cross_sum
                squares[r] += own_sum * (a == b)
        observations[r] += n_members
        pairs[r] += n_pairs


@kernel
def _add_bands(
    banded: Out[Array],
    banded_pairs: Out[Array],
    index: Array,
    totals: Array,
    counts: Array,
    weights: Array,
    members: Array,
    mu: Array,
    inverse_sd: Array,
) -> None:
    R, _, C, L = mu.shape
    N = index.shape[1]
    e, weight, present = np.empty((C, L, N)), np.empty((C, N)), np.empty((C, N))
    by_record, by_visit = int(weights.shape[1] > 1), int(weights.shape[2] > 1)
    for r in range(R):
        group, y, count = index[r % len(index)], totals[r % len(totals)], counts[r % len(counts)]
        w, size, mean, scale = weights[r % len(weights)], members[r % len(members)], mu[r], inverse_sd[r]
        for c in range(C):
            for i in range(N):
                present[c, i] = size[group[i], c]
                weight[c, i] = count[i] * present[c, i] * w[i * by_record, c * by_visit]
            for a in range(L):
                for i in range(N):
                    e[c, a, i] = present[c, i] * (y[i, c, a] - mean[group[i], c, a]) * scale[group[i], c, a]
        for k in range(C):
            for j in range(max(0, k - banded.shape[1]), k):
                total = 0.0
                for i in range(N):
                    total += weight[k, i] * present[j, i]
                banded_pairs[r, k - j - 1, j] += total
                for a in range(L):
                    for b in range(L):
                        total = 0.0
                        for i in range(N):
                            total += weight[k, i] * e[j, a, i] * e[k, b, i]
                        banded[r, k - j - 1, j, a, b] += total
