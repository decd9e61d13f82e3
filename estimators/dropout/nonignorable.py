"""The dropout model with a fixed coefficient for the current outcome (Perin 2009, section 2.4.2).

The model (2.20) is logit lambda = eta + alpha_1 y_t, with eta = x'alpha. It cannot be fitted directly, because y_t
is unseen for those who leave. But the probability pi of staying given x alone is logistic in eta with an offset,
(2.21).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from geesim.core import linalg
from geesim.core.arrays import Array, transpose
from geesim.estimators.dropout.logistic import Logistic, logistic
from geesim.estimators.dropout.risk_sets import RiskSet


def offset(eta: Array, mu: Array, alpha_1: float) -> Array:
    """logit pi - eta, where mu = E(y_t | x, at risk).

    The dissertation prints a plus sign in the denominator. It is a minus: 1 - pi = (1 - expit eta)(1 - exp(eta) mu b).
    """
    eta = np.clip(eta, -40, 40)
    b = np.expm1(alpha_1) / (1 + np.exp(eta + alpha_1))
    return np.log((1 + mu * b) / (1 - np.exp(eta) * mu * b))


def offset_fit(
    sets: Sequence[RiskSet], designs: Sequence[Array], alpha_1: float, tolerance: float
) -> tuple[Logistic, Callable[[], Array]]:
    """The dissertation's five steps, for the records' `designs` (R, N, k) at each visit.

    They alternate between the offset model for pi and a logistic model for mu, on the same x, weighted by 1 / lambda.
    Also returns a function for each record's influence on alpha (R, N, k), from the two equations stacked.
    """
    panel, k = sets[0].panel, designs[0].shape[2]
    X = np.stack(np.broadcast_arrays(*designs), axis=2)
    at_risk, stays = (np.stack([getattr(risk, name) for risk in sets], axis=2) for name in ("at_risk", "stays"))
    y, counts = np.nan_to_num(panel.y[..., 1:]), panel.counts[..., None]

    def predict(coefficients: Array) -> Array:
        return linalg.predict(X, coefficients)

    def regress(events: Array, trials: Array, start: Array | None = None, shift: Array | None = None) -> Logistic:
        events, trials = (np.reshape(a * counts, (max(len(a), len(counts)), -1)) for a in (events, trials))
        shift = None if shift is None else shift.reshape(len(shift), -1)
        return logistic(X.reshape(len(X), -1, k), events, trials, tolerance, start, shift)

    outcome, staying = regress(stays * y, stays), regress(stays, at_risk)
    for _ in range(500):
        eta = predict(staying.coefficients)
        shift = offset(eta, expit(predict(outcome.coefficients)), alpha_1)
        staying = regress(stays, at_risk, staying.coefficients, shift)
        weights = stays / expit(predict(staying.coefficients) + alpha_1 * y)
        outcome = regress(weights * y, weights, outcome.coefficients)
        change = at_risk * (counts != 0) * np.abs(expit(predict(staying.coefficients)) - expit(eta))
        settled = change.max(axis=(1, 2)) < 100 * tolerance
        if settled.all():
            break

    def equations(theta: Array) -> Array:
        eta, mu = predict(theta[:, :k]), expit(predict(theta[:, k:]))
        residuals = (
            at_risk * (stays - expit(eta + offset(eta, mu, alpha_1))),
            stays * (y - mu) / expit(eta + alpha_1 * y),
        )
        return np.concatenate([(X * residual[..., None]).sum(axis=2) for residual in residuals], axis=2)

    def influence() -> Array:
        theta = np.concatenate([staying.coefficients, outcome.coefficients], axis=1)
        steps = np.tile(1e-5 / np.abs(X).max(axis=(1, 2)).clip(1e-300), 2)
        bread = np.empty((len(theta), 2 * k, 2 * k))
        for j, unit in enumerate(np.eye(2 * k)):
            difference = equations(theta - steps * unit) - equations(theta + steps * unit)
            bread[:, :, j] = (difference * counts).sum(axis=1) / (2 * steps[:, j, None])
        return equations(theta) @ transpose(linalg.solve(bread, np.eye(2 * k), 1e-8)[0][:, :k])

    return replace(staying, converged=staying.converged & outcome.converged & settled), influence
