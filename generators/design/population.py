"""The rows that a study's formulas take their statistics from."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from geesim.core.arrays import Array, distinct
from geesim.core.batch import Panel, Sampler
from geesim.core.errors import InputError
from geesim.generators.design.covariates import chances_of
from geesim.generators.design.flat import Design
from geesim.generators.settings import Covariate

MOST_POINTS = 2**20
POINTS = 13_860  # for one covariate; equal shares of up to 7 parts fall between two points


class Population(Sampler):
    """The law of the planned members' covariates. `complete` gives weighted clusters with their outcomes."""

    simulated = True

    def __init__(self, design: Design, complete: Callable[[], Panel]) -> None:
        self.design, self.complete = design, complete

    def members(self, names: Sequence[str]) -> Sequence[Panel]:
        if set(names) & set(self.design.auxiliary):
            return self.clusters()
        rows, weights = self.rows(names)
        covariates = {name: rows[name][None, :, None] for name in names}
        return [Panel(covariates, np.ones((1, 1, 1), bool), None, np.zeros((1, len(weights), 1)), weights[None])]

    def rows(self, names: Sequence[str], *, by_cluster: bool = False) -> tuple[dict[str, Array], Array]:
        """Values of these covariates and of all behind them, with weights by which each member counts alike.

        The combinations that the design makes are crossed with a grid for each drawn covariate, since these are
        independent. With `by_cluster` each cluster counts alike.
        """
        design, (members, weights, sizes) = self.design, self.design.population
        roots = sorted(
            design.derived.behind(names) - set(design.derived.rules), key=[*names, "visit", *design.order].index
        )
        random = [name for name in roots if name in design.random and name not in design.entangled]
        fixed = [name for name in roots if name not in random]
        first, index = distinct([members[name] for name in fixed] or [np.zeros(len(weights))])
        rows = {name: members[name][first] for name in fixed}
        weights = np.bincount(index, weights / sizes if by_cluster else weights)
        continuous = max(1, sum(name in design.continuous for name in random))
        points = int(np.clip((MOST_POINTS / len(weights)) ** (1 / continuous), 4, POINTS))
        for name in random:
            values, chances = _grid(design.random[name], points)
            rows = {other: np.repeat(column, len(values)) for other, column in rows.items()}
            rows[name], weights = np.tile(values, len(weights)), np.outer(weights, chances).ravel()
        return design.derived.added(rows), weights

    def clusters(self) -> Sequence[Panel]:
        return [self.complete()]

    def own(self, names: Sequence[str], *, extreme: bool) -> Sequence[Panel]:
        design = self.design
        if design.units and not design.patterns:
            raise InputError("the clusters differ from replicate to replicate")
        fixed = design.reference if design.units else design.fixed_rows
        if drawn := [name for name in names if name not in fixed.covariates]:
            raise InputError(f"'{drawn[0]}' differs from replicate to replicate")
        if design.random_sizes:
            lacks_largest = (1 - design.random_sizes[1][-1]) ** design.clusters > 1e-9
            if not extreme or (lacks_largest and any(fixed.covariates[name].shape[2] > 1 for name in names)):
                raise InputError("the clusters' sizes differ from replicate to replicate")
        y = np.zeros((1, len(design.totals), design.size))
        return [Panel(fixed.covariates, fixed.planned, None, y, design.totals[None].astype(float))]


def _grid(covariate: Covariate, points: int) -> tuple[Array, Array]:
    """Values and their probabilities: the midpoints of equal shares, stretched to have the exact variance."""
    if covariate.bernoulli or covariate.categorical:
        return np.arange(len(chances := chances_of(covariate))), chances
    shares = (np.arange(points) + 0.5) / points
    if covariate.normal:
        (mean, sd), z = covariate.normal, ndtri(shares)
    else:
        low, high = covariate.uniform or (0, 1)
        mean, sd, z = (low + high) / 2, (high - low) / np.sqrt(12), shares - 0.5
    return mean + sd * z / z.std(), np.full(points, 1 / points)
