"""Fisher scoring for a batch of replicates, each of which converges or fails on its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, expand, select
from geesim.core.status import Status
from geesim.estimators.equations.steps import GOING, Search, advance_each
from geesim.estimators.equations.terms import Equations

Data = TypeVar("Data")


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

    def search(self, size: Array, tolerance: float, halve_on: tuple[Status, ...], fallback: Array | None) -> Search:
        """A search that starts here, for the replicates that have not failed."""
        R, k = self.theta.shape
        return Search(
            np.array(self.theta, float, order="C"),
            np.where(self.status == 0, GOING, self.status).astype(np.int64),
            np.full((R, k), np.nan) if fallback is None else np.array(fallback, float, order="C"),
            np.full((R, k, k), np.nan),
            np.full((R, 2, 2, k), np.nan),
            np.full(R, np.nan),
            np.zeros(R, np.int64),
            np.zeros(R, np.int64),
            np.array(expand(size, (R,)), float),
            float(tolerance),
            sum(1 << reason for reason in halve_on),
        )

    def after(self, search: Search) -> "Root":
        return Root(search.theta, search.status, self.iterations + search.steps)


def solve(problem: Problem[Data], start: Root, tolerance: float, fallback: Array | None = None) -> Root:
    """Iterate theta <- theta + bread^-1 score from `start`, until a step is shorter than `tolerance`.

    A step that leaves the valid range is halved, towards `fallback` if it is the start that is invalid.
    """
    search = start.search(problem.size, tolerance, problem.halve_on, fallback)
    held, data = np.arange(len(search.theta)), problem.data
    while (going := search.status[held] == GOING).any():
        if going.mean() < 0.7:  # dropping replicates copies the data, so it waits until it pays
            held, data = held[going], select(data, np.flatnonzero(going))
        at = problem.equations(search.theta[held], data)
        step, full_rank = newton_step(at, problem.basis)
        excess = np.zeros(len(held)) if problem.shorten is None else problem.shorten(step, data)
        advance_each(search, held, step, at.bread, full_rank, expand(at.status, held.shape).astype(np.int64), excess)
    return start.after(search)


def newton_step(at: Equations, basis: Array | None = None) -> tuple[Array, Array]:
    if basis is None:
        step, full_rank = linalg.solve(at.bread, at.score[..., None])
        return step[..., 0], full_rank
    step, full_rank = linalg.solve(basis.T @ at.bread @ basis, (at.score @ basis)[..., None])
    return step[..., 0] @ basis.T, full_rank
