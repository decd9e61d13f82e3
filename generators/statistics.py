"""The rows that a study's formulas take their statistics from."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from geesim.core.arrays import Array, distinct
from geesim.core.batch import Panel, Sampler, member_rows
from geesim.core.errors import InputError
from geesim.generators.design import Design
from geesim.generators.settings import Covariate

MOST_POINTS = 2**20
POINTS = 13_860  # for one covariate; equal shares of up to 7 parts fall between two points


class Population(Sampler):
    """The law of the planned members' covariates. `complete` gives weighted clusters with their outcomes."""

    simulated = True

    def __init__(self, design: Design, complete: Callable[[], Panel]) -> None:
        self.design, self.complete = design, complete

    def members(self, names: Sequence[str]) -> Sequence[Panel]:
        """The fixed covariates' combinations, crossed with a grid for each random one, since these are independent."""
        design = self.design
        if set(names) & set(design.auxiliary):
            return self.clusters()
        random = [name for name in names if name in design.random]
        rows, weights = self._fixed([name for name in names if name not in random])
        continuous = max(1, sum(name in design.continuous for name in random))
        points = int(np.clip((MOST_POINTS / len(weights)) ** (1 / continuous), 4, POINTS))
        for name in random:
            values, chances = _grid(design.random[name], points)
            rows = {other: np.repeat(column, len(values)) for other, column in rows.items()}
            rows[name], weights = np.tile(values, len(weights)), np.outer(weights, chances).ravel()
        covariates = {name: column[None, :, None] for name, column in rows.items()}
        return [Panel(covariates, np.ones((1, 1, 1), bool), None, np.zeros((1, len(weights), 1)), weights[None])]

    def clusters(self) -> Sequence[Panel]:
        return [self.complete()]

    def own(self, names: Sequence[str], *, extreme: bool) -> Sequence[Panel]:
        design = self.design
        fixed = design.fixed_rows
        if drawn := [name for name in names if name not in fixed.covariates]:
            raise InputError(f"'{drawn[0]}' differs from replicate to replicate")
        if design.random_sizes:
            lacks_largest = (1 - design.random_sizes[1][-1]) ** design.clusters > 1e-9
            if not extreme or (lacks_largest and any(fixed.covariates[name].shape[2] > 1 for name in names)):
                raise InputError("the clusters' sizes differ from replicate to replicate")
        y = np.zeros((1, len(design.totals), design.size))
        return [Panel(fixed.covariates, fixed.planned, None, y, design.totals[None].astype(float))]

    def _fixed(self, names: Sequence[str]) -> tuple[dict[str, Array], Array]:
        """The distinct combinations of these fixed covariates, and the expected share of members with each."""
        design = self.design
        fixed, y = design.fixed_rows, np.zeros((1, len(design.totals), design.size))
        panel = Panel(fixed.covariates, fixed.planned, None, y, design.shares[None])
        rows, weights = member_rows([panel], [*names, "visit"])
        if design.random_sizes:
            sizes, chances = design.random_sizes
            weights = weights * (chances @ (sizes[:, None] > np.arange(design.size)))[rows["visit"] - 1]
        first, index = distinct([rows[name] for name in names] or [np.zeros(len(weights))])
        return {name: rows[name][first] for name in names}, np.bincount(index, weights)


def _grid(covariate: Covariate, points: int) -> tuple[Array, Array]:
    """Values and their probabilities: the midpoints of equal shares, stretched to have the exact variance."""
    if covariate.bernoulli:
        return np.arange(2), np.array([1 - covariate.bernoulli, covariate.bernoulli])
    shares = (np.arange(points) + 0.5) / points
    if covariate.normal:
        (mean, sd), z = covariate.normal, ndtri(shares)
    else:
        low, high = covariate.uniform or (0, 1)
        mean, sd, z = (low + high) / 2, (high - low) / np.sqrt(12), shares - 0.5
    return mean + sd * z / z.std(), np.full(points, 1 / points)
