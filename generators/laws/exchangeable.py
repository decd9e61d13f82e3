"""Generators from the exchangeable mixtures of `geesim.core.mixtures`."""

from typing import ClassVar

import numpy as np
from scipy.special import binom

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.mixtures import MIXTURES
from geesim.generators.laws.law import Law, Target, sequences
from geesim.generators.settings import OutcomeSettings


class Exchangeable(Law):
    """One mean and one correlation for each cluster; both may depend on its covariates."""

    name: ClassVar[str]

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        super().__init__(target, settings)
        self.mixture, self.mu = MIXTURES[self.name], target.means[:, 0, 0]
        correlation = target.binary_correlation
        instead = "use 'conditional-linear', or keep to covariates of the whole cluster"
        if (np.abs(target.means[..., 0] - self.mu[:, None]) * target.planned).max() > 1e-12:
            raise InputError(f"the generator '{self.name}' cannot have means that vary within a cluster; {instead}.")
        rho = correlation[:, 0] if self.size > 1 else np.zeros(1)
        if len(correlation) == 1:
            unequal = np.abs(correlation[0] - rho) * target.exists.any(axis=0)
        else:
            unequal = np.abs(correlation - rho[:, None]) * target.exists
        if unequal.max(initial=0) > 1e-12:
            raise InputError(
                f"the generator '{self.name}' needs one association for all pairs of a cluster; {instead}."
            )
        self._asked = np.broadcast_to(rho, self.mu.shape)
        self.invalid = ~((self._asked > -1e-12) & (self._asked < 1))
        self.rho = np.where(self.invalid, 0.0, self._asked.clip(0))

    def explain(self, g: int) -> str:
        return f"the correlation between visits 1 and 2 is {self._asked[g]:.3g}, and a mixture has one from 0 up to 1"

    def totals(self, size: int) -> Array:
        """(G, size + 1), the law of a cluster's total."""
        return self._by_total(size) * binom(size, np.arange(size + 1))

    def _by_total(self, size: int) -> Array:
        return np.stack([self.mixture.sequence(self.mu, self.rho, total, size) for total in range(size + 1)], axis=1)

    def table(self) -> Array:
        return self._by_total(self.size)[:, sequences(self.size, 1).sum(axis=1)]

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        risk = self.mixture.risk(rng, self.mu[pattern], self.rho[pattern])
        return rng.random((*pattern.shape, self.size)) < risk[..., None]


class BetaBinomial(Exchangeable):
    name, summary = "beta-binomial", "exchangeable: a beta risk for each cluster"


class MorelNeerchal(Exchangeable):
    name, summary = "morel-neerchal", "exchangeable: a mixture of two binomials"


class Madsen(Exchangeable):
    name, summary = "madsen", "exchangeable: all alike, or independent"
