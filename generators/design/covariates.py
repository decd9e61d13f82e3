"""Covariates that are drawn, and those that follow from others."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter
from typing import Any, NoReturn

import numpy as np

from geesim.core.arrays import Array, whole_if_possible
from geesim.core.batch import Categories, Covariates
from geesim.core.errors import InputError, located
from geesim.core.formulas import require_known
from geesim.core.formulas.expressions import evaluating, value_of
from geesim.core.formulas.terms import read
from geesim.core.formulas.values import Context, Numbers
from geesim.generators.settings import Covariate


def draw(covariate: Covariate, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    if covariate.uniform:
        return rng.uniform(covariate.uniform[0], covariate.uniform[1], shape)
    if covariate.normal:
        return rng.normal(covariate.normal[0], covariate.normal[1], shape)
    if covariate.categorical:
        return rng.choice(len(covariate.categorical), shape, p=chances_of(covariate))
    return (rng.random(shape) < (covariate.bernoulli or 0)).astype(int)


def chances_of(covariate: Covariate) -> Array:
    """The probabilities of a discrete covariate's codes 0, 1, ..."""
    if covariate.categorical:
        return (chances := np.array(list(covariate.categorical.values()))) / chances.sum()
    return np.array([1 - covariate.bernoulli, covariate.bernoulli]) if covariate.bernoulli else np.ones(2)


def in_shares(levels: Array, shares: list[float] | None) -> Array:
    """The levels, each as often as its share asks."""
    if shares is None:
        return levels
    if len(shares) != len(levels):
        raise InputError(f"`shares` has {len(shares)} entries, and needs {len(levels)}.")
    parts = [Fraction(share / sum(shares)).limit_denominator(200) for share in shares]
    if sum(parts) != 1 or not all(parts):
        raise InputError("`shares` should be small whole numbers, such as [2, 1].")
    whole = math.lcm(*(part.denominator for part in parts))
    return np.repeat(levels, [int(part * whole) for part in parts])


def schedule_of(covariate: Covariate, periods: int) -> Array:
    """(sequences, periods), with NaN where there are no data."""
    if covariate.schedule == "stepped-wedge":
        if periods < 3:
            raise InputError("a stepped wedge needs at least three periods.")
        return 1.0 - np.tri(periods - 1, periods)
    if any(len(row) != periods for row in covariate.schedule or []):
        raise InputError(f"each row of the schedule needs {periods} entries, one for each period.")
    if np.isnan(table := np.array(covariate.schedule, float)).all(axis=1).any():
        raise InputError("a sequence of the schedule has no data in any period; remove it.")
    return table


@dataclass(frozen=True)
class Rule:
    """How a covariate follows from its `inputs`."""

    inputs: tuple[str, ...]
    at: Callable[[Covariates], Array]


def looked_up(table: Array, *inputs: str) -> Rule:
    """The entry of `table` at covariates that count from 1."""
    table = whole_if_possible(np.nan_to_num(table))
    return Rule(inputs, lambda covariates: table[tuple(covariates[name] - 1 for name in inputs)])


def computed(text: str, known: Collection[str], categories: Categories) -> Rule:
    """An expression in the `known` covariates, row by row."""
    terms = read(f"I({text})")
    inputs, (node,) = require_known(terms, known), terms.used.values()

    def no_statistic(*_: Any) -> NoReturn:
        raise InputError("it may read only its own row; write a mean or a scale out as a number")

    rows = {name: np.arange(len(categories[name])) if name in categories else np.ones(1) for name in inputs}
    with evaluating(f"'{text}'"):
        value = value_of(
            node,
            Context(
                dict(zip(rows, map(np.ravel, np.meshgrid(*rows.values())), strict=True)),
                categories,
                {},
                no_statistic,
                no_statistic,
            ),
        )
        if not isinstance(value, Numbers):
            raise InputError("it must give one number that depends on other covariates")

    def at(covariates: Covariates) -> Array:
        with evaluating(f"'{text}'"):
            if not np.isfinite(values := np.asarray(value.at(covariates), float)).all():
                raise InputError("it is not finite for some covariate values")
        return values

    return Rule(inputs, at)


class Derived:
    """The covariates that follow from others, in an order in which they can be found."""

    def __init__(self, rules: Mapping[str, Rule]) -> None:
        try:
            order = TopologicalSorter({name: rule.inputs for name, rule in rules.items()}).static_order()
            self.rules = {name: rules[name] for name in order if name in rules}
        except CycleError as error:
            raise InputError(f"covariates: {' and '.join(error.args[1][1:])} cannot be computed from itself.") from None

    def added(self, covariates: Covariates) -> dict[str, Array]:
        """`covariates` with all that they lack and that follows from them."""
        found = dict(covariates)
        for name, rule in self.rules.items():
            if name not in found and set(rule.inputs) <= set(found):
                with located(f"covariates.{name}"):
                    found[name] = rule.at(found)
        return found

    def changed(self, covariates: Covariates, changes: Covariates) -> dict[str, Array]:
        """`covariates` after the `changes`, with whatever follows from those found again."""
        kept = {name: x for name, x in covariates.items() if self.behind([name]).isdisjoint(changes)}
        return self.added(kept | dict(changes))

    def behind(self, names: Iterable[str]) -> set[str]:
        """These covariates and all that they follow from."""
        found = set(names)
        for name, rule in reversed(self.rules.items()):
            if name in found:
                found.update(rule.inputs)
        return found
