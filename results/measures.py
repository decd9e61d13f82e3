"""Performance measures with their Monte Carlo standard errors.

Quantiles aside, a measure is a smooth function of means over replicates. It is carried through its arithmetic with its
influence values, whose standard deviation over sqrt(n) is its standard error. This is the delta method: it assumes no
normal estimates, and it holds for ratios of paired measures. Arrays are (P, n), parameters by replicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from geesim.core.arrays import Array
from geesim.core.hypotheses import JointTest, Null
from geesim.results.settings import SummarySettings

Z_95 = float(special.ndtri(0.975))

PAIRED = ("efficiency", "variance_ratio")

Measured = tuple[Array, Array]


@dataclass(frozen=True)
class Smooth:
    """A `value` (P, 1) with its `influence` values (P, n), whose mean is zero."""

    value: Array
    influence: Array

    def __sub__(self, other: "Smooth | Array | float") -> "Smooth":
        if isinstance(other, Smooth):
            return Smooth(self.value - other.value, self.influence - other.influence)
        return Smooth(self.value - other, self.influence)

    def __truediv__(self, other: "Smooth | Array | float") -> "Smooth":
        if isinstance(other, Smooth):
            quotient = self.value / other.value
            return Smooth(quotient, (self.influence - quotient * other.influence) / other.value)
        return Smooth(self.value / other, self.influence / other)

    def __pow__(self, power: float) -> "Smooth":
        slope = np.where(self.value == 0, 0.0, power * self.value ** (power - 1))
        return Smooth(self.value**power, slope * self.influence)

    def measured(self) -> Measured:
        n = self.influence.shape[1]
        return self.value[:, 0], np.sqrt(np.einsum("pn,pn->p", self.influence, self.influence) / (n * (n - 1)))


def mean(x: Array) -> Smooth:
    value = x.sum(axis=1, keepdims=True) / x.shape[1]
    return Smooth(value, x - value)


def variance(x: Array) -> Smooth:
    n = x.shape[1]
    return mean(mean(x).influence ** 2) / (np.float64(n - 1) / n if n else np.nan)


def share(happened: Array) -> Measured:
    """A proportion. At 0 or 1 its error is the distance to the 95% Wilson bound, over 1.96."""
    n = happened.shape[1]
    p = np.count_nonzero(happened, axis=1) / np.float64(n)
    return p, np.where((p == 0) | (p == 1), Z_95 / (n + Z_95**2), np.sqrt(p * (1 - p) / np.float64(n - 1)))


def quantile(ordered: Array, level: float) -> Measured:
    """Its error is the width of the 95% interval between order statistics, over twice 1.96."""
    n = ordered.shape[1]
    if n < 2:
        return ordered.sum(axis=1) / np.float64(n), np.full(len(ordered), np.nan)
    reach = Z_95 * np.sqrt(level * (1 - level) / n)
    levels = np.clip([level - reach, level, level + reach], 0, 1)
    below, part = np.divmod(levels * (n - 1), 1)
    below = below.astype(int)
    low, value, high = (ordered[:, below] * (1 - part) + ordered[:, np.minimum(below + 1, n - 1)] * part).T
    return value, (high - low) / (levels[2] - levels[0]) * reach / Z_95


def critical_value(level: float, df: Array | float | None) -> Any:
    """The half-width of an interval, in standard errors. With no `df`, or an infinite one, it is the normal law's."""
    tail = 0.5 + level / 2
    if df is None:
        return float(special.ndtri(tail))
    distinct, index = np.unique(df, return_inverse=True)  # a quantile of t is slow, and often many fits share one
    quantiles = np.where(np.isinf(distinct), special.ndtri(tail), special.stdtrit(distinct, tail))
    return quantiles[index].reshape(np.shape(df))[()]


def percent(level: float) -> str:
    return f"{100 * level:g}"


def suffix(position: int, level: float) -> str:
    """The first confidence level gives `coverage`, and a further 0.9 gives `coverage_90`."""
    return f"_{percent(level)}" if position else ""


def of_estimates(
    t: Array,
    s: Array | None,
    truth: Array | None,
    levels: Sequence[float],
    quantiles: Sequence[float],
    df: Array | float | None,
    nulls: Sequence[Null] | None = None,
) -> dict[str, Measured]:
    """The measures of estimates t with standard errors s, on `df` degrees of freedom: one number, or one for each.

    Those that need a missing `s` or `truth` (P, 1) are left out.
    """
    average, spread = mean(t), variance(t)
    empirical_se = spread**0.5
    smooth = {"mean": average}
    if truth is not None:
        mse = mean((t - truth) ** 2)
        smooth |= {
            "bias": average - truth,
            "relative_bias": (average - truth) / np.where(truth == 0, np.nan, abs(truth)),
        }
        smooth |= {"mse": mse, "rmse": mse**0.5}
    smooth["empirical_se"] = empirical_se
    if s is not None:
        model_variance, mean_se = mean(s**2), mean(s)
        model_se = model_variance**0.5
        smooth |= {"model_se": model_se, "se_error": model_se / empirical_se - 1, "mean_se": mean_se}
        smooth |= {"variance_error": model_variance / spread - 1, "se_bias": mean_se - empirical_se}
    measures = {name: value.measured() for name, value in smooth.items()}

    ordered = np.sort(t, axis=1)
    measures["median"] = quantile(ordered, 0.5)
    measures |= {f"quantile_{percent(level)}": quantile(ordered, level) for level in quantiles}
    distance = np.array([null.distance(own) for null, own in zip(nulls, t, strict=True)]) if nulls else np.abs(t)
    for i, level in enumerate(levels if s is not None else ()):
        ending, half = suffix(i, level), critical_value(level, df) * np.asarray(s)
        if truth is not None:
            measures[f"coverage{ending}"] = share(np.abs(t - truth) <= half)
        measures[f"interval_length{ending}"] = mean(2 * half).measured()
        measures[f"rejection{ending}"] = share(distance > half)
    return measures


def of_test(test: JointTest, levels: Sequence[float]) -> dict[str, Measured]:
    """How often a joint test rejects."""
    p = test.p_value[None]
    return {f"rejection{suffix(i, level)}": share(p < 1 - level) for i, level in enumerate(levels)}


def against_reference(t: Array, reference: Array, truth: Array | None) -> dict[str, Measured]:
    """The paired measures, from the replicates in which both estimators converged."""
    measures = {"variance_ratio": (variance(reference) / variance(t)).measured()}
    if truth is not None:
        measures["efficiency"] = (mean((reference - truth) ** 2) / mean((t - truth) ** 2)).measured()
    return measures


def by_bootstrap(
    function: Callable[[Array, Array, float], float], t: Array, s: Array, truth: float
) -> tuple[float, float]:
    """A user's measure of one parameter's estimates (n,), with its error from 200 resamples of the replicates."""
    rng = np.random.default_rng(0)
    resamples = (rng.integers(len(t), size=len(t)) for _ in range(200))
    value = function(t.copy(), s.copy(), truth)  # it may sort or shift what it is given
    return float(value), float(np.std([function(t[i], s[i], truth) for i in resamples], ddof=1))


def names(settings: SummarySettings) -> list[str]:
    """Every measure that a summary with these settings can hold."""
    t = np.array([[1.0, 2.0]])
    own = of_estimates(t, t, t[:, :1], settings.levels, settings.quantiles, None)
    paired = against_reference(t, t, t[:, :1]) if settings.reference else {}
    return [*own, *paired, "failure_rate", *settings.measures]
