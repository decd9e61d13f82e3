"""The Gaussian copula for counts and measurements."""

import numpy as np

from geesim.core.arrays import Array
from geesim.generators.laws.margins import Margin
from geesim.generators.laws.normal import Copula
from geesim.generators.laws.series import for_margins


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
        return for_margins(*margin.series(means), *target.index, values, solve=solve)

    def draw(self, rng: np.random.Generator, pattern: Array) -> Array:
        return self.margin.at(self.target.means[..., 0][pattern], self.normals(rng, pattern))

    def attained(self) -> tuple[Array, Array]:
        target, latent = self.target, np.nan_to_num(self.latent)
        if self.margin.family == "gaussian" or not self._is_latent:
            return target.means, target.joint
        return target.means, target.joint_at(self._through_series(latent, solve=False))
