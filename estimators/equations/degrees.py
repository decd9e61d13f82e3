"""Degrees of freedom that are estimated for each contrast c of a sandwich.

With A, A_i and u_i as in `sandwich`, the variance is the sum of (t_i' u_i)^2, where t_i is A^-T c after the sandwich's
correction. Two of the rules match the first two moments of that sum to a chi-square's, which gives
(tr B)^2 / sum B_ij^2. B has a row for each cluster; it is a diagonal plus a matrix of low rank, and is never formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, join, transpose
from geesim.estimators.equations.sandwich import outer_sum

# Each rule with the covariances that it is defined for.
RULES = {
    "satterthwaite": ("robust", "mackinnon", "bc1", "bc2", "bc3"),
    "fay-graubard": ("robust", "bc3"),
    "pan-wall": ("robust", "mackinnon", "bc1", "bc2", "bc3"),
}


@dataclass(frozen=True)
class Leverages:
    """The `bread` (R, k, k) and, for each record, its `counts` (R, N), its corrected `scores` (R, N, k), its `own`
    share of the bread, and the matrix of its `correction`, both (R, N, k, k).
    """

    bread: Array
    counts: Array
    scores: Array
    own: Array
    correction: Array

    @classmethod
    def of(cls, bread: Array, panels: Sequence[tuple[Array, Array, Array, Array]]) -> "Leverages":
        return cls(bread, *(join(parts, axis=1) for parts in zip(*panels, strict=True)))

    def degrees(self, rule: str, weights: Array) -> Array:
        """(R, m), for the contrasts `weights` (R, m, k)."""
        with np.errstate(all="ignore"):
            inverse = linalg.invert(self.bread)[0]
            find = getattr(self, f"_{rule.replace('-', '_')}")
            return np.column_stack([find(weights[:, [i]], inverse) for i in range(weights.shape[1])]).clip(1)

    def _t(self, c: Array, inverse: Array) -> Array:
        return ((c @ inverse)[:, None] @ self.correction)[:, :, 0]

    def _satterthwaite(self, c: Array, inverse: Array) -> Array:
        """Bell and McCaffrey (2002): B_ij = [i = j] t_i' z_i - z_i' A^-1 z_j, with z_i = A_i t_i."""
        t = self._t(c, inverse)
        z = (self.own @ t[..., None])[..., 0]
        return self._matched((t * z).sum(axis=2), z, -inverse)

    def _fay_graubard(self, c: Array, inverse: Array) -> Array:
        """Fay and Graubard (2001): B_ij = sum_k w_k h_ik' S h_jk, where h_ik = [i = k] t_i - A^-1 A_i t_i."""
        t, S = self._t(c, inverse), outer_sum(self.scores, self.scores, self.counts)
        y = (self.own @ t[..., None])[..., 0] @ transpose(inverse)
        without = linalg.solve(self.bread[:, None] - self.own, transpose(c)[:, None])[0][..., 0]
        w = ((without - c @ transpose(inverse)) * c).sum(axis=2)
        M = np.block([[0 * S, -S], [-S, (self.counts * w).sum(axis=1)[:, None, None] * S]])
        return self._matched(w * ((t @ S) * t).sum(axis=2), np.concatenate([w[..., None] * t, y], axis=2), M)

    def _pan_wall(self, c: Array, inverse: Array) -> Array:
        """Pan and Wall (2002): twice the squared variance, over its variance as a sum of the clusters' terms."""
        q, K = (self.scores @ transpose(c @ inverse))[..., 0] ** 2, self.counts.sum(axis=1)
        total = (self.counts * q).sum(axis=1)
        return 2 * total**2 * (K - 1) / (K * (self.counts * (q - (total / K)[:, None]) ** 2).sum(axis=1))

    def _matched(self, a: Array, X: Array, M: Array) -> Array:
        """For B = diag(a) + X M X'."""
        b, product = ((X @ M) * X).sum(axis=2), M @ outer_sum(X, X, self.counts)
        squares = (self.counts * a * (a + 2 * b)).sum(axis=1) + (product * transpose(product)).sum(axis=(1, 2))
        return (self.counts * (a + b)).sum(axis=1) ** 2 / squares
