"""What a normal random intercept does to a mean."""

import functools
from collections.abc import Callable

import numpy as np

from geesim.core.arrays import Array
from geesim.core.families import LINKS


@functools.cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """Gauss and Hermite's nodes for the standard normal law, and weights that add up to 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def marginal(eta: Array, link: str, sd: float) -> Array:
    """The link of E g^-1(eta + sd z)."""
    return _maps(link, sd)[0](eta)


def conditional(eta: Array, link: str, sd: float) -> Array:
    """The reverse: the intercept around which the marginal mean has the link `eta` (Heagerty 1999)."""
    return _maps(link, sd)[1](eta)


@functools.lru_cache(maxsize=64)
def _maps(name: str, sd: float) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    if name in ("identity", "log") or not sd:
        shift = sd**2 / 2 if name == "log" else 0.0
        return (lambda eta: eta + shift), (lambda eta: eta - shift)
    if name == "probit":
        return (lambda eta: eta / np.hypot(1, sd)), (lambda eta: eta * np.hypot(1, sd))
    # The map is smooth, so it is tabled once. The trapezoid rule is exact to rounding at this step.
    link, z = LINKS[name], np.linspace(-9, 9, 1 + int(90 * max(1, sd)))
    eta = np.linspace(-20 - 6 * sd, 20 + 6 * sd, 4001)
    mu = link.inverse(eta[:, None] + sd * z)[0] @ (weights := np.exp(-(z**2) / 2)) / weights.sum()
    kept = (mu > 1e-9) & (mu < 1 - 1e-9)
    return _spline(eta[kept], link.forward(mu[kept])), _spline(link.forward(mu[kept]), eta[kept])


def _spline(x: Array, y: Array) -> Callable[[Array], Array]:
    """It goes on straight beyond its ends."""
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(x, y)

    def at(values: Array) -> Array:
        inside = np.clip(values, x[0], x[-1])
        return curve(inside) + (0.0 if (inside == values).all() else (values - inside) * curve(inside, 1))

    return at
