"""Outcomes made by cutting correlated normal variables at thresholds."""

import functools
import itertools
import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import expit, ndtr, ndtri, owens_t

from geesim.core.arrays import Array, distinct
from geesim.core.classes import pair_index
from geesim.core.compiled import Out, bare_kernel
from geesim.core.errors import InputError
from geesim.core.lanes.functions import normal_law
from geesim.generators.laws.gange import fit_pairs
from geesim.generators.laws.law import Law, Target, score_sd
from geesim.generators.laws.series import for_steps
from geesim.generators.settings import OutcomeSettings


def bivariate_normal(h: Array, k: Array, r: Array) -> Array:
    """P(Z_1 <= h, Z_2 <= k) at correlation r, by Owen's (1956) T function."""
    h, k = np.where(h == 0, 1e-15, h), np.where(k == 0, 1e-15, k)
    root = np.sqrt(1 - r**2)
    tails = owens_t(h, (k - r * h) / (h * root)) + owens_t(k, (h - r * k) / (k * root))
    return 0.5 * (ndtr(h) + ndtr(k)) - tails - 0.5 * (h * k < 0)


def latent_correlation(a: Array, b: Array, goal: Array) -> Array:
    """The normal correlation at which P(both), summed over the indicators with means a and b (M, L), is `goal` (M,).

    The sum rises with the correlation, so Newton's method is kept inside a bracket. NaN marks a goal out of reach.
    """
    first, index = distinct([a, b, goal])
    a, b, goal = a[first, :, None], b[first, None, :], goal[first]
    h, k = ndtri(a), ndtri(b)
    reachable = (goal > np.maximum(a + b - 1, 0).sum(axis=(1, 2))) & (goal < np.minimum(a, b).sum(axis=(1, 2)))
    r, low, high = np.zeros_like(goal), np.full_like(goal, -1 + 1e-12), np.full_like(goal, 1 - 1e-12)
    active = np.flatnonzero(reachable)
    for _ in range(100):
        if not active.size:
            break
        x, y, now = h[active], k[active], r[active, None, None]
        gap = bivariate_normal(x, y, now).sum(axis=(1, 2)) - goal[active]
        density = np.exp(-(x**2 - 2 * now * x * y + y**2) / (2 - 2 * now**2)) / (2 * np.pi * np.sqrt(1 - now**2))
        high[active], low[active] = (
            np.where(gap > 0, r[active], high[active]),
            np.where(gap > 0, low[active], r[active]),
        )
        newton = r[active] - gap / np.maximum(density.sum(axis=(1, 2)), 1e-300)
        inside = (newton >= low[active]) & (newton <= high[active])
        r[active] = np.where(inside, newton, 0.5 * (low[active] + high[active]))
        active = active[np.abs(gap) > 1e-12]
    return np.where(reachable, r, np.nan)[index]


