"""The margins and columns of an ordinal outcome, read as the indicators of its first L levels, on strips."""

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import clip, lanes, lanes_of, sqrt
from geesim.core.lanes.functions import inverse_link
from geesim.core.status import Status
from geesim.estimators.fused.laid import MEAN, OVER_SD, RESIDUAL, SLOPE, Laid, Mean, Work

_OUT_OF_RANGE = int(Status.OUT_OF_RANGE)


@bare_kernel
def fill_levels(r: int, theta: Array, mean: Mean, data: Laid, work: Out[Work]) -> int:
    """A level's slope is that of its cumulative probability. Returns a status."""
    X, place, offset, out = (
        lanes(data.X),
        data.place[min(r, len(data.place) - 1)],
        lanes_of(data.offset, r),
        lanes(work.margins),
    )
    L = mean.cuts
    members, y = lanes_of(data.members, r), lanes_of(data.totals, r)
    for s in range(len(out)):
        for c in range(X.shape[1]):
            eta, below = offset[s, c] if len(offset) else 0.0, 0.0
            for j in range(len(place)):
                eta += X[place[j] + s, c] * theta[L + j]
            for a in range(L):
                cumulative, slope = inverse_link(mean.link, eta + theta[a])
                mu, below = clip(cumulative - below, 1e-18, 1.0), cumulative
                over_sd = 1 / sqrt(mu * (1 - mu))
                out[s, c, a, MEAN], out[s, c, a, SLOPE], out[s, c, a, OVER_SD] = mu, slope, over_sd
                out[s, c, a, RESIDUAL] = (y[s, c, a] - members[s, c] * mu) * over_sd
    for a in range(1, L):
        if theta[a] <= theta[a - 1]:
            return _OUT_OF_RANGE
    return 0


@bare_kernel
def fill_level_columns(r: int, s: int, data: Laid, work: Out[Work]) -> None:
    """D, with the cutpoints first, and then the residuals of one strip, all over the SD."""
    X, place, margins, columns = (
        lanes(data.X),
        data.place[min(r, len(data.place) - 1)],
        lanes(work.margins)[s],
        lanes(work.columns),
    )
    (C, L, _), p = margins.shape, len(place)
    for c in range(C):
        for a in range(L):
            i, over_sd = c * L + a, margins[c, a, OVER_SD]
            upper, lower = margins[c, a, SLOPE] * over_sd, margins[c, a - 1, SLOPE] * over_sd if a else 0.0
            for j in range(L):
                columns[j, i] = upper if j == a else -lower if j == a - 1 else 0.0
            for j in range(p):
                columns[L + j, i] = (upper - lower) * X[place[j] + s, c]
            columns[L + p, i] = margins[c, a, RESIDUAL]


@bare_kernel
def standardise(
    margins: Array, columns: Out[Array], count: int, independent: bool, rescaled: bool, root: Array
) -> None:
    """Make each member's rows uncorrelated if members are `independent`, as `structures._whitener` does.

    If they are `rescaled`, go on to give them the correlation whose Cholesky factor is `root`.
    """
    C, L, _ = margins.shape
    for c in range(C if independent or rescaled else 0):
        above = 1.0
        for a in range(L):
            above -= margins[c, a, MEAN]
        for a in range(L - 1, -1, -1):  # downwards, so that the lower levels' rows are still as they came
            mu, rest = margins[c, a, MEAN], clip(above, 1e-18, 1.0)
            hazard, above = mu / (mu + rest), above + mu
            scale = 1 / sqrt(hazard * rest)
            for b in range(a, -1, -1):
                sd = margins[c, b, MEAN] * (1 - margins[c, b, MEAN]) * margins[c, b, OVER_SD]
                for j in range(count):
                    part = scale * sd * columns[j, c * L + b]
                    columns[j, c * L + a] = part if b == a else columns[j, c * L + a] + hazard * part
        for a in range(-1 if independent else L - 1, -1, -1):
            for j in range(count):
                x = 0.0
                for b in range(a + 1):
                    x += root[a, b] * columns[j, c * L + b]
                columns[j, c * L + a] = x
