"""The exponential, the normal law and the inverse links of `core.families`, on strips. Each is good to about 1e-14."""

from typing import Any

import numpy as np
from scipy import special

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.families import LINKS, MARGIN
from geesim.core.lanes import Strip, clip, lanes, magnitude, padded, power_of_two, rounded, where

LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY, INVERSE = (
    list(LINKS).index(name) for name in ("logit", "probit", "cloglog", "log", "identity", "inverse")
)
_LN_2, _ROOT_2_PI, _MOST_HAZARD = float(np.log(2)), float(np.sqrt(2 * np.pi)), float(-np.log(MARGIN))
_TAYLOR = 1 / special.factorial(np.arange(11, -1, -1))


def _mills_ratio(t: Any) -> Any:
    return np.sqrt(np.pi / 2) * special.erfcx(4 * (1 + t) / (2 - t) / np.sqrt(2))


# As a polynomial in t = (2 x - 4) / (x + 4), which runs from -1 to 1 as x runs from 0 to 8.
_MILLS = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(_mills_ratio, 18))[::-1].copy()


@bare_kernel
def exp(x: Strip) -> Strip:
    """2^n exp(r), with r so small that its series is short. x is held within 700 of zero."""
    x = clip(x, -700.0, 700.0)
    n = rounded(x * (1 / _LN_2))
    r, odd, even = x - n * _LN_2, _TAYLOR[0], _TAYLOR[1]
    for i in range(2, 12, 2):  # two chains, which the processor runs side by side
        odd, even = odd * (r * r) + _TAYLOR[i], even * (r * r) + _TAYLOR[i + 1]
    return (even + r * odd) * power_of_two(n)


@bare_kernel
def normal(x: Strip) -> tuple[Strip, Strip]:
    """Phi(x) and phi(x), for x within 8 of zero."""
    size, ratio = magnitude(x), 0.0
    t, density = (2 * size - 4) / (size + 4), exp(-0.5 * x * x) * (1 / _ROOT_2_PI)
    for i in range(len(_MILLS)):
        ratio = ratio * t + _MILLS[i]
    return where(x > 0, 1 - density * ratio, density * ratio), density


def normal_law(z: Array) -> Array:
    """Phi(z), for a plain array."""
    values = padded(z.reshape(1, -1), z.size)[0]
    _normal_law(values)
    return values.reshape(-1)[: z.size].reshape(z.shape)


@bare_kernel
def _normal_law(values: Out[Array]) -> None:
    z = lanes(values)
    for i in range(len(z)):
        z[i] = normal(clip(z[i], -8.0, 8.0))[0]


@bare_kernel
def inverse_link(link: int, eta: Strip) -> tuple[Strip, Strip]:
    """The mean and its derivative in eta."""
    if link == IDENTITY:
        return eta, where(eta > 0, 1.0, 1.0)
    if link == INVERSE:
        return 1 / eta, -1 / (eta * eta)
    if link == PROBIT:
        return normal(clip(eta, -7.9, 7.9))
    bound = 34.0 if link == LOGIT else 700.0
    odds = exp(clip(eta, -bound, bound))
    if link == LOGIT:
        complement = 1 / (1 + odds)
        return odds * complement, odds * complement * complement
    if link == LOG:
        return odds, odds
    h = clip(odds, MARGIN, _MOST_HAZARD)
    survival = exp(-h)
    return where(h < 1e-3, h * (1 - h * (1 / 2 - h * (1 / 6 - h * (1 / 24)))), 1 - survival), h * survival