def _in_slabs(a: Array, b: Array, goal: Array) -> Array:
    slabs = zip(*(np.array_split(x, 1 + len(a) // 500_000) for x in (a, b, goal)), strict=True)
    return np.concatenate([latent_correlation(*slab) for slab in slabs])


class CutNormals(Law):
    """Indicator a of visit j is on when a standard normal Z_j is below the quantile of its mean."""

    takes_runs = draws_by_shape = True

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        super().__init__(target, settings)
        self.latent = self._latent()
        self.regression = target.regression(np.nan_to_num(self.latent))
        self.indefinite = (self.regression.variances <= 1e-12) & target.planned
        self.unreachable = np.isnan(self.latent) & target.exists
        self.invalid = np.broadcast_to(self.indefinite.any(axis=1) | self.unreachable.any(axis=1), self.patterns)

    @cached_property
    def root(self) -> Array:
        """(G, n, n), the Cholesky factor, when there are no runs.

        Its last bits must never change, since a multinomial draw turns on them where a chance is exactly 1/2.
        """
        return self.regression.U * np.sqrt(self.regression.d.clip(1e-12))[..., None]

    def _solved(self, goal: Array) -> Array:
        """(G, P), the normal correlation at which each pair's P(both), summed over its indicators, is `goal`."""
        if not goal.size:
            return np.zeros((1, 0))
        means, (first, second), goal = self.target.class_means, self.target.index, goal.reshape(self.patterns, -1)
        found, scores = np.full(goal.shape, np.nan), means.sum(axis=2)
        if not self._is_small:
            found = for_steps(means, first, second, goal - scores.take(first, axis=1) * scores.take(second, axis=1))
        if (left := np.isnan(found)).any():
            g, pair = np.nonzero(left)
            found[left] = _in_slabs(means[g, first[pair]], means[g, second[pair]], goal[left])
        return found

    def _latent(self) -> Array:
        """(G, P), the correlations of the normals."""
        raise NotImplementedError

    @property
    def shares_its_matrix(self) -> bool:
        return len(self.regression.U) == 1

    def explain(self, g: int) -> str:
        if (pairs := self.unreachable[g % len(self.unreachable)]).any():
            return f"no normal correlation gives {self.target.name_pair(g, int(pairs.argmax()))} this association"
        visits = self.indefinite[g % len(self.indefinite)].argmax() + 1
        return f"the normal correlation matrix needed for the first {visits} members is not positive definite"

    def normals(self, rng: np.random.Generator, pattern: Array) -> Array:
        """(R, K, n), with each pattern's latent correlation."""
        Z = rng.standard_normal((pattern.size, self.size))
        if self.target.runs:
            self.regression.correlate(Z, pattern.ravel())
        elif len(self.regression.U) == 1:
            Z = Z @ self.root[0]
        elif self.patterns >= pattern.size:
            _by_own_factor(Z, pattern.ravel(), self.regression.U, self.regression.d)
        else:
            for g in np.unique(pattern):
                Z[pattern.ravel() == g] @= self.root[g]
        return Z.reshape(*pattern.shape, self.size)

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        Z = self.normals(rng, pattern)
        # With many patterns it is cheaper to transform the normals than the means.
        Z, limits = (
            (normal_law(Z), self.target.means) if self.patterns >= pattern.size else (Z, ndtri(self.target.means))
        )
        return sum((limits[..., a][pattern] >= Z).view(np.int8) for a in range(self.L))  # type: ignore[return-value]

    def attained(self) -> tuple[Array, Array]:
        a, b = self.target.pair_means
        latent = np.nan_to_num(self.latent)[..., None, None]
        return self.target.means, bivariate_normal(ndtri(a), ndtri(b), latent)

    @property
    def closed_form(self) -> bool:
        """Whether the table is small, and its quadrature so good that it needs no scaling to speak of."""
        return self._is_small and self._table[1] < 1e-7

    @property
    def _is_small(self) -> bool:
        """Whether it may be drawn from as a table. Its last bits must then be those of Owen's function."""
        return self.size <= 4 and self.patterns * (self.L + 1) ** self.size <= 1024

    def table(self) -> Array:
        return self._table[0]

    @cached_property
    def _table(self) -> tuple[Array, float]:
        """The table scaled to the exact margins of every pair, and the largest change that this made to a cell."""
        roots = np.broadcast_to(self.root, (self.patterns, self.size, self.size))
        rough = np.array(
            [_cells(m.tobytes(), root.tobytes(), self.size) for m, root in zip(self.target.means, roots, strict=True)]
        )
        table, _ = fit_pairs(rough, *self.attained())
        return table, float(np.abs(table - rough).max())


@bare_kernel
def _by_own_factor(Z: Out[Array], pattern: Array, U: Array, d: Array) -> None:
    """Each row of Z times its pattern's `root`."""
    n = Z.shape[1]
    for i in range(len(Z)):
        g = pattern[i]
        for j in range(n - 1, -1, -1):
            Z[i, j] *= math.sqrt(max(d[g, j], 1e-12))
            for k in range(j + 1, n):
                Z[i, k] += U[g, j, k] * Z[i, j]


@functools.lru_cache(maxsize=256)
def _cells(means: bytes, root: bytes, size: int) -> Array:
    """One pattern's cells, by Genz's (1992) conditioning. Arguments are bytes, since scenarios often share a law."""
    factor, cumulative = np.frombuffer(root).reshape(size, size), np.frombuffer(means).reshape(size, -1)
    edges = np.pad(ndtri(cumulative), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))[:, ::-1]
    points, weights = _nodes(size - 1, (cumulative.shape[1] + 1) ** size)
    chance, shift = weights[:, None], np.zeros((len(weights), 1, size))
    for j in range(size):
        limits = ndtr((edges[j] - shift[..., :1]) / factor[j, j])
        width = limits[..., :-1] - limits[..., 1:]
        chance = (chance[..., None] * width).reshape(len(weights), -1)
        if j < size - 1:
            z = ndtri((limits[..., 1:] + width * points[:, j, None, None]).clip(1e-16, 1 - 1e-16))
            shift = (shift[:, :, None, 1:] + z[..., None] * factor[j, j + 1 :]).reshape(*chance.shape, -1)
    return chance.sum(axis=0)


def _nodes(dimensions: int, cells: int) -> tuple[Array, Array]:
    """Points in the unit cube, with weights: a tanh-sinh product rule up to three dimensions, and Sobol's beyond."""
    if dimensions > 3 or cells > 1024:
        from scipy.stats import qmc

        count = 2 ** int(np.clip(24 - np.log2(cells), 9, 14))
        return qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count, np.full(count, 1 / count)
    t = np.linspace(-2.6, 2.6, 25)
    u = expit(np.pi * np.sinh(t))
    weight = u * (1 - u) * np.cosh(t)
    index = np.array(list(itertools.product(range(len(t)), repeat=dimensions)), int)
    return u[index], (weight / weight.sum())[index].prod(axis=1)


class ThresholdedNormal(CutNormals):
    """Each pair of each pattern gets the normal correlation that gives its binary one (Emrich and Piedmonte 1991)."""

    summary = "Emrich and Piedmonte's thresholded normals, which attain the binary association"
    solves_pairs = True

    def _latent(self) -> Array:
        return self._solved(self.target.joint)


class Copula(CutNormals):
    """One normal correlation matrix for all clusters, calibrated at the covariates' means.

    There the scores 1, 2, ... have the requested correlation; elsewhere they have one near it. Where no means can stand
    for all clusters, as with units or a formula over pairs, each pair of each pattern is calibrated on its own.
    """

    summary = "a Gaussian copula, for every family and any size"
    families: ClassVar[tuple[str, ...]] = ("binomial", "ordinal")
    states_pairs = False

    def _latent(self) -> Array:
        given = self.target.correlation
        if given is None or self.settings.correlation is None:
            raise InputError("the copula takes `correlation`; for odds ratios use 'gange' or 'thresholded-normal'.")
        if self.settings.correlation.latent or not given.size:
            return np.where(np.abs(given) < 1, given, np.nan)
        if (mu := self.target.typical_means) is None:
            a, b = self.target.pair_means[0][..., 0], self.target.pair_means[1][..., 0, :]
            return self._solved(a.sum(axis=2) * b.sum(axis=2) + given * self.target.exists * score_sd(a) * score_sd(b))
        return _calibrated(mu.tobytes(), given[0].astype(float).tobytes(), self.size)


@functools.lru_cache(maxsize=2)
def _calibrated(means: bytes, correlations: bytes, size: int) -> Array:
    """(1, P). The arguments are bytes, since every chunk of replicates asks for the same."""
    mu, (first, second) = np.frombuffer(means).reshape(size, -1), pair_index(size)
    sd = score_sd(mu)
    goal = mu[first].sum(axis=1) * mu[second].sum(axis=1) + np.frombuffer(correlations) * sd[first] * sd[second]
    return latent_correlation(mu[first], mu[second], goal)[None]
