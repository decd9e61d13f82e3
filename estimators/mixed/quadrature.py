"""Score and information of a likelihood whose predictor is x'beta + sigma b, b ~ N(0, 1), by adaptive quadrature.

theta is beta, sigma, and then the family's own parameters. The nodes sit at each cluster's mode of b, spread by the
curvature there (Liu and Pierce 1994). With them as the posterior of b, the score is the mean of the score given b, and
the information the mean of that given b less the variance of that score (Louis 1982).
"""

from dataclasses import dataclass

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, in_parts, select, transpose
from geesim.core.intercepts import normal_nodes
from geesim.estimators.equations.sandwich import outer_sum
from geesim.estimators.mixed.conditional import Conditional, Outcomes


@dataclass(frozen=True)
class Records:
    """X (R, N, C, p), the offset, the `counts` (R, N), and the last `mode` (R, N), where the next search starts."""

    X: Array
    offset: Array
    outcomes: Outcomes
    counts: Array
    mode: Array


@dataclass(frozen=True)
class Sums:
    """`scores` (R, N, k) are those of one cluster. `complete` (R, k, k) is the information if b were known."""

    scores: Array
    score: Array
    information: Array
    complete: Array


def integrate(theta: Array, data: Records, conditional: Conditional, nodes: int, longest: Array) -> Sums:
    """`longest` (R, 1) bounds a step of the search for the mode."""
    parts = [
        vars(_integrate(theta[part], select(data, part), conditional, nodes, longest[part]))
        for part in in_parts(len(theta), data.outcomes.totals[0].size * nodes, 40_000)
    ]
    return Sums(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _integrate(theta: Array, data: Records, conditional: Conditional, nodes: int, longest: Array) -> Sums:
    (R, k), p = theta.shape, data.X.shape[3]
    sigma, own, eta = theta[:, p, None], theta[:, p + 1 :], (linalg.predict(data.X, theta[:, :p]) + data.offset)
    for _ in range(100):
        at = conditional((eta + (sigma * data.mode)[..., None])[..., None], own, data.outcomes)
        precision = 1 + sigma**2 * np.einsum("rncq->rn", at.curvature)
        step = (sigma * np.einsum("rncq->rn", at.slope) - data.mode) / precision
        data.mode[:] += np.nan_to_num(step).clip(-longest, longest)
        if not (step**2 * precision > 1e-4).any():
            break
    z, w = normal_nodes(nodes)
    b = data.mode[..., None] + z / np.sqrt(precision)[..., None]
    at = conditional(eta[..., None] + (sigma[..., None] * b)[:, :, None], own, data.outcomes)
    log = _over_classes(at.log) + (np.log(w) + z**2 / 2) - b**2 / 2
    posterior = np.exp(log - log.max(axis=2, keepdims=True))
    posterior /= posterior.sum(axis=2, keepdims=True)

    given = np.empty((R, k, *b.shape[1:]))  # the scores given b
    np.matmul(transpose(data.X), at.slope, out=given[:, :p].swapaxes(1, 2))
    given[:, p] = b * _over_classes(at.slope)
    for a, slope in enumerate(at.own_slopes, start=p + 1):
        given[:, a] = _over_classes(slope)
    scores, weights = np.einsum("rknq,rnq->rnk", given, posterior), posterior * data.counts[..., None]
    squares = (given * weights[:, None]).reshape(R, k, -1) @ transpose(given.reshape(R, k, -1))
    variance = squares - outer_sum(scores, scores, data.counts)

    complete, X = np.zeros((R, k, k)), data.X.reshape(len(data.X), -1, p)
    powers = transpose(np.stack([weights, weights * b, weights * b**2], axis=2))
    moments = (at.curvature @ powers).reshape(R, -1, 3)
    complete[:, :p, :p] = transpose(X * moments[..., :1]) @ X
    complete[:, :p, p], complete[:, p, p] = (moments[:, None, :, 1] @ X)[:, 0], moments[..., 2].sum(axis=1)
    for a, cross in enumerate(at.cross, start=p + 1):
        moments = (cross @ powers).reshape(R, -1, 3)
        complete[:, :p, a], complete[:, p, a] = (moments[:, None, :, 0] @ X)[:, 0], moments[..., 1].sum(axis=1)
    for (a, c), curvature in at.own_curvatures.items():
        complete[:, p + 1 + a, p + 1 + c] = np.einsum("rncq,rnq->r", curvature, weights)
    complete = np.triu(complete) + transpose(np.triu(complete, 1))
    return Sums(scores, (data.counts[:, None] @ scores)[:, 0], complete - variance, complete)


def _over_classes(values: Array) -> Array:
    return np.einsum("rncq->rnq", values)
