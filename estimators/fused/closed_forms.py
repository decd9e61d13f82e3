"""GEE for one indicator, where the working correlation needs no matrix: independence, exchangeable, nested and AR(1).

A nested correlation is a sum of one variance for each level of units, and the exchangeable one has a single level. The
levels are whitened in turn from the innermost, each by a Kalman filter whose state is the current unit's effect.
"""

import math
from typing import NamedTuple

import numpy as np

from geesim.core import lanes as strips
from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import lanes, total, where
from geesim.core.status import Status
from geesim.estimators.fused.laid import OVER_SD, RESIDUAL, Found, Laid, Mean, Work
from geesim.estimators.fused.margins import fill_columns, fill_margins
from geesim.estimators.fused.solving import Fused, solver_of
from geesim.estimators.fused.sums import add_sums
from geesim.estimators.fused.whitening import GAIN, KEEP, LOAD, by_recursion, weigh

_INDEFINITE, _TOO_FEW, _UNDETERMINED = map(
    int, (Status.NOT_POSITIVE_DEFINITE, Status.TOO_FEW_PAIRS, Status.NO_WORKING_CORRELATION)
)


class ClosedForm(NamedTuple):
    """It has one correlation for each of its `levels`, or one that is `serial`. They are estimated unless `held`.

    `same` (R, S, levels - 1, C) says whether a member shares each inner unit with the one before. `pairs` is room.
    """

    levels: int
    serial: bool
    held: bool
    same: Array
    pairs: Array


def closed_form(
    mean: Mean, data: Laid, alpha: Array, *, serial: bool = False, held: bool = False, same: Array | None = None
) -> Fused:
    """`alpha` is (R, levels, 1, 1)."""
    same = strips.empty(1, data.totals.shape[1], 0, 0) if same is None else same
    model = ClosedForm(alpha.shape[1], serial, held, same, np.zeros(alpha.shape[1] + 1))
    return Fused(_SOLVER, model, mean, data, alpha, data.totals.shape[2])


@bare_kernel
def _evaluate(
    r: int, theta: Array, model: Out[ClosedForm], mean: Mean, data: Laid, work: Out[Work], found: Out[Found]
) -> int:
    status = fill_margins(r, theta, mean, data, work)
    if not model.held and (model.levels or len(found.scores)):
        failure = _estimate(r, model, data, work, found)
        status = status or failure
    members = lanes(data.members)[r % len(data.members)]
    weights, counts = lanes(data.weights)[r % len(data.weights)], lanes(data.counts)[r % len(data.counts)]
    columns, precision, recursion = lanes(work.columns), lanes(work.precision), lanes(work.spare)
    (S, C), p, same, bad = members.shape, len(theta), lanes(model.same)[r % len(model.same)], 0.0
    innermost = _known(found.alpha[r, model.levels - 1, 0, 0]) if model.levels else 0.0
    if not (innermost < 1 - 1e-10 and (innermost > -1 or not model.serial)):
        return status or _INDEFINITE
    for s in range(S):
        fill_columns(r, s, data, work)
        for c in range(C):  # a class stands as its mean
            precision[c] = members[s, c] * (1 / (1 - innermost))
            if len(data.scatter):
                columns[p, c] /= where(members[s, c], members[s, c], 1.0)
        left = weigh(columns, p, weights[s], 1)
        effect = left + p + (left == 0)  # the column that an outer unit's effect has, once the inner ones are removed
        for level in range(model.levels - 1, -1, -1):
            outer = _known(found.alpha[r, level - 1, 0, 0]) if level else 0.0
            prior = _known(found.alpha[r, level, 0, 0]) - outer
            variance = where(counts[s], 1.0, 1.0) * (1.0 if model.serial else prior)
            for c in range(C):
                if model.serial:
                    m = members[s, c]
                    recursion[KEEP, c], recursion[LOAD, c], recursion[GAIN, c] = prior, 1.0, m
                    precision[c], variance = m / variance, 1 - prior * prior * (1 - variance * (1 - m))
                    continue
                keep = same[s, level - 1, c] if level else 1.0
                load = columns[effect, c] if level < model.levels - 1 else 1.0
                variance = where(keep, variance, prior)
                own = precision[c] / (1 + precision[c] * load * load * variance)
                gain = variance * load * own
                recursion[KEEP, c], recursion[LOAD, c], recursion[GAIN, c] = keep, load, gain
                precision[c], columns[effect, c], variance = own, load, variance * (1 - gain * load)
                if level == 0:
                    bad += counts[s] * members[s, c] * (1 - (own > 0) * (own < 1e10 * members[s, c]))
            by_recursion(columns, effect + (level > 0), C, recursion)
        add_sums(r, s, counts[s], weights[s, 0] if left == 0 else 1.0, C, left, (0, p), (0, p), work, found)
    return status or (_INDEFINITE if total(bad) > 0 else 0)


@bare_kernel
def _estimate(r: int, model: Out[ClosedForm], data: Laid, work: Work, found: Out[Found]) -> int:
    """The dispersion and the correlations, as in `working.moments` and `Structure.estimate`. Returns a status."""
    members, weights = lanes(data.members)[r % len(data.members)], lanes(data.weights)[r % len(data.weights)]
    counts, margins, scatter = lanes(data.counts)[r % len(data.counts)], lanes(work.margins), lanes(data.scatter)
    same, alpha, p = lanes(model.same)[r % len(model.same)], found.alpha[r], data.place.shape[1]
    by_visit, memory, own_scatter = weights.shape[1] > 1, 1.0 - model.serial, r % max(len(scatter), 1)
    squares = observations = later = 0.0
    for level in range(max(model.levels, 1)):
        products = pairs = squares = observations = later = 0.0
        for s in range(len(members)):
            earlier = before = seen = 0.0
            for c in range(members.shape[1]):
                m, w, e = members[s, c], counts[s] * weights[s, c * by_visit], margins[s, c, 0, RESIDUAL]
                own = e * e
                if len(scatter):
                    within = scatter[own_scatter, s, c] * margins[s, c, 0, OVER_SD] * margins[s, c, 0, OVER_SD]
                    own = where(m > 1, e * e / m + within, own)
                    products, pairs = products + 0.5 * w * (e * e - own), pairs + 0.5 * w * m * (m - 1)
                if level:
                    earlier, before = earlier * same[s, level - 1, c], before * same[s, level - 1, c]
                squares, observations, later = squares + w * own, observations + w * m, later + w * m * seen
                products, pairs = products + w * e * earlier, pairs + w * m * before
                earlier, before, seen = memory * earlier + e, memory * before + m, seen + m
        if model.levels:
            alpha[level, 0, 0], model.pairs[level] = total(products), total(pairs)
    found.dispersion[r], number, status = total(squares) / (total(observations) - p), model.pairs[0], 0
    for level in range(model.levels):  # a level's own pairs are those that share no smaller unit
        count = model.pairs[level] - model.pairs[level + 1]
        product = alpha[level, 0, 0] - (alpha[level + 1, 0, 0] if level + 1 < model.levels else 0.0)
        alpha[level, 0, 0] = product / count * number / ((number - p) * found.dispersion[r]) if count else math.nan
        status = _UNDETERMINED if model.levels > 1 and not count > 1e-10 * number else status
    if model.levels and number <= p and (number > 0 or model.levels > 1 or total(later) > 0):
        return _TOO_FEW
    return status


@bare_kernel
def _known(rho: float) -> float:
    return 0.0 if math.isnan(rho) else rho


_SOLVER = solver_of(_evaluate)
