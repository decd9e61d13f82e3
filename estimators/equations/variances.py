"""Every covariance that a solution of estimating equations offers, and its degrees of freedom."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, transpose
from geesim.estimators.equations.degrees import Leverages
from geesim.estimators.equations.sandwich import CORRECTIONS, Allowance, Contributions, outer_sum, sandwich

SANDWICHES = ("robust", "bc1", "bc2", "bc3", "mackinnon", "average", "jackknife")
WITH_LEVERAGES = (*CORRECTIONS, "average", "jackknife", "wang-long")
AVERAGED = {"average": ("bc1", "bc2")}  # its standard errors are the means of theirs


@dataclass(frozen=True)
class Variances:
    """A solution's `bread` (R, k, k) and what its clusters contribute.

    Attributes
    ----------
    blocks : the sets of equations whose leverages are corrected separately. The first is the mean's.
    p, scale : the number of the mean's parameters, and the dispersion (R,) that the working model's covariance has.
    estimated : allows for estimated weights in a panel's scores.
    exact : whether the counts are expectations, which need no correction for a finite sample.
    """

    bread: Array
    panels: Sequence[Contributions]
    blocks: Sequence[slice]
    conditioning: Array | None
    p: int
    scale: Array
    estimated: Allowance | None
    exact: bool

    def of(self, name: str) -> Array:
        if name == "model":
            return self._model
        if name in ("mackinnon", "mbn") and not self.exact:
            return self._robust * self._K / self._spare if name == "mackinnon" else self._morel()
        if name == "jackknife" and not self.exact:
            return self._jackknife()
        if name == "known-weights" or (name in CORRECTIONS and not self.exact):
            return sandwich(self.bread, (outer_sum(u := self._scores(name, own), u, own.counts) for own in self.panels))
        return self._robust

    def degrees(self, rule: str, name: str) -> Callable[[Array], Array]:
        """The function that gives the degrees of freedom of contrasts under the covariance `name`."""
        within = np.zeros(self.bread.shape[1:])
        for block in self.blocks:
            within[block, block] = 1
        if rule == "pan-wall":  # it needs only the scores
            bread, parts = self.bread, [(self._counts(own), u := self._scores(name, own), u, u) for own in self.panels]
        else:
            bread, parts = self.bread * within, []
            for own in self.panels:
                correction = own.correction(name, self.bread, self.blocks, self.conditioning)
                parts.append((self._counts(own), self._scores(name, own), own.breads * within, correction))
        return functools.partial(Leverages.of(bread, parts).degrees, rule)

    def _scores(self, name: str, panel: Contributions) -> Array:
        u = panel.corrected(name, self.bread, self.blocks, self.conditioning) if name in CORRECTIONS else panel.scores
        return self.estimated.change(u, panel) if self.estimated and name != "known-weights" else u

    @staticmethod
    def _counts(panel: Contributions) -> Array:
        """(R, N), leaving out the clusters in which nothing was observed."""
        return panel.counts * (panel.clusters.record_seen.sum(axis=2) > 0)

    @cached_property
    def _K(self) -> Array:
        return sum((self._counts(panel).sum(axis=1) for panel in self.panels), np.zeros(1))[:, None, None]

    @property
    def _spare(self) -> Array:
        return np.where(self.p < self._K, self._K - self.p, np.nan)

    @cached_property
    def _robust(self) -> Array:
        return sandwich(self.bread, (panel.meat(self.estimated) for panel in self.panels))

    @cached_property
    def _model(self) -> Array:
        """The working model says nothing true of a second block's variance, which keeps its sandwich."""
        mean = self.blocks[0]
        V = np.zeros(self.bread.shape)
        V[:, mean, mean] = linalg.invert(self.bread[:, mean, mean])[0] * self.scale[:, None, None]
        for block in self.blocks[1:]:
            V[:, block, block] = self._robust[:, block, block]
        return V

    def _morel(self) -> Array:
        """Morel, Bokossa and Neerchal (2003), as SAS's GLIMMIX has it. Only the mean's block gets the added term."""
        p, K, mean = self.p, self._K, (slice(None), slice(self.p), slice(self.p))
        N = sum(panel.clusters.seen.sum(axis=(1, 2)) for panel in self.panels)[:, None, None]  # type: ignore[index]
        V, model = self._robust * (N - 1) * K / ((N - p) * (K - 1)), self._model[mean]
        effect = np.trace(linalg.solve(model, self._robust[mean])[0], axis1=1, axis2=2)[:, None, None] / p
        V[mean] += np.minimum(0.5, p / self._spare) * np.maximum(1, effect) * model
        return V

    def _jackknife(self) -> Array:
        """The one-step changes from leaving out each cluster are those that bc2 squares; here they are centred."""
        scores = [(self._scores("bc2", panel), panel.counts) for panel in self.panels]
        total = sum(counts[:, None] @ u for u, counts in scores)
        meat = sum(outer_sum(u, u, counts) for u, counts in scores) - transpose(np.asarray(total)) * total / self._K
        inverse = linalg.invert(self.bread)[0]
        return inverse @ meat @ transpose(inverse)
