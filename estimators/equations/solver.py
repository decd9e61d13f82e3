"""Fisher scoring for a batch of replicates, each of which converges or fails on its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, select, transpose
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.equations.terms import Equations

Data = TypeVar("Data")

ITERATIONS = 200
HALVINGS = 25


@dataclass(frozen=True)
class Problem(Generic[Data]):
    """Estimating equations and how to approach their root.

    Attributes
    ----------
    equations : evaluates them at theta (R, k) on the `data`.
    size : (R,), the number of observations times their dispersion. It makes a step's length the root mean square change
        in the standardised means, whatever the units of the covariates.
    shorten : gives the factor (R,) by which a step is too long, if the method has a limit of its own.
    halve_on : the failures that a shorter step may cure.
    basis : (k, j), to seek the root among theta = basis gamma only, as a score test does.
    """

    equations: Callable[[Array, Data], Equations]
    data: Data
    size: Array
    shorten: Callable[[Array, Data], Array] | None = None
    halve_on: tuple[Status, ...] = (Status.OUT_OF_RANGE,)
    basis: Array | None = None


@dataclass(frozen=True)
class Root:
    theta: Array
    status: Array
    iterations: Array


@dataclass(frozen=True)
class _Search(Generic[Data]):
    """The replicates still in the batch.

    `yardstick` is the first bread, and `valid` the last theta that worked. `recent` (R, 2, 2, k) holds the last two
    steps, each with the theta that it aimed at, and `length` is that of the last.
    """

    replicate: Array
    theta: Array
    valid: Array
    yardstick: Array
    halvings: Array
    running: Array
    recent: Array
    length: Array
    data: Data


def solve(problem: Problem[Data], start: Root, tolerance: float, fallback: Array | None = None) -> Root:
    """Iterate theta <- theta + bread^-1 score from `start`, until a step is shorter than `tolerance`.

    A step that leaves the valid range is halved, towards `fallback` if it is the start that is invalid.
    """
    root = Root(start.theta.copy(), start.status.copy(), start.iterations.copy())
    R, k = start.theta.shape
    valid = np.full((R, k), np.nan) if fallback is None else fallback.copy()
    yardstick, halvings = np.full((R, k, k), np.nan), np.zeros(R, int)
    search = _Search(
        np.arange(R),
        start.theta.copy(),
        valid,
        yardstick,
        halvings,
        start.status == 0,
        np.full((R, 2, 2, k), np.nan),
        np.full(R, np.nan),
        problem.data,
    )
    for iteration in range(1, ITERATIONS + 1):
        if not search.running.any():
            break
        if search.running.mean() < 0.7:  # dropping replicates copies the data, so it waits until it pays
            search = select(search, np.flatnonzero(search.running))
        converged, status = _advance(problem, search, tolerance)
        if iteration == ITERATIONS:
            status = first_failure(status, flag(~converged, Status.ITERATION_LIMIT))
        ended = search.running & (converged | (status != 0))
        which = search.replicate[ended]
        root.theta[which], root.status[which] = search.theta[ended], status[ended]
        root.iterations[which] += iteration
        search.running[ended] = False
    return root


def _advance(problem: Problem[Data], search: _Search[Data], tolerance: float) -> tuple[Array, Array]:
    """Move `search` on by one step. Returns which replicates have converged, and the failures."""
    at = problem.equations(search.theta, search.data)
    step, full_rank = newton_step(at, problem.basis)
    fresh = np.isnan(search.yardstick[:, 0, 0]) & (at.status == 0)
    if fresh.any():
        search.yardstick[fresh] = at.bread[fresh]
    first, now = (np.abs(np.einsum("ri,rij,rj->r", step, M, step)) for M in (search.yardstick, at.bread))
    length = np.sqrt(first / problem.size[search.replicate])
    # Under separation the steps stay long while the information in their direction dies away.
    vanishing = ~(full_rank & (now >= 1e-7 * first))
    status = first_failure(at.status, flag(fresh & ~full_rank, Status.SINGULAR), flag(vanishing, Status.DIVERGED))

    curable = np.any([status == reason for reason in problem.halve_on], axis=0)
    halve = curable & (search.halvings < HALVINGS) & ~np.isnan(search.valid[:, 0])
    search.halvings[halve] += 1
    moving = (status == 0)[:, None]
    excess = length if problem.shorten is None else np.maximum(length, problem.shorten(step, search.data))
    move = (
        _accelerated(search, step, np.where((status == 0) & (excess < 1), length, np.nan))
        / np.maximum(excess, 1)[:, None]
    )
    np.copyto(search.valid, search.theta, where=moving)
    np.copyto(search.theta, search.theta + move, where=moving)
    np.copyto(search.theta, 0.5 * (search.theta + search.valid), where=halve[:, None])
    return (status == 0) & (length < tolerance), np.where(halve, 0, status)


def _accelerated(search: _Search[Data], step: Array, length: Array) -> Array:
    """Anderson's (1965) correction of a step from the last two, where they shrink slowly. `length` is NaN if unusable.

    The bread is only the expected derivative, and nuisance parameters move too, so plain scoring converges linearly and
    can even cycle. Near the root, the mixture of recent iterates whose steps most nearly cancel is a better guess.
    """
    now = np.where((length < 0.1)[:, None, None], np.stack([step, search.theta + step], axis=1), np.nan)
    slow, move = np.flatnonzero(length > 0.05 * search.length), step.copy()
    if slow.size:
        steps, targets = np.nan_to_num(now[slow, None] - search.recent[slow]).transpose(2, 0, 1, 3)
        weighted = steps @ search.yardstick[slow]
        mixture = transpose(linalg.solve(weighted @ transpose(steps), weighted @ step[slow, :, None], 1e-6)[0])
        move[slow] -= (mixture @ targets)[:, 0] * (np.abs(mixture).sum(axis=2) < 5)
    search.recent[:, 1], search.recent[:, 0] = search.recent[:, 0], now
    search.length[:] = np.where(length < 0.1, length, np.nan)
    return move


def newton_step(at: Equations, basis: Array | None = None) -> tuple[Array, Array]:
    if basis is None:
        step, full_rank = linalg.solve(at.bread, at.score[..., None])
        return step[..., 0], full_rank
    step, full_rank = linalg.solve(basis.T @ at.bread @ basis, (at.score @ basis)[..., None])
    return step[..., 0] @ basis.T, full_rank
