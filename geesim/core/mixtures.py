"""Three exchangeable laws for binary outcomes with mean mu and correlation rho >= 0.

In each, a cluster draws a risk and its members are independent given the risk (Qaqish, Zink and Preisser 2012,
section 3). Generators draw from them, and orthogonalized residuals take their lambda from them.
"""

from typing import Protocol

import numpy as np

from geesim.core.arrays import Array


class Mixture(Protocol):
    def sequence(self, mu: Array, rho: Array, events: int, size: int) -> Array:
        """The probability of one given sequence of `size` outcomes with `events` ones."""

    def risk(self, rng: np.random.Generator, mu: Array, rho: Array) -> Array:
        """Draw one risk for each element of `mu`."""


class BetaBinomial:
    """A beta risk (Skellam 1948). The product form holds at rho = 0 too."""

    def sequence(self, mu: Array, rho: Array, events: int, size: int) -> Array:
        probability = np.ones_like(mu * rho)
        for j in range(size):
            share, earlier = (mu, j) if j < events else (1 - mu, j - events)
            probability = probability * (share * (1 - rho) + earlier * rho) / (1 - rho + j * rho)
        return probability

    def risk(self, rng: np.random.Generator, mu: Array, rho: Array) -> Array:
        precision = 1 / np.where(rho > 0, rho, 0.5) - 1
        return np.where(rho > 0, rng.beta(mu * precision, (1 - mu) * precision), mu)


class MorelNeerchal:
    """Each member copies a leader with probability sqrt(rho) (Morel and Neerchal 1997)."""

    def sequence(self, mu: Array, rho: Array, events: int, size: int) -> Array:
        low = mu * (1 - np.sqrt(rho))
        return mu * _independent(low + np.sqrt(rho), events, size) + (1 - mu) * _independent(low, events, size)

    def risk(self, rng: np.random.Generator, mu: Array, rho: Array) -> Array:
        return mu * (1 - np.sqrt(rho)) + np.sqrt(rho) * (rng.random(mu.shape) < mu)


class Madsen:
    """With probability rho all members are alike, and otherwise they are independent (Madsen 1993)."""

    def sequence(self, mu: Array, rho: Array, events: int, size: int) -> Array:
        alike = mu * (events == size) + (1 - mu) * (events == 0)
        return rho * alike + (1 - rho) * _independent(mu, events, size)

    def risk(self, rng: np.random.Generator, mu: Array, rho: Array) -> Array:
        return np.where(rng.random(mu.shape) < rho, rng.random(mu.shape) < mu, mu)


def _independent(risk: Array, events: int, size: int) -> Array:
    return risk**events * (1 - risk) ** (size - events)


MIXTURES: dict[str, Mixture] = {"beta-binomial": BetaBinomial(), "morel-neerchal": MorelNeerchal(), "madsen": Madsen()}
