"""The normal correlation r that gives two outcomes their association, for many patterns at once.

By Mehler's expansion, the covariance of two functions of correlated normals is the sum over m >= 1 of r^m a_m b_m,
where a and b are their Hermite coefficients. Those of a step at h are phi(h) He_(m-1)(h) / sqrt(m!), and an ordinal
outcome's steps add theirs. Those of a count or a measurement are read from a table.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from geesim.core.arrays import Array, expand
from geesim.core.compiled import Out, bare_kernel, using
from geesim.core.lanes import (
    WIDTH,
    Strip,
    clip,
    empty,
    gather,
    in_strips,
    lanes,
    largest,
    lay,
    log,
    magnitude,
    sqrt,
    unlay,
    where,
)
from geesim.core.lanes.functions import normal

# Beyond these correlations the series would need more terms.
STRONGEST_FOR_STEPS, STRONGEST_FOR_MARGINS = 0.92, 0.985
TERMS = 340
_M = np.arange(1.0, TERMS)
_AHEAD, _BEHIND = 1 / np.sqrt(_M + 1), (_M - 1) / np.sqrt(_M * (_M + 1))


class _Steps(NamedTuple):
    """`means` (S, C, L), and room (C, L, 3) for each step's place and its last two coefficients."""

    means: Array
    state: Array


class _Tabled(NamedTuple):
    """A member lies the `fraction` (S, C) of the way from the `table`'s row `rows` (C, S, 16) + 1 to the next."""

    table: Array
    rows: Array
    fraction: Array


def for_steps(means: Array, first: Array, second: Array, covariance: Array) -> Array:
    """(G, P), from the `means` (G, C, L) and covariances summed over the indicators. NaN is beyond the series."""
    G, C, L = means.shape
    laid = lay(means.reshape(1, G, -1), np.arange(G)[None]).reshape(-1, C, L, WIDTH)
    return _along(_FOR_STEPS, covariance, _Steps(laid, empty(C, L, 3)), first, second, C, TERMS, STRONGEST_FOR_STEPS)


def for_margins(table: Array, place: Array, first: Array, second: Array, values: Array, *, solve: bool) -> Array:
    """The outcomes' correlations (G, P) at these normal ones or, to `solve`, the reverse. NaN is out of reach.

    Each member's coefficients are a cubic interpolation at its `place` (G, C) among the rows of the `table`.
    """
    G, C = max(len(values), len(place)), place.shape[1]
    below, fraction = np.divmod(expand(place, (G, C)), 1)
    source = _Tabled(table, in_strips(below.T.astype(int) - 1), lay(fraction[None], np.arange(G)[None])[0])
    values, strongest = expand(values, (G, len(first))), STRONGEST_FOR_MARGINS if solve else 0.0
    return _along(_FOR_MARGINS, values, source, first, second, C, table.shape[1], strongest)


def _along(
    kernel: Any, values: Array, source: Any, first: Array, second: Array, C: int, terms: int, strongest: float
) -> Array:
    laid = lay(values[None], np.arange(len(values))[None])
    kernel(laid[0], source, first, second, strongest, empty(C + 1, terms))
    return unlay(laid, len(values))[0]


def extend(source: Any, s: int, a: Array, start: int, stop: int) -> None:
    """Fill in the coefficients `a` (C, terms) of strip s, from `start` to `stop`. Each source has a kernel for this."""
    raise NotImplementedError


@bare_kernel
def _sum_or_solve(
    values: Out[Array], source: Out[Any], first: Array, second: Array, strongest: float, room: Out[Array]
) -> None:
    """Newton's method inside a bracket, or with `strongest` = 0 just the sum. Terms are added as r needs them."""
    a, product = lanes(room)[:-1], lanes(room)[-1]
    for s in range(len(values)):
        found, known = lanes(values)[s], 1
        extend(source, s, a, 0, 1)
        for pair in range(len(first)):
            j, k, goal, used = first[pair], second[pair], found[pair], 0
            r = clip(goal / (a[j, 0] * a[k, 0]), -strongest, strongest) if strongest else goal
            low, high, value, step = -strongest, strongest, 0.0, 0.0
            for _ in range(60):
                needed = min(
                    len(product), 2 + int(-29 / math.log(max(largest(where(r == r, magnitude(r), 0.0)), 1e-3)))
                )
                if needed > known:
                    extend(source, s, a, known, needed)
                for m in range(used, needed):
                    product[m] = a[j, m] * a[k, m]
                known, used, value, slope = max(known, needed), max(used, needed), 0.0, 0.0
                for m in range(needed - 1, -1, -1):
                    value += product[m]
                    value, slope = value * r, slope * r + value
                if not strongest:
                    break
                low, high, step = where(value > goal, low, r), where(value > goal, r, high), (value - goal) / slope
                r = where((r - step >= low) * (r - step <= high), r - step, 0.5 * (low + high))
                if not largest((magnitude(step) > 1e-7) * (high - low > 1e-9)):
                    break
            found[pair] = where(magnitude(step) <= 1e-7, r, math.nan) if strongest else value


@bare_kernel
def _extend_steps(source: Out[_Steps], s: int, a: Out[Array], start: int, stop: int) -> None:
    means, state = lanes(source.means)[s], lanes(source.state)
    for m in range(start, stop):
        for c in range(len(a)):
            added = 0.0
            for level in range(means.shape[1]):
                if m == 0:
                    h, now = _quantile(means[c, level])
                    state[c, level, 0], before = h, 0.0
                    now = where(magnitude(h) < 4, now, math.nan)  # far out, the series loses its digits
                else:
                    before = state[c, level, 2]
                    now = state[c, level, 0] * before * _AHEAD[m - 1] - state[c, level, 1] * _BEHIND[m - 1]
                state[c, level, 1], state[c, level, 2], added = before, now, added + now
            a[c, m] = added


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
def _extend_tabled(source: _Tabled, s: int, a: Out[Array], start: int, stop: int) -> None:
    table = source.table
    for c in range(len(a)):
        t, rows = lanes(source.fraction)[s, c], source.rows[c, s]
        w0, w1 = -t * (t - 1) * (t - 2) * (1 / 6), (t + 1) * (t - 1) * (t - 2) * 0.5
        w2, w3 = -(t + 1) * t * (t - 2) * 0.5, (t + 1) * t * (t - 1) * (1 / 6)
        for m in range(start, stop):
            a[c, m] = w0 * gather(table, rows, m) + w1 * gather(table[1:], rows, m)
            a[c, m] += w2 * gather(table[2:], rows, m) + w3 * gather(table[3:], rows, m)


_FOR_STEPS, _FOR_MARGINS = using(_sum_or_solve, extend=_extend_steps), using(_sum_or_solve, extend=_extend_tabled)
