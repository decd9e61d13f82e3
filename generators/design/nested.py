"""Clusters that hold units within units.

A cluster's members lie side by side in the order of their units, and its empty places come last. So its width is that
of the largest cluster drawn, and what a place holds may differ from cluster to cluster.
"""

import math
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, squeeze_constant
from geesim.core.errors import InputError, located
from geesim.core.units import Units
from geesim.generators.design.covariates import Rule, computed, draw
from geesim.generators.design.flat import Design, Patterns, Rows
from geesim.generators.design.sizes import positive_poisson, size_law
from geesim.generators.settings import MOST_OBSERVATIONS, DesignSettings, RandomSize, Unit

MOST_MEMBERS = 50_000
PILOT_MEMBERS = 2_000_000
_CLUSTER, _STRATUM = "(cluster)", "(stratum)"

Flat = dict[str, Array]  # one entry for each unit of a level, through all the clusters


class NestedDesign(Design):
    def __init__(self, settings: DesignSettings) -> None:
        super().__init__(settings)
        if self.auxiliary:
            raise InputError("covariates: `given_outcomes` needs clusters with no units inside; remove one of them.")
        *outer, inner = self.hierarchy
        self.units = Units(
            tuple(unit.name for unit in (self.hierarchy if inner.time and outer else outer)),
            "visit" if self.timed else None,
            next((unit.name for unit in self.hierarchy if unit.time and outer), None),
            cohort=inner.time,
        )
        self._laws, self._means = {}, dict[str, Rule]()
        for depth, unit in enumerate(self.hierarchy):
            with located(f"the size of {unit.name}"):
                if isinstance(unit.size, RandomSize) and isinstance(unit.size.poisson, str):
                    self._means[unit.name] = computed(unit.size.poisson, self._known_above(depth), self.categories)
                elif isinstance(unit.size, RandomSize):
                    self._laws[unit.name] = size_law(unit.size)
        self.random_sizes = None
        self.unequal = bool(self._means) or any(len(sizes) > 1 for sizes, _ in self._laws.values())
        self._allocated = [name for name, own in self.covariates.items() if own.levels and own.per != "cluster"]
        self.size = self.reference.shape[2]
        self._require_room(self.clusters * self.size, self.size)

    @property
    def entangled(self) -> set[str]:
        return self.derived.behind(name for rule in self._means.values() for name in rule.inputs)

    @cached_property
    def patterns(self) -> Patterns | None:
        if self.unequal or self.random or self._allocated:
            return None
        stratum = np.arange(len(self.totals))
        return Patterns(self.draw_rows(np.random.default_rng(0), stratum, 1), stratum, np.ones(len(stratum)))

    @cached_property
    def reference(self) -> Rows:
        if self.patterns:
            return self.patterns.rows
        rng, strata = np.random.default_rng(0), np.arange(len(self.totals))
        copies = max(2, min(200, 200_000 // self._typical_size) // len(strata))
        return self._as_rows(self._members(rng, np.tile(strata, copies), longest=len(strata)), 1)

    @property
    def extremes(self) -> Rows:
        return self.reference

    @cached_property
    def sketch(self) -> Rows:
        stratum = np.resize(np.arange(len(self.totals)), min(self.reference.shape[1], max(len(self.totals), 24)))
        return self._as_rows(self._members(np.random.default_rng(0), stratum, len(self.totals), most=3), 1)

    @cached_property
    def population(self) -> tuple[Flat, Array, Array]:
        copies = 1 if self.patterns else max(2, PILOT_MEMBERS // self._typical_size // len(self.totals))
        members = self._members(np.random.default_rng(3), np.tile(np.arange(len(self.totals)), copies))
        return members, self.shares[members[_STRATUM]], np.bincount(members[_CLUSTER])[members[_CLUSTER]]

    def draw_rows(self, rng: np.random.Generator, stratum: Array, replicates: int) -> Rows:
        return self._as_rows(self._members(rng, np.tile(stratum, replicates)), replicates)

    @cached_property
    def _typical_size(self) -> int:
        return (
            1 + len(self._members(np.random.default_rng(0), np.resize(np.arange(len(self.totals)), 8))[_CLUSTER]) // 8
        )

    def _members(self, rng: np.random.Generator, stratum: Array, longest: int = 0, most: int | None = None) -> Flat:
        """Clusters of these strata. The first `longest` have every period, and no other unit holds over `most`."""
        flat = {_CLUSTER: np.arange(len(stratum)), _STRATUM: stratum}
        flat |= {name: self._fixed[name][0, stratum, 0] for name in self.crossed}
        flat |= {n: draw(own, rng, stratum.shape) for n, own in self.random.items() if own.per == "cluster"}
        for unit in self.hierarchy:
            flat = self.derived.added(flat)
            sizes = self._sizes_of(unit, flat, rng)
            if unit.time and unit.name in self._laws:
                sizes = np.where(flat[_CLUSTER] < longest, self.periods, sizes)
            elif most and not unit.time:
                sizes = np.minimum(sizes, most)
            self._require_room(int(sizes.sum()) // 50, int(np.bincount(flat[_CLUSTER], sizes).max()))
            parent = np.repeat(np.arange(len(sizes)), sizes)
            flat = {name: values[parent] for name, values in flat.items()}
            flat[unit.name] = 1 + _places(parent if unit.time else flat[_CLUSTER])
            if unit.time:
                flat["visit"] = flat[unit.name]
                if not (held := self.has_data(flat)).all():
                    flat, parent = {name: values[held] for name, values in flat.items()}, parent[held]
            flat |= self._drawn_for(unit, flat, parent, rng)
        flat.setdefault("visit", 1 + _places(flat[_CLUSTER]))
        return self.derived.added(flat)

    def _sizes_of(self, unit: Unit, parents: Flat, rng: np.random.Generator) -> Array:
        count = len(parents[_CLUSTER])
        if unit.name in self._means:
            with located(f"the size of {unit.name}"):
                return positive_poisson(rng, np.broadcast_to(self._means[unit.name].at(parents), count))
        if unit.name in self._laws:
            sizes, chances = self._laws[unit.name]
            return rng.choice(sizes, count, p=chances)
        if unit is self.hierarchy[0]:
            return self._sizes[parents[_STRATUM]]
        listed = np.atleast_1d(np.array(unit.size))  # dealt out afresh in each cluster
        return listed[_places(parents[_CLUSTER]) % len(listed)]

    def _drawn_for(self, unit: Unit, flat: Flat, parent: Array, rng: np.random.Generator) -> Flat:
        """The covariates that are drawn or allocated once for each such unit."""
        drawn: Flat = {}
        for per in (unit.name, "observation") if unit is self.hierarchy[-1] else (unit.name,):
            which, within = np.arange(len(parent)), parent
            if per == unit.name and unit.time:  # a period is the cluster's, whatever holds it
                longest = flat["visit"].max()
                kinds, which = np.unique(flat[_CLUSTER] * longest + flat["visit"] - 1, return_inverse=True)
                within = kinds // longest
            drawn |= {n: draw(own, rng, within.shape)[which] for n, own in self.random.items() if own.per == per}
            if levels := {name: self.levels_of(name) for name in self._allocated if self.covariates[name].per == per}:
                shape = [len(own) for own in levels.values()]
                cell = np.unravel_index(_in_balance(rng, within, math.prod(shape))[which], shape)
                drawn |= {name: own[at] for (name, own), at in zip(levels.items(), cell, strict=True)}
        return drawn

    def _known_above(self, depth: int) -> list[str]:
        """The covariates of the units that enclose the one at this depth."""
        above = {"cluster", *(unit.name for unit in self.hierarchy[:depth])}
        known = {name for name, own in self.covariates.items() if own.per in above} - set(self.derived.rules)
        known |= (
            (above - {"cluster"})
            | set(self.crossed)
            | ({"visit"} if any(u.time for u in self.hierarchy[:depth]) else set())
        )
        roots = {name: self.derived.behind([name]) - set(self.derived.rules) for name in self.derived.rules}
        return sorted(known | {name for name in roots if roots[name] <= known})

    def _as_rows(self, members: Flat, replicates: int) -> Rows:
        """An empty place repeats its cluster's last member, so that formulas meet only values that occur."""
        sizes = np.bincount(members[_CLUSTER])
        places = np.arange(sizes.max())
        source = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(places, sizes[:, None] - 1)
        planned, covariates = places < sizes[:, None], {}
        for name in (name for name in members if name not in (_CLUSTER, _STRATUM)):
            values = members[name][source]
            largest = values[sizes.argmax()]
            shared = (values[:4] == largest).all(where=planned[:4]) and (values == largest).all(where=planned)
            laid = largest[None, None] if shared else values.reshape(replicates, -1, len(places))
            covariates[name] = squeeze_constant(laid)
        planned = planned.reshape(replicates, -1, len(places))
        return Rows(covariates, planned[:1] if (planned == planned[:1]).all() else planned)

    def _require_room(self, observations: int, members: int) -> None:
        if members > MOST_MEMBERS or observations > MOST_OBSERVATIONS:
            raise InputError(
                f"these units exceed the limit of {MOST_MEMBERS:,} members in a cluster, or of {MOST_OBSERVATIONS:,} "
                "in a data set; lower their sizes."
            )


def _places(group: Array) -> Array:
    """Each entry's place, from 0, among the consecutive entries of its `group`."""
    sizes = np.bincount(group)
    return np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]


def _in_balance(rng: np.random.Generator, group: Array, cells: int) -> Array:
    """A cell for each entry, such that a group's cells differ in number by at most one, and all are equally likely."""
    rank = np.empty(len(group), int)
    rank[np.argsort(group + rng.random(len(group)))] = _places(group)
    orders = rng.permuted(np.tile(np.arange(cells), (group.max() + 1, 1)), axis=1)
    return orders[group, rank % cells]
