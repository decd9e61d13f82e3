"""GEE for one indicator, where the working correlation needs no matrix: independence, exchangeable, nested and AR(1).

The inverse of an exchangeable correlation is (I - k J) / (1 - rho), with k = rho / (1 + (n - 1) rho), so it only
centres a column. A nested one is a sum of a variance for each level of units. The levels are whitened in turn from the
innermost, each by a Kalman filter whose state is the current unit's effect.
"""

import math
from typing import NamedTuple

import numpy as np

from geesim.core import lanes as strips
from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import Strip, lanes, lanes_of, total, where
from geesim.core.status import Status
from geesim.estimators.fused.laid import OVER_SD, RESIDUAL, Found, Laid, Mean, Work
from geesim.estimators.fused.margins import fill_columns, fill_margins
from geesim.estimators.fused.solving import Fused, solver_of
from geesim.estimators.fused.sums import Span, add_sums
from geesim.estimators.fused.whitening import GAIN, KEEP, LOAD, by_recursion, weigh, weigh_whole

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
    members, weights, counts = lanes_of(data.members, r), lanes_of(data.weights, r), lanes_of(data.counts, r)
    columns, precision, spare = lanes(work.columns), lanes(work.precision), lanes(work.spare)
    (S, C), p, by_visit, bad = members.shape, len(theta), weights.shape[1] > 1, 0.0
    rho = _known(found.alpha[r, model.levels - 1, 0, 0]) if model.levels else 0.0  # the innermost
    if not (rho < 1 - 1e-10 and (rho > -1 or not model.serial)):
        return status or _INDEFINITE
    recursive = model.serial or model.levels > 1
    for s in range(S):
        fill_columns(r, s, data, work)
        n, left = 0.0, 0
        for c in range(C):
            n += members[s, c]
            precision[c] = members[s, c] * (1.0 if recursive else weights[s, c * by_visit]) * (1 / (1 - rho))
            if len(data.scatter):  # a class stands as its mean
                columns[p, c] /= where(members[s, c], members[s, c], 1.0)
        if recursive:
            left = weigh(columns, p, weights[s], 1)
            same, count = lanes_of(model.same, r)[s], left + p + (left == 0)
            bad += counts[s] * _whiten(count, found.alpha[r], model.serial, same, members[s], work)
            weigh_whole(precision, C, weights[s])
        elif rho:
            k = rho / (1 + (n - 1) * rho)
            bad += counts[s] * (n > 1) * (1 + (n - 1) * rho <= 1e-10)
            for c in range(C):
                spare[1, c] = k * members[s, c]
        add_sums(r, s, counts[s], Span(C, left, 0, 0, p, not by_visit), rho != 0 and not recursive, work, found)
    return status or (_INDEFINITE if total(bad) > 0 else 0)


@bare_kernel
def _whiten(count: int, alpha: Array, serial: bool, same: Array, members: Array, work: Out[Work]) -> Strip:
    """The first `count` columns of a strip. Returns the number of pivots that were not positive.

    The next column is what an outer unit's effect adds to each row, once the inner units' have been removed.
    """
    columns, precision, recursion, bad = lanes(work.columns), lanes(work.precision), lanes(work.spare), 0.0
    for level in range(len(alpha) - 1, -1, -1):
        prior = _known(alpha[level, 0, 0]) - (_known(alpha[level - 1, 0, 0]) if level else 0.0)
        variance = 1.0 if serial else prior
        for c in range(len(members)):
            m = members[c]
            if serial:
                recursion[KEEP, c], recursion[LOAD, c], recursion[GAIN, c] = prior, 1.0, m
                precision[c], variance = m / variance, 1 - prior * prior * (1 - variance * (1 - m))
                continue
            keep = same[level - 1, c] if level else 1.0
            load = columns[count, c] if level < len(alpha) - 1 else 1.0
            variance = where(keep, variance, prior)
            own = precision[c] / (1 + precision[c] * load * load * variance)
            gain = variance * load * own
            recursion[KEEP, c], recursion[LOAD, c], recursion[GAIN, c] = keep, load, gain
            precision[c], columns[count, c], variance = own, load, variance * (1 - gain * load)
            bad += 0.0 if level else m * (1 - (own > 0) * (own < 1e10))
        by_recursion(columns, count + (level > 0), len(members), recursion)
    return bad


@bare_kernel
def _estimate(r: int, model: Out[ClosedForm], data: Laid, work: Work, found: Out[Found]) -> int:
    """The dispersion and the correlations, as in `working.moments` and `Structure.estimate`. Returns a status."""
    members, weights = lanes_of(data.members, r), lanes_of(data.weights, r)
    counts, margins, scatter = lanes_of(data.counts, r), lanes(work.margins), lanes_of(data.scatter, r)
    same, alpha, p = lanes_of(model.same, r), found.alpha[r], data.place.shape[1]
    by_visit, memory = weights.shape[1] > 1, 1.0 - model.serial
    squares = observations = later = 0.0
    for level in range(max(model.levels, 1)):
        products = pairs = squares = observations = later = 0.0
        for s in range(len(members)):
            earlier = before = seen = 0.0
            for c in range(members.shape[1]):
                m, w, e = members[s, c], counts[s] * weights[s, c * by_visit], margins[s, c, 0, RESIDUAL]
                own = e * e
                if len(scatter):
                    within = scatter[s, c] * margins[s, c, 0, OVER_SD] * margins[s, c, 0, OVER_SD]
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
