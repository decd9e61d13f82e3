"""Logistic regression for the nuisance models of dropout.

These models are used only for their fitted probabilities. So an aliased column is dropped, and separation, as when
nobody with some history leaves, is no failure: the probabilities converge even though the coefficients do not.
"""

from dataclasses import dataclass

import numpy as np

from geesim import linalg
from geesim.arrays import Array, expand
from geesim.compiled import kernel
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


def logistic(
    X: Array, events: Array, trials: Array, tolerance: float, start: Array | None = None, offset: Array | None = None
) -> Logistic:
    """Fit `events` out of `trials` (R, M) on X (R, M, k) by Newton's method, halving a step that lowers the likelihood.

    It stops when the gain that is left in the log-likelihood is below `tolerance` for each trial.
    """
    R, k = max(len(events), len(trials), len(X)), X.shape[2]
    offset = np.zeros((1, X.shape[1])) if offset is None else offset
    beta = np.zeros((R, k)) if start is None else start.copy()
    step, best, information = np.zeros((R, k)), np.full(R, -np.inf), np.zeros((R, k, k))
    X_by_column, events, trials = (np.ascontiguousarray(a, float) for a in (np.swapaxes(X, 1, 2), events, trials))
    size, active = expand(trials.sum(axis=1), (R,)), np.arange(R)
    for _ in range(100):
        likelihood, score, curvature = _evaluate(active, beta, X_by_column, offset, events, trials)
        worse = ~(likelihood >= best[active] - 1e-12 * size[active])
        new = linalg.solve(curvature, score[..., None], 1e-10)[0][..., 0]
        if worse.any():
            new[worse], likelihood[worse] = -0.5 * step[active[worse]], best[active[worse]]
        beta[active] += new
        step[active], best[active], information[active] = np.where(worse[:, None], -new, new), likelihood, curvature
        active = active[worse | (np.einsum("rj,rj->r", new, score) > tolerance * size[active])]
        if not active.size:
            break
    converged = np.ones(R, bool)
    converged[active] = False
    eta = beta @ X[0].T if len(X) == 1 else (X @ beta[..., None])[..., 0]
    return Logistic(beta, eta + offset, information, converged)


@kernel
def _evaluate(
    active: Array, beta: Array, X: Array, offset: Array, events: Array, trials: Array
) -> tuple[Array, Array, Array]:
    """The log-likelihood, score and information of the `active` replicates, for X (R, k, M)."""
    k, M = X.shape[1:]
    likelihood, score, information = np.zeros(len(active)), np.zeros((len(active), k)), np.zeros((len(active), k, k))
    eta, residual, variance = np.empty(M), np.empty(M), np.empty(M)
    for s in range(len(active)):
        r = active[s]
        x, y, n = X[r % len(X)], events[r % len(events)], trials[r % len(trials)]
        eta[:] = offset[r % len(offset)]
        for j in range(k):
            for i in range(M):
                eta[i] += x[j, i] * beta[r, j]
        for i in range(M):
            residual[i], variance[i] = 0.0, 0.0
            if n[i] != 0:
                odds = np.exp(-abs(eta[i]))  # of the rarer outcome, so that nothing overflows
                rare, rare_count = odds / (1 + odds), (n[i] - y[i] if eta[i] > 0 else y[i])
                likelihood[s] -= rare_count * abs(eta[i]) + n[i] * np.log(1 + odds)
                residual[i] = (rare_count - n[i] * rare) * (-1.0 if eta[i] > 0 else 1.0)
                variance[i] = n[i] * rare * (1 - rare)
        for j in range(k):
            total = 0.0
            for i in range(M):
                total += x[j, i] * residual[i]
            score[s, j] = total
            for c in range(j + 1):
                total = 0.0
                for i in range(M):
                    total += x[j, i] * x[c, i] * variance[i]
                information[s, j, c] = information[s, c, j] = total
    return likelihood, score, information
