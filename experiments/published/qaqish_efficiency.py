"""The exact efficiencies of Qaqish, Zink and Preisser (2012), section 3: a mean of 0.2, and clusters of 5 and 25."""

import functools

import numpy as np
import pandas as pd
from scipy.special import binom, expit, logit

from geesim import estimators
from geesim.core.arrays import Array
from geesim.core.batch import Layout, Panel
from geesim.core.mixtures import MIXTURES
from geesim.core.pairs import joint_from_correlation, joint_from_odds_ratio, log_odds_ratio_from_joint
from geesim.estimators.large_sample import large_sample

MEAN, SIZES = 0.2, (5, 25)
# Fine near zero, where Madsen's curves move fast.
RHO = (
    0,
    0.001,
    0.003,
    0.006,
    0.01,
    0.015,
    0.02,
    0.03,
    0.04,
    0.05,
    0.06,
    0.08,
    0.1,
    0.125,
    0.15,
    0.2,
    0.25,
    0.3,
    0.4,
    0.5,
    0.6,
    0.7,
    0.8,
    0.9,
    0.95,
    0.99,
)
METHODS = {
    "ALR": {"method": "alr"},
    "CH": {"method": "pairwise-likelihood", "form": "le-cessie"},
    "Lipsitz": {"method": "lipsitz"},
    "Prentice": {"method": "prentice", "scale": "log-odds-ratio"},
    **{f"ORTH, {name}": {"method": "orth", "lambda": name} for name in MIXTURES},
}
PARAMETERS = ("mean", "log odds ratio")


@functools.cache
def efficiencies() -> pd.DataFrame:
    """For each true model, rho, method and parameter: the variance under the optimal GEE2 over the method's own.

    The methods are those that fit data, given the law of the cluster totals in place of counts.
    """
    size = np.repeat(SIZES, np.add(SIZES, 1))
    total, member = np.concatenate([np.arange(n + 1) for n in SIZES]), np.arange(max(SIZES))
    planned = member < size[:, None]
    y = np.where(planned, member < total[:, None], np.nan)
    laws = [(truth, rho) for truth in MIXTURES for rho in RHO]
    mu, rho = np.array(MEAN), np.array(RHO, float)
    counts = np.vstack([np.hstack([_totals(truth, mu, rho, n) for n in SIZES]) for truth in MIXTURES])
    panel = Panel({"visit": member[None, None] + 1}, planned[None], None, y[None], counts)
    bound = np.vstack([_optimal_variances(truth, rho) for truth in MIXTURES])
    rows = []
    for label, options in METHODS.items():
        method = estimators.build(estimators.parse_settings(options), Layout((panel,), {}))
        ratios = bound / large_sample(method, panel, size).variances[:, :2]
        rows += [
            (*law, label, name, value)
            for law, own in zip(laws, ratios, strict=True)
            for name, value in zip(PARAMETERS, own, strict=True)
        ]
    table = pd.DataFrame(rows, columns=["truth", "rho", "method", "parameter", "efficiency"])
    own_model = table[table["method"] == "ORTH, " + table["truth"]].assign(method="ORTH")
    return pd.concat([own_model, table], ignore_index=True)


def _totals(truth: str, mu: Array, rho: Array, n: int) -> Array:
    return np.stack([binom(n, t) * MIXTURES[truth].sequence(mu, rho, t, n) for t in range(n + 1)], axis=-1)


def _optimal_variances(truth: str, rho: Array) -> Array:
    """GEE2 with the true third and fourth moments, on each cluster's numbers of events and of pairs of events (appendix
    2).
    """
    mu = np.array(MEAN)
    theta = np.column_stack(
        [np.full_like(rho, logit(mu)), log_odds_ratio_from_joint(mu, mu, joint_from_correlation(mu, mu, rho))]
    )

    def moments(theta: Array) -> Array:
        mean = expit(theta[:, 0])
        return np.column_stack([mean, joint_from_odds_ratio(mean, mean, np.exp(theta[:, 1]))])

    slope = np.stack([(moments(theta + h) - moments(theta - h)) / 2e-5 for h in 1e-5 * np.eye(2)], axis=2)
    information = np.zeros((len(rho), 2, 2))
    for n in SIZES:
        t = np.arange(n + 1)
        deviations = np.column_stack([t / n, t * (t - 1) / (n * (n - 1))]) - moments(theta)[:, None]
        covariance = np.swapaxes(deviations * _totals(truth, mu, rho, n)[..., None], 1, 2) @ deviations
        information += np.swapaxes(slope, 1, 2) @ np.linalg.solve(covariance, slope)
    return np.diagonal(np.linalg.inv(information), axis1=1, axis2=2)
