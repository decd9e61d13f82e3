"""GEE whose working matrix is factorised for each cluster: any structure over visits, and an ordinal outcome's."""

import math
from typing import NamedTuple

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel, using
from geesim.core.lanes import lanes, lanes_of, total
from geesim.core.linalg import eliminate
from geesim.core.status import Status
from geesim.estimators.fused.laid import MEAN, OVER_SD, RESIDUAL, Found, Laid, Mean, Work
from geesim.estimators.fused.levels import fill_level_columns, fill_levels, standardise
from geesim.estimators.fused.margins import fill_columns, fill_margins
from geesim.estimators.fused.solving import Fused, solver_of
from geesim.estimators.fused.sums import Span, add_sums
from geesim.estimators.fused.whitening import by_elimination, weigh, weigh_whole

_INDEFINITE, _TOO_FEW = int(Status.NOT_POSITIVE_DEFINITE), int(Status.TOO_FEW_PAIRS)
_AVERAGE, _ROOT, _STEP, _SYSTEM = range(4)  # the L x L matrices of `Blocks.small`


class Blocks(NamedTuple):
    """`owner` (C, C) says which block of alpha each pair of visits has, or is -1 if its block stands in `between`.

    A `serial` structure makes longer lags from the first, and `printed` asks for Lee's forms. `held`, `rescaled` and
    `shrinkage` are as in `Working`. `pairs` and `small` are room.
    """

    owner: Array
    between: Array
    independent: bool
    exchangeable: bool
    serial: bool
    printed: bool
    held: bool
    rescaled: Array
    shrinkage: Array
    pairs: Array
    small: Array


def by_blocks(
    mean: Mean,
    data: Laid,
    alpha: Array,
    name: str = "independence",
    *,
    owner: Array | None = None,
    fixed: Array | float = 0.0,
    printed: bool = False,
    held: bool = False,
    rescaled: Array | None = None,
    shrinkage: Array | None = None,
) -> Fused:
    """`alpha` is (R, blocks, L, L), and `name` that of the structure."""
    _, _, C, L, _ = data.totals.shape
    model = Blocks(
        np.full((C, C), -1) if owner is None else owner,
        np.zeros((C, C, L, L)) + np.asarray(fixed)[..., None, None],
        name == "independence",
        name == "exchangeable",
        name == "ar1",
        printed,
        held,
        np.zeros(len(alpha), bool) if rescaled is None else rescaled,
        np.ones(len(alpha)) if shrinkage is None else shrinkage,
        np.empty(max(alpha.shape[1], L)),
        np.empty((4, L, L)),
    )
    return Fused(_FOR_LEVELS if mean.cuts else _FOR_ONE, model, mean, data, alpha, C * L, C * L)


@bare_kernel
def _evaluate(
    r: int, theta: Array, model: Out[Blocks], mean: Mean, data: Laid, work: Out[Work], found: Out[Found]
) -> int:
    status = fill_margins(r, theta, mean, data, work)
    members = lanes_of(data.members, r)
    weights, counts = lanes_of(data.weights, r), lanes_of(data.counts, r)
    columns, precision, V, margins = lanes(work.columns), lanes(work.precision), lanes(work.matrix), lanes(work.margins)
    (S, C, L, _), p, rescaled, bad = margins.shape, len(theta), model.rescaled[r], 0.0
    if not model.independent:
        failure = 0 if model.held else _estimate(r, model, mean, data, work, found)
        sound = _fill_between(r, model, data, work, found.alpha[r])
        status = status or failure or (0 if sound else _INDEFINITE)
    for s in range(S):
        fill_columns(r, s, data, work)
        if L > 1:
            standardise(margins[s], columns, p + 1, model.independent, rescaled, model.small[_ROOT])
        left = weigh(columns, p, weights[s], L)
        for c in range(C):
            for a in range(L):
                i, own = c * L + a, margins[s, c, a, MEAN] * margins[s, c, a, OVER_SD]
                precision[i], V[i, i] = members[s, c], 1.0
                for b in range(0 if model.independent else a):
                    other = margins[s, c, b, MEAN] * margins[s, c, b, OVER_SD]
                    V[i, c * L + b] = model.small[_AVERAGE, a, b] if rescaled else -own * other
                for e in range(0 if model.independent else c):
                    for b in range(L):
                        V[i, e * L + b] = model.between[e, c, b, a]
        if not model.independent:
            bad += counts[s] * by_elimination(columns, left + p + (left == 0), V, precision, lanes(work.spare)[0])
        weigh_whole(precision, C * L, weights[s])
        add_sums(r, s, counts[s], Span(C * L, left, 0, 0, p, left == 0), False, work, found)
    return status or (_INDEFINITE if total(bad) > 0 else 0)


