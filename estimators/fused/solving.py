"""Each replicate solved in one go, by the same steps as `equations.solver`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geesim.core import lanes as strips
from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel, using
from geesim.core.lanes import lanes, total
from geesim.core.linalg import eliminate
from geesim.core.status import Status
from geesim.estimators.equations.solver import Root
from geesim.estimators.equations.steps import GOING, Search, advance
from geesim.estimators.fused.laid import Found, Laid, Mean, Work

NEGLIGIBLE = 1e-8


def evaluate(r: int, theta: Array, model: Any, mean: Mean, data: Laid, work: Out[Work], found: Out[Found]) -> int:
    """Add replicate r's sums to `work.sums`, and return a status. Each kind of equations has a kernel in its place."""
    raise NotImplementedError


@bare_kernel
def _solve(
    search: Out[Search],
    moving: bool,
    limits: Array,
    model: Out[Any],
    mean: Mean,
    data: Laid,
    work: Out[Work],
    found: Out[Found],
    system: Out[Array],
    step: Out[Array],
) -> None:
    sums, k = lanes(work.sums), len(system)
    for r in range(len(search.theta)):
        while search.status[r] == GOING:
            failure = evaluate(r, search.theta[r], model, mean, data, work, found)
            for i in range(k):
                step[0, i, 0] = found.score[r, i] = total(sums[i, k])
                for j in range(k):
                    system[i, j] = found.bread[r, i, j] = total(sums[i, j])
                    sums[i, j] = 0.0
                sums[i, k] = 0.0
            if not moving:
                search.status[r] = failure
                break
            full_rank, excess = eliminate(system, step[0], step[1, :, 0], 1e-12), 0.0
            own = limits[min(r, len(limits) - 1)]
            for row in range(len(own)):
                change = 0.0
                for j in range(own.shape[1]):
                    change += own[row, j] * step[0, k - own.shape[1] + j, 0]
                excess = max(excess, abs(change))
            advance(search, r, step[0, :, 0], found.bread[r], full_rank, failure, excess)


def solver_of(equations: Callable[..., int]) -> Callable[..., None]:
    return using(_solve, evaluate=equations)


@dataclass(frozen=True)
class FusedRoot(Root):
    found: Found


@dataclass(frozen=True)
class Fused:
    """One method's equations for one batch.

    Attributes
    ----------
    solver, model : the kernel, from `solver_of`, and what its `evaluate` must know of the method.
    alpha : (R, ...), where the moment estimates go. It comes filled if the method holds them fixed.
    rows, order : the longest of a strip's columns, and the order of its matrix.
    limits : (R, M, q). A step in the last q parameters is cut until no row times it exceeds 1.
    """

    solver: Callable[..., None]
    model: tuple[Any, ...]
    mean: Mean
    data: Laid
    alpha: Array
    rows: int
    order: int = 0
    limits: Array = field(default_factory=lambda: np.zeros((1, 0, 0)))
    halve_on: tuple[Status, ...] = (Status.OUT_OF_RANGE,)

    def solve(
        self, start: Root, size: Array, tolerance: float, fallback: Array | None = None, *, breads: bool = False
    ) -> Root:
        """After so short a last step that it changes no error, the sums from before it are kept as the root's."""
        search, keep = start.search(size, tolerance, self.halve_on, fallback), tolerance <= NEGLIGIBLE
        found, root = self._run(search, moving=True, scores=keep, breads=keep and breads), start.after(search)
        return FusedRoot(root.theta, root.status, root.iterations, found) if keep else root

    def at(self, root: Root, *, breads: bool = False) -> tuple[Found, Array]:
        """The sums at a root with each record's scores, and perhaps its `breads`; and a status."""
        if isinstance(root, FusedRoot) and (len(root.found.breads) or not breads):
            return root.found, root.status
        search = root.search(np.ones(1), 0.0, (), None)
        return self._run(search, moving=False, scores=True, breads=breads), search.status

    def _run(self, search: Search, *, moving: bool, scores: bool, breads: bool) -> Found:
        (R, k), (_, S, C, L, _) = search.theta.shape, self.data.totals.shape
        shapes = (S, C, L, 4), (k, k + 1), (2 * k + 2, self.rows), (self.rows,), (self.order,) * 2, (3, self.rows)
        work = Work(*(strips.empty(*shape) for shape in shapes))
        shares = strips.empty(R * scores, S, k), strips.empty(R * breads, S, k, k)
        work.sums[...] = shares[1][...] = 0.0
        found = Found(np.zeros((R, k, k)), np.zeros((R, k)), np.zeros(R), self.alpha.copy(), *shares)
        room = np.empty((k, k)), np.empty((2, k, 1))
        self.solver(search, moving, self.limits, self.model, self.mean, self.data, work, found, *room)
        for values in (*found[:3], *(own for own in shares if len(own))):
            values[search.status != 0] = np.nan
        return found
