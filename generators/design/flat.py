"""Clusters whose members are their visits, and the strata that every design has."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, distinct, gather, squeeze_constant, whole_if_possible
from geesim.core.batch import Covariates
from geesim.core.errors import InputError, located
from geesim.core.units import Units
from geesim.generators.design.covariates import (
    Derived,
    Rule,
    chances_of,
    computed,
    draw,
    in_shares,
    looked_up,
    schedule_of,
)
from geesim.generators.design.sizes import is_informative, size_law
from geesim.generators.settings import MOST_OBSERVATIONS, DesignSettings, RandomSize, Sizes

_RESERVED = ("cluster", "visit", "y", "previous", "current", "mean", "Intercept")


@dataclass(frozen=True)
class Rows:
    """The `covariates` (R, G, n) of G clusters or patterns, and which members are `planned` (R, G, n)."""

    covariates: dict[str, Array]
    planned: Array

    @cached_property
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

    units: Units | None = None

    def __init__(self, settings: DesignSettings) -> None:
        self.clusters, self.hierarchy = settings.clusters, settings.hierarchy
        self.covariates, outermost = dict(sorted(settings.covariates.items())), self.hierarchy[0].size
        drawn = isinstance(outermost, RandomSize) and not is_informative(outermost)
        self.random_sizes = size_law(outermost) if isinstance(outermost, RandomSize) and drawn else None
        dealt = [0] if isinstance(outermost, RandomSize) else np.atleast_1d(outermost).tolist()
        self.size = _largest(outermost)
        time = [unit for unit in self.hierarchy if unit.time or len(self.hierarchy) == 1]
        self.timed, self.periods = bool(time), _largest(time[0].size) if time else 0
        self._validate()
        listed = {name: c.levels or c.values or list(c.categorical or ()) for name, c in self.covariates.items()}
        self.categories = {n: list(dict.fromkeys(v)) for n, v in listed.items() if v and isinstance(v[0], str)}
        self.auxiliary = {name: c.given_outcomes for name, c in self.covariates.items() if c.given_outcomes}
        self.random = {name: c for name, c in self.covariates.items() if c.is_drawn}
        self.hidden = [name for name, c in self.covariates.items() if c.hidden]
        self.schedules, sequences = self._schedules()
        self.order = [*(u.name for u in self.hierarchy if u.name != "visit"), *sequences, *settings.covariates]
        self.derived = self._derived()
        spread = {name for name, c in self.covariates.items() if c.uniform or c.normal}
        self.continuous = tuple(name for name in self.covariates if spread & self.derived.behind([name]))

        crossed = {n: self.levels_of(n) for n, c in self.covariates.items() if c.levels and c.per == "cluster"}
        crossed |= sequences
        self.crossed = [name for name in self.order if name in crossed]
        self.unequal = self.random_sizes is not None or len(set(dealt)) > 1
        cells = math.prod(map(len, crossed.values()))
        if cells > self.clusters:
            raise InputError(f"the `levels` and sequences make {cells} groups, more than the {self.clusters} clusters.")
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
        self._fixed["visit"] = np.arange(1, self.size + 1)[None, None]
        self._sizes = sizes[size]
        # The strata's shares of the clusters, were the number of clusters a multiple of the cells.
        self.shares = self.totals / np.bincount(cell, self.totals)[cell] / cells

    @property
    def entangled(self) -> set[str]:
        """The drawn covariates that the sizes depend on."""
        return set()

    @property
    def sketch(self) -> Rows:
        """Rows with every kind of pair, in clusters that are no larger than that needs."""
        return self.reference

    @cached_property
    def population(self) -> tuple[dict[str, Array], Array, Array]:
        """Members' covariates, apart from the drawn ones, with each one's weight and the size of its cluster."""
        sizes, chances = self.random_sizes or (np.zeros(1, int), np.ones(1))
        stratum, kind = np.divmod(np.arange(len(self.totals) * len(sizes)), len(sizes))
        size = sizes[kind] if self.random_sizes else self._sizes[stratum]
        cluster, place = np.nonzero(np.arange(self.size) < size[:, None])
        fixed = {name: self._fixed[name][0, stratum[cluster], 0] for name in self.crossed}
        return (
            self.derived.added(fixed | {"visit": place + 1}),
            (self.shares[stratum] * chances[kind])[cluster],
            size[cluster],
        )

    def levels_of(self, name: str) -> Array:
        with located(f"covariates.{name}"):
            return in_shares(self._coded(name, self.covariates[name].levels or []), self.covariates[name].shares)

    def has_data(self, covariates: Covariates) -> Array:
        """Which members are in a period that no schedule leaves out."""
        held = np.ones(covariates["visit"].shape, bool)
        for table in self.schedules.values():
            held &= ~np.isnan(table[covariates["sequence"] - 1, covariates["visit"] - 1])
        return held

    @cached_property
    def fixed_rows(self) -> Rows:
        """Each stratum's fixed covariates, with every member planned that a random size could give it."""
        largest = np.full((1, 1), self.size) if self.random_sizes else None
        return self._rows(np.arange(len(self.totals))[None], {}, largest)

    @cached_property
    def patterns(self) -> Patterns | None:
        """The list of patterns, or None if they are too many or some covariate is continuous."""
        widths = {name: 1 if c.per == "cluster" else self.size for name, c in self.random.items()}
        widths |= dict.fromkeys(self.auxiliary, 1)
        sizes, chances = self.random_sizes or (np.zeros(1, int), np.ones(1))
        odds = {name: chances_of(self.covariates[name]) for name in widths}
        count = len(self.totals) * len(sizes) * math.prod(len(odds[name]) ** width for name, width in widths.items())
        if self.continuous or (count > len(self.totals) * 2 ** len(self.auxiliary) and not self._affordable(count)):
            return None
        axes = [
            range(len(self.totals)),
            range(len(sizes)),
            *(range(len(odds[n])) for n in widths for _ in range(widths[n])),
        ]
        stratum, size, *bits = np.array(list(itertools.product(*axes))).T
        probability, drawn = chances[size], {}
        for name, width in widths.items():
            drawn[name], bits = np.stack(bits[:width], axis=1)[None], bits[width:]
            probability = probability * odds[name][drawn[name][0]].prod(axis=1)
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
            name: draw(c, rng, (*shape, 1 if c.per == "cluster" else self.size)) for name, c in self.random.items()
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
        bounded = {name: c.uniform or [0, 1] for name, c in self.random.items() if c.uniform or c.bernoulli}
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
        return Rows(self.derived.changed(rows.covariates, {name: covariates[name] for name in bounded}), rows.planned)

    def typical(self) -> tuple[Rows, Array] | None:
        """Rows and weights (G,) whose average is the expectation of any column that is linear in each covariate.

        There are none if a covariate has no mean that could stand for it.
        """
        if self.units or any(c.categorical or c.formula or c.schedule for c in self.covariates.values()):
            return None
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
        return Rows(self.derived.added(fixed | drawn), np.arange(self.size) < sizes[..., None])

    def _schedules(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each schedule's table and, if there is one, the levels of the covariate `sequence`."""
        tables, levels = {}, []
        for name, covariate in self.covariates.items():
            with located(f"covariates.{name}"):
                if covariate.schedule:
                    tables[name] = schedule_of(covariate, self.periods)
                    levels.append(in_shares(np.arange(1, len(tables[name]) + 1), covariate.shares))
        if tables and "sequence" in (*self.covariates, *(unit.name for unit in self.hierarchy)):
            raise InputError("a schedule adds the covariate 'sequence' itself; rename yours.")
        if any(not np.array_equal(own, levels[0]) for own in levels):
            raise InputError("schedules share their sequences, so give them the same number of rows, and `shares`.")
        return tables, {"sequence": levels[0]} if tables else {}

    def _derived(self) -> Derived:
        rules = {name: looked_up(table, "sequence", "visit") for name, table in self.schedules.items()}
        if len(self.hierarchy) == 1 and self.hierarchy[0].name != "visit":
            rules[self.hierarchy[0].name] = Rule(("visit",), lambda covariates: covariates["visit"])
        known = [name for name in ("visit", *self.order) if name not in self.auxiliary]
        for name, covariate in self.covariates.items():
            with located(f"covariates.{name}"):
                if covariate.values:
                    rules[name] = looked_up(self._coded(name, covariate.values), "visit")
                elif covariate.formula:
                    rules[name] = computed(covariate.formula, known, self.categories)
        return Derived(rules)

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
        for unit in self.hierarchy:
            if not unit.name.isidentifier() or unit.name in (
                "observation",
                *_RESERVED[:1],
                *_RESERVED[1 + unit.time :],
            ):
                raise InputError(f"units: '{unit.name}' cannot name this unit; choose another plain word.")
        for name, covariate in self.covariates.items():
            if (covariate.values or covariate.schedule) and not self.periods:
                raise InputError(
                    f"covariates.{name} runs along time, so one unit needs time = true, and a size that no covariate "
                    "decides."
                )
            if name in _RESERVED:
                raise InputError(f"covariates.{name}: geesim uses the name '{name}' itself; choose another.")
            if covariate.values and len(covariate.values) != self.periods:
                raise InputError(
                    f"covariates.{name}.values has {len(covariate.values)} entries, "
                    f"and needs {self.periods}: one for each visit or period of the longest cluster."
                )


def _largest(size: Sizes) -> int:
    """0 if there is no bound."""
    if isinstance(size, RandomSize):
        return 0 if is_informative(size) else int(size_law(size)[0].max())
    return int(np.max(size))
