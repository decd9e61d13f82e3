"""The two equations of a pair method for a binary outcome whose members are all told apart: `PairMethod`, on strips."""

from typing import NamedTuple

import numpy as np

from geesim.core import lanes as strips
from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import Strip, lanes, lanes_of, magnitude, sqrt, total, where
from geesim.core.lanes.functions import exp
from geesim.core.status import Status
from geesim.estimators.association.model import LARGEST_LOG_ODDS_RATIO, AssociationModel
from geesim.estimators.fused.laid import MEAN, OVER_SD, SLOPE, Found, Laid, Mean, Work
from geesim.estimators.fused.margins import fill_columns, fill_margins
from geesim.estimators.fused.solving import Fused, solver_of
from geesim.estimators.fused.sums import Span, add_sums
from geesim.estimators.fused.whitening import by_elimination, weigh, weigh_whole
from geesim.estimators.mean import EDGE

SCALES = ("log-odds-ratio", "correlation", "fisher-z", "log")
RESIDUALS = ("orthogonalized", "prentice", "reduced", "lipsitz")
_LOG_ODDS_RATIO, _CORRELATION, _FISHER_Z, _LOG = range(4)
_ORTHOGONALIZED, _PRENTICE, _REDUCED, _LIPSITZ = range(4)
_INFINITE, _OUT_OF_RANGE = int(Status.INFINITE_ODDS_RATIO), int(Status.OUT_OF_RANGE)
_INDEFINITE, _LAMBDA = int(Status.NOT_POSITIVE_DEFINITE), int(Status.LAMBDA_OUT_OF_RANGE)


class Pairs(NamedTuple):
    """The association is Z alpha on a `scale`, or alpha^Z with `powers`; Z (R, S, P, q) may be shared by the strips.

    `observed` is (R, S, C). The pairs get the dropout weights if `weighted`. The residuals have the working correlation
    lambda if `correlated`, which may be estimated `by_moments`. `values` (P, q + 2) is room.
    """

    scale: int
    powers: bool
    residual: int
    weighted: bool
    correlated: bool
    by_moments: bool
    Z: Array
    observed: Array
    values: Array


def by_pairs(
    mean: Mean,
    data: Laid,
    association: AssociationModel,
    Z: Array,
    index: Array,
    residual: str,
    *,
    observed: Array | None,
    weighted: bool,
    lambda_: float | str,
    replicates: int,
) -> Fused:
    """Z (R, G, P, q) is by pattern, and `index` (R, N) gives each record's. `observed` is (R, N, C), if not all are."""
    (R, G, P, q), C = Z.shape, data.totals.shape[2]
    laid = strips.lay(Z.reshape(R, G, -1), index if G > 1 else np.zeros((1, 1), int))
    seen = data.members if observed is None else strips.lay(observed, np.arange(index.shape[1])[None])
    model = Pairs(
        SCALES.index(association.scale),
        association.powers,
        RESIDUALS.index(residual),
        weighted,
        lambda_ != 0,
        lambda_ == "moment",
        laid.reshape(*laid.shape[:2], P, q, strips.WIDTH),
        seen,
        strips.empty(P, q + 2),
    )
    alpha = np.full((replicates, 1, 1, 1), 0.0 if lambda_ == "moment" else float(lambda_))
    limits = (np.eye(q)[None] if association.powers else Z.reshape(R, -1, q)) / association.longest_step
    halve_on = (Status.OUT_OF_RANGE, Status.NOT_POSITIVE_DEFINITE)
    return Fused(_SOLVER, model, mean, data, alpha, max(C, P), C, limits, halve_on)


