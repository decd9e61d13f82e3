"""The matrix multiplicative adjustment (MMEE) of Perin (2009), section 3.2.1.

Residuals are too small because the mean was fitted to them. The adjustment replaces the product e_j e_k by
sd_j (G r)_j e_k, where r = e / sd and G = (I - H)^-1 for the cluster's leverage H. By Woodbury's identity
G = I + D (Omega - Omega_i)^-1 D' V^-1, so G r is r plus a shift that is the same for all members of a class.
"""

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array
from geesim.core.batch import Panel
from geesim.core.status import Status, flag
from geesim.estimators.association.counts import Paired
from geesim.estimators.equations.terms import Term, record_breads
from geesim.estimators.mean import Margins


def order_sums(panel: Panel, classes: Array, width: int) -> tuple[Array, Array]:
    """Over the pairs j < k with j in class c and k in class d: their number and the sum of y_k, both (R, N, C, C).

    `classes` (R, N, n) gives each member's class. The printed adjustment acts on the earlier member only, so it needs
    this much of the order; class totals alone would not do.
    """
    observed = ~np.isnan(panel.y)
    member = classes[..., None] == np.arange(width)
    if classes.shape[:2] == (1, 1) and observed.all():
        earlier = (np.cumsum(member, axis=2) - member)[0, 0]
        table = (earlier[:, :, None] * member[0, 0, :, None, :]).astype(float)
        events = panel.y.reshape(-1, panel.size) @ table.reshape(panel.size, -1)
        return table.sum(axis=0)[None, None], events.reshape(*panel.y.shape[:2], width, width)
    member = (member & observed[..., None]).astype(float)
    earlier = np.swapaxes(np.cumsum(member, axis=2) - member, 2, 3)
    return earlier @ member, earlier @ (member * np.nan_to_num(panel.y)[..., None])


def added_products(paired: Paired, margins: Margins, mean: Term, omega: Array) -> tuple[Array, Array]:
    """What the adjustment adds to each record's sums of e_j e_k, (R, N, P), and a status.

    `omega` (R, p, p) is the bread.
    """
    clusters, (j, k) = paired.clusters, paired.index
    grouping, p = clusters.grouping, omega.shape[1]
    mu, sd = (grouping.spread(values[..., 0]) for values in (margins.mu, margins.sd))
    e = clusters.totals[..., 0] - clusters.record_members * mu

    # A cluster's leverage depends only on its pattern.
    own = record_breads(mean, clusters.members, np.arange(grouping.size)[None])
    D = margins.D[:, :, :, 0]
    gain, full_rank = linalg.solve(omega[:, None] - own[..., :p, :p], np.swapaxes(D, 2, 3), 1e-10)
    shift = sd * grouping.combine(gain, grouping.combine(mean.W, e / sd))
    status = flag(~full_rank, Status.SINGULAR)

    if paired.order is None:  # the average of the (j, k) and (k, j) products
        n, first, second, _ = (part[..., 0, 0] for part in paired.records.parts)
        return 0.5 * (shift[..., j] * (second - n * mu[..., k]) + shift[..., k] * (first - n * mu[..., j])), status
    count, events = paired.order
    products = shift[..., :, None] * (events - count * mu[..., None, :])
    return products[..., j, k] + (j != k) * products[..., k, j], status
