"""Logistic regression for the nuisance models of dropout.

These models are used only for their fitted probabilities. So an aliased column is dropped, and separation, as when
nobody with some history leaves, is no failure: the probabilities converge even though the coefficients do not.
"""

from dataclasses import dataclass

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, expand, select, transpose
from geesim.core.families import LINKS
from geesim.estimators.equations.terms import normal_equations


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


def conditioned(X: Array, used: Array) -> tuple[Array, Array]:
    """X B and B (R, k, k), for X (R, M, k): the same span on the rows `used` (R, M), but no column near the others.

    A covariate far from zero is so nearly a multiple of the intercept that the normal equations would drop it as
    aliased. Such a column is replaced by its residual on the earlier ones, and by zeros if that is only rounding.
    """
    used = np.asarray(used.any(axis=0, keepdims=True)) if len(X) == 1 else used
    k, rows = X.shape[2], X if used.all() else X * used[..., None]
    gram, basis = transpose(rows) @ rows, np.tile(np.eye(k), (len(X), 1, 1))
    empty = np.eye(k) * (gram == 0)
    if linalg.positive_definite(gram + empty, linalg.NEARLY_COLLINEAR).all():
        return X, basis
    X, rows = X.astype(float), rows.astype(float)
    for j in range(1, k):
        length, earlier = gram[:, j, j].copy(), gram[:, :j, :j]
        b = linalg.solve(earlier, gram[:, :j, j, None])[0]
        near = length - (gram[:, None, j, :j] @ b)[:, 0, 0] < linalg.NEARLY_COLLINEAR * length
        if not near.any():
            continue
        b += linalg.solve(earlier, transpose(rows[..., :j]) @ (rows[..., j, None] - rows[..., :j] @ b))[0]  # refined
        b *= near[:, None, None]
        residual = X[..., j] - (X[..., :j] @ b)[..., 0]
        real = ((residual * used) ** 2).sum(axis=1, keepdims=True) > 1e-22 * length[:, None]
        X[..., j] = np.where(near[:, None], residual * used * real, X[..., j])
        rows[..., j] = X[..., j] * used
        basis[:, :, j] -= (basis[:, :, :j] @ b)[..., 0] * real
        gram[:, j] = gram[:, :, j] = (rows[:, None, :, j] @ rows)[:, 0]
    return X, basis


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
