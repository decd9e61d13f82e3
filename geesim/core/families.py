"""Link functions and variance functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from geesim.core.arrays import Array
from geesim.core.compiled import Out, kernel

Map = Callable[[Array], Array]

# Fitted probabilities stay this far from 0 and 1. A fit that needs the margin for long ends as diverged.
MARGIN = 1e-15


class Link:
    """A link g. `inverse(eta)` returns the mean and its derivative in eta, which share most of their work."""

    def __init__(self, name: str, forward: Map, inverse: Callable[[Array], tuple[Array, Array]]) -> None:
        self.name, self.forward, self.inverse = name, forward, inverse


def _logistic(eta: Array) -> tuple[Array, Array]:
    mu, slope = np.empty(np.shape(eta)), np.empty(np.shape(eta))
    _fill_logistic(mu.reshape(-1), slope.reshape(-1), np.asarray(eta, float).reshape(-1))
    return mu, slope


@kernel
def _fill_logistic(mu: Out[Array], slope: Out[Array], eta: Array) -> None:
    # exp(eta) is a Taylor series in eta / 128, squared seven times. That is good to 1e-13, and unlike the library's
    # exponential it runs in vector registers, five times as fast.
    for i in range(len(eta)):
        x = (-34.0 if eta[i] < -34.0 else 34.0 if eta[i] > 34.0 else eta[i]) / 128
        odds = 1.0
        for term in range(12, 0, -1):
            odds = 1 + odds * x * (1 / term)
        for _ in range(7):
            odds *= odds
        complement = 1 / (1 + odds)
        mu[i] = odds * complement
        slope[i] = odds * complement * complement


def _normal(eta: Array) -> tuple[Array, Array]:
    eta = np.clip(eta, -7.9, 7.9)
    return special.ndtr(eta), np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


def _extreme_value(eta: Array) -> tuple[Array, Array]:
    hazard = np.clip(np.exp(np.minimum(eta, 4.0)), MARGIN, -np.log(MARGIN))
    return -np.expm1(-hazard), hazard * np.exp(-hazard)


def _exponential(eta: Array) -> tuple[Array, Array]:
    mean = np.exp(eta)
    return mean, mean


LINKS = {
    link.name: link
    for link in (
        Link("logit", special.logit, _logistic),
        Link("probit", special.ndtri, _normal),
        Link("cloglog", lambda mu: np.log(-np.log1p(-mu)), _extreme_value),
        Link("log", np.log, _exponential),
        Link("identity", lambda mu: mu, lambda eta: (eta, np.ones_like(eta))),
        Link("inverse", lambda mu: 1 / mu, lambda eta: (1 / eta, -1 / eta**2)),
    )
}


@dataclass(frozen=True)
class Family:
    """A variance function with its links, the default first.

    `quasi_likelihood(y, mu)` is at unit dispersion. `dispersed` families scale their model-based covariance by the
    Pearson dispersion. `categorical` outcomes are indicators, so that their totals say all there is to say.
    """

    name: str
    links: tuple[str, ...]
    variance: Map
    quasi_likelihood: Callable[[Array, Array], Array]
    bounds: tuple[float, float]
    dispersed: bool = False
    categorical: bool = False

    def typed(self, y: Array) -> Array:
        """Outcomes with none missing, as integers if they are levels. This is the one place that casts them."""
        return y.astype(np.int64 if self.categorical else float)


def _bernoulli_variance(mu: Array) -> Array:
    return mu * (1 - mu)


def negative_binomial(k: float) -> Family:
    """The variance mu + k mu^2, at a known k."""

    def quasi_likelihood(y: Array, mu: Array) -> Array:
        return special.xlogy(y, mu) - ((y + 1 / k) * np.log1p(k * mu) if k else mu)

    return Family("negative-binomial", ("log", "identity"), lambda mu: mu + k * mu**2, quasi_likelihood, (0, np.inf))


FAMILIES = {
    family.name: family
    for family in (
        Family(
            "binomial",
            ("logit", "probit", "cloglog", "log", "identity"),
            _bernoulli_variance,
            lambda y, mu: special.xlogy(y, mu) + special.xlog1py(1 - y, -mu),
            (0, 1),
            categorical=True,
        ),
        Family("ordinal", ("logit", "probit", "cloglog"), _bernoulli_variance, special.xlogy, (0, 1), categorical=True),
        Family("poisson", ("log", "identity"), lambda mu: mu, lambda y, mu: special.xlogy(y, mu) - mu, (0, np.inf)),
        negative_binomial(0.0),
        Family(
            "gaussian",
            ("identity", "log", "inverse"),
            np.ones_like,
            lambda y, mu: -0.5 * (y - mu) ** 2,
            (-np.inf, np.inf),
            dispersed=True,
        ),
        Family(
            "gamma",
            ("inverse", "log", "identity"),
            np.square,
            lambda y, mu: -y / mu - np.log(mu),
            (0, np.inf),
            dispersed=True,
        ),
    )
}
