"""The association of a pair of outcomes, on its scales."""

from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Covariates
from geesim.core.classes import pair_index


def joint_from_odds_ratio(a: Array, b: Array, psi: Array) -> Array:
    """P(both) for events with probabilities a and b and odds ratio psi (Mardia 1967).

    This form of the quadratic's root has no 0/0 at psi = 1, and its discriminant no cancellation for large psi.
    """
    excess = psi - 1
    discriminant = 1 + excess * (2 * (a + b - 2 * a * b) + excess * (a - b) ** 2)
    return 2 * psi * a * b / (1 + (a + b) * excess + np.sqrt(discriminant))


def joint_from_correlation(a: Array, b: Array, rho: Array) -> Array:
    return a * b + rho * np.sqrt(a * (1 - a) * b * (1 - b))


def correlation_from_joint(a: Array, b: Array, joint: Array) -> Array:
    return (joint - a * b) / np.sqrt(a * (1 - a) * b * (1 - b))


def log_odds_ratio_from_joint(a: Array, b: Array, joint: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.log(joint * (1 - a - b + joint) / ((a - joint) * (b - joint)))


def correlation_range(a: Array, b: Array) -> tuple[Array, Array]:
    """The least and greatest correlation of two binary outcomes with means a and b (the Frechet bounds)."""
    return correlation_from_joint(a, b, np.maximum(a + b - 1, 0)), correlation_from_joint(a, b, np.minimum(a, b))


def pair_cells(a: Array, b: Array, joint: Array) -> Array:
    """The table (..., L + 1, L + 1) of two outcomes, from their cumulative probabilities: (..., L) and (..., L, L)."""
    L = a.shape[-1]
    cumulative = np.zeros((*joint.shape[:-2], L + 2, L + 2))
    cumulative[..., 1:-1, 1:-1], cumulative[..., -1, -1] = joint, 1.0
    cumulative[..., 1:-1, -1], cumulative[..., -1, 1:-1] = a, b
    return np.diff(np.diff(cumulative, axis=-1), axis=-2)


@dataclass(frozen=True)
class PairMoments:
    """The means (G, n, L) of a law's indicators, and P(both) (G, P, L, L) for the pairs of `pair_index(n)`.

    `covariates` (1, G, n) and `planned` (G, n) describe the G patterns. Outcomes that are no indicators have their
    `variances` (G, n, 1) too, and the expectation of their product for P(both).
    """

    covariates: Covariates
    planned: Array
    means: Array
    joint: Array
    variances: Array | None = None

    @property
    def exists(self) -> Array:
        first, second = pair_index(self.means.shape[1])
        return self.planned[:, first] & self.planned[:, second]

    def on_scale(self, scale: str) -> Array:
        """(G, P, L, L), the association as "log-odds-ratio", "correlation", "fisher-z" or "log"."""
        first, second = pair_index(self.means.shape[1])
        a, b = self.means[:, first, :, None], self.means[:, second, None, :]
        if scale == "log-odds-ratio":
            return log_odds_ratio_from_joint(a, b, self.joint)
        v = self.means * (1 - self.means) if self.variances is None else self.variances
        rho = (self.joint - a * b) / np.sqrt(v[:, first, :, None] * v[:, second, None, :])
        if scale == "log":
            return np.log(np.where(rho > 1e-12, rho, np.nan))
        return rho if scale == "correlation" else np.arctanh(rho.clip(-1 + 1e-16, 1 - 1e-16))
