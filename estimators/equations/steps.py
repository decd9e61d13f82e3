"""One step of one replicate's search for a root: whether it has failed or converged, and else where it goes next."""

import math
from typing import NamedTuple

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.status import Status

ITERATIONS = 200
HALVINGS = 25
GOING = -2  # the status of a replicate that has not yet ended

_SINGULAR, _DIVERGED, _ITERATION_LIMIT = map(int, (Status.SINGULAR, Status.DIVERGED, Status.ITERATION_LIMIT))


class Search(NamedTuple):
    """The state of R replicates.

    `yardstick` is the first bread, and `valid` the last theta that worked. `recent` (R, 2, 2, k) holds the last two
    steps, each with the theta that it aimed at, and `length` is that of the last. `curable` has a bit for each failure
    that a shorter step may cure. `size` is as in `Problem`.
    """

    theta: Array
    status: Array
    valid: Array
    yardstick: Array
    recent: Array
    length: Array
    steps: Array
    halvings: Array
    size: Array
    tolerance: float
    curable: int


@bare_kernel
def advance_each(
    search: Out[Search], held: Array, step: Array, bread: Array, full_rank: Array, failure: Array, excess: Array
) -> None:
    for i in range(len(held)):
        if search.status[held[i]] == GOING:
            advance(search, held[i], step[i], bread[i], full_rank[i], failure[i], excess[i])


@bare_kernel
def advance(
    search: Out[Search], r: int, step: Array, bread: Array, full_rank: bool, failure: int, excess: float
) -> None:
    """`step` is Fisher scoring's, and `excess` the factor by which the method finds it too long."""
    theta, valid, Y, recent, k = search.theta[r], search.valid[r], search.yardstick[r], search.recent[r], len(step)
    fresh, first, now = math.isnan(Y[0, 0]) and failure == 0, 0.0, 0.0
    for i in range(k):
        for j in range(k):
            Y[i, j] = bread[i, j] if fresh else Y[i, j]
            first, now = first + step[i] * Y[i, j] * step[j], now + step[i] * bread[i, j] * step[j]
    if failure == 0 and fresh and not full_rank:
        failure = _SINGULAR
    elif failure == 0 and not (full_rank and abs(now) >= 1e-7 * abs(first)):
        failure = _DIVERGED  # under separation the steps stay long while the information in their direction dies away
    length = math.sqrt(abs(first) / search.size[r])
    excess = max(excess, length, 1.0)
    near = failure == 0 and excess == 1 and length < 0.1
    a, b = _mixture(step, recent, Y) if near and length > 0.05 * search.length[r] else (0.0, 0.0)
    halve = (search.curable >> failure) & 1 and search.halvings[r] < HALVINGS and not math.isnan(valid[0])
    for i in range(k):
        aim, move = theta[i] + step[i], step[i] / excess
        move -= (a * (aim - recent[0, 1, i]) if a else 0.0) + (b * (aim - recent[1, 1, i]) if b else 0.0)
        recent[1, 0, i], recent[1, 1, i] = recent[0, 0, i], recent[0, 1, i]
        recent[0, 0, i], recent[0, 1, i] = step[i] if near else math.nan, aim
        if failure == 0:
            valid[i], theta[i] = theta[i], theta[i] + move
        elif halve:
            theta[i] = 0.5 * (theta[i] + valid[i])
    search.length[r] = length if near else math.nan
    search.steps[r] += 1
    search.halvings[r] += halve
    if (failure and not halve) or (failure == 0 and length < search.tolerance):
        search.status[r] = failure
    elif search.steps[r] == ITERATIONS:
        search.status[r] = _ITERATION_LIMIT


@bare_kernel
def _mixture(step: Array, recent: Array, Y: Array) -> tuple[float, float]:
    """Anderson's (1965) weights on the last two steps, for use where steps shrink slowly.

    The bread is only the expected derivative, and nuisance parameters move too, so plain scoring converges linearly and
    can even cycle. Near the root, the mixture of recent iterates whose steps most nearly cancel is a better guess.
    """
    uu = uv = vu = vv = us = vs = 0.0
    has_older = not math.isnan(recent[1, 0, 0])
    for i in range(len(step)):
        u_i, v_i = step[i] - recent[0, 0, i], step[i] - recent[1, 0, i] if has_older else 0.0
        for j in range(len(step)):
            u_j, v_j = step[j] - recent[0, 0, j], step[j] - recent[1, 0, j] if has_older else 0.0
            u, v = u_i * Y[i, j], v_i * Y[i, j]
            uu, uv, us = uu + u * u_j, uv + u * v_j, us + u * step[j]
            vu, vv, vs = vu + v * u_j, vv + v * v_j, vs + v * step[j]
    if uu == 0:
        return 0.0, 0.0
    pivot = vv - vu * uv / uu
    b = (vs - vu * us / uu) / pivot if abs(pivot) > 1e-6 * abs(vv) else 0.0
    a = (us - uv * b) / uu
    return (a, b) if abs(a) + abs(b) < 5 else (0.0, 0.0)