@bare_kernel
def _evaluate(
    r: int, theta: Array, model: Out[Pairs], mean: Mean, data: Laid, work: Out[Work], found: Out[Found]
) -> int:
    """Lambda's moment estimator takes a round of its own. A strip has the pairs' turn, and then the members'."""
    status = fill_margins(r, theta, mean, data, work)
    members = lanes_of(data.members, r)
    weights, counts = lanes_of(data.weights, r), lanes_of(data.counts, r)
    columns, precision, V, Z = (
        lanes(work.columns),
        lanes(work.precision),
        lanes(work.matrix),
        lanes_of(model.Z, r),
    )
    (S, C), p, k, P = members.shape, data.place.shape[1], len(theta), Z.shape[1]
    first = p if model.residual == _ORTHOGONALIZED and model.scale == _LOG_ODDS_RATIO else 0  # that the residual feels
    left = k - first + 1
    impossible = indefinite = invalid = products = terms = 0.0
    for estimating in range(1 if model.by_moments else 0, -1, -1):
        for s in range(S):
            if s < len(Z):
                _associate(theta[p:], Z[s], model)
            bad, added, squares, seen = _fill_pairs(r, s, first, model, data, work)
            impossible += counts[s] * bad
            if estimating:
                products += where(counts[s], counts[s] * (added * added - squares), 0.0)
                terms += counts[s] * seen * (seen - 1)
                continue
            if model.correlated:
                invalid += counts[s] * _decorrelate(columns, left, k - p, members[s], found.alpha[r, 0, 0, 0], work)
            span = Span(P, left, p, first, k, False)
            for turn in range(2):
                if turn:
                    fill_columns(r, s, data, work)
                    own = weigh(columns, p, weights[s], 1)
                    for c in range(C):
                        precision[c], V[c, c] = members[s, c], 1.0
                    count, span = own + p + (own == 0), Span(C, own, 0, 0, p, own == 0)
                    indefinite += counts[s] * by_elimination(columns, count, V, precision, lanes(work.spare)[0])
                    weigh_whole(precision, C, weights[s])
                add_sums(r, s, counts[s], span, False, work, found)
        if estimating:
            found.alpha[r, 0, 0, 0] = total(products) / total(terms) if total(terms) else 0.0
    if status == 0 and total(impossible) > 0:
        return _INFINITE if model.scale == _LOG_ODDS_RATIO else _OUT_OF_RANGE
    return status or (_INDEFINITE if total(indefinite) > 0 else _LAMBDA if total(invalid) > 0 else 0)


@bare_kernel
def _associate(alpha: Array, Z: Array, model: Out[Pairs]) -> None:
    """Each pair's derivatives in alpha, its odds ratio or correlation, and whether that is infinite."""
    values, q = lanes(model.values), len(alpha)
    for pair in range(len(Z)):
        value = 0.0
        for j in range(q):
            value += Z[pair, j] * alpha[j]
            values[pair, j] = Z[pair, j]
        if model.powers:
            lowered, lag = 1.0, 1
            while total(Z[pair, 0] > lag) > 0:
                lowered, lag = where(Z[pair, 0] > lag, lowered * alpha[0], lowered), lag + 1
            value, values[pair, 0] = alpha[0] * lowered, Z[pair, 0] * lowered
        values[pair, q + 1] = magnitude(value) > LARGEST_LOG_ODDS_RATIO
        if model.scale != _CORRELATION:
            value = exp(2 * value if model.scale == _FISHER_Z else value)
        values[pair, q] = (value - 1) / (value + 1) if model.scale == _FISHER_Z else value


