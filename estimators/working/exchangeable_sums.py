"""GEE's score and bread under an exchangeable correlation, or none, without forming V^-1 D.

These are the sums that `inverse.exchangeable` and `equations.add_up` give. Most iterations of most studies are of
this kind, and taking them directly is five times as fast. With z = D / sd and e the Pearson residuals,

    (1 - rho) score = sum z e - k (sum z)(sum e),   k = rho / (1 + (n - 1) rho),

where the sums are over a cluster; the bread has z in place of e.
"""

from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, kernel
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.equations.terms import Equations
from geesim.estimators.mean import Margins


def exchangeable_equations(margins: Sequence[Margins], rho: Array) -> Equations:
    """For one indicator, at the correlations `rho` (R,)."""
    R, p = len(rho), len(margins[0].model.names)
    score, bread, definite = np.zeros((R, p)), np.zeros((R, p, p)), np.ones(R, bool)
    for margin in margins:
        part, (mu, slope, sd) = margin.clusters, (values[..., 0] for values in (margin.mu, margin.slope, margin.sd))
        _add(score, bread, definite, rho, part.X, part.members, part.seen, part.events[..., 0], mu, slope, sd)
    statuses = (*(margin.status for margin in margins), flag(~definite, Status.NOT_POSITIVE_DEFINITE))
    return Equations(score, bread, first_failure(*statuses))


@kernel
def _add(
    score: Out[Array],
    bread: Out[Array],
    definite: Out[Array],
    rho: Array,
    X: Array,
    members: Array,
    seen: Array,
    events: Array,
    mu: Array,
    slope: Array,
    sd: Array,
) -> None:
    """Strips of whole patterns are laid out by column. Column p of `right` is e; a cutpoint's column of X is ones."""
    R, G, C = mu.shape
    p, cuts, strip = score.shape[1], score.shape[1] - X.shape[3], max(1, min(G, 512 // C))
    left, right = np.empty((p, strip * C)), np.empty((p + 1, strip * C))
    left_sum, right_sum, k = np.empty((p, strip)), np.empty((p + 1, strip)), np.empty(strip)
    a = np.empty(strip * C)
    for r in range(R):
        for start in range(0, G, strip):
            stop = min(start + strip, G)
            used, rows = stop - start, (stop - start) * C
            x, m = X[r % len(X), start:stop].reshape(rows, -1), members[r % len(members), start:stop].ravel()
            n, y = seen[r % len(seen), start:stop].ravel(), events[r % len(events), start:stop].ravel()
            mean, derivative, s = mu[r, start:stop].ravel(), slope[r, start:stop].ravel(), sd[r, start:stop].ravel()
            for i in range(rows):
                a[i], right[p, i] = derivative[i] / s[i], (y[i] - n[i] * mean[i]) / s[i]
            for j in range(p):
                for i in range(rows):
                    left[j, i] = a[i] * (x[i, j - cuts] if j >= cuts else 1.0)
                for i in range(rows):
                    right[j, i] = n[i] * left[j, i]
            if rho[r] != 0:
                k[:], left_sum[:], right_sum[:] = 0.0, 0.0, 0.0
                for c in range(C):
                    for g in range(used):
                        k[g] += m[g * C + c]
                    for j in range(p):
                        for g in range(used):
                            left_sum[j, g] += m[g * C + c] * left[j, g * C + c]
                    for j in range(p + 1):
                        for g in range(used):
                            right_sum[j, g] += right[j, g * C + c]
                for g in range(used):
                    if k[g] > 1 and not (1 + (k[g] - 1) * rho[r] > 1e-10 and rho[r] < 1 - 1e-10):
                        definite[r] = False
                    k[g] = rho[r] / (1 + (k[g] - 1) * rho[r])
            for h in range(p):
                for j in range(p + 1):
                    total = 0.0
                    for i in range(rows):
                        total += left[h, i] * right[j, i]
                    for g in range(used if rho[r] != 0 else 0):
                        total -= k[g] * left_sum[h, g] * right_sum[j, g]
                    if j < p:
                        bread[r, h, j] += total / (1 - rho[r])
                    else:
                        score[r, h] += total / (1 - rho[r])
