"""What an expression can stand for, and what it may ask of the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Categories, Covariates, ValueLabels
from geesim.core.errors import InputError, unknown
from geesim.core.text import comparable, number_text


@dataclass(frozen=True)
class Varying:
    """A value that differs from row to row. `at` computes it from the `variables`, for arrays of any shape."""

    variables: tuple[str, ...]
    at: Callable[[Covariates], Array]


@dataclass(frozen=True)
class Numbers(Varying):
    """One column. A covariate's own `labels` let a formula name its values in words."""

    labels: ValueLabels | None = None


@dataclass(frozen=True)
class Basis(Varying):
    """Several columns, on a last axis. If `spanning`, they add up to 1, and the first is the one to leave out."""

    fields: tuple[int, ...] = ()
    spanning: bool = False


@dataclass(frozen=True)
class Factor(Varying):
    """Categories: `at` gives positions in `levels`. A level may also be named by its entry in `labels`."""

    levels: tuple[Any, ...] = ()
    labels: tuple[str | None, ...] = ()
    contrasts: Any = None

    def position(self, level: Any, name: str) -> int:
        """Where `level` is, whether it is given as a number, as text or by its label."""
        if isinstance(level, str) and level in self.levels:
            return self.levels.index(level)
        for words in (self.levels, self.labels):
            keys = [None if word is None else level_key(word) for word in words]
            if level_key(level) in keys:
                return keys.index(level_key(level))
        raise unknown(f"level of '{name}'", level, [*self.levels, *filter(None, self.labels)])

    def with_levels(self, kept: Sequence[int], name: str) -> "Factor":
        """The same with only the levels at these positions, in this order."""
        renumbered = np.full(len(self.levels), -1)
        renumbered[list(kept)] = np.arange(len(kept))

        def at(covariates: Covariates) -> Array:
            own = self.at(covariates)
            if ((codes := renumbered[own]) < 0).any():
                raise InputError(
                    f"'{name}' has the value {self.levels[own[codes < 0][0]]}, which is not among its levels"
                )
            return codes

        labels = tuple(self.labels[i] for i in kept) if self.labels else ()
        return Factor(self.variables, at, tuple(self.levels[i] for i in kept), labels, self.contrasts)


def level_key(level: Any) -> str:
    """Equal for the spellings of one level: 2, 2.0 and "2", or "Drug" and "drug"."""
    try:
        return number_text(float(level))
    except ValueError:
        return {"true": "1", "false": "0"}.get(key := comparable(level), key)


@dataclass(frozen=True)
class Sample:
    """The distribution of some covariates: flat `rows`, and their `weights`.

    Those of real data are frequencies. A `population`, the law of a study's covariates, has probabilities.
    """

    rows: Covariates
    weights: Array
    population: bool = False


@dataclass(frozen=True)
class Context:
    """The data that a formula is learnt from.

    Attributes
    ----------
    rows : flat arrays that hold every value that a covariate can take, or a fair sample of them. They fix the levels.
    distribution : gives the `Sample` of some covariates that `center`, `scale`, `poly` and splines follow.
    own_rows : gives the data set's own rows of some covariates, for any other statistic. Its second argument says that
        only the values matter and not their frequencies. It refuses if the rows differ from replicate to replicate.
    """

    rows: Covariates
    categories: Categories = field(default_factory=dict)
    labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    distribution: Callable[[Sequence[str]], Sample] | None = None
    own_rows: Callable[[Sequence[str], bool], Sample] | None = None

    @property
    def length(self) -> int:
        return max(map(len, self.rows.values()), default=1)

    def sample(self, names: Sequence[str]) -> Sample:
        return self.distribution(names) if self.distribution else Sample(self.rows, np.ones(self.length))

    def data(self, names: Sequence[str], *, extreme: bool) -> Covariates:
        if self.own_rows is None:
            return self.rows
        own = self.own_rows(names, extreme)
        return {name: np.repeat(own.rows[name], 1 if extreme else own.weights.astype(int)) for name in names}
