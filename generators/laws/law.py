"""What is asked of a generator, and what it gives.

Inside the generators a binary or ordinal outcome is the number of its L indicators that are on. For a binary
one that is the outcome itself. For an ordinal one, whose indicators are y <= 1, ..., y <= L, it is L + 1 - y.
"""

import functools
import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from geesim.core.arrays import Array
from geesim.core.classes import Runs, pair_index
from geesim.core.compiled import kernel
from geesim.core.errors import InputError
from geesim.core.pairs import correlation_from_joint, correlation_range, joint_from_correlation, joint_from_odds_ratio
from geesim.generators.design import Rows
from geesim.generators.laws.regression import Regression
from geesim.generators.settings import OutcomeSettings

LARGEST_TABLE = 2**17


@dataclass(frozen=True)
class Target:
    """The moments wanted for each of G covariate patterns.

    Attributes
    ----------
    rows : the patterns' covariates, with the replicates, if any, laid end to end.
    means : (G, n, L), of the indicators.
    typical_means : (n, L), the same at the covariates' means, if those can stand for all clusters.
    correlation, log_odds_ratio : (G, P) for the pairs of `index`; the one that was not given is None.
    runs : if given, the pairs are those of runs of members that are alike, and not those of members.
    variances : (G, n, 1), of outcomes that are no indicators.
    """

    rows: Rows
    means: Array
    typical_means: Array | None
    correlation: Array | None
    log_odds_ratio: Array | None
    runs: Runs | None = None
    variances: Array | None = None

    @property
    def width(self) -> int:
        return self.runs.width if self.runs else self.means.shape[1]

    @property
    def index(self) -> tuple[Array, Array]:
        return pair_index(self.width, within=self.runs is not None)

    def regression(self, correlation: Array) -> Regression:
        if self.runs is None:
            return Regression.of(correlation, np.ones((1, self.width), int), within=False)
        return Regression.of(correlation, self.runs.lengths, within=True)

    def name_pair(self, g: int, pair: int) -> str:
        j, k = (own[pair] for own in self.index)
        if self.runs is None:
            return f"visits {j + 1} and {k + 1}"
        starts = self.runs.starts[g % len(self.runs.starts)]
        return f"members {starts[j] + 1} and {starts[k] + 1 + (j == k)}"

    @property
    def planned(self) -> Array:
        return self.rows.planned[0]

    @cached_property
    def exists(self) -> Array:
        """(G, P). Absent members come last, so a pair exists if its second member does."""
        first, second = self.index
        if self.runs is None:
            return self.planned[:, second]
        place = self.runs.starts[:, second] + (first == second)
        return (place < self.planned.sum(axis=1, keepdims=True)) & (self.runs.lengths[:, second] > (first == second))

    @cached_property
    def pair_means(self) -> tuple[Array, Array]:
        first, second = self.index
        return self.class_means.take(first, axis=1)[..., None], self.class_means.take(second, axis=1)[:, :, None]

    @cached_property
    def class_means(self) -> Array:
        return self.means if self.runs is None else np.take_along_axis(self.means, self.runs.starts[..., None], axis=1)

    def joint_at(self, correlation: Array | float) -> Array:
        """The expected products at these correlations (G, P)."""
        (a, b), rho = self.pair_means, (correlation * self.exists)[..., None, None]
        if self.variances is None:
            return joint_from_correlation(a, b, rho)
        first, second = self.index
        return a * b + rho * np.sqrt(self.variances[:, first] * self.variances[:, second])[..., None]

    @cached_property
    def joint(self) -> Array:
        """(G, P, L, L), P(both indicators). A member that a cluster does not have is independent of the others."""
        if self.log_odds_ratio is not None:
            return joint_from_odds_ratio(*self.pair_means, np.exp(self.log_odds_ratio * self.exists)[..., None, None])
        return self.joint_at(0.0 if self.correlation is None else self.correlation)

    @cached_property
    def binary_correlation(self) -> Array:
        """(G, P), for a binary outcome. It is shared by all patterns when it was given as such."""
        if self.correlation is not None:
            return self.correlation
        return correlation_from_joint(*self.pair_means, self.joint)[..., 0, 0]

    def impossible_pair(self, g: int) -> str | None:
        """Why no law at all has this pattern's binary correlations, if a single pair is to blame."""
        if self.correlation is None or self.means.shape[2] > 1:
            return None
        a, b = (means[g].ravel() for means in self.pair_means)
        low, high = correlation_range(a, b)
        rho = self.correlation[g % len(self.correlation)]
        excess = np.maximum(low - rho, rho - high) * self.exists[g % len(self.exists)]
        if not excess.size or excess.max() <= 1e-12:
            return None
        worst = int(excess.argmax())
        return (
            f"correlation {rho[worst]:.3g} between {self.name_pair(g, worst)} is impossible for means {a[worst]:.3g} "
            f"and {b[worst]:.3g}, which allow {low[worst]:.3f} to {high[worst]:.3f}"
        )


