"""The laws of random sizes. No size is zero."""

import math

import numpy as np
from scipy.special import gammainc, gammaincinv, gammaln

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.generators.settings import LARGEST_CLUSTER, RandomSize, Sizes

RARE = 1e-9


def is_informative(size: Sizes) -> bool:
    return isinstance(size, RandomSize) and isinstance(size.poisson, str)


def size_law(size: RandomSize) -> tuple[Array, Array]:
    """The possible sizes and their probabilities. The rarest of an unbounded law are left out."""
    if isinstance(size.poisson, float | int):
        sizes = np.arange(1, int(size.poisson + 8 * math.sqrt(size.poisson)) + 20)
        chances = np.exp(sizes * math.log(size.poisson) - size.poisson - gammaln(sizes + 1))
    elif gamma := size.gamma:
        if not gamma.cv:
            return np.array([max(gamma.least, round(gamma.mean))]), np.ones(1)
        shape, scale = gamma.cv**-2, gamma.mean * gamma.cv**2
        sizes = np.arange(gamma.least, max(gamma.least, int(scale * gammaincinv(shape, 1 - RARE))) + 2)
        chances = np.diff(gammainc(shape, (sizes + 0.5) / scale), prepend=0.0)
        if (beyond := chances[sizes > LARGEST_CLUSTER].sum()) > 1e-4:
            raise InputError(
                f"a share {beyond:.2g} of these gamma sizes is above the limit of {LARGEST_CLUSTER:,}; "
                "lower the mean or the cv."
            )
        chances[sizes > LARGEST_CLUSTER] = 0
    else:
        listed = size.choices or (list(range(size.uniform[0], size.uniform[1] + 1)) if size.uniform else [])
        sizes, chances = np.unique(listed, return_counts=True)
    keep = chances > RARE * chances.sum()
    return sizes[keep], chances[keep] / chances[keep].sum()


def positive_poisson(rng: np.random.Generator, mean: Array) -> Array:
    """One event at a time drawn given that there is one, and then all those that follow it."""
    if not ((mean > 0) & (mean <= LARGEST_CLUSTER)).all():
        worst = mean[~((mean > 0) & (mean <= LARGEST_CLUSTER))][0]
        raise InputError(
            f"the mean of a Poisson size came to {worst:.4g}; keep it above 0 and up to {LARGEST_CLUSTER:,}."
        )
    first = -np.log1p(rng.random(mean.shape) * np.expm1(-mean))
    return 1 + rng.poisson(np.maximum(mean - first, 0))
