"""The log likelihood of a class of members given their linear predictor, with its first two derivatives.

Arrays are (R, N, C, Q): replicates, records, classes and nodes. A family may have `own` parameters (R, E) besides.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, kernel
from geesim.core.families import LINKS


@dataclass(frozen=True)
class Outcomes:
    """The `members` (R, N, C) of each class, their `totals` (R, N, C, L) by level, and their `scatter` (R, N, C)."""

    members: Array
    totals: Array
    scatter: Array


@dataclass(frozen=True)
class Derivatives:
    """The log likelihood, its `slope` in the predictor, and minus its second derivative, the `curvature`.

    `own_slopes` are in each own parameter. `cross` holds minus the derivatives in one of those and the predictor, and
    `own_curvatures` minus those in two of them, where they are not zero.
    """

    log: Array
    slope: Array
    curvature: Array
    own_slopes: Sequence[Array] = ()
    cross: Sequence[Array] = ()
    own_curvatures: dict[tuple[int, int], Array] = field(default_factory=dict)


Conditional = Callable[[Array, Array, Outcomes], Derivatives]


def logistic(eta: Array, own: Array, data: Outcomes) -> Derivatives:
    mu, variance = LINKS["logit"].inverse(eta)
    log = np.log(mu)
    _of_classes(log, mu, variance, eta, data.members, data.totals[..., 0])
    return Derivatives(log, mu, variance)


@kernel
def _of_classes(
    log: Out[Array], mu: Out[Array], variance: Out[Array], eta: Array, members: Array, events: Array
) -> None:
    """In place, for y events among m: m log(mu) - (m - y) eta, then y - m mu, and m variance."""
    for r in range(len(eta)):
        size, total = members[r % len(members)], events[r % len(events)]
        for i in range(eta.shape[1]):
            for c in range(eta.shape[2]):
                m, y = size[i, c], total[i, c]
                for q in range(eta.shape[3]):
                    log[r, i, c, q] = m * log[r, i, c, q] - (m - y) * min(max(eta[r, i, c, q], -34.0), 34.0)
                    mu[r, i, c, q] = y - m * mu[r, i, c, q]
                    variance[r, i, c, q] *= m


def poisson(eta: Array, own: Array, data: Outcomes) -> Derivatives:
    """The log likelihood is taken from its maximum, or large counts would round its changes away."""
    y, m = data.totals, data.members[..., None]
    anchor = np.where(y > 0, y, m)
    gap = np.minimum(eta - np.log(np.where(y > 0, y / m.clip(1), 1.0)), 100)
    excess = anchor * np.expm1(gap)
    return Derivatives(y * gap - excess, y - anchor - excess, anchor + excess)


def normal(eta: Array, own: Array, data: Outcomes) -> Derivatives:
    """Its own parameter is the logarithm of the residual standard deviation."""
    m, log_sd = data.members[..., None], own[:, :, None, None]
    precision, residual = np.exp(-2 * log_sd), data.totals - m * eta
    squares, slope = (data.scatter[..., None] + residual**2 / np.maximum(m, 1)) * precision, residual * precision
    curvature = np.broadcast_to(m * precision, slope.shape)
    return Derivatives(-m * log_sd - squares / 2, slope, curvature, [squares - m], [2 * slope], {(0, 0): 2 * squares})


_BENDS: dict[str, Callable[[Array, Array], Array]] = {  # F'' / F', from eta and F
    "logit": lambda eta, F: 1 - 2 * F,
    "probit": lambda eta, F: -eta,
    "cloglog": lambda eta, F: 1 + np.log1p(-F),
}


def cumulative(link: str) -> Conditional:
    """P(y <= c) = F(cut_c + eta), whose own parameters are the cutpoints. A binary event lies below a cut at 0."""

    def derivatives(eta: Array, own: Array, data: Outcomes) -> Derivatives:
        L = data.totals.shape[3]
        at = [eta + own[:, a, None, None, None] for a in range(own.shape[1])] or [eta]
        F, f = zip(*map(LINKS[link].inverse, at), strict=True)
        n = [*(data.totals[..., a, None] for a in range(L)), (data.members - data.totals.sum(axis=3))[..., None]]
        p = [np.maximum(upper - lower, 1e-16) for lower, upper in zip((0.0, *F), (*F, 1.0), strict=True)]
        first = [count / chance for count, chance in zip(n, p, strict=True)]
        second = [ratio / chance for ratio, chance in zip(first, p, strict=True)]
        slopes = [f[a] * (first[a] - first[a + 1]) for a in range(L)]
        H = {(a, a): f[a] ** 2 * (second[a] + second[a + 1]) - _BENDS[link](at[a], F[a]) * slopes[a] for a in range(L)}
        H |= {(a, a + 1): -f[a] * f[a + 1] * second[a + 1] for a in range(L - 1)}
        cross = [_total([entry for pair, entry in H.items() if a in pair]) for a in range(L)]
        log = _total([count * np.log(chance) for count, chance in zip(n, p, strict=True)])
        found = log, _total(slopes), _total(cross).clip(0)
        return Derivatives(*found, slopes, cross, H) if own.shape[1] else Derivatives(*found)

    return derivatives


def _total(parts: Sequence[Array]) -> Array:
    return sum(parts[1:], parts[0])
