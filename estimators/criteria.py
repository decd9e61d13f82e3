"""Criteria for choosing among GEE fits. The smallest wins, and all candidates share one dispersion s."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, ratio, transpose
from geesim.core.batch import Batch
from geesim.estimators.equations.solution import Solution
from geesim.estimators.equations.start import View, collapsed, independence
from geesim.estimators.mean import Margins
from geesim.estimators.methods.gee import Moments, WorkingEquations

CRITERIA = ("qic", "qicu", "cic", "rotnitzky-jewell", "shults-chaganty", "gosho", "gaussian-pseudolikelihood")
BY_MEMBER = CRITERIA[4:]  # these need each cluster's whole working matrix


def information_criteria(margins: Sequence[Margins], V: Array, scale: Array) -> dict[str, Array]:
    """Pan's (2001) QIC and QICu, and Hin and Wang's (2009) CIC, each (R,), from the sandwich V (R, p, p).

    Q is the quasi-likelihood and Omega the information under independence, both at this fit's estimate.
    """
    Q, trace = sum(map(_quasi_likelihood, margins)), (independence(margins).bread * transpose(V)).sum(axis=(1, 2))
    return {"qic": (-2 * Q + 2 * trace) / scale, "qicu": -2 * Q / scale + 2 * V.shape[1], "cic": trace / scale}


def _quasi_likelihood(margin: Margins) -> Array:
    mean, clusters = margin.model, margin.clusters
    seen, events, mu = clusters.seen[..., None], clusters.events, margin.mu
    if margin.weight is not None:
        seen, events = seen * margin.weight, events * margin.weight
    if mean.ordinal:
        if not mean.by_level:
            events, mu = np.diff(events, prepend=0.0), np.diff(mu, prepend=0.0)
        terms = xlogy(events, mu).sum(axis=3) + xlogy(seen[..., 0] - events.sum(axis=3), 1 - mu.sum(axis=3))
        return terms.sum(axis=(1, 2))
    Q = (seen * mean.family.quasi_likelihood(ratio(events, seen), mu)).sum(axis=(1, 2, 3))
    if mean.family.name == "gaussian":  # the others are linear in y, so a class's mean speaks for it
        means = ratio(clusters.totals[..., 0], clusters.record_members) - clusters.grouping.spread(
            ratio(events, seen)[..., 0]
        )
        scatter = clusters.record_members * means**2 + (
            0 if clusters.squares is None and not mean.family.categorical else clusters.scatter
        )
        Q = Q - (clusters.counts[..., None] * scatter).sum(axis=(1, 2)) / 2
    return Q


@dataclass(frozen=True)
class Criteria:
    """Those of one candidate's `solution`, which holds its robust covariance, at the shared `scale` (R,)."""

    method: WorkingEquations
    solution: Solution[Moments]
    batch: Batch
    scale: Array

    def of(self, name: str) -> Array:
        """(R,), NaN for a fit that failed."""
        with np.errstate(all="ignore"):
            value = self._information[name] if name in CRITERIA[:3] else getattr(self, f"_{name.replace('-', '_')}")()
        return np.where(self.solution.status == 0, value, np.nan)

    @property
    def _phi(self) -> Array:
        return self.solution.by_products.dispersion

    @cached_property
    def _information(self) -> dict[str, Array]:
        return information_criteria(self.solution.by_products.margins, self.solution.V["robust"], self.scale)

    def _rotnitzky_jewell(self) -> Array:
        """Rotnitzky and Jewell (1990): how far the sandwich over the model's covariance is from the identity."""
        C, p = self.solution.bread @ self.solution.V["robust"] / self._phi[:, None, None], self.method.p
        return np.hypot(1 - diagonal(C).sum(axis=1) / p, 1 - (C * transpose(C)).sum(axis=(1, 2)) / p)

    def _shults_chaganty(self) -> Array:
        """Shults and Chaganty (1998): the weighted sum of squares."""
        return self._gaussian[0] / self.scale

    def _gaussian_pseudolikelihood(self) -> Array:
        """Carey and Wang (2011): minus twice the likelihood that the residuals would have if they were normal."""
        squares, determinants, count = self._gaussian
        return squares / self._phi + determinants + count * np.log(self._phi)

    def _gosho(self) -> Array:
        """Gosho, Hamada and Yoshimura (2011): the residuals' average products against the average working matrix."""
        n = self.method.layout.largest
        seen, model, pairs = np.zeros((3, self.batch.replicates, n, n))
        for margin, R in self._by_member:
            clusters, own = margin.clusters, np.s_[:, : R.shape[2], : R.shape[2]]
            r, counts = clusters.record_residuals(margin.mu)[..., 0], clusters.counts[..., None]
            sd, each = margin.sd[..., 0] * clusters.members, clusters.grouping.total(np.ones((1, 1)), clusters.counts)
            seen[own] += transpose(r * counts) @ r
            model[own] += (each[..., None, None] * sd[..., :, None] * sd[..., None, :] * R).sum(axis=1)
            pairs[own] += transpose(clusters.members * each[..., None]) @ clusters.members
        unseen = np.eye(n) * (pairs == 0)
        G = linalg.solve(ratio(model, pairs) * self._phi[:, None, None] + unseen, ratio(seen, pairs) + unseen)[
            0
        ] - np.eye(n)
        return (G * transpose(G)).sum(axis=(1, 2))

    @cached_property
    def _by_member(self) -> list[tuple[Margins, Array]]:
        """Each panel with its members apart, and its working correlation (R, G, n, n)."""
        method, batch = self.method, self.method.as_analysed(self.batch)
        parts = batch.once(collapsed, View(method.mean, method.variables, planned=False, classes=False))
        beta, alpha = np.nan_to_num(self.solution.theta), np.nan_to_num(self.solution.by_products.alpha)
        return [(method.mean.margins(beta, part), method.structure.matrices(alpha, part)) for part in parts]

    @cached_property
    def _gaussian(self) -> tuple[Array, Array, Array]:
        """The sums of r' W^-1 r and of log det W, and the number of observations."""
        totals = np.zeros((3, self.batch.replicates))
        for margin, R in self._by_member:
            clusters, present = margin.clusters, margin.clusters.members > 0
            if not present.all():
                R = np.where(present[..., :, None] & present[..., None, :], R, np.eye(R.shape[2]))
            inverse, determinant = linalg.inverse_and_log_determinant(R)
            spread, counts = clusters.grouping.spread, clusters.counts
            e = clusters.record_residuals(margin.mu)[..., 0] / spread(margin.sd[..., 0])
            weighted = e @ inverse[:, 0] if inverse.shape[1] == 1 else clusters.grouping.combine(inverse, e)
            logs = spread(determinant + (present * np.log(margin.variance[..., 0])).sum(axis=2))
            for total, values in zip(
                totals, ((weighted * e).sum(axis=2), logs, clusters.record_members.sum(axis=2)), strict=True
            ):
                total += np.where(counts > 0, counts * values, 0.0).sum(axis=1)
        return totals[0], totals[1], totals[2]
