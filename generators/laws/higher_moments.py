"""Binary laws written down from their moments of every order."""

import itertools
import re

import numpy as np

from geesim.core.arrays import Array
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.generators.laws.law import Law, Target, describe_negative_cell, sequences
from geesim.generators.settings import OutcomeSettings

_INSTEAD = "use the generator 'conditional-linear'"


def _by_set(higher: dict[str, float], size: int) -> dict[tuple[int, ...], float]:
    """Keys such as "1,2,4" name a set of visits, and keys such as "3" all the sets of that many."""
    values: dict[tuple[int, ...], float] = {}
    for key in sorted(higher, key=lambda key: "," in key):
        numbers = [int(n) for n in key.split(",")] if re.fullmatch(r" *\d+ *(, *\d+ *)*", key) else [0]
        visits = tuple(sorted({n - 1 for n in numbers}))
        if len(numbers) == 1 and 3 <= numbers[0] <= size:
            values |= dict.fromkeys(itertools.combinations(range(size), numbers[0]), higher[key])
        elif len(visits) == len(numbers) >= 3 and visits[0] >= 0 and visits[-1] < size:
            values[visits] = higher[key]
        else:
            raise InputError(
                f"higher: '{key}' should name 3 or more of the {size} visits, as '1,2,3', or an order, as '3'."
            )
    return values


class FromMoments(Law):
    """The cells follow from all the product moments by inclusion and exclusion (Perin 2009, distribution B)."""

    summary = "a law from its product moments of every order"
    accepts = frozenset({"higher"})
    always_tabled = True

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        super().__init__(target, settings)
        self.require_small_table(_INSTEAD)
        n = self.size
        if not target.planned.all():
            raise InputError(f"the generator 'moments' needs clusters of one size; {_INSTEAD}.")
        given: dict[tuple[int, ...], Array | float] = {(): 1.0, **_by_set(settings.higher, n)}
        given |= {(j,): target.means[:, j, 0] for j in range(n)}
        given |= {pair: target.joint[:, i, 0, 0] for i, pair in enumerate(itertools.combinations(range(n), 2))}
        cells = np.empty((self.patterns, 2**n))
        for s, y in enumerate(sequences(n, 1)):
            if (visits := tuple(np.flatnonzero(y).tolist())) not in given:
                key = ",".join(str(j + 1) for j in visits)
                raise InputError(f"higher: the moment '{key}' is missing; every set of three or more visits needs one.")
            cells[:, s] = given[visits]
        for j in range(n):
            halves = cells.reshape(self.patterns, 2**j, 2, -1)
            halves[:, :, 0] -= halves[:, :, 1]
        self._cells = cells
        self.invalid = cells.min(axis=1) < -1e-12

    def explain(self, g: int) -> str:
        return describe_negative_cell(self._cells[g], self.size)

    def table(self) -> Array:
        return self._cells.clip(0)


class Bahadur(Law):
    """The law under independence times 1 + sum rho_jk e_j e_k + ..., in Pearson residuals e (Bahadur 1961).

    With `clip`, each visit's probability given the past is clipped to [0, 1].
    """

    summary = "Bahadur's expansion, with higher terms optional"
    accepts = frozenset({"higher", "clip"})
    always_tabled = True

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        super().__init__(target, settings)
        self.require_small_table(_INSTEAD)
        y, higher = sequences(self.size, 1), _by_set(settings.higher, self.size)
        rho = np.zeros((len(target.binary_correlation), self.size, self.size))
        rho[:, *pair_index(self.size)] = target.binary_correlation
        self._cells = np.empty((self.patterns, len(y)))
        for g in self.slabs():
            mu = target.means[g, None, :, 0]
            e = (y - mu) / np.sqrt(mu * (1 - mu)) * target.planned[g % len(target.planned), None]
            expansion = 1 + ((e @ (rho if len(rho) == 1 else rho[g])) * e).sum(axis=2)
            for visits, value in higher.items():
                expansion += value * e[..., visits].prod(axis=2)
            self._cells[g] = np.where(y, mu, 1 - mu).prod(axis=2) * expansion
        self.invalid = (self._cells.min(axis=1) < -1e-12) & (not settings.clip)

    def explain(self, g: int) -> str:
        return describe_negative_cell(self._cells[g], self.size)

    def table(self) -> Array:
        if not self.settings.clip:
            return self._cells.clip(0)
        table = np.ones((self.patterns, 1))
        for j in range(self.size):
            none, event = np.moveaxis(self._cells.reshape(self.patterns, 2**j, 2, -1).sum(axis=3), 2, 0)
            chance = (event / np.maximum(none + event, 1e-300)).clip(0, 1)
            table = np.stack([table * (1 - chance), table * chance], axis=2).reshape(self.patterns, -1)
        return table
