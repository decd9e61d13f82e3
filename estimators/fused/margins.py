"""Link and variance: `MeanModel.margins`, `Margins.D` and the least squares of `MeanModel.first_guess`, on strips."""

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import clip, lanes, lanes_of, log, magnitude, sqrt, total, where
from geesim.core.lanes.functions import IDENTITY, LOG, LOGIT, exp, inverse_link
from geesim.core.status import Status
from geesim.estimators.fused.laid import MEAN, OVER_SD, RESIDUAL, SLOPE, Laid, Mean, Work

_OUT_OF_RANGE = int(Status.OUT_OF_RANGE)


@bare_kernel
def fill_margins(r: int, theta: Array, mean: Mean, data: Laid, work: Out[Work]) -> int:
    """For an outcome with one indicator. Returns a status."""
    X, place, offset, out = (
        lanes(data.X),
        data.place[min(r, len(data.place) - 1)],
        lanes_of(data.offset, r),
        lanes(work.margins),
    )
    members, y = lanes_of(data.members, r), lanes_of(data.totals, r)
    counts, bad = lanes_of(data.counts, r), 0.0
    canonical = mean.link == LOGIT and mean.quadratic == -1
    for s in range(len(out)):
        for c in range(X.shape[1]):
            eta = offset[s, c] if len(offset) else 0.0
            for j in range(len(place)):
                eta += X[place[j] + s, c] * theta[j]
            if canonical:  # one exponential and one division then give it all
                root = exp(0.5 * clip(eta, -34.0, 34.0))
                q = 1 / (root * (1 + root * root))
                sd = root * root * q
                mu, slope, over_sd = root * sd, sd * sd, (1 + root * root) * (1 + root * root) * q
            else:
                mu, slope = inverse_link(mean.link, eta)
                if mean.link >= LOG:
                    inside = (mu > mean.low) * (mu < mean.high) * (magnitude(eta) < 700 if mean.link == LOG else 1.0)
                    bad += (1 - inside) * members[s, c] * counts[s]
                    mu, slope = where(inside, mu, 0.5), where(inside, slope, 0.0)
                over_sd = 1 / sqrt(mean.constant + mu * (mean.linear + mean.quadratic * mu))
            out[s, c, 0, MEAN], out[s, c, 0, SLOPE], out[s, c, 0, OVER_SD] = mu, slope, over_sd
            out[s, c, 0, RESIDUAL] = (y[s, c, 0] - members[s, c] * mu) * over_sd
    return _OUT_OF_RANGE if total(bad) > 0 else 0


@bare_kernel
def fill_columns(r: int, s: int, data: Laid, work: Out[Work]) -> None:
    """D and then the residuals of one strip, all over the SD."""
    X, place, margins, columns = (
        lanes(data.X),
        data.place[min(r, len(data.place) - 1)],
        lanes(work.margins)[s],
        lanes(work.columns),
    )
    for c in range(len(margins)):
        scale = margins[c, 0, SLOPE] * margins[c, 0, OVER_SD]
        for j in range(len(place)):
            columns[j, c] = scale * X[place[j] + s, c]
        columns[len(place), c] = margins[c, 0, RESIDUAL]


@bare_kernel
def first_sums(
    sums: Out[Array], size: Out[Array], centre: Array, shrunk: bool, mean: Mean, data: Laid, room: Out[Array]
) -> None:
    """The information and the two targets (R, p, p + 2) of the first guess, and what its `size` (R,) gains.

    `centre` (R, 3) holds the overall mean, its link, and the slope there. Outcomes may be `shrunk` towards it.
    """
    added, p = lanes(room), sums.shape[1]
    for r in range(len(sums)):
        offset, scatter = lanes_of(data.offset, r), lanes_of(data.scatter, r)
        X, place, members = lanes(data.X), data.place[min(r, len(data.place) - 1)], lanes_of(data.members, r)
        totals, weights = lanes_of(data.totals, r), lanes_of(data.weights, r)
        counts, average, spread = lanes_of(data.counts, r), centre[r, 0], 0.0
        usual = mean.constant + average * (mean.linear + mean.quadratic * average)
        for s in range(len(members)):
            for c in range(X.shape[1]):
                w = counts[s] * weights[s, c * (weights.shape[1] > 1)]
                seen, events = w * members[s, c], w * totals[s, c, 0]
                mu, eta, over_slope, precision = average, centre[r, 1], 1 / centre[r, 2], 1 / usual
                if shrunk:
                    y = where(seen > 0, events / seen, average)
                    spread += seen * (y - average) * (y - average) * (1 / usual)
                    spread += scatter[s, c] * (counts[s] > 0) * (1 / usual) if len(scatter) else 0.0
                    mu = eta = 0.9 * y + 0.1 * average
                    if mean.link != IDENTITY:
                        mu = where(mu < 0.1 * average, 0.1 * average, mu)
                        eta, over_slope = (log(mu), 1 / mu) if mean.link == LOG else (1 / mu, -1 / (mu * mu))
                    precision = 1 / (mean.constant + mu * (mean.linear + mean.quadratic * mu))
                weight = precision / (over_slope * over_slope) if shrunk else centre[r, 2] * centre[r, 2] / usual
                known = offset[s, c] if len(offset) else 0.0
                working = seen * (eta - known) + (events - seen * mu) * over_slope
                for i in range(p):
                    x = weight * X[place[i] + s, c]
                    for j in range(i + 1):
                        added[i, j] += x * seen * X[place[j] + s, c]
                    added[i, p] += x * working
                    added[i, p + 1] += x * seen * (centre[r, 1] - known)
        size[r] += total(spread)
        for i in range(p):
            for j in range(p + 2):
                sums[r, i, j] = total(added[j, i] if i < j < p else added[i, j])
                added[i, j] = 0.0 if j >= p else added[i, j]
        for i in range(p):
            for j in range(p):
                added[i, j] = 0.0
