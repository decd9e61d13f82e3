"""The conditional linear family of Qaqish (2003)."""

from functools import cached_property

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, kernel
from geesim.generators.laws.chain import Chain
from geesim.generators.laws.law import LARGEST_TABLE, Law, Target, sequences
from geesim.generators.settings import OutcomeSettings


class ConditionalLinear(Law):
    """P(y_j = 1 | the past) is the linear regression of y_j on the past (Perin 2009, (2.11)).

    The law is valid if that stays within [0, 1]. Its extremes over all pasts follow from the signs of the regression's
    coefficients, so no sequences are listed.
    """

    summary = "Qaqish's conditional linear family: any size, means and association"
    accepts = frozenset({"clip"})
    takes_runs = draws_by_shape = True

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        super().__init__(target, settings)
        self.tabled = settings.clip and 2**self.size <= LARGEST_TABLE
        self.mu = target.means[..., 0]
        self.regression = target.regression(target.binary_correlation)
        variances = self.regression.variances
        self.indefinite = np.roll(variances <= 1e-12, 1, axis=1) & (np.arange(self.size) > 0) | (variances < -1e-12)
        self.chain = Chain.of(self.regression)

    @cached_property
    def invalid(self) -> Array:  # type: ignore[override]
        if not self.chain:
            return np.asarray(self.faulty.any(axis=1))
        return self._checked(np.zeros(self.mu.shape))

    def _checked(self, y: Array) -> Array:
        """Which patterns are invalid, found while the uniforms y (G, n) become one cluster's outcomes for each."""
        assert self.chain is not None
        sizes = np.zeros(1) if self.settings.clip else self.target.planned.sum(axis=1)
        return self.chain.draw(y, self.mu, np.arange(self.patterns), sizes)

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.mu * (1 - self.mu))

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        return _extremes(self.regression.U, *self.regression.parts[1:], self.mu, self.sd)

    @property
    def faulty(self) -> Array:
        """(G, n), the members that have no conditional law."""
        faulty = self.indefinite
        if not self.settings.clip:
            faulty = faulty | (self.extremes[0] < -1e-12) | (self.extremes[1] > 1 + 1e-12)
        return np.broadcast_to(faulty & self.target.planned, self.mu.shape)

    @property
    def shares_its_matrix(self) -> bool:
        return len(self.regression.U) == 1

    def explain(self, g: int) -> str:
        j = int(self.faulty[g].argmax())
        if self.indefinite[g % len(self.indefinite), j]:
            return f"the correlation matrix of the first {j + 1} members is not positive definite"
        low, high = (own[g, j] for own in self.extremes)
        worst = high if high > 1 else low
        return (
            f"given some earlier outcomes, member {j + 1} would have a conditional mean of {worst:.4g}, outside [0, 1]"
        )

    def table(self) -> Array:
        y, tables, coefficients = sequences(self.size, 1), [], self.regression.coefficients
        for g in self.slabs():
            mu, sd = self.mu[g, None], self.sd[g, None]
            regression = coefficients if len(coefficients) == 1 else coefficients[g]
            chance = (mu + sd * (((y - mu) / sd) @ regression)).clip(0, 1)
            tables.append(np.where(y, chance, 1 - chance).prod(axis=2))
        return np.concatenate(tables)

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        if not self.chain:
            return self.draw_and_count(rng, pattern)[0]
        y = rng.random((pattern.size, self.size))
        if "invalid" not in vars(self) and np.array_equal(pattern.ravel(), np.arange(self.patterns)):
            self.invalid = self._checked(y)
        else:
            self.chain.draw(y, self.mu, pattern.ravel(), None)
        return y.reshape(*pattern.shape, self.size)

    def draw_and_count(self, rng: np.random.Generator, pattern: Array) -> tuple[Array, int]:
        """The outcomes, and how many of their probabilities were clipped."""
        y, sizes = rng.random((pattern.size, self.size)), self.target.planned.sum(axis=1)
        clipped = _draw(y, pattern.ravel(), sizes, self.mu, self.sd, *self.regression.parts, self.regression.is_level)
        return y.reshape(*pattern.shape, self.size), clipped


@kernel
def _extremes(U: Array, lengths: Array, prior: Array, noise: Array, mu: Array, sd: Array) -> tuple[Array, Array]:
    """The least and the greatest conditional mean of each member. `below` and `above` are the runs', standardised."""
    C = lengths.shape[1]
    low, high, below, above = np.zeros(mu.shape), np.zeros(mu.shape), np.zeros(C), np.zeros(C)
    coefficients = np.zeros((C, C))
    for g in range(len(mu)):
        h, j = g % len(lengths), 0
        for c in range(C - 1 if g == h else -1, -1, -1):  # I - U^-1
            for e in range(c + 1, C):
                coefficients[c, e] = U[h, c, e]
                for t in range(c + 1, e):
                    coefficients[c, e] -= U[h, c, t] * coefficients[t, e]
        below[:], above[:] = 0.0, 0.0
        for c in range(C):
            events = nones = 0.0
            for k in range(lengths[h, c]):
                gain = prior[h, c] / (k * prior[h, c] + noise[h, c])
                a, b, x, z = (1 - k * gain) * below[c], (1 - k * gain) * above[c], gain * events, gain * nones
                low[g, j] = mu[g, j] + sd[g, j] * (min(a, b) + min(x, z))
                high[g, j] = mu[g, j] + sd[g, j] * (max(a, b) + max(x, z))
                events, nones = events + (1 - mu[g, j]) / sd[g, j], nones - mu[g, j] / sd[g, j]
                j += 1
            events, nones = events / max(lengths[h, c], 1), nones / max(lengths[h, c], 1)
            for e in range(c + 1, C):
                below[e] += min(coefficients[c, e] * events, coefficients[c, e] * nones)
                above[e] += max(coefficients[c, e] * events, coefficients[c, e] * nones)
    return low, high


@kernel
def _draw(
    y: Out[Array],
    pattern: Array,
    sizes: Array,
    mu: Array,
    sd: Array,
    U: Array,
    lengths: Array,
    prior: Array,
    noise: Array,
    level: bool,
) -> int:
    """Turn the uniforms in y into outcomes. `shift` is each later run's conditional mean, standardised."""
    C, clipped = U.shape[1], 0
    shift = np.empty(C)
    for i in range(len(y)):
        g = pattern[i]
        h, size, common, j = g if len(U) > 1 else 0, sizes[g if len(sizes) > 1 else 0], 0.0, 0
        if not level:
            shift[:] = 0.0
        for c in range(C):
            start, excess, m = common if level else shift[c], 0.0, lengths[h, c]
            for k in range(m):
                now = start + excess * prior[h, c] / (k * prior[h, c] + noise[h, c]) if k else start
                chance = mu[g, j] + sd[g, j] * now
                clipped += (j < size) & (abs(chance - 0.5) > 0.5 + 1e-12)
                y[i, j] = 1.0 * (y[i, j] < chance)
                excess += (y[i, j] - mu[g, j]) / sd[g, j] - start
                j += 1
            innovation = excess / m if m > 1 else excess
            if level:
                common += U[h, c, C - 1] * innovation
            else:
                for e in range(c + 1, C):
                    shift[e] += U[h, c, e] * innovation
    return clipped
