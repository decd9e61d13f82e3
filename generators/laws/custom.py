"""A user's own generator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Categories, as_frame
from geesim.core.errors import InputError
from geesim.core.families import FAMILIES
from geesim.generators.laws.law import Law, Target
from geesim.generators.settings import OutcomeSettings


class Custom(Law):
    """Calls `function(design, rng)` for each replicate or, if batched, `function(means, covariates, rng)` for many."""

    accepts = frozenset({"function", "batched", "options"})
    families = tuple(FAMILIES)

    def __init__(
        self, target: Target, settings: OutcomeSettings, function: Callable[..., Any], categories: Categories
    ) -> None:
        super().__init__(target, settings)
        self.function, self.categories = function, categories
        self.invalid = np.zeros(self.patterns, bool)

    @property
    def closed_form(self) -> bool:
        return False

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        rows, shape = self.target.rows.take(pattern), (*pattern.shape, self.size)
        covariates = {name: np.broadcast_to(values, shape) for name, values in rows.covariates.items()}
        planned, means = np.broadcast_to(rows.planned, shape), self.target.means[pattern]
        is_ordinal = self.settings.cutpoints is not None
        if self.settings.batched:
            named = {n: np.array(self.categories[n])[v] if n in self.categories else v for n, v in covariates.items()}
            y = self._call(shape, means if is_ordinal else means[..., 0], named, rng)
        else:
            y = np.ones(shape)
            for r, members in enumerate(planned):
                columns = {"cluster": np.nonzero(members)[0] + 1} | {n: v[r][members] for n, v in covariates.items()}
                names = [f"mean{a + 1}" for a in range(self.L)] if is_ordinal else ["mean"]
                columns |= dict(zip(names, means[r][members].T, strict=True))
                y[r][members] = self._call((int(members.sum()),), as_frame(columns, self.categories), rng)
        if not (family := FAMILIES[self.settings.family_name]).categorical:
            if not (np.isfinite(y[planned]) & (y[planned] >= family.bounds[0])).all():
                raise InputError(
                    f"the generator {self.settings.function} returned a value that no {family.name} outcome has."
                )
            return np.where(planned, y, 1.0)
        levels = np.arange(self.L + 1) + is_ordinal
        if not np.isin(y[planned], levels).all():
            raise InputError(f"the generator {self.settings.function} must return only the outcomes {levels.tolist()}.")
        return np.where(planned, self.L + 1 - y if is_ordinal else y, 0)

    def _call(self, shape: tuple[int, ...], *arguments: Any) -> Array:
        try:
            y = np.asarray(self.function(*arguments, **self.settings.options), float)
        except Exception as error:
            raise InputError(
                f"the generator {self.settings.function} raised {type(error).__name__}: {error}"
            ) from error
        if y.shape != shape:
            raise InputError(f"the generator {self.settings.function} returned the shape {y.shape}, not {shape}.")
        return y