@bare_kernel
def _fill_pairs(
    r: int, s: int, first: int, model: Pairs, data: Laid, work: Out[Work]
) -> tuple[Strip, Strip, Strip, Strip]:
    """Each pair's correlation in the matrix, and its row of the columns, as in `Tables` and `PairsAt`.

    Those are minus the residual's derivatives in the parameters from `first` on, the residual, and its weights.
    Returns the impossible pairs; the sums of the standardised residuals and of their squares; and the pairs observed.
    """
    X, place, members = lanes(data.X), data.place[min(r, len(data.place) - 1)], lanes_of(data.members, r)[s]
    y, observed = lanes_of(data.totals, r)[s], lanes_of(model.observed, r)[s]
    weights, margins, values = (
        lanes_of(data.weights, r)[s],
        lanes(work.margins)[s],
        lanes(model.values),
    )
    columns, precision, V, spare = lanes(work.columns), lanes(work.precision), lanes(work.matrix), lanes(work.spare)
    C, p, q, pair = len(members), len(place), values.shape[1] - 2, 0
    bad = added = squares = pairs = 0.0
    for j in range(C):
        for k in range(j + 1, C):
            a, b, exists = margins[j, 0, MEAN], margins[k, 0, MEAN], members[j] * members[k]
            over_sd, variances = margins[j, 0, OVER_SD] * margins[k, 0, OVER_SD], a * (1 - a) * b * (1 - b)
            if model.scale == _LOG_ODDS_RATIO:
                excess = where(exists, values[pair, q] - 1, 0.0)
                root = sqrt(1 + excess * (2 * (a + b - 2 * a * b) + excess * (a - b) * (a - b)))
                p11 = 2 * (excess + 1) * a * b / (1 + (a + b) * excess + root)
            else:
                p11 = a * b + where(exists, values[pair, q], 0.0) * variances * over_sd
            p10, p01, p00, covariance = a - p11, b - p11, 1 - a - b + p11, p11 - a * b
            V[k, j] = rho = covariance * over_sd
            over = 1 / (p11 * p00 * (p10 + p01) + p10 * p01 * (p11 + p00))
            v, b_j, b_k = p11 * p10 * p01 * p00 * over, (p00 + p10) * p11 * p01 * over, (p00 + p01) * p11 * p10 * over
            if model.scale == _LOG_ODDS_RATIO:
                slope, on_j, on_k, bad = v, b_j, b_k, bad + exists * values[pair, q + 1]
            else:
                slope = covariance if model.scale == _LOG else variances * over_sd
                slope *= 1 - rho * rho if model.scale == _FISHER_Z else 1.0
                on_j = b + 0.5 * covariance * (1 - 2 * a) * margins[j, 0, OVER_SD] * margins[j, 0, OVER_SD]
                on_k = a + 0.5 * covariance * (1 - 2 * b) * margins[k, 0, OVER_SD] * margins[k, 0, OVER_SD]
                inside = (p11 > EDGE * a * b) * (p10 > EDGE * a * (1 - b)) * (p01 > EDGE * (1 - a) * b)
                bad += exists * (1 - inside * (p00 > EDGE * (1 - a) * (1 - b)))
            if model.residual == _LIPSITZ:
                v, b_j, b_k = p11 * (1 - p11), 0.0, 0.0
            elif model.residual != _ORTHOGONALIZED:
                v, b_j, b_k = variances - covariance * covariance, b, a
                v += (1 - 2 * a) * (1 - 2 * b) * covariance if model.residual == _PRENTICE else 0.0
            seen = observed[j] * observed[k]
            T = y[j, 0] * y[k, 0] - p11 - b_j * (y[j, 0] - a) - b_k * (y[k, 0] - b)
            on_j, on_k = (on_j - b_j) * margins[j, 0, SLOPE], (on_k - b_k) * margins[k, 0, SLOPE]
            for i in range(first, p):
                columns[i, pair] = on_j * X[place[i] + s, j] + on_k * X[place[i] + s, k]
            share = 1.0 if first else slope / v  # for such a residual the slope is its variance
            for i in range(q):
                columns[p - first + i, pair] = slope * values[pair, i]
                columns[p - first + q + 1 + i, pair] = share * values[pair, i]
            columns[p - first + q, pair] = T
            precision[pair] = seen * weights[k * (len(weights) > 1)] if model.weighted else seen
            if model.correlated:
                spare[1, pair] = sqrt(v)
                spare[2, pair] = 1 / spare[1, pair]
                T = where(seen, T * spare[2, pair], 0.0)
                added, squares, pairs = added + T, squares + T * T, pairs + seen
            pair += 1
    return bad, added, squares, pairs


@bare_kernel
def _decorrelate(columns: Out[Array], left: int, q: int, members: Array, lambda_: float, work: Work) -> Strip:
    """ORTH's weights, when a cluster's residuals have the correlation lambda. Returns whether that is invalid."""
    spare, C, m = lanes(work.spare), len(members), 0.0
    for i in range(left, left + q):
        added, m, pair = 0.0, 0.0, 0
        for j in range(C):
            for k in range(j + 1, C):
                exists = members[j] * members[k]
                added, m, pair = added + exists * columns[i, pair] * spare[1, pair], m + exists, pair + 1
        common = where(m, added * lambda_ / (1 + (m - 1) * lambda_), 0.0)
        for own in range(pair):
            columns[i, own] = (columns[i, own] - common * spare[2, own]) * (1 / (1 - lambda_))
    return (m > 1) * (1 - (1 + (m - 1) * lambda_ > 0) * (lambda_ < 1))


_SOLVER = solver_of(_evaluate)
