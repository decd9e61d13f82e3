"""Sandwiches that pool the residuals' covariance over clusters with the same visits.

Pan (2001) puts sd_j sd_k W_jk in place of each e_j e_k, where W averages the products of Pearson residuals. Gosho, Sato
and Takeuchi (2014) divide by K - p, and Wang and Long (2011) first correct the residuals as Mancl and DeRouen do.
"""

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, transpose
from geesim.estimators.collapsed.grouping import flatten
from geesim.estimators.equations.sandwich import Contributions, outer_sum

POOLED = ("pan", "gosho", "wang-long")


def pooled_sandwich(name: str, bread: Array, panel: Contributions, sd: Array, *, exact: bool) -> Array:
    """For a panel with one term, whose indicators have the standard deviations `sd` (R, G, C, L)."""
    (term,), counts, inverse = panel.terms, panel.counts, linalg.invert(bread)[0]
    grouping, sd, e = term.clusters.grouping, flatten(sd), term.record_residual()
    if name == "wang-long" and not exact:  # (I - H)^-1 e = e + D (A - A_i)^-1 u
        change = panel.corrected("bc2", bread, [slice(None)], None) @ transpose(inverse)
        e = e + grouping.combine(transpose(term.D), change)
    K = counts.sum(axis=1)[:, None, None]
    r = e / grouping.spread(sd)
    W = outer_sum(r, r, counts) / (K - bread.shape[1] if name == "gosho" and not exact else K)
    Z = term.W * sd[..., None]
    weighted = Z * grouping.total(np.ones((1, 1)), counts)[..., None, None]
    return inverse @ np.einsum("rgai,rgaj->rij", weighted, W[:, None] @ Z) @ transpose(inverse)
