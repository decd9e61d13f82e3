"""Logistic regression for the nuisance models of dropout.

These models are used only for their fitted probabilities. So an aliased column is dropped, and separation, as when
nobody with some history leaves, is no failure: the probabilities converge even though the coefficients do not.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, expand, transpose
from geesim.core.compiled import Out, bare_kernel
from geesim.core.families import LINKS
from geesim.core.lanes import WIDTH, clip, empty, lanes, lanes_of, largest, lay_design, magnitude, padded, total, where
from geesim.core.lanes.functions import LOGIT, inverse_link
from geesim.core.linalg import eliminate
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
    unused = np.eye(k) * (gram == 0)
    if linalg.positive_definite(gram + unused, linalg.NEARLY_COLLINEAR).all():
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
    M, R = X.shape[1], max(len(events), len(trials), len(X))
    design, place = lay_design([X[:, :, None]], np.arange(M)[None], 1)
    known = padded(np.zeros((1, 1)) if offset is None else offset, M)
    found = on_strips(design, place, padded(events, M), padded(trials, M), known, tolerance, start, R)
    return replace(found, eta=found.eta.reshape(R, -1)[:, :M])


def on_strips(
    X: Array, place: Array, events: Array, trials: Array, offset: Array, tolerance: float, start: Array | None, R: int
) -> Logistic:
    """The same, for the X and `place` of `lay_design`, and arrays (R, strips, 16) such as the eta it returns."""
    k, rows = place.shape[1], trials.shape[1]
    beta = np.zeros((R, k)) if start is None else np.array(expand(start, (R, k)), float)
    found = Logistic(beta, empty(R, rows), np.empty((R, k, k)), np.zeros(R, bool))
    room = empty(3, rows), np.empty((k, k)), np.empty((3, k, 1))
    given = X.reshape(-1, WIDTH), place * X.shape[1], events, trials, offset
    _newton(found.coefficients, found.eta, found.information, found.converged, *room, *given, float(tolerance))
    return found


@bare_kernel
def _newton(
    coefficients: Out[Array],
    predictors: Out[Array],
    information: Out[Array],
    converged: Out[Array],
    room: Out[Array],
    system: Out[Array],
    vectors: Out[Array],
    design: Array,
    places: Array,
    all_events: Array,
    all_trials: Array,
    offsets: Array,
    tolerance: float,
) -> None:
    X, variance, residual, change = lanes(design), lanes(room)[0], lanes(room)[1], lanes(room)[2]
    step, score, k, rows = vectors[0], vectors[1], len(system), room.shape[1]
    for r in range(len(coefficients)):
        beta, eta, place = coefficients[r], lanes(predictors)[r], places[min(r, len(places) - 1)]
        events, trials = lanes_of(all_events, r), lanes_of(all_trials, r)
        size = 0.0
        for i in range(rows):
            eta[i], size = lanes_of(offsets, r)[i], size + trials[i]
            for j in range(k):
                eta[i] += X[place[j] + i] * beta[j]
        for _ in range(200):
            for i in range(rows):
                mu, slope = inverse_link(LOGIT, eta[i])
                variance[i], residual[i] = trials[i] * slope, events[i] - trials[i] * mu
            for j in range(k):
                added, own = 0.0, X[place[j] :]
                for i in range(rows):
                    added, change[i] = added + own[i] * residual[i], where(trials[i], own[i] * variance[i], 0.0)
                step[j, 0] = score[j, 0] = total(added)
                for h in range(j + 1):
                    added, other = 0.0, X[place[h] :]
                    for i in range(rows):
                        added += change[i] * other[i]
                    system[j, h] = system[h, j] = information[r, j, h] = information[r, h, j] = total(added)
            eliminate(system, step, vectors[2, :, 0], 1e-10)
            nearer = 0.0
            for i in range(rows):
                moved = 0.0
                for j in range(k):
                    moved += X[place[j] + i] * step[j, 0]
                inwards = clip(where(eta[i] > 0, -moved, moved), 0.0, magnitude(eta[i]))
                change[i], nearer = moved, where((inwards > nearer) * trials[i], inwards, nearer)
            most = largest(nearer)
            cut, gain = math.log1p(most) / most if most > 1 else 1.0, 0.0
            for i in range(rows):
                eta[i] += cut * change[i]
            for j in range(k):
                beta[j], gain = beta[j] + cut * step[j, 0], gain + cut * step[j, 0] * score[j, 0]
            if not gain > tolerance * total(size):
                converged[r] = True
                break
