"""Averaged effects: the fitted means with everyone at one level of a covariate, against those at another."""

from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import WEIGHT, Batch
from geesim.core.errors import InputError, choose
from geesim.core.families import LINKS
from geesim.core.truth import BY_CLUSTER
from geesim.estimators.fitter import Fitter
from geesim.estimators.mean import MeanModel
from geesim.estimators.result import BatchResult, Linear

SCALES = {"difference": LINKS["identity"], "ratio": LINKS["log"], "odds-ratio": LINKS["logit"]}
MOST_LEVELS = 20


@dataclass(frozen=True)
class Effect:
    """The average mean with `covariate` at the last of its `ends` against that at the first, on a `scale`.

    This is standardisation (Lane and Nelder 1982). Its error is by the delta method, with the covariates held fixed.
    """

    mean: MeanModel
    covariate: str
    ends: tuple[float, float]
    scale: str

    @classmethod
    def of(cls, fitter: Fitter, covariate: str, scale: str) -> "Effect":
        mean, meaning = fitter.mean, fitter.meaning(fitter.options.model_copy(update={"link": fitter.mean.link.name}))
        choose("scale", scale, SCALES)
        choose("covariate of the mean", covariate, mean.formula.variables)
        if fitter.given(fitter.options) == BY_CLUSTER:
            raise InputError("an averaged effect counts members alike, and this estimator counts clusters alike.")
        if not fitter.has_one_mean:
            raise InputError(
                "an averaged effect needs one model for the mean, and this estimator chooses among several."
            )
        if mean.ordinal or not fitter.parameters or meaning.scale != mean.link.name:
            what = "an ordinal outcome" if mean.ordinal else fitter.description
            raise InputError(f"an averaged effect needs a model for one marginal mean, which {what} does not give.")
        if scale == "odds-ratio" and fitter.layout.family != "binomial":
            raise InputError("an odds ratio is for a binary outcome; use the scale 'ratio' or 'difference'.")
        values = np.unique(mean.formula.rows[covariate])
        if not 1 < len(values) <= MOST_LEVELS or covariate in fitter.layout.continuous:
            raise InputError(
                f"an averaged effect compares two levels, and '{covariate}' is not a covariate with levels."
            )
        first, last = fitter.layout.ends.get(covariate, (values[0], values[-1]))
        return cls(mean, covariate, (first, last), scale)

    def estimate(self, batch: Batch, result: BatchResult, covariance: str) -> Linear:
        """Over the planned members, since those who stay may not be like the rest."""
        with np.errstate(all="ignore"):
            (first, at_first), (last, at_last) = (self._average(batch, result.theta, end) for end in self.ends)
        gradient = np.pad(at_last - at_first, ((0, 0), (0, result.theta.shape[1] - at_first.shape[1])))
        return result.along(covariance, (last - first)[:, None], gradient[:, None])

    def _average(self, batch: Batch, theta: Array, level: float) -> tuple[Array, Array]:
        """On the scale (R,), with its derivative in the mean's parameters (R, p)."""
        total, gradient, size = np.zeros(1), np.zeros(1), np.zeros(1)
        for panel in batch.panels:
            X, offset = self.mean.design(panel.covariates | {self.covariate: np.full((1, 1, 1), level)})
            mu, slope = (
                panel.by_record(x[..., 0])
                for x in self.mean.link.inverse(self.mean.predictor(theta[:, : X.shape[3]], X, offset))
            )
            weights = panel.counts[..., None] * panel.by_record(panel.planned * panel.covariates.get(WEIGHT, 1))
            weights = np.broadcast_to(weights, (len(weights), *panel.y.shape[1:]))
            # Axes along which nothing varies are summed first.
            weights = weights.sum(axis=tuple(axis for axis in (1, 2) if mu.shape[axis] == 1), keepdims=True)
            total, size = total + (weights * mu).sum(axis=(1, 2)), size + weights.sum(axis=(1, 2))
            rows = panel.by_record(X)
            gradient = (
                gradient
                + ((weights * slope).reshape(len(theta), 1, -1) @ rows.reshape(len(rows), -1, X.shape[3]))[:, 0]
            )
        value = SCALES[self.scale].forward(total / size)
        return value, gradient / (size * SCALES[self.scale].inverse(value)[1])[:, None]
