"""Proper imputation of one visit: fit a regression, draw its parameters, and then draw the outcomes (Rubin 1987).

B regressions on K subjects are fitted at once, and each is drawn from m times.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, join, transpose
from geesim.core.families import LINKS
from geesim.estimators.dropout.logistic import logistic
from geesim.estimators.equations.sandwich import outer_sum


@dataclass(frozen=True)
class Noise:
    """Normal `coefficients` (B, m, L, q), and `outcomes` (B, m, K + 1): uniform, or normal but for the last."""

    coefficients: Array
    outcomes: Array

    @classmethod
    def of(cls, streams: Sequence[np.random.Generator], M: int, K: int, L: int, q: int, *, normal: bool) -> "Noise":
        coefficients, outcomes = np.empty((len(streams), M, L, q)), np.empty((len(streams), M, K + 1))
        for r, rng in enumerate(streams):
            rng.standard_normal(out=coefficients[r])
            (rng.standard_normal if normal else rng.random)(out=outcomes[r])
            outcomes[r, :, K] = rng.random(M)
        return cls(coefficients, outcomes)

    def for_each(self, B: int) -> "Noise":
        return Noise(*(x.reshape(B, -1, *x.shape[2:]) for x in (self.coefficients, self.outcomes)))


@dataclass(frozen=True)
class Standard:
    """The `centre` and 1 / sd (B, 1, q) that standardise the columns. `scale` is 0 for one that is aliased."""

    centre: Array
    scale: Array

    @classmethod
    def of(cls, X: Array, used: Array) -> "Standard":
        """Over the rows `used` (B, K) of X (B, K, q), whose first column is the intercept."""
        count = used.sum(axis=1)[:, None, None].clip(1)
        centre = used[:, None].astype(float) @ X / count
        centre[..., 0] = 0
        gram = outer_sum(centred := X - centre, centred, used) / count
        varies = diagonal(gram) > 1e-22 * centre[:, 0] ** 2
        gram = gram * varies[..., None] * varies[:, None]
        kept = diagonal(linalg.solve(gram, np.eye(X.shape[2]), 1e-9)[0]) > 0
        return cls(centre, np.where(kept, diagonal(gram) ** -0.5, 0.0)[:, None])

    def predict(self, X: Array, gamma: Array) -> Array:
        """(B, m, K), from X (B, m, K, q) as it stands and coefficients (B, m, q) of the standardised columns."""
        slopes = gamma * self.scale
        return (X @ slopes[..., None])[..., 0] - (slopes * self.centre).sum(axis=2, keepdims=True)


def drawn(X: Array, y: Array, seen: Array, known: Array, levels: Array | None, noise: Noise) -> tuple[Array, Array]:
    """Outcomes (B, m, K) for the regressors X (B, m, K, q), and whether each regression could be fitted (B,).

    It is fitted to the outcomes y (B, K) of those `seen`. The regressors of those `known` are the same in all m sets.
    A categorical outcome with these `levels` is drawn level by level, given that it is not lower: a continuation ratio
    with slopes of its own at each step. For two levels that is logistic regression.
    """
    standard = Standard.of(X[:, 0], known)
    Z, kept = (X[:, 0] - standard.centre) * standard.scale, standard.scale[:, 0] > 0
    y, sound = np.where(seen, y, 0.0), seen.sum(axis=1) > 0
    if levels is None:
        gamma, sd, fitted = _linear(Z, y, seen, kept, noise)
        return standard.predict(X, gamma) + sd[..., None] * noise.outcomes[..., :-1], sound & fitted
    extra, events, trials = _augmentation(Z, known, kept)
    Z, beyond, outcome = join([Z, extra], axis=1), np.ones(1), np.full(1, float(levels[0]))
    for c, level in enumerate(levels[:-1]):
        fit = logistic(Z, join([y * seen > level, events], axis=1), join([seen & (y >= level), trials], axis=1), 1e-9)
        gamma, regular = _around(fit.coefficients, fit.information, kept, noise.coefficients[:, :, c])
        beyond = beyond * LINKS["logit"].inverse(standard.predict(X, gamma))[0]
        outcome, sound = outcome + (noise.outcomes[..., :-1] < beyond), sound & fit.converged & regular
    return outcome, sound


def _linear(Z: Array, y: Array, seen: Array, kept: Array, noise: Noise) -> tuple[Array, Array, Array]:
    """s^2 = RSS / chi-square, and then gamma ~ N(its estimate, s^2 (Z'Z)^-1)."""
    gram = outer_sum(Z, Z, seen)
    estimate = linalg.solve(gram, outer_sum(Z, y[..., None], seen))[0][..., 0]
    squares, df = (seen * (y - linalg.predict(Z, estimate)) ** 2).sum(axis=1), seen.sum(axis=1) - kept.sum(axis=1)
    sd = np.sqrt(squares[:, None] / (2 * gammaincinv(df.clip(1)[:, None] / 2, noise.outcomes[..., -1])))
    gamma, regular = _around(estimate, gram, kept, sd[..., None] * noise.coefficients[:, :, 0])
    return gamma, sd, regular & (df > 0)


def _around(estimate: Array, information: Array, kept: Array, z: Array) -> tuple[Array, Array]:
    """Draws (B, m, q) from N(estimate, information^-1), and whether that exists."""
    identity = np.eye(kept.shape[1])
    information = information + identity * ~kept[..., None]
    regular = linalg.positive_definite(information)
    root = np.linalg.cholesky(np.where(regular[:, None, None], information, identity))
    return estimate[:, None] + z @ np.linalg.inv(root), regular


def _augmentation(Z: Array, known: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The rows, events and trials that keep a separated fit finite (White, Daniel and Royston 2010).

    Each of the q predictors adds rows at its mean plus and minus half its sd, within its range, with either outcome.
    Together they weigh as much as q + 1 subjects.
    """
    columns, kept = transpose(Z * known[..., None]).copy(), kept.copy()
    ends = np.stack([columns.min(axis=2).clip(-0.5), columns.max(axis=2).clip(max=0.5)], axis=1)
    rows = (ends[..., None] * np.eye(Z.shape[2])).reshape(len(Z), -1, Z.shape[2])
    rows[..., 0] = 1
    kept[:, 0] = ~kept[:, 1:].any(axis=1)  # an intercept alone is its own predictor
    q = kept.sum(axis=1, keepdims=True)
    events = np.tile(kept * (q + ~kept[:, :1]) / (4 * q), 2)
    return rows, events, 2 * events
