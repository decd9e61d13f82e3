"""The conditional linear family of Qaqish (2003)."""

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import kernel
from geesim.generators.laws.law import Law, Target, correlation_factors, sequences
from geesim.generators.settings import OutcomeSettings


class ConditionalLinear(Law):
    """P(y_j = 1 | the past) is the linear regression of y_j on the past (Perin 2009, (2.11)).

    The law is valid if that stays within [0, 1]. Its extremes over all pasts follow from the signs of the regression's
    coefficients, so no sequences are listed.
    """

    summary = "Qaqish's conditional linear family: any size, means and association"
    accepts = frozenset({"clip"})

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        super().__init__(target, settings)
        if settings.clip:
            self.require_small_table("remove `clip`, whose effect on the moments could not be reported")
        self.mu = target.means[..., 0]
        self.sd = np.sqrt(self.mu * (1 - self.mu))
        self.U, variances = correlation_factors(target.binary_correlation, self.size)
        # Column j holds the coefficients of the standardised past in visit j.
        self.regression = np.eye(self.size) - np.linalg.inv(self.U)
        self.low, self.high = _extremes(self.regression, self.mu, self.sd)
        self.indefinite = np.roll(variances <= 1e-12, 1, axis=1) & (np.arange(self.size) > 0) | (variances < -1e-12)
        outside = ((self.low < -1e-12) | (self.high > 1 + 1e-12)) & (not settings.clip)
        self.faulty = (outside | self.indefinite) & target.planned
        self.invalid = np.asarray(self.faulty.any(axis=1))

    def explain(self, g: int) -> str:
        j = int(self.faulty[g].argmax())
        if self.indefinite[g % len(self.indefinite), j]:
            return f"the correlation matrix of the first {j + 1} visits is not positive definite"
        worst = self.high[g, j] if self.high[g, j] > 1 else self.low[g, j]
        return (
            f"given some earlier outcomes, visit {j + 1} would have a conditional mean of {worst:.4g}, outside [0, 1]"
        )

    def table(self) -> Array:
        y, tables = sequences(self.size, 1), []
        for g in self.slabs():
            mu, sd = self.mu[g, None], self.sd[g, None]
            regression = self.regression if len(self.regression) == 1 else self.regression[g]
            chance = (mu + sd * (((y - mu) / sd) @ regression)).clip(0, 1)
            tables.append(np.where(y, chance, 1 - chance).prod(axis=2))
        return np.concatenate(tables)

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        y = rng.random((pattern.size, self.size))
        # Under an exchangeable correlation an innovation has the same weight in all later visits.
        level = bool(np.abs(np.triu(self.U, 1) - np.triu(self.U[:, :, -1:].repeat(self.size, 2), 1)).max() < 1e-13)
        _draw(y, pattern.ravel(), self.mu, self.sd, self.U, level)
        return y.reshape(*pattern.shape, self.size)


@kernel
def _extremes(regression: Array, mu: Array, sd: Array) -> tuple[Array, Array]:
    G, n = mu.shape
    low, high = np.zeros((G, n)), np.zeros((G, n))
    for g in range(G):
        b = regression[g if len(regression) > 1 else 0]
        for i in range(n):
            event, none = (1 - mu[g, i]) / sd[g, i], -mu[g, i] / sd[g, i]
            for j in range(i + 1, n):
                low[g, j] += min(b[i, j] * event, b[i, j] * none)
                high[g, j] += max(b[i, j] * event, b[i, j] * none)
            low[g, i], high[g, i] = mu[g, i] + sd[g, i] * low[g, i], mu[g, i] + sd[g, i] * high[g, i]
    return low, high


@kernel
def _draw(y: Array, pattern: Array, mu: Array, sd: Array, U: Array, level: bool) -> None:
    """Turn the uniforms in y into outcomes. `shift` is each later visit's conditional mean, standardised."""
    n = y.shape[1]
    shift = np.empty(n)
    for i in range(len(y)):
        g = pattern[i]
        h, common = g if len(U) > 1 else 0, 0.0
        if not level:
            shift[:] = 0.0
        for j in range(n):
            now, inverse_sd = common if level else shift[j], 1 / sd[g, j]
            y[i, j] = 1.0 * ((y[i, j] - mu[g, j]) * inverse_sd < now)
            innovation = (y[i, j] - mu[g, j]) * inverse_sd - now
            if level:
                common += U[h, j, n - 1] * innovation
            else:
                for k in range(j + 1, n):
                    shift[k] += U[h, j, k] * innovation
