"""Logistic regression for the nuisance models of dropout.

These models are used only for their fitted probabilities. So an aliased column is dropped, and separation, as when
nobody with some history leaves, is no failure: the probabilities converge even though the coefficients do not.
"""

from dataclasses import dataclass

import numpy as np

from geesim import linalg
from geesim.arrays import Array, expand, select
from geesim.estimators.equations import normal_equations
from geesim.families import LINKS


@dataclass(frozen=True)
class Logistic:
    """Coefficients (R, k), the linear predictor (R, M), the information (R, k, k), and whether each fit converged."""

    coefficients: Array
    eta: Array
    information: Array
    converged: Array

    @property
    def probability(self) -> Array:
        return LINKS["logit"].inverse(self.eta)[0]


def least_squares_sums(X: Array, weight: Array, residual: Array) -> tuple[Array, Array]:
    """X' residual (R, k) and X' diag(weight) X (R, k, k), for X (R, M, k). A shared X needs two matrix products."""
    if len(X) > 1 or len(weight) == 1:
        return normal_equations(X, X, weight, residual)
    k = X.shape[2]
    return residual @ X[0], (weight @ (X[0, :, :, None] * X[0, :, None, :]).reshape(-1, k * k)).reshape(-1, k, k)


def logistic(
    X: Array, events: Array, trials: Array, tolerance: float, start: Array | None = None, offset: Array | None = None
) -> Logistic:
    """Fit `events` out of `trials` (R, M) on X (R, M, k), until the log-likelihood can gain under `tolerance` a trial.

    Newton's method overshoots only where a step raises some cell's variance. If it brings a logit nearer to zero by
    d > 1, it is cut by log(1 + d) / d, which is enough for the likelihood to rise (Bach 2010).
    """
    R, k = max(len(events), len(trials), len(X)), X.shape[2]
    beta, information = np.zeros((R, k)) if start is None else start.copy(), np.zeros((R, k, k))
    eta = linalg.predict(X, beta) + (0.0 if offset is None else offset)
    active, now, size = np.arange(R), eta, expand(trials.sum(axis=1), (R,))
    for _ in range(200):
        mu, variance = LINKS["logit"].inverse(now)
        mu *= trials
        variance *= trials
        score, curvature = least_squares_sums(X, variance, np.subtract(events, mu, out=mu))
        step = linalg.solve(curvature, score[..., None], 1e-10)[0][..., 0]
        change = linalg.predict(X, step)
        if max(change.max(), -change.min()) > 1:
            nearer = np.minimum(-np.sign(now) * change, np.abs(now)).max(axis=1, where=trials != 0, initial=0)
            cut = np.where(nearer > 1, np.log1p(nearer) / nearer.clip(1), 1.0)[:, None]
            step, change = cut * step, cut * change
        now = now + change
        beta[active] += step
        going = np.einsum("rj,rj->r", step, score) > tolerance * size[active]
        if not going.all():
            eta[active[~going]], information[active[~going]] = now[~going], curvature[~going]
            if not (active := active[going]).size:
                break
            now, X, events, trials = select((now, X, events, trials), going)
    converged = np.ones(R, bool)
    converged[active] = False
    return Logistic(beta, eta, information, converged)
