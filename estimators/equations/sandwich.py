"""Sandwich covariances, A^-1 (sum of u u') A^-T, with and without small-sample corrections.

A is the bread, and u and A_i are what one cluster adds to the estimating function and to A. The corrections are
usually written with a cluster's leverage matrix H. Woodbury's identity turns them into these, of the size of A:

    bc1  (I - A_i A^-1)^(-1/2) u                     Kauermann and Carroll (2001)
    bc2  A (A - A_i)^-1 u                            Mancl and DeRouen (2001); Perin (2009), (3.5) and (3.6)
    bc3  diag(1 - min(0.75, A_i A^-1))^(-1/2) u      Fay and Graubard (2001)
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, transpose
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.terms import Term, record_breads


def _kauermann_carroll(u: Array, own: Array, bread: Array) -> Array:
    R, N, k, _ = own.shape
    leverage = (own.reshape(R, N * k, k) @ linalg.invert(bread[:, 0])[0]).reshape(own.shape)
    return np.einsum("rnij,rnjm->rnim", linalg.inverse_square_root(np.eye(k) - leverage), u)


def _mancl_derouen(u: Array, own: Array, bread: Array) -> Array:
    others = bread - own
    change, full_rank = linalg.solve(others, u, 1e-10)
    full_rank &= (np.abs(diagonal(others)) > 1e-10 * np.abs(diagonal(bread))).all(axis=-1)
    R, N, k, m = change.shape
    corrected = transpose((transpose(change).reshape(R, N * m, k) @ transpose(bread[:, 0])).reshape(R, N, m, k))
    return np.where(full_rank[..., None, None], corrected, np.nan)


def _fay_graubard(u: Array, own: Array, bread: Array, conditioning: Array | None = None) -> Array:
    """Unlike the others, this depends on how the columns are coded, so it is made in the user's own coding."""
    if conditioning is None:
        leverage = (own * transpose(linalg.invert(bread)[0])).sum(axis=-1)
        return u / np.sqrt(1 - np.minimum(leverage, 0.75))[..., None]
    back = np.linalg.inv(conditioning)
    leverage = diagonal(back.T @ own @ linalg.invert(bread)[0] @ conditioning.T)
    return conditioning.T @ (back.T @ u / np.sqrt(1 - np.minimum(leverage, 0.75))[..., None])


CORRECTIONS: dict[str, Callable[..., Array]] = {"bc1": _kauermann_carroll, "bc2": _mancl_derouen, "bc3": _fay_graubard}


@dataclass(frozen=True)
class Contributions:
    """What one cluster of each record of a panel adds to k estimating equations."""

    clusters: Clusters
    terms: Sequence[Term]
    k: int
    _corrected: dict[str, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def counts(self) -> Array:
        return self.clusters.counts

    @cached_property
    def scores(self) -> Array:
        """(R, N, k)"""
        parts = [term.clusters.grouping.combine(term.W, term.record_residual()) for term in self.terms]
        if len(parts) == 1 and parts[0].shape[2] == self.k:
            return parts[0]
        scores = np.zeros((*parts[0].shape[:2], self.k))
        for term, part in zip(self.terms, parts, strict=True):
            scores[..., term.rows] += part
        return scores

    def meat(self, allowance: "Allowance | None") -> Array:
        u = allowance.change(self.scores, self) if allowance else self.scores
        return outer_sum(u, u, self.counts)

    @cached_property
    def breads(self) -> Array:
        """(R, N, k, k), zero for a record that does not occur."""
        breads = np.zeros((*self.scores.shape, self.k))
        for term in self.terms:
            seen, index = term.record_seen(), term.clusters.grouping.positions
            breads[..., term.rows, term.columns] += record_breads(term, seen * (self.counts > 0)[..., None], index)
        return breads

    def corrected(self, name: str, bread: Array, blocks: Sequence[slice], conditioning: Array | None) -> Array:
        """The scores after a correction. A panel has one bread, so each correction is made once."""
        if name not in self._corrected:
            self._corrected[name] = self._apply(name, self.scores[..., None], bread, blocks, conditioning)[..., 0]
        return self._corrected[name]

    def correction(self, name: str, bread: Array, blocks: Sequence[slice], conditioning: Array | None) -> Array:
        """(R, N, k, k), the matrix that a sandwich multiplies each record's scores by."""
        identity = np.broadcast_to(np.eye(self.k), self.breads.shape)
        return self._apply(name, identity, bread, blocks, conditioning) if name in CORRECTIONS else identity

    def _apply(self, name: str, u: Array, bread: Array, blocks: Sequence[slice], conditioning: Array | None) -> Array:
        """Each block of equations is corrected on its own."""
        parts = []
        for b in blocks:
            coding = [conditioning[b, b]] if name == "bc3" and conditioning is not None else []
            parts.append(CORRECTIONS[name](u[:, :, b], self.breads[..., b, b], bread[:, None, b, b], *coding))
        return np.concatenate(parts, axis=2)


@dataclass(frozen=True)
class Allowance:
    """What will `change` a panel's scores, so that their sandwich allows for the other models that were fitted.

    If it only takes out their regression on other scores, it may hold that `regression`: those scores P on strips
    (R, S, k), and what gives the slopes from the sums of P P' and P u'.
    """

    change: Callable[[Array, Contributions], Array]
    regression: tuple[Array, Callable[[Array, Array], Array]] | None = None


def outer_sum(a: Array, b: Array, counts: Array) -> Array:
    """The sum over records of counts a b', for a (R, N, j) and b (R, N, k)."""
    return transpose(a if (counts == 1).all() else a * counts[..., None]) @ b


def sandwich(bread: Array, meats: Iterable[Array]) -> Array:
    inverse, full_rank = linalg.invert(bread)
    return np.where(full_rank[:, None, None], inverse @ sum(meats) @ transpose(inverse), np.nan)
