"""Transforms that take constants from a covariate's distribution: `center`, `scale`, `poly` and the splines.

Each is learnt once, and is then a function of the row alone. A spline goes on beyond its outer knots.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.formulas.values import Basis, Context, Numbers

# Equal shares of up to 12 values divide this number, so that their quantiles are exact.
QUANTILES = 55_440


@dataclass(frozen=True)
class Learner:
    """The transforms of one expression `x`."""

    x: Numbers
    context: Context

    @cached_property
    def _sample(self) -> tuple[Array, Array, bool]:
        sample = self.context.sample(self.x.variables)
        values = np.asarray(self.x.at(sample.rows), float)
        if not np.isfinite(values[sample.weights > 0]).all():
            raise InputError("its argument is not finite for some covariate values")
        return values[sample.weights > 0], sample.weights[sample.weights > 0], sample.population

    @cached_property
    def _equally_likely(self) -> Array:
        """Values whose quantiles are those of the distribution."""
        values, weights, population = self._sample
        if not population and weights.sum() <= max(len(values), QUANTILES):
            return np.repeat(values, weights.astype(int))
        order = np.argsort(values)
        shares = np.cumsum(weights[order]) / weights.sum()
        chosen = values[order][np.searchsorted(shares, (np.arange(QUANTILES) + 0.5) / QUANTILES)]
        return np.concatenate([[values.min()], chosen, [values.max()]])

    def learn(self, name: str, *arguments: Any, **keywords: Any) -> Numbers | Basis:
        keywords = {key.replace("Boundary.knots", "boundary_knots"): value for key, value in keywords.items()}
        if name in ("cr", "cs", "cc"):
            return self._formulaic_spline(name, *arguments, **keywords)
        return getattr(self, name)(*arguments, **keywords)

    def center(self) -> Numbers:
        return self.scale(scale=False)

    def standardize(self, center: bool = True, rescale: bool = True, ddof: int = 0) -> Numbers:
        return self.scale(center, rescale, ddof)

    def scale(self, center: bool | float = True, scale: bool | float = True, ddof: int = 1) -> Numbers:
        origin, unit = float(center), float(scale) or 1.0
        if center is True:
            origin = float(np.average(self._sample[0], weights=self._sample[1]))
        if scale is True:
            values, weights, population = self._sample
            unit = float(np.sqrt(weights @ (values - origin) ** 2 / (weights.sum() - (0 if population else ddof))))
        return Numbers(self.x.variables, lambda covariates: (self.x.at(covariates) - origin) / unit)

    def poly(self, degree: int = 1, raw: bool = False) -> Basis:
        """Polynomials that are orthogonal over the distribution, by the three-term recurrence, as in R."""
        if not (isinstance(degree, int) and degree >= 1):
            raise InputError("the degree must be a whole number from 1")
        if raw:
            return self._basis(lambda x: x[:, None] ** np.arange(1, degree + 1), range(1, degree + 1))
        values, weights, population = self._sample
        if len(np.unique(values)) <= degree:
            raise InputError(f"a degree of {degree} needs more than {degree} distinct values")
        weights = weights * (self.context.length / weights.sum() if population else 1.0)
        centres: list[float] = []
        norms = [1.0, weights.sum()]

        def polynomials(x: Array) -> list[Array]:
            P = [np.zeros_like(x), np.ones_like(x)]
            for k, centre in enumerate(centres):
                P.append((x - centre) * P[-1] - norms[k + 1] / norms[k] * P[-2])
            return P

        for _ in range(degree):
            centres.append(weights @ (values * polynomials(values)[-1] ** 2) / norms[-1])
            norms.append(weights @ polynomials(values)[-1] ** 2)
        return self._basis(lambda x: np.stack(polynomials(x)[2:], axis=1) / np.sqrt(norms[2:]), range(1, degree + 1))

    def bs(self, *arguments: Any, boundary_knots: Sequence[float] | None = None, **keywords: Any) -> Basis:
        if boundary_knots is not None:
            keywords["lower_bound"], keywords["upper_bound"] = boundary_knots
        if "intercept" in keywords:
            keywords["include_intercept"] = keywords.pop("intercept")
        if keywords.get("knots") is not None:
            keywords["knots"] = sorted(np.atleast_1d(keywords["knots"]).tolist())
        return self._formulaic_spline("bs", *arguments, **{"extrapolation": "extend"} | keywords)

    def ns(
        self, df: int | None = None, knots: Any = None, intercept: bool = False, boundary_knots: Any = None
    ) -> Basis:
        """R's natural cubic spline: the B-splines with no curvature at the outer knots, and straight beyond them."""
        from scipy.interpolate import BSpline

        values = self._equally_likely
        low, high = (values.min(), values.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            inner = max((df or 1) - 1 - intercept, 0)
            knots = np.quantile(values[(values >= low) & (values <= high)], np.linspace(0, 1, inner + 2)[1:-1])
        knots = np.sort(np.atleast_1d(knots))
        if not (low < high and ((low < knots) & (knots < high)).all()):
            raise InputError("a knot is not inside the range of the values; lower `df`, or give `knots`")
        splines = BSpline(np.r_[[low] * 4, knots, [high] * 4], np.eye(len(knots) + 4)[:, int(not intercept) :], 3)
        straight = np.linalg.qr(splines([low, high], 2).T, mode="complete")[0][:, 2:]

        def columns(x: Array) -> Array:
            nearest = x.clip(low, high)
            return (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ straight

        return self._basis(columns, range(1, straight.shape[1] + 1))

    def _formulaic_spline(self, name: str, *arguments: Any, **keywords: Any) -> Basis:
        state: dict[str, Any] = {}

        def spline(x: Array) -> Any:
            return TRANSFORMS[name](x, *arguments, **keywords, _state=state)

        fields = list(spline(self._equally_likely))
        spanning = name == "bs" and fields[0] == 0
        return self._basis(lambda x: np.column_stack(list(spline(x).values())), fields, spanning=spanning)

    def _basis(self, columns: Callable[[Array], Array], fields: Sequence[int], *, spanning: bool = False) -> Basis:
        def at(covariates: Any) -> Array:
            x = np.asarray(self.x.at(covariates), float)
            return columns(x.ravel()).reshape(*x.shape, len(fields))

        return Basis(self.x.variables, at, tuple(fields), spanning)
