"""The conditional linear family on strips of clusters, where they all have one regression on the past.

It gives what `conditional_linear._extremes` and `_draw` give, in the closed forms of the usual structures. An
exchangeable correlation is a single run, and under AR(1) a member's regression reaches back to one other.
"""

import functools
from typing import NamedTuple

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import empty, gather, in_strips, lanes, padded, scatter, sqrt
from geesim.generators.laws.regression import Regression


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

    def draw(self, y: Array, mu: Array, pattern: Array, sizes: Array | None) -> Array:
        """Turn the uniforms in y (M, n) into outcomes, for clusters of the patterns (M,).

        Given the clusters' `sizes` (M,), it also returns whether some past would take each out of [0, 1].
        """
        M, n = y.shape
        outside = empty(0) if sizes is None else padded(sizes[None], M)[0]
        rows, patterns = in_strips(np.stack([np.arange(M), pattern]))
        _along(y, outside, mu, rows, patterns, self, empty(3, n))
        return outside.reshape(-1)[:M] > 0


@functools.lru_cache(maxsize=2)
def _chain(regression: Regression) -> Chain:
    (U,), (lengths,), (prior,), (noise,) = regression.parts
    rho, before = U[0, -1], np.arange(len(U) - 1)
    exchangeable = regression.is_level and np.allclose(U[:-1, -1], rho / (1 + rho * before), rtol=0, atol=1e-13)
    if len(U) > 1 and (lengths == 1).all() and exchangeable:
        lengths, prior, noise, B = np.array([len(U)]), np.array([rho]), np.array([1 - rho]), np.zeros((1, 1))
    else:
        B = np.where(np.abs(regression.coefficients[0]) > 1e-15, regression.coefficients[0], 0.0)
    earlier = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    prior, noise = np.repeat(prior, lengths), np.repeat(noise, lengths)
    gain = np.divide(prior, earlier * prior + noise, out=np.zeros(len(prior)), where=earlier > 0)
    return Chain(lengths.astype(np.int64), ((B != 0) | np.eye(len(B), dtype=bool)).argmax(axis=0), B, gain)


@bare_kernel
def _along(
    y: Out[Array], outside: Out[Array], mu: Array, rows: Array, pattern: Array, chain: Chain, room: Out[Array]
) -> None:
    """`outside` is empty, or comes as the sizes. A run's standardised mean is `drawn`, between `low` and `high`."""
    drawn, low, high, checking = lanes(room)[0], lanes(room)[1], lanes(room)[2], len(outside) > 0
    for s in range(len(rows)):
        j, bad, size = 0, 0.0, lanes(outside)[s] if checking else 0.0
        for c in range(len(chain.lengths)):
            expected = below = above = added = nones = events = 0.0
            for e in range(chain.first[c], c):
                b = chain.B[e, c]
                expected += b * drawn[e]
                if checking:
                    below, above = (
                        below + b * (low[e] if b > 0 else high[e]),
                        above + b * (high[e] if b > 0 else low[e]),
                    )
            for k in range(chain.lengths[c]):
                mean, gain = gather(mu, pattern[s], j), chain.gain[j]
                sd, kept = sqrt(mean * (1 - mean)), 1 - k * gain
                event, over_sd = gather(y, rows[s], j) < mean + sd * (kept * expected + gain * added), 1 / sd
                scatter(y, rows[s], j, event)
                added += (event - mean) * over_sd
                if checking:
                    least = mean + sd * (kept * (below if kept > 0 else above) + gain * (nones if gain > 0 else events))
                    most = mean + sd * (kept * (above if kept > 0 else below) + gain * (events if gain > 0 else nones))
                    bad += (size > j) * ((least < -1e-12) + (most > 1 + 1e-12))
                    nones, events = nones - mean * over_sd, events + (1 - mean) * over_sd
                j += 1
            share = 1 / max(chain.lengths[c], 1)
            drawn[c], low[c], high[c] = added * share, nones * share, events * share
        if checking:
            lanes(outside)[s] = bad
