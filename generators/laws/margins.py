"""The law of one outcome that is a count or a measurement, given its mean."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from geesim.core.arrays import Array
from geesim.core.compiled import Out, kernel

TERMS = 256  # of a Hermite series
_STEP = 1 / 32  # between the logarithms of the means whose series are tabled
_MOST_CUTS = 20_000


@dataclass(frozen=True)
class Margin:
    """The `dispersion` is the variance of a normal outcome, k in mu + k mu^2, or a gamma's squared cv."""

    family: str
    dispersion: float

    @property
    def is_count(self) -> bool:
        return self.family in ("poisson", "negative-binomial")

    def variance(self, mu: Array) -> Array:
        if self.family == "gaussian":
            return np.full(np.shape(mu), self.dispersion)
        return mu * self.is_count + self.dispersion * mu**2

    def draw(self, rng: np.random.Generator, mu: Array) -> Array:
        if self.family == "gaussian":
            return rng.normal(mu, np.sqrt(self.dispersion))
        mixed = rng.gamma(1 / self.dispersion, self.dispersion * mu) if self.dispersion else mu
        return rng.poisson(np.minimum(mixed, 1e15)).astype(float) if self.is_count else mixed

    def at(self, mu: Array, z: Array) -> Array:
        """The outcome whose quantile is that of the standard normal z."""
        if self.family == "gaussian":
            return mu + np.sqrt(self.dispersion) * z
        if not self.is_count:
            shape, tail, y = 1 / self.dispersion, special.ndtr(-np.abs(z)), np.empty(z.shape)
            y[z > 0], y[z <= 0] = special.gammainccinv(shape, tail[z > 0]), special.gammaincinv(shape, tail[z <= 0])
            return mu * self.dispersion * y
        mu, y = np.broadcast_to(mu, z.shape), special.ndtr(z).clip(1e-300, 1 - 1e-14)
        large = mu > 300  # counting up from 0 would be slow, and its first probability may underflow
        found = self._counts(mu[large]).ppf(y[large]) if large.any() else 0.0
        _count_up(y.reshape(-1), np.where(large, 0.0, mu).ravel(), self.dispersion)
        y[large] = found
        return y

    def series(self, mu: Array) -> tuple[Array, Array]:
        """A table (M, TERMS) of Hermite coefficients, and each mean's place between its rows."""
        if not self.is_count:  # the mean is only a scale
            return np.tile(_coefficients(self, 1.0), (4, 1)), np.ones(mu.shape)
        place = np.log(mu) / _STEP
        first = int(np.floor(place.min())) - 1
        table = np.zeros((int(np.floor(place.max())) + 3 - first, TERMS))
        for node in np.unique(np.unique(np.floor(place))[:, None] + np.arange(-1, 3)).astype(int).tolist():
            table[node - first] = _coefficients(self, float(np.exp(node * _STEP)))
        return table, place - first

    def _counts(self, mu: Array | float) -> Any:
        from scipy import stats

        k = self.dispersion
        return stats.nbinom(1 / k, 1 / (1 + k * mu)) if k else stats.poisson(mu)


@functools.lru_cache(maxsize=4096)
def _coefficients(margin: Margin, mu: float) -> Array:
    """a_m = E[y He_m(z)] / (sd sqrt(m!)) for m = 1, 2, ..., so that two outcomes have correlation sum a_m b_m c^m.

    By parts, the expectation is the sum over y's steps of their height times phi(t) He_(m-1)(t).
    """
    sd = float(np.sqrt(margin.variance(np.array(mu))))
    if margin.is_count and (most := mu + 40 * max(sd, margin.dispersion * mu) + 20) < _MOST_CUTS:
        above = margin._counts(mu).sf(np.arange(int(most)))
        t = -special.ndtri(above[(above > 1e-14) & (above < 1 - 1e-14)])
        steps = np.ones(len(t))
    else:
        z = np.linspace(-7.5, 7.5, 30_001)
        t, steps = (z[1:] + z[:-1]) / 2, np.diff(margin.at(np.array(mu), z))
    before, now, found = np.zeros(len(t)), steps * np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi), np.empty(TERMS)
    for m in range(TERMS):
        found[m] = now.sum() / np.sqrt(m + 1)
        before, now = now, (t * now - np.sqrt(m) * before) / np.sqrt(m + 1)
    return found / sd


@kernel
def _count_up(u: Out[Array], mu: Array, k: float) -> None:
    """Turn each probability in u into its count."""
    for i in range(len(u)):
        chance = np.exp(-np.log1p(k * mu[i]) / k if k > 0 else -mu[i])
        y, total, ratio = 0, chance, mu[i] / (1 + k * mu[i])
        while total < u[i] and (chance > 1e-18 or y < mu[i]):
            chance *= (y * k + 1) * ratio / (y + 1)
            y, total = y + 1, total + chance
        u[i] = y
