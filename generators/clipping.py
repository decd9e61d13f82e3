"""What clipping does to the moments of a law that is too large to list, from a pilot draw."""

from dataclasses import dataclass, replace

import numpy as np

from geesim.core.arrays import Array
from geesim.core.classes import pair_index
from geesim.core.pairs import PairMoments, joint_from_correlation
from geesim.generators.laws.conditional_linear import ConditionalLinear

MEMBERS, PAIRS = 3_000_000, 12_000_000
KINDS, GROUPS = 6, 20


@dataclass(frozen=True)
class Shift:
    """The attained less the requested `values`, for each kind of requested value between `edges`, and their `error`."""

    edges: Array
    values: Array
    error: float

    @classmethod
    def of(cls, requested: Array, sums: Array, counts: Array) -> "Shift":
        """From arrays (M, A): what was requested for each entry of a cluster, and the sum of so many outcomes."""
        levels = np.unique(np.round(requested[counts > 0][:100_000], 9))
        edges = (levels[1:] + levels[:-1]) / 2
        edges = edges if len(edges) < KINDS else np.quantile(edges, np.arange(1, KINDS) / KINDS)
        cell = (np.digitize(requested, edges) * GROUPS + np.arange(len(sums))[:, None] * GROUPS // len(sums)).ravel()
        excess, size = (
            np.bincount(cell, x.ravel(), (len(edges) + 1) * GROUPS).reshape(-1, GROUPS)
            for x in (sums - counts * requested, counts)
        )
        total = size.sum(axis=1).clip(1)
        return cls(edges, excess.sum(axis=1) / total, float((excess.std(axis=1) * np.sqrt(GROUPS) / total).max()))

    def applied(self, requested: Array) -> Array:
        return requested + self.values[np.digitize(requested, self.edges)]


@dataclass(frozen=True)
class Clipping:
    """The `share` of the probabilities that were clipped in so many `clusters`. If none was, there are no shifts."""

    clusters: int
    share: float
    means: Shift | None = None
    correlations: Shift | None = None

    @classmethod
    def of(cls, law: ConditionalLinear) -> "Clipping":
        target, (first, second) = law.target, law.target.index
        count = int(np.clip(min(MEMBERS // law.size, PAIRS // max(len(first), 1)), 2 * GROUPS, 100_000))
        pattern = np.arange(count) % law.patterns
        y, clipped = law.draw_and_count(np.random.default_rng(4), pattern[None])
        planned = target.planned[pattern % len(target.planned)]
        if not clipped:
            return cls(count, 0.0)
        z = np.where(planned, (y[0] - law.mu[pattern]) / law.sd[pattern], 0.0)
        e, squares, m = (target.runs.total(x, pattern) if target.runs else x for x in (z, z**2, 1.0 * planned))
        same = first == second
        sums = (e[:, first] * e[:, second] - same * squares[:, first]) / (1 + same)
        pairs = m[:, first] * (m[:, second] - same) / (1 + same)
        requested = target.binary_correlation[pattern % len(target.binary_correlation)]
        means = Shift.of(law.mu[pattern], y[0] * planned, 1.0 * planned)
        return cls(count, clipped / planned.sum(), means, Shift.of(requested, sums, pairs))

    def attained(self, requested: PairMoments) -> PairMoments:
        if not (self.means and self.correlations):
            return requested
        means, (first, second) = self.means.applied(requested.means), pair_index(requested.means.shape[1])
        rho = self.correlations.applied(requested.on_scale("correlation"))
        joint = joint_from_correlation(means[:, first, :, None], means[:, second, None, :], rho)
        return replace(requested, means=means, joint=joint)

    def __str__(self) -> str:
        pilot = f"In a pilot draw of {self.clusters:,} clusters"
        if not (self.means and self.correlations):
            return f"{pilot} no probability had to be clipped, so the moments are those requested."
        means, pairs = (f"{np.abs(own.values).max():.4f} ({own.error:.4f})" for own in (self.means, self.correlations))
        return (
            f"{pilot} a share {self.share:.2g} of the probabilities was clipped. The means moved by up to {means} and "
            f"the correlations by up to {pairs}, with Monte Carlo errors in parentheses. Bias is measured from the "
            "requested values."
        )
