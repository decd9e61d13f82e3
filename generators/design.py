"""Cluster sizes and covariates."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from geesim.core.arrays import Array, distinct, gather, squeeze_constant, whole_if_possible
from geesim.core.errors import InputError
from geesim.generators.settings import MOST_OBSERVATIONS, Covariate, DesignSettings, RandomSize

_RESERVED = ("cluster", "visit", "y", "previous", "current", "mean", "Intercept")


@dataclass(frozen=True)
class Rows:
    """The `covariates` (R, G, n) of G clusters or patterns, and which members are `planned` (R, G, n)."""

    covariates: dict[str, Array]
    planned: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.planned.shape, *(values.shape for values in self.covariates.values()))

    def take(self, index: Array) -> "Rows":
        return Rows({name: gather(v, index) for name, v in self.covariates.items()}, gather(self.planned, index))


@dataclass(frozen=True)
class Patterns:
    """Every covariate pattern that can occur, with its `stratum` (G,) and its `probability` (G,) in that stratum.

    Patterns run through the strata in order. Auxiliary covariates vary fastest, and add nothing to `probability`.
    """

    rows: Rows
    stratum: Array
    probability: Array


class Design:
    """Clusters fall into strata, by their `levels` covariates and dealt sizes, whose totals are fixed.

    The cells of crossed `levels` take consecutive clusters, while a list of sizes is dealt out in turn, so that the
    two are not confounded. Covariates are handled in the order of their names, whatever the order in the file.
    """

    def __init__(self, settings: DesignSettings) -> None:
        self.clusters, self.order = settings.clusters, list(settings.covariates)
        self.covariates = dict(sorted(settings.covariates.items()))
        self.random_sizes = _size_law(settings.size) if isinstance(settings.size, RandomSize) else None
        dealt = [0] if isinstance(settings.size, RandomSize) else np.atleast_1d(settings.size).tolist()
        self.size = int(max(dealt) if self.random_sizes is None else self.random_sizes[0].max())
        self._validate()
        listed = {name: c.levels or c.values or [] for name, c in self.covariates.items()}
        self.categories = {n: list(dict.fromkeys(v)) for n, v in listed.items() if v and isinstance(v[0], str)}
        self.continuous = tuple(name for name, c in self.covariates.items() if c.uniform or c.normal)
        self.auxiliary = {name: c.given_outcomes for name, c in self.covariates.items() if c.given_outcomes}
        self.random = {name: c for name, c in self.covariates.items() if c.bernoulli or c.uniform or c.normal}

        crossed = {name: self._coded(name, c.levels) for name, c in self.covariates.items() if c.levels}
        self.crossed = [name for name in self.order if name in crossed]
        self.unequal = self.random_sizes is not None or len(set(dealt)) > 1
        cells = math.prod(map(len, crossed.values()))
        if cells > self.clusters:
            raise InputError(f"the `levels` covariates make {cells} groups, more than the {self.clusters} clusters.")
        self.cells = cells  # each multiple of this many clusters gives the `levels` their exact shares
        cluster = np.arange(self.clusters)
        sizes, size_of = np.unique(dealt, return_inverse=True)
        keys = cluster * cells // self.clusters * len(sizes) + size_of[cluster % len(dealt)]
        strata, self.stratum, self.totals = np.unique(keys, return_inverse=True, return_counts=True)
        cell, size = np.divmod(strata, len(sizes))
        position = np.unravel_index(cell, [len(levels) for levels in crossed.values()]) if crossed else ()
        self._fixed = {
            name: levels[at][None, :, None] for (name, levels), at in zip(crossed.items(), position, strict=True)
        }
        self._fixed |= {
            name: self._coded(name, c.values)[None, None] for name, c in self.covariates.items() if c.values
        }
        self._fixed["visit"] = np.arange(1, self.size + 1)[None, None]
        self._sizes = sizes[size]
        # The strata's shares of the clusters, were the number of clusters a multiple of the cells.
        self.shares = self.totals / np.bincount(cell, self.totals)[cell] / cells

    @property
    def fixed_rows(self) -> Rows:
        """Each stratum's fixed covariates, with every member planned that a random size could give it."""
        largest = np.full((1, 1), self.size) if self.random_sizes else None
        return self._rows(np.arange(len(self.totals))[None], {}, largest)

    @cached_property
    def patterns(self) -> Patterns | None:
        """The list of patterns, or None if they are too many or some covariate is continuous."""
        widths = {name: self.size if c.per == "observation" else 1 for name, c in self.random.items()}
        widths |= dict.fromkeys(self.auxiliary, 1)
        sizes, chances = self.random_sizes or (np.zeros(1, int), np.ones(1))
        count = len(self.totals) * len(sizes) * 2 ** sum(widths.values())
        if self.continuous or (count > len(self.totals) * 2 ** len(self.auxiliary) and not self._affordable(count)):
            return None
        axes = [range(len(self.totals)), range(len(sizes)), *[range(2)] * sum(widths.values())]
        stratum, size, *bits = np.array(list(itertools.product(*axes))).T
        probability, drawn = chances[size], {}
        for name, width in widths.items():
            drawn[name], bits = np.stack(bits[:width], axis=1)[None], bits[width:]
            if p := self.covariates[name].bernoulli:
                probability = probability * np.where(drawn[name][0], p, 1 - p).prod(axis=1)
        rows = self._rows(stratum[None], drawn, sizes[size][None] if self.random_sizes else None)
        return Patterns(rows, stratum, probability)

    def draw_patterns(self, rng: np.random.Generator, stratum: Array, replicates: int) -> Array:
        """(R, K): a pattern for each cluster, with auxiliary covariates at 0. R is 1 if nothing is random."""
        assert self.patterns is not None
        stride, within = 2 ** len(self.auxiliary), len(self.patterns.stratum) // len(self.totals)
        if within == stride:
            return within * stratum[None]
        chances = self.patterns.probability[:within:stride]
        return within * stratum + stride * rng.choice(len(chances), (replicates, len(stratum)), p=chances)

    def draw_rows(self, rng: np.random.Generator, stratum: Array, replicates: int) -> Rows:
        """Covariates for each cluster, with auxiliary ones at 0."""
        shape = (replicates, len(stratum))
        sizes = rng.choice(self.random_sizes[0], shape, p=self.random_sizes[1]) if self.random_sizes else None
        drawn = {
            name: _draw(c, rng, (*shape, self.size if c.per == "observation" else 1)) for name, c in self.random.items()
        }
        return self._rows(stratum[None], drawn | dict.fromkeys(self.auxiliary, np.zeros((1, 1, 1), int)), sizes)

    def draw_auxiliary(self, rng: np.random.Generator, y: Array, planned: Array) -> dict[str, Array]:
        """(R, K, 1) for each auxiliary covariate, given the complete outcomes."""
        chances = self.auxiliary_chances(y, planned)
        return {name: (rng.random(p.shape) < p).astype(int)[..., None] for name, p in chances.items()}

    def auxiliary_chances(self, y: Array, planned: Array) -> dict[str, Array]:
        if not self.auxiliary:
            return {}
        events, size = (y * planned).sum(axis=-1), planned.sum(axis=-1)
        return {
            n: np.select([events == size, events == 0], [p.all, p.none], p.mixed) for n, p in self.auxiliary.items()
        }

    @cached_property
    def reference(self) -> Rows:
        """All patterns or, failing that, a pilot draw: the same for every seed and, up to its strata, every K."""
        if self.patterns:
            return self.patterns.rows
        rng = np.random.default_rng(0)
        count = max(2 * len(self.totals), 16, min(400, 4_000_000 // self.size**2))
        rows = self.draw_rows(rng, np.arange(count) % len(self.totals), 1)
        auxiliary = {name: rng.integers(2, size=(1, count, 1)) for name in self.auxiliary}
        planned = np.broadcast_to(rows.planned, rows.shape).copy()
        if self.random_sizes:
            planned[:, : len(self.totals)] = True
        return Rows(rows.covariates | auxiliary, planned)

    @cached_property
    def extremes(self) -> Rows:
        """The reference rows, and copies with each bounded covariate at the ends of its range.

        Among the corners are all members low, all high, and each against the rest; the others are chosen at random.
        """
        bounded = {name: c.uniform or [0, 1] for name, c in self.random.items() if not c.normal}
        if self.patterns or not bounded:
            return self.reference
        rng, count = np.random.default_rng(1), self.reference.shape[1]
        copies = max(2, min(8, 4_000_000 // (count * self.size**2)))
        rows = self.reference.take(np.tile(np.arange(count), copies)[None])
        covariates = dict(rows.covariates)
        for name, (low, high) in bounded.items():
            width = covariates[name].shape[2]
            ends = rng.integers(2, size=((copies - 1) * count, width))
            special = np.vstack([np.zeros(width), np.ones(width), np.eye(width), 1 - np.eye(width)])
            ends[: len(ends) // 2] = special[rng.integers(len(special), size=len(ends) // 2)]
            covariates[name] = np.concatenate([covariates[name][0, :count], low + (high - low) * ends])[None]
        return Rows(covariates, rows.planned)

    def typical(self) -> tuple[Rows, Array]:
        """Rows and their weights (G,), whose weighted average is the expectation of any column linear in each
        covariate.
        """
        means = {
            name: np.full((1, 1, 1), c.bernoulli or (c.normal[0] if c.normal else np.mean(c.uniform or 0)))
            for name, c in self.random.items()
        }
        if self.patterns:
            return self.patterns.rows, self.patterns.probability * self.totals[self.patterns.stratum]
        discrete = [name for name, c in self.random.items() if c.bernoulli][:10]
        stratum, *bits = np.array(list(itertools.product(range(len(self.totals)), *[range(2)] * len(discrete)))).T
        weights = self.totals[stratum].astype(float)
        for name, bit in zip(discrete, bits, strict=True):
            weights *= np.where(bit, means[name].item(), 1 - means[name].item())
            means[name] = bit[None, :, None]
        return self._rows(stratum[None], means, np.full((1, 1), self.size)), weights

    def sizes_by(self, names: Sequence[str]) -> dict[str, Array]:
        """The dealt sizes of the clusters in each group of these `levels` covariates, by the group's name."""
        values = [np.broadcast_to(self._fixed[name][0, :, 0], self.totals.shape) for name in names]
        first, group = distinct(values or [np.zeros(len(self.totals))])
        found = {}
        for g, stratum in enumerate(first):
            words = (self._text(name, own[stratum]) for name, own in zip(names, values, strict=True))
            label = ", ".join(f"{name} = {word}" for name, word in zip(names, words, strict=True))
            found[label] = np.repeat(self._sizes[group == g], self.totals[group == g])
        return found

    def describe(self, rows: Rows, g: int) -> str:
        """The covariates that mark out pattern g, as ' for arm = 1'."""
        parts = []
        for name in (name for name in self.order if rows.covariates[name].shape[1] > 1 and name not in self.auxiliary):
            parts.append(f"{name} = {'/'.join(self._text(name, v) for v in rows.covariates[name][0, g, :8])}")
        return " for " + ", ".join(parts) if parts else ""

    def _text(self, name: str, value: float) -> str:
        return str(self.categories[name][int(value)]) if name in self.categories else f"{value:.4g}"

    def _rows(self, stratum: Array, drawn: dict[str, Array], sizes: Array | None) -> Rows:
        sizes = self._sizes[stratum] if sizes is None else sizes
        if self.random_sizes is None:
            sizes = squeeze_constant(sizes)
        fixed = {name: gather(values, stratum) for name, values in self._fixed.items()}
        return Rows(fixed | drawn, np.arange(self.size) < sizes[..., None])

    def _affordable(self, patterns: int) -> bool:
        return patterns <= 4096 and patterns * self.size**2 <= 20_000_000

    def _coded(self, name: str, values: list[int | float | str]) -> Array:
        if name in self.categories:
            return np.array([self.categories[name].index(value) for value in values])
        return whole_if_possible(np.array(values, float))

    def _validate(self) -> None:
        if self.clusters * self.size > MOST_OBSERVATIONS:
            raise InputError(
                f"{self.clusters:,} clusters of {self.size} exceed the limit of {MOST_OBSERVATIONS:,} observations "
                "in a data set; lower `clusters` or `size`."
            )
        for name, covariate in self.covariates.items():
            if name in _RESERVED:
                raise InputError(f"covariates.{name}: geesim uses the name '{name}' itself; choose another.")
            if covariate.values and len(covariate.values) != self.size:
                raise InputError(
                    f"covariates.{name}.values has {len(covariate.values)} entries, "
                    f"and needs {self.size}: one for each member of the largest cluster."
                )


def _draw(covariate: Covariate, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    if covariate.uniform:
        return rng.uniform(covariate.uniform[0], covariate.uniform[1], shape)
    if covariate.normal:
        return rng.normal(covariate.normal[0], covariate.normal[1], shape)
    return (rng.random(shape) < (covariate.bernoulli or 0)).astype(int)


def _size_law(size: RandomSize) -> tuple[Array, Array]:
    """The possible sizes and their probabilities. Poisson sizes rarer than 1e-9 are left out."""
    if size.poisson:
        sizes = np.arange(1, int(size.poisson + 8 * math.sqrt(size.poisson)) + 20)
        chances = np.exp(sizes * math.log(size.poisson) - size.poisson - gammaln(sizes + 1))
        keep = chances > 1e-9 * chances.sum()
        return sizes[keep], chances[keep] / chances[keep].sum()
    listed = size.choices or (list(range(size.uniform[0], size.uniform[1] + 1)) if size.uniform else [])
    sizes, counts = np.unique(listed, return_counts=True)
    return sizes, counts / counts.sum()
