"""Outcomes that are independent given normal intercepts for the cluster and its units."""

from dataclasses import replace

import numpy as np

from geesim.core import intercepts
from geesim.core.arrays import Array
from geesim.core.families import FAMILIES, LINKS
from geesim.core.truth import GIVEN_INTERCEPT
from geesim.generators.laws.law import Law, Target, sequences
from geesim.generators.laws.margins import Margin
from geesim.generators.settings import OutcomeSettings

NODES = 80


class RandomIntercept(Law):
    """g(E[y | b]) = eta + the sum of the member's intercepts b.

    With conditional coefficients eta is the stated predictor. With marginal ones it is solved for, so that the stated
    means are attained (Heagerty 1999). Either way `target` holds the marginal means.
    """

    summary = "normal random intercepts at any units, with conditional or marginal coefficients"
    accepts = frozenset({"random", "coefficients_are"})
    families = tuple(FAMILIES)

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        self.link, self.random = LINKS[settings.link_name], dict(sorted((settings.random or {}).items()))
        self.sd = float(np.linalg.norm(list(self.random.values())))
        self.margin = Margin(settings.family_name, settings.dispersion or 0.0)
        self.categorical = FAMILIES[settings.family_name].categorical
        self.eta = self.link.forward(target.means)
        if settings.coefficients_are == "marginal":
            self.eta = intercepts.conditional(self.eta, self.link.name, self.sd)
        else:
            target = replace(target, means=self._mean(self.eta, self.sd))
        super().__init__(target, settings)
        self.invalid = np.zeros(self.patterns, bool)

    def predictor(self, stated: Array, given: str) -> Array | None:
        if self.settings.coefficients_are == "marginal":
            return None if given else stated
        if given:
            alone = given == GIVEN_INTERCEPT and not any(sd for unit, sd in self.random.items() if unit != "cluster")
            return stated if alone else None
        return intercepts.marginal(stated, self.link.name, self.sd)

    @property
    def closed_form(self) -> bool:
        return (
            self.categorical and set(self.random) <= {"cluster"} and self.patterns * (self.L + 1) ** self.size <= 2**15
        )

    def table(self) -> Array:
        if not self.closed_form:
            return super().table()
        z = np.linspace(
            -8, 8, 1 + int(48 * max(1, self.sd))
        )  # a product of many means is too steep for Hermite's nodes
        y, table = sequences(self.size, self.L), np.zeros(1)
        for node in z:
            cumulative = self.link.inverse(self.eta + self.sd * node)[0]
            chances = np.diff(cumulative, prepend=0.0, append=1.0)[..., ::-1]
            table = table + np.exp(-(node**2) / 2) * chances[:, np.arange(self.size), y].prod(axis=2)
        return table / table.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        eta = self.eta[pattern]
        for unit, sd in self.random.items():
            number = self._numbers(unit)
            b = sd * rng.standard_normal((*pattern.shape, int(number.max())))
            eta = eta + np.take_along_axis(b, number[pattern % len(number)] - 1, axis=2)[..., None]
        mu = self.link.inverse(eta)[0]
        if self.categorical:
            return (rng.random((*mu.shape[:3], 1)) < mu).sum(axis=3)
        return self.margin.draw(rng, mu[..., 0])

    def attained(self) -> tuple[Array, Array]:
        """Given the intercepts that two members share, they are independent."""
        (first, second), shared = self.target.index, np.zeros((1, len(self.target.index[0])))
        for unit, sd in self.random.items():
            number = self._numbers(unit)
            shared = shared + sd**2 * (number[:, first % number.shape[1]] == number[:, second % number.shape[1]])
        joint = np.zeros((self.patterns, len(first), self.L, self.L))
        for variance in np.unique(shared):
            own, rest = (shared == variance)[..., None, None], float(np.sqrt(max(self.sd**2 - variance, 0)))
            for node, weight in zip(*intercepts.normal_nodes(NODES), strict=True):
                mu = self._mean(self.eta + np.sqrt(variance) * node, round(rest, 12))
                joint += weight * own * mu[:, first, :, None] * mu[:, second, None, :]
        return self.target.means, joint

    @property
    def variances(self) -> Array | None:
        if self.categorical:
            return None
        nodes, weights = intercepts.normal_nodes(NODES)
        mu = self.link.inverse(self.eta[..., None] + self.sd * nodes)[0]
        return (self.margin.variance(mu) + (mu - self.target.means[..., None]) ** 2) @ weights

    def _mean(self, eta: Array, sd: float) -> Array:
        return self.link.inverse(intercepts.marginal(eta, self.link.name, sd))[0]

    def _numbers(self, unit: str) -> Array:
        """(G, n), each member's number of this unit in its cluster."""
        return np.ones((1, 1), int) if unit == "cluster" else self.target.rows.covariates[unit][0]
