"""The Gaussian copula for counts and measurements."""

import numpy as np

from geesim.core.arrays import Array
from geesim.core.compiled import Out, kernel
from geesim.generators.laws.margins import Margin
from geesim.generators.laws.normal import Copula

STRONGEST = 0.985  # beyond this normal correlation, the series would need more terms


class MarginCopula(Copula):
    """y_j = F_j^-1(Phi(z_j)). Each pair gets the normal correlation at which the outcomes have the stated one."""

    families = ("gaussian", "poisson", "negative-binomial", "gamma")

    @property
    def margin(self) -> Margin:
        return Margin(self.settings.family_name, self.settings.dispersion or 0.0)

    @property
    def closed_form(self) -> bool:
        return False

    @property
    def _is_latent(self) -> bool:
        return self.margin.family == "gaussian" or bool(self.settings.correlation and self.settings.correlation.latent)

    def _latent(self) -> Array:
        given = self.target.correlation
        assert given is not None
        if self._is_latent or not given.size:
            return np.where(np.abs(given) < 1, given, np.nan)
        return self._through_series(given, solve=True)

    def _through_series(self, values: Array, *, solve: bool) -> Array:
        """The outcomes' correlations (G, P) at these normal ones or, to `solve`, the reverse."""
        target, margin = self.target, self.margin
        means = target.class_means[..., 0] if margin.is_count else np.ones((1, target.width))
        found = np.array(np.broadcast_to(values, (max(len(values), len(means)), values.shape[1])))
        _along_series(found, *margin.series(means), *target.index, solve)
        return found

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        return self.margin.at(self.target.means[..., 0][pattern], self.normals(rng, pattern))

    def attained(self) -> tuple[Array, Array]:
        target, latent = self.target, np.nan_to_num(self.latent)
        if self.margin.family == "gaussian" or not self._is_latent:
            return target.means, target.joint
        return target.means, target.joint_at(self._through_series(latent, solve=False))


@kernel
def _along_series(values: Out[Array], table: Array, place: Array, first: Array, second: Array, solve: bool) -> None:
    """Each member's coefficients are cubic interpolations in the table. A correlation out of reach becomes NaN."""
    terms = table.shape[1]
    own, known, product = np.empty((place.shape[1], terms)), np.zeros(place.shape[1], np.int64), np.empty(terms)
    for g in range(len(values)):
        at = place[g % len(place)]
        known[:] = 0
        for pair in range(len(first)):
            goal, j, k = values[g, pair], first[pair], second[pair]
            _extend(own, known, table, at, j, 1)
            _extend(own, known, table, at, k, 1)
            c = min(max(goal / (own[j, 0] * own[k, 0]), -STRONGEST), STRONGEST) if solve else goal
            low, high, used, total = -STRONGEST, STRONGEST, 0, 0.0
            for _ in range(60):
                needed = min(terms, 2 + int(np.log(1e-10) / np.log(max(abs(c), 1e-3))))
                if needed > used:
                    _extend(own, known, table, at, j, needed)
                    _extend(own, known, table, at, k, needed)
                    product[used:needed] = own[j, used:needed] * own[k, used:needed]
                    used = needed
                total = slope = 0.0
                for m in range(needed - 1, -1, -1):
                    slope = slope * c + total + product[m]
                    total = (total + product[m]) * c
                if not solve or abs(total - goal) < 1e-10:
                    break
                low, high = (low, c) if total > goal else (c, high)
                c -= (total - goal) / slope
                c = c if low < c < high else 0.5 * (low + high)
            values[g, pair] = total if not solve else c if abs(total - goal) < 1e-9 else np.nan


@kernel
def _extend(own: Out[Array], known: Out[Array], table: Array, place: Array, j: int, needed: int) -> None:
    i = int(place[j])
    t = place[j] - i
    w0, w1 = -t * (t - 1) * (t - 2) / 6, (t + 1) * (t - 1) * (t - 2) / 2
    w2, w3 = -(t + 1) * t * (t - 2) / 2, (t + 1) * t * (t - 1) / 6
    for m in range(known[j], needed):
        own[j, m] = w0 * table[i - 1, m] + w1 * table[i, m] + w2 * table[i + 1, m] + w3 * table[i + 2, m]
    known[j] = max(known[j], needed)