@bare_kernel
def _estimate(r: int, model: Out[Blocks], mean: Mean, data: Laid, work: Work, found: Out[Found]) -> int:
    """The dispersion and alpha, as in `working.moments` and `Structure.estimate`. Returns a status."""
    members, weights = lanes_of(data.members, r), lanes_of(data.weights, r)
    counts, e, alpha, p = (
        lanes_of(data.counts, r),
        lanes(work.margins),
        found.alpha[r],
        data.place.shape[1],
    )
    (S, C, L, _), by_visit = e.shape, weights.shape[1] > 1
    squares = observations = clusters = every_pair = 0.0
    for s in range(S):
        seen = 0.0
        for c in range(C):
            w = counts[s] * weights[s, c * by_visit] * members[s, c]
            squares, observations = squares + w * e[s, c, 0, RESIDUAL] * e[s, c, 0, RESIDUAL], observations + w
            every_pair, seen = every_pair + w * seen, seen + members[s, c]
        clusters += counts[s] * (seen > 0)
    found.dispersion[r], status = 1.0 if mean.cuts else total(squares) / (total(observations) - p), 0
    for block in range(len(alpha)):
        model.pairs[block] = 0.0
        for a in range(L):
            for b in range(L):
                alpha[block, a, b] = 0.0
    for k in range(C):
        for j in range(k):
            block, pairs = model.owner[j, k], 0.0
            for a in range(L if block >= 0 else 0):
                for b in range(L):
                    products = pairs = 0.0
                    for s in range(S):
                        w = counts[s] * weights[s, k * by_visit] * members[s, j] * members[s, k]
                        products, pairs = products + w * e[s, j, a, RESIDUAL] * e[s, k, b, RESIDUAL], pairs + w
                    alpha[block, a, b] += total(products)
            model.pairs[max(block, 0)] += total(pairs)
    for block in range(len(alpha)):
        number = model.pairs[block]
        divisor = number - (p * number / total(clusters) if model.serial and mean.cuts else p)
        if (number > 0 and divisor <= 0) or (model.serial and number == 0 and total(every_pair) > 0):
            status = _TOO_FEW
        scale = 1 / (divisor * found.dispersion[r]) if number > 0 else math.nan
        for a in range(L):
            for b in range(a + 1):
                lower, upper = scale * alpha[block, a, b], scale * alpha[block, b, a]
                if model.exchangeable and not model.printed:
                    lower = upper = 0.5 * (lower + upper)
                alpha[block, a, b], alpha[block, b, a] = lower, upper
    return status


@bare_kernel
def _fill_between(r: int, model: Out[Blocks], data: Laid, work: Work, alpha: Array) -> bool:
    """The blocks between visits. Returns whether the average correlation M is sound, if it is needed."""
    members, weights = lanes_of(data.members, r), lanes_of(data.weights, r)
    counts, margins, small, between = (
        lanes_of(data.counts, r),
        lanes(work.margins),
        model.small,
        model.between,
    )
    (S, C, L, _), rescaled, sound = margins.shape, model.rescaled[r], True
    markov, shrinkage = model.serial and not model.printed, model.shrinkage[r] if rescaled else 1.0
    for a in range(L if markov or rescaled else 0):
        for b in range(a + 1):
            products = seen = 0.0
            for s in range(S if b < a else 0):
                for c in range(C):  # the root of a level's odds is its mean over its SD
                    w, own = counts[s] * weights[s, c * (weights.shape[1] > 1)] * members[s, c], margins[s, c]
                    products += w * own[a, MEAN] * own[a, OVER_SD] * own[b, MEAN] * own[b, OVER_SD]
                    seen += w
            rest = -total(products) / total(seen) if b < a else 1.0
            small[_AVERAGE, a, b] = small[_AVERAGE, b, a] = small[_SYSTEM, a, b] = small[_SYSTEM, b, a] = rest
            for t in range(b):
                rest -= small[_ROOT, a, t] * small[_ROOT, b, t]
            sound = sound and (b < a or rest > 1e-10 or not rescaled)
            small[_ROOT, a, b] = rest / small[_ROOT, b, b] if b < a else math.sqrt(rest)
    for lag in range(1, C):
        if model.serial and lag == 2 and markov:
            eliminate(small[_SYSTEM], small[_STEP], model.pairs, 1e-12)
        for j in range(C - lag):
            block = model.owner[j, j + lag]
            for a in range(L):
                for b in range(L):
                    if block >= 0:
                        value = 0.0 if math.isnan(alpha[block, a, b]) else shrinkage * alpha[block, a, b]
                        between[j, j + lag, a, b] = small[_STEP, a, b] = value
                    elif model.serial:
                        between[j, j + lag, a, b] = 0.0
                        for t in range(L):
                            between[j, j + lag, a, b] += between[j, j + lag - 1, a, t] * small[_STEP, t, b]
    return sound


_FOR_ONE = solver_of(_evaluate)
_FOR_LEVELS = solver_of(using(_evaluate, fill_margins=fill_levels, fill_columns=fill_level_columns))
