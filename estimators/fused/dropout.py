"""The pooled logistic model of dropout for a study whose records are not merged into cells, on strips."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Panel
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import WIDTH, empty, lanes, lanes_of, lay, lay_design, magnitude, padded, unlay, where
from geesim.core.lanes.functions import LOGIT, inverse_link
from geesim.estimators.dropout.logistic import Logistic, on_strips


@dataclass(frozen=True)
class Staying:
    """The `regression`, and the `stay`, `observation_weights` and `scores` of a `DropoutFit`, the last on strips."""

    regression: Logistic
    stay: Array
    weights: Array
    scores: Array


def fit_staying(panel: Panel, blocks: Sequence[Array], tolerance: float, R: int, *, intercept: bool) -> Staying:
    """`blocks` are the design of the visits after the first, by record. An `intercept` starts at the overall logit."""
    _, N, T = panel.y.shape
    records = np.arange(N)[None]
    X, place = lay_design(blocks, records, T - 1)
    y, planned, counts = lay(panel.y, records), lay(panel.by_record(panel.planned), records), padded(panel.counts, N)
    S = y.shape[1]
    events, trials = empty(R, S, T - 1), empty(R, S, T - 1)
    _at_risk(events, trials, y, planned, counts)
    start = np.zeros((R, place.shape[1]))
    if intercept:
        stayed, due = (own.reshape(R, -1).sum(axis=1) for own in (events, trials))
        start[:, 0] = np.log((stayed + 0.5) / (due - stayed + 0.5))
    offset = np.zeros((1, S * (T - 1), WIDTH))
    regression = on_strips(
        X, place, events.reshape(R, -1, WIDTH), trials.reshape(R, -1, WIDTH), offset, tolerance, start, R
    )
    found = empty(R, S, T), empty(R, S, T), empty(R, S, place.shape[1])
    _by_record(*found, regression.eta.reshape(events.shape), X, place, y, planned, counts)
    return Staying(regression, unlay(found[0], N), unlay(found[1], N), found[2])


@bare_kernel
def _at_risk(events: Out[Array], trials: Out[Array], outcomes: Array, schedule: Array, all_counts: Array) -> None:
    for r in range(len(events)):
        y, planned = lanes_of(outcomes, r), lanes_of(schedule, r)
        counts = lanes_of(all_counts, r)
        for s in range(len(y)):
            for t in range(1, y.shape[1]):
                due = counts[s] * (y[s, t - 1] == y[s, t - 1]) * planned[s, t]  # NaN is not equal to itself
                lanes(trials)[r, s, t - 1], lanes(events)[r, s, t - 1] = due, due * (y[s, t] == y[s, t])


@bare_kernel
def _by_record(
    stays: Out[Array],
    all_weights: Out[Array],
    all_scores: Out[Array],
    predictors: Array,
    design: Array,
    places: Array,
    outcomes: Array,
    schedule: Array,
    all_counts: Array,
) -> None:
    for r in range(len(stays)):
        stay, weights, scores, eta = lanes(stays)[r], lanes(all_weights)[r], lanes(all_scores)[r], lanes(predictors)[r]
        y, planned = lanes_of(outcomes, r), lanes_of(schedule, r)
        X, place, counts = lanes(design), places[min(r, len(places) - 1)], lanes_of(all_counts, r)
        for s in range(len(y)):
            chance = stay[s, 0] = 1.0
            weights[s, 0] = (counts[s] > 0) * (y[s, 0] == y[s, 0])
            for j in range(len(place)):
                scores[s, j] = 0.0
            for t in range(1, y.shape[1]):
                at_risk, seen = (y[s, t - 1] == y[s, t - 1]) * planned[s, t], (counts[s] > 0) * (y[s, t] == y[s, t])
                stay[s, t] = where(at_risk, inverse_link(LOGIT, eta[s, t - 1])[0], 1.0)
                chance *= stay[s, t]
                weights[s, t] = where(seen, 1 / chance, 0.0)
                uncertain = (counts[s] > 0) * (magnitude(stay[s, t] - 0.5) < 0.5 - 1e-5)
                for j in range(len(place)):
                    scores[s, j] += where(uncertain, (seen - stay[s, t]) * X[place[j] + s, t - 1], 0.0)
