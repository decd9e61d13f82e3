"""The normal correlation that gives two cut normals their joint probability, for many patterns at once.

By Mehler's expansion, P(both) less the product of the means is the sum over m >= 1 of r^m a_m b_m / m, where
a_m = phi(h) He_(m-1)(h) / sqrt((m - 1)!) at the member's threshold h. An ordinal outcome's thresholds add their a_m.
"""

import math

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import WIDTH, Strip, clip, empty, lanes, largest, lay, log, magnitude, padded, sqrt, unlay, where
from geesim.core.lanes.functions import normal

STRONGEST = 0.92  # beyond this the series is left to Owen's function
TERMS = 340
_ROOTS = np.sqrt(np.arange(TERMS + 1))
_OVER_ROOTS, _OVER = 1 / _ROOTS[1:], 1 / np.arange(1, TERMS + 1)


def by_series(means: Array, first: Array, second: Array, goal: Array) -> Array:
    """(G, P), from the `means` (G, C, L) and each pair's sum of P(both). It is NaN where the series will not do."""
    (G, C, L), patterns = means.shape, np.arange(len(means))[None]
    found = lay(goal[None], patterns)[0]
    laid = lay(means.reshape(1, G, -1), patterns)[0].reshape(-1, C, L, WIDTH)
    _solve(found, laid, first, second, empty(C, TERMS), empty(C, L, 3), empty(TERMS))
    return unlay(found[None], G)[0]


def normal_law(z: Array) -> Array:
    """Phi(z)."""
    values = padded(z.reshape(1, -1), z.size)[0]
    _normal_law(values)
    return values.reshape(-1)[: z.size].reshape(z.shape)


@bare_kernel
def _normal_law(values: Out[Array]) -> None:
    z = lanes(values)
    for i in range(len(z)):
        z[i] = normal(clip(z[i], -8.0, 8.0))[0]


@bare_kernel
def _quantile(mean: Strip) -> tuple[Strip, Strip]:
    """Phi^-1 and the density there: Halley's method, from Abramowitz and Stegun's 26.2.22."""
    tail = where(mean > 0.5, 1 - mean, mean)
    t, density = sqrt(-2 * log(tail)), 0.0
    h = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(2):
        below, density = normal(clip(h, -8.0, 8.0))
        step = (below - tail) / density
        step /= 1 + 0.5 * h * step
        h, density = h - step, density * (1 + h * step)
    return where(mean > 0.5, -h, h), density


@bare_kernel
def _solve(
    values: Out[Array],
    all_means: Array,
    first: Array,
    second: Array,
    own: Out[Array],
    last: Out[Array],
    both: Out[Array],
) -> None:
    """Newton's method. The coefficients `a` are extended as the correlations turn out to need them."""
    a, state, product = lanes(own), lanes(last), lanes(both)
    C, L = state.shape[0], state.shape[1]
    for s in range(len(values)):
        means, found, known = lanes(all_means)[s], lanes(values)[s], 1
        for c in range(C):
            a[c, 0] = 0.0
            for level in range(L):
                h, density = _quantile(means[c, level])
                state[c, level, 0], state[c, level, 1], state[c, level, 2] = h, 0.0, density
                a[c, 0] += where(magnitude(h) < 5, density, math.nan)
        for pair in range(len(first)):
            j, k, goal, used, step = first[pair], second[pair], found[pair], 0, 0.0
            for x in range(L):
                for z in range(L):
                    goal -= means[j, x] * means[k, z]
            r = clip(goal / (a[j, 0] * a[k, 0]), -STRONGEST, STRONGEST)
            for _ in range(12):
                needed = min(TERMS, 2 + int(-29 / math.log(max(largest(where(r == r, magnitude(r), 0.0)), 1e-3))))
                for m in range(known, needed):
                    for c in range(C):
                        added = 0.0
                        for level in range(L):
                            h, before, now = state[c, level, 0], state[c, level, 1], state[c, level, 2]
                            state[c, level, 1], state[c, level, 2] = (
                                now,
                                (h * now - _ROOTS[m - 1] * before) * _OVER_ROOTS[m - 1],
                            )
                            added += state[c, level, 2]
                        a[c, m] = added
                for m in range(used, needed):
                    product[m] = a[j, m] * a[k, m]
                known, used, value, slope = max(known, needed), max(used, needed), 0.0, 0.0
                for m in range(needed - 1, -1, -1):
                    value, slope = value * r + product[m] * _OVER[m], slope * r + product[m]
                step = (value * r - goal) / slope
                r = clip(r - step, -STRONGEST, STRONGEST)
                if not largest(where(step == step, magnitude(step), 0.0)) > 1e-7:
                    break
            found[pair] = where((magnitude(step) <= 1e-7) * (slope > 1e-4), r, math.nan)
