"""Lambda, the average correlation of a cluster's orthogonalized residuals (Qaqish, Zink and Preisser 2012)."""

from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array, ratio
from geesim.core.mixtures import Mixture
from geesim.estimators.association.model import Tables
from geesim.estimators.pair_method import PairsAt


def by_moments(fitted: Sequence[PairsAt]) -> Array:
    """(R,): their (11), from the observed pairs, with no dropout weights. It is 0 when no cluster has two pairs."""
    products, terms = np.zeros(1), np.zeros(1)
    for f in fitted:
        tables, records, clusters = f.tables, f.paired.records, f.paired.clusters
        spread = clusters.grouping.spread
        total = (f.record_residuals(tables.regression) / spread(np.sqrt(tables.v))).sum(axis=(2, 3, 4))
        # In a cell of probability p, the squared residual over its variance is v / p^2.
        cells = zip(records.cells, tables.inverse_cells, strict=True)
        squares = sum((count * spread(tables.v * inverse**2)).sum(axis=(2, 3, 4)) for count, inverse in cells)
        m = records.n.sum(axis=(2, 3, 4))
        products = products + np.where(clusters.counts != 0, clusters.counts * (total**2 - squares), 0).sum(axis=1)
        terms = terms + (clusters.counts * m * (m - 1)).sum(axis=1)
    return ratio(products, terms)


def from_mixture(mixture: Mixture, f: PairsAt) -> Array:
    """(R, G): lambda_i of appendix 3, at each cluster's size, average mean and average correlation.

    A negative average correlation, which no mixture has, gives 0.
    """
    members, pairs = f.paired.clusters.members, f.paired.pairs
    n = members.sum(axis=2)
    mu = ratio((members * f.margins.mu[..., 0]).sum(axis=2), n, 0.5)
    rho = ratio((pairs * f.tables.rho[..., 0, 0]).sum(axis=2), pairs.sum(axis=2)).clip(0, 1 - 1e-9)
    return exchangeable_lambda(mixture, mu, rho, n)


def exchangeable_lambda(mixture: Mixture, mu: Array, rho: Array, n: Array) -> Array:
    """Two pairs share one member or none, so lambda needs only the laws of three and four members."""
    tables = Tables("correlation", mu, mu, mu**2 + rho * mu * (1 - mu), rho)
    i11, i10, _, i00 = tables.inverse_cells
    residual = [tables.v * i00, -tables.v * i10, tables.v * i11]  # by the pair's total
    three, four = ([mixture.sequence(mu, rho, events, size) for events in range(size + 1)] for size in (3, 4))
    bits = (0, 1)
    shared = sum(three[a + b + c] * residual[a + b] * residual[a + c] for a in bits for b in bits for c in bits)
    apart = sum((1 + s % 2) * (1 + t % 2) * four[s + t] * residual[s] * residual[t] for s in range(3) for t in range(3))
    # Each pair shares a member with 2 (n - 2) others, of (n + 1)(n - 2) / 2 in all.
    return np.where(n > 2, (4 * shared + (n - 3) * apart) / ((n + 1) * tables.v), 0.0)
