"""The conditional linear family on strips of clusters, where they all have one regression on the past.

It gives what `conditional_linear._extremes` and `_draw` give, in the closed forms of the usual structures. An
exchangeable correlation is a single run, and under AR(1) a member's regression reaches back to one other.
"""

import functools
from typing import NamedTuple

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import WIDTH, empty, lanes, sqrt, where
from geesim.generators.laws.regression import Regression

_MEAN, _UNIFORM, _LOW, _HIGH = range(4)


class Chain(NamedTuple):
    """Runs of these `lengths` (C,). Run c is regressed on the means of the runs from `first[c]` on, by `B[:, c]`.

    A member then moves that prediction towards the mean of its run so far, by `gain` (n,) for each earlier member.
    """

    lengths: Array
    first: Array
    B: Array
    gain: Array

    @staticmethod
    def of(regression: Regression) -> "Chain | None":
        return _chain(regression) if len(regression.U) == 1 and (regression.variances > 1e-12).all() else None

    def leaves_range(self, mu: Array, planned: Array) -> Array:
        """(G,): whether some past would take a `planned` member's conditional mean out of [0, 1]."""
        outside = np.zeros(mu.shape)
        _along(outside, mu, np.arange(len(mu)), self, False, empty(4, mu.shape[1]))
        return np.asarray((outside * planned).any(axis=1)) if outside.any() else np.zeros(len(mu), bool)

    def draw(self, y: Array, mu: Array, pattern: Array) -> None:
        """Turn the uniforms in y (M, n) into outcomes, for clusters of the patterns (M,)."""
        _along(y, mu, pattern, self, True, empty(4, mu.shape[1]))


@functools.lru_cache(maxsize=2)
def _chain(regression: Regression) -> Chain:
    (U,), (lengths,), (prior,), (noise,) = regression.parts
    if (
        len(U) > 1
        and (lengths == 1).all()
        and regression.is_level
        and np.allclose(U[:-1, -1], U[0, 1] / (1 + U[0, 1] * np.arange(len(U) - 1)), rtol=0, atol=1e-13)
    ):
        lengths, prior, noise, B = np.array([len(U)]), U[0, 1:2], 1 - U[0, 1:2], np.zeros((1, 1))
    else:
        B = np.where(np.abs(regression.coefficients[0]) > 1e-15, regression.coefficients[0], 0.0)
    earlier = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    prior, noise = np.repeat(prior, lengths), np.repeat(noise, lengths)
    gain = np.divide(prior, earlier * prior + noise, out=np.zeros(len(prior)), where=earlier > 0)
    return Chain(lengths.astype(np.int64), ((B != 0) | np.eye(len(B), dtype=bool)).argmax(axis=0), B, gain)


@bare_kernel
def _along(values: Out[Array], mu: Array, pattern: Array, chain: Chain, drawing: bool, room: Out[Array]) -> None:
    """If not `drawing`, mark in `values` the members whose conditional mean can leave the range.

    `low` and `high` hold each run's standardised mean: the least and the greatest that it can be, or both as drawn.
    """
    M, n = values.shape
    means, uniform, low, high = lanes(room)[_MEAN], lanes(room)[_UNIFORM], lanes(room)[_LOW], lanes(room)[_HIGH]
    for start in range(0, M, WIDTH):
        for lane in range(WIDTH):
            row = min(start + lane, M - 1)
            own, given = mu[pattern[row]], values[row]
            for j in range(n):
                room[_MEAN, j, lane], room[_UNIFORM, j, lane] = own[j], given[j]
        j = 0
        for c in range(len(chain.lengths)):
            below = above = nones = events = 0.0
            for e in range(chain.first[c], c):
                b = chain.B[e, c]
                below, above = below + b * (low[e] if b > 0 else high[e]), above + b * (high[e] if b > 0 else low[e])
            for k in range(chain.lengths[c]):
                mean, gain = means[j], chain.gain[j]
                sd, kept = sqrt(mean * (1 - mean)), 1 - k * gain
                over_sd = 1 / sd
                least = mean + sd * (kept * (below if kept > 0 else above) + gain * (nones if gain > 0 else events))
                if drawing:
                    uniform[j] = uniform[j] < least
                    nones = events = nones + (uniform[j] - mean) * over_sd
                else:
                    most = mean + sd * (kept * (above if kept > 0 else below) + gain * (events if gain > 0 else nones))
                    uniform[j] = where(least < -1e-12, 1.0, most > 1 + 1e-12)
                    nones, events = nones - mean * over_sd, events + (1 - mean) * over_sd
                j += 1
            share = 1 / max(chain.lengths[c], 1)
            low[c], high[c] = nones * share, events * share
        for lane in range(min(WIDTH, M - start)):
            out = values[start + lane]
            for j in range(n):
                out[j] = room[_UNIFORM, j, lane]
