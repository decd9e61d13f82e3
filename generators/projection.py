"""The coefficients to which GEE under independence converges, when a marginal model is only close to the true means."""

import numpy as np

from geesim.core.arrays import Array
from geesim.core.families import Family, Link


def projected(X: Array, offset: Array | float, eta: Array, weights: Array, link: Link, family: Family) -> Array | None:
    """Solve sum weights D' V^-1 (mu - m) = 0, where the true means mu have the links `eta` (M, L).

    Returns L intercepts and then the other columns' coefficients. With L = 1, X (M, p) holds any intercept itself.
    """
    (M, L), mu, root = eta.shape, link.inverse(eta)[0], np.sqrt(weights / weights.sum())[:, None, None]
    design = X[:, None, :]
    if L > 1:
        design = np.concatenate([np.broadcast_to(np.eye(L), (M, L, L)), np.repeat(design[..., 1:], L, axis=1)], axis=2)
    offset = np.reshape(offset, (-1, 1))

    def regress(D: Array, residual: Array) -> Array:
        D, residual = (root * D).reshape(-1, D.shape[2]), (root[..., 0] * residual).ravel()
        return np.linalg.lstsq(D.T @ D, D.T @ residual, rcond=None)[0]

    theta = regress(design, eta - offset)
    for _ in range(100):
        m, slope = link.inverse(design @ theta + offset)
        if L > 1:  # the levels' shares have the information of independent counts
            sd = np.sqrt(np.diff(m, prepend=0.0, append=1.0).clip(1e-300))
            D, gap = (np.diff(x, axis=1, prepend=0.0, append=0.0) for x in (slope[..., None] * design, mu - m))
        else:
            sd, D, gap = np.sqrt(family.variance(m)), slope[..., None] * design, mu - m
        theta = theta + (step := regress(D / sd[..., None], gap / sd))
        if np.abs(root * (design @ step)[..., None]).sum() < 1e-11 * root.sum():
            return theta
    return None
