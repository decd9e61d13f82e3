"""The doubly robust pseudo-outcomes of Seaman and Copas (2009), and what estimating their models does to a sandwich.

For the outcome at visit t let m_t be the outcome itself, and going back, let m_s be the regression of m_(s+1) on what
is known at s, among those seen at s + 1 (Paik 1997). With the weights w of weighted GEE,

    y*_t = m_1 + sum over s < t of w_(s+1) (m_(s+1) - m_s).
"""

from dataclasses import dataclass

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, expand, transpose
from geesim.core.batch import Panel
from geesim.core.families import LINKS
from geesim.core.status import Status, flag
from geesim.estimators.dropout.logistic import conditioned, least_squares_sums, logistic
from geesim.estimators.dropout.model import DropoutFit
from geesim.estimators.equations.sandwich import outer_sum
from geesim.estimators.imputation.regressors import Regressors

CANONICAL = {"binomial": "logit", "ordinal": "logit", "gaussian": "identity"}  # the others have the log
FARTHEST = 100  # under the log, no predicted mean is believed beyond this multiple of the largest outcome


@dataclass(frozen=True)
class Step:
    """A regression on Z (R, N, q), with its `information`.

    `slope` (R, N) is that of m_s in its predictor, for those seen at s. `residual` is m_(s+1) - m_s, for those seen at
    s + 1.
    """

    Z: Array
    slope: Array
    residual: Array
    information: Array


@dataclass(frozen=True)
class Augmented:
    """The pseudo-outcomes `y` (R, N, T, L), and the `chains` of steps behind those of each visit and indicator.

    Under the log link, `reach` (R,) is the largest predicted mean over the largest outcome. Otherwise it is 0.
    """

    y: Array
    chains: dict[tuple[int, int], list[Step]]
    dropout: DropoutFit
    reach: Array
    status: Array

    @classmethod
    def of(cls, regressors: Regressors, indicators: Array, dropout: DropoutFit, tolerance: float) -> "Augmented":
        panel, w, link = dropout.panel, dropout.observation_weights, CANONICAL.get(regressors.layout.family, "log")
        y, chains, sound = np.zeros((*w.shape, indicators.shape[3])), {}, np.ones(len(w), bool)
        sound &= ~regressors.extrapolates(panel)
        y[:, :, 0] = indicators[:, :, 0]
        largest, reach = np.abs(indicators).max(axis=(1, 2, 3)).clip(1e-300), np.zeros(len(w))
        for t in range(1, panel.size):
            seen = ~np.isnan(panel.y) & panel.by_record(panel.planned)[..., t, None]
            designs = [_design(regressors, panel, t, s, seen[..., s]) for s in range(t)]
            for a in range(y.shape[3]):
                m, steps = indicators[:, :, t, a], list[Step]()
                for s in reversed(range(t)):
                    weights = expand(panel.counts * seen[..., s + 1], w.shape[:2])
                    eta, information, converged = _regression(designs[s], m, weights, link, tolerance, largest)
                    fitted, slope = (x * seen[..., s] for x in LINKS[link].inverse(eta))
                    steps.insert(0, Step(designs[s], slope, (m - fitted) * seen[..., s + 1], information))
                    y[:, :, t, a] += w[..., s + 1] * steps[0].residual
                    sound &= converged
                    reach = np.maximum(reach, fitted.max(axis=1) / largest) if link == "log" else reach
                    m = fitted
                y[:, :, t, a] += m
                chains[t, a] = steps
        return cls(y, chains, dropout, reach, flag(~(sound & (reach <= FARTHEST)), Status.IMPUTATION_FAILED))

    def influence(self, W: Array) -> Array:
        """(R, N, p), what each record adds to sum W' (y* - mu) through both models, for W (R, N, T, L, p).

        This is the mean's block of the sandwich of all the stacked equations. Each regression's response is the fit of
        the one before it, so their derivatives are passed along the chain.
        """
        w, counts = self.dropout.observation_weights, self.dropout.panel.counts
        added, weighted = np.zeros((*w.shape[:2], W.shape[4])), np.zeros((*w.shape, W.shape[4]))
        for (t, a), steps in self.chains.items():
            own, passed = W[:, :, t, a], np.zeros(1)
            for s, step in enumerate(steps):
                on_m = own * (w[..., s] - w[..., s + 1])[..., None] + passed
                derivative = outer_sum(on_m * step.slope[..., None], step.Z, counts)
                passed = step.Z @ linalg.solve(step.information, transpose(derivative), 1e-10)[0]
                added += passed * step.residual[..., None]
                weighted[:, :, s + 1] += own * (w[..., s + 1] * step.residual)[..., None]
        return added + self.dropout.through_weights(weighted)


def _design(regressors: Regressors, panel: Panel, t: int, s: int, known: Array) -> Array:
    """The covariates are those of visit t, and the outcomes those up to visit s."""
    Z = regressors.at(panel, t, panel.y[:, None], range(s + 1))[:, 0]
    return conditioned(Z * known[..., None], known)[0]


def _regression(
    Z: Array, m: Array, weights: Array, link: str, tolerance: float, unit: Array
) -> tuple[Array, Array, Array]:
    """The linear predictor (R, N), the information and convergence, for responses that need not be whole numbers.

    `unit` (R,) is the outcome's order of size.
    """
    if link == "logit":
        fit = logistic(Z, m * weights, weights, tolerance)
        return fit.eta, fit.information, fit.converged
    total = np.abs(m * weights).sum(axis=1)
    start = np.log((total / weights.sum(axis=1).clip(1e-300)).clip(1e-12 * unit)) if link == "log" else 0 * total
    eta, converged = np.repeat(start[:, None], weights.shape[1], axis=1), np.zeros(len(total), bool)
    for _ in range(100):
        mu, slope = LINKS[link].inverse(eta)
        score, information = least_squares_sums(Z, slope * weights, (m - mu) * weights)
        step = linalg.solve(information, score[..., None], 1e-10)[0][..., 0]
        change = linalg.predict(Z, step)
        if link == "identity":
            return eta + change, information, np.ones_like(converged)
        if converged.all():
            break
        # A separated fit would go on moving, so each replicate stops on its own.
        eta += ~converged[:, None] * change / (np.abs(change).max(axis=1, keepdims=True).clip(2) / 2)
        converged |= ~((step * score).sum(axis=1) > tolerance * (unit + total))
    return eta, information, converged