class Law:
    """A joint law for each pattern of a `Target`. `invalid` (G,) marks the patterns for which there is none."""

    summary: ClassVar[str]
    accepts: ClassVar[frozenset[str]] = frozenset()
    families: ClassVar[tuple[str, ...]] = ("binomial",)
    # Whether estimates are judged against the pairs that were asked for, as they are even after clipping.
    states_pairs: ClassVar[bool] = True
    always_tabled: ClassVar[bool] = False
    takes_runs: ClassVar[bool] = False
    draws_by_shape: ClassVar[bool] = False  # whether `draw` asks only what `Streams` can give
    solves_pairs: ClassVar[bool] = False  # whether even a shared correlation gives each pattern its own matrix

    invalid: Array
    tabled = False  # whether the law is held as a table

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        self.target, self.settings = target, settings
        self.patterns, self.size, self.L = target.means.shape

    @property
    def closed_form(self) -> bool:
        """Whether `table` is exact, so that data may be drawn from it."""
        return True

    @property
    def shares_its_matrix(self) -> bool:
        return False

    def predictor(self, stated: Array, given: str) -> Array | None:
        """The link of the mean, from the `stated` linear predictor (R, G, n, L); None if the law defines no such mean.

        It is the marginal mean, unless it is `given` more than the covariates. A law whose stated coefficients are
        conditional overrides this.
        """
        return None if given else stated

    def explain(self, g: int) -> str:
        """What is wrong with an invalid pattern."""
        raise NotImplementedError

    def table(self) -> Array:
        """(G, S), the probabilities of `sequences(n, L)`."""
        raise InputError("this law has no table that geesim can list")

    @property
    def variances(self) -> Array | None:
        """(G, n, 1), of outcomes that are no indicators."""
        return self.target.variances

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        """Outcomes (R, K, n) for clusters with the patterns (R, K). By default they are looked up in the table."""
        found = _search(np.cumsum(self.table(), axis=1), pattern.ravel(), rng.random(pattern.size))
        return sequences(self.size, self.L)[found.reshape(pattern.shape)]

    def attained(self) -> tuple[Array, Array]:
        """The law's own means (G, n, L) and pair probabilities (G, P, L, L)."""
        return (
            moments_of(self.table(), self.size, self.L)
            if self.settings.clip and self.tabled
            else (self.target.means, self.target.joint)
        )

    def slabs(self) -> list[Array]:
        """The patterns in groups so small that a number for each visit of each of their sequences fits in memory."""
        count = 1 + self.patterns * sequences(self.size, self.L).size // 4_000_000
        return np.array_split(np.arange(self.patterns), min(self.patterns, count))

    def require_small_table(self, instead: str) -> None:
        self.tabled = True
        if (self.L + 1) ** self.size > LARGEST_TABLE:
            raise InputError(
                f"this law needs a table of {self.L + 1}^{self.size} cells, "
                f"above the limit of {LARGEST_TABLE:,}; {instead}."
            )


@functools.lru_cache(maxsize=8)
def sequences(size: int, L: int) -> Array:
    """(S, n): every sequence of outcomes, the last visit changing fastest."""
    return np.array(list(itertools.product(range(L + 1), repeat=size)), dtype=np.int8)


def moments_of(table: Array, size: int, L: int) -> tuple[Array, Array]:
    on = (sequences(size, L)[:, :, None] >= L - np.arange(L)).astype(float)
    pairs = [
        table @ (on[:, j, :, None] * on[:, k, None, :]).reshape(len(on), -1)
        for j, k in zip(*pair_index(size), strict=True)
    ]
    joint = np.array(pairs).reshape(len(pairs), len(table), L, L).swapaxes(0, 1)
    return (table @ on.reshape(len(on), -1)).reshape(-1, size, L), joint


def score_sd(means: Array) -> Array:
    """The standard deviation of an outcome's score, from the means (..., L) of its cumulative indicators."""
    L = means.shape[-1]
    return np.sqrt(means @ (2 * (L - np.arange(L)) - 1) - means.sum(axis=-1) ** 2)


def describe_negative_cell(table: Array, size: int) -> str:
    worst = int(np.nan_to_num(table, nan=-np.inf).argmin())
    return f"the sequence {''.join(map(str, sequences(size, 1)[worst]))} would have probability {table[worst]:.3g}"


@kernel
def _search(cumulative: Array, pattern: Array, uniform: Array) -> Array:
    found = np.empty(len(pattern), np.int64)
    for i in range(len(pattern)):
        low, high, goal = 0, cumulative.shape[1] - 1, uniform[i] * cumulative[pattern[i], -1]
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if goal < cumulative[pattern[i], middle] else (middle + 1, high)
        found[i] = low
    return found
