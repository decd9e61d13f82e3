"""Sums of products of Pearson residuals, from which GEE estimates its dispersion and working correlation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geesim.arrays import Array
from geesim.compiled import kernel
from geesim.estimators.mean import Margins


@dataclass(frozen=True)
class Products:
    """Weighted sums of e_j e_k' (..., L, L), each beside the weighted number of its terms.

    `squares` (R,) sums e_j^2 over `observations`, and `total` (R, L, L) sums over all `pairs` j < k.
    `banded` (R, reach, n, L, L) holds at [d - 1, j] the sum for visits j and j + d, over `banded_pairs`.
    A pair has the weight of its later visit.
    """

    squares: Array
    observations: Array
    total: Array
    pairs: Array
    banded: Array
    banded_pairs: Array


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
    )
    for margin in margins:
        part = margin.clusters
        weights = np.ones((1, 1, 1)) if part.weights is None else part.weights
        records = (part.grouping.positions, part.totals, part.counts, weights, part.members)
        _add(*vars(sums).values(), *records, margin.mu, margin.sd)
    return sums


@kernel
def _add(
    squares: Array,
    observations: Array,
    total: Array,
    pairs: Array,
    banded: Array,
    banded_pairs: Array,
    index: Array,
    totals: Array,
    counts: Array,
    weights: Array,
    members: Array,
    mu: Array,
    sd: Array,
) -> None:
    R, _, C, L = mu.shape
    e, earlier = np.empty((C, L)), np.empty(L)
    by_record, by_visit = int(weights.shape[1] > 1), int(weights.shape[2] > 1)
    for r in range(R):
        group, y, count = index[r % len(index)], totals[r % len(totals)], counts[r % len(counts)]
        weight, size, mean, scale = weights[r % len(weights)], members[r % len(members)], mu[r], sd[r]
        for i in range(len(group)):
            if count[i] == 0:
                continue
            g, before = group[i], 0.0
            for a in range(L):
                earlier[a] = 0.0
            for c in range(C):
                m, w = size[g, c], count[i] * weight[i * by_record, c * by_visit]
                if m == 0 or w == 0:
                    continue
                for a in range(L):
                    e[c, a] = (y[i, c, a] - m * mean[g, c, a]) / scale[g, c, a]
                for a in range(L):
                    for b in range(L):
                        own = e[c, a] * e[c, b]
                        if m > 1:  # the members' own products follow from the totals, because they are indicators
                            own = y[i, c, a] * ((a == b) - mean[g, c, b]) - mean[g, c, a] * e[c, b] * scale[g, c, b]
                            own /= scale[g, c, a] * scale[g, c, b]
                        total[r, a, b] += w * (earlier[a] * e[c, b] + 0.5 * (e[c, a] * e[c, b] - own))
                        if a == b:
                            squares[r] += w * own
                observations[r] += w * m
                pairs[r] += w * m * (before + 0.5 * (m - 1))
                before += m
                for a in range(L):
                    earlier[a] += e[c, a]
                for j in range(max(0, c - banded.shape[1]), c):
                    if size[g, j] > 0:
                        banded_pairs[r, c - j - 1, j] += w
                        for a in range(L):
                            for b in range(L):
                                banded[r, c - j - 1, j, a, b] += w * e[j, a] * e[c, b]
