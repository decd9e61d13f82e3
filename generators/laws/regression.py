"""The linear regression of each standardised outcome on those before it.

Members of a run are exchangeable, so earlier runs enter through their means alone. Within a run of correlation rho, the
outcomes are a common part plus noise of variance 1 - rho, and the k seen so far update the common part as in a Kalman
filter. So the work is that of a matrix of runs, and no matrix of members is formed. A lone member is a run of one.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array
from geesim.core.classes import pair_index
from geesim.core.compiled import Out, kernel


@dataclass(frozen=True, eq=False)
class Regression:
    """The covariance of the runs' means as U' diag(d) U, with U (G, C, C) unit upper triangular.

    U[c, e] is the weight of run c's innovation in run e. `lengths` (G, C) count the members. Given the earlier runs,
    a run's common part has the variance `prior` (G, C), and each member has `noise` (G, C) besides.
    """

    U: Array
    lengths: Array
    prior: Array
    noise: Array
    d: Array

    @classmethod
    def of(cls, correlation: Array, lengths: Array, *, within: bool) -> "Regression":
        """From the correlations (G, P) of the pairs of `pair_index(C, within)`."""
        if len(correlation) == len(lengths) == 1:  # every chunk of replicates asks for the same one
            return _shared(correlation.astype(float).tobytes(), tuple(lengths[0].tolist()), within)
        return cls._factorised(correlation, lengths, within=within)

    @classmethod
    def _factorised(cls, correlation: Array, lengths: Array, *, within: bool) -> "Regression":
        G, C = max(len(correlation), len(lengths)), lengths.shape[1]
        lengths, (first, second) = np.broadcast_to(lengths, (G, C)), pair_index(C, within)
        U = np.zeros((G, C, C))
        U[:, first, second] = correlation
        common = np.where(lengths > 1, U[:, range(C), range(C)], 0.0)
        of_mean = (1 - common) / np.maximum(lengths, 1)
        _factorise(U, d := common + of_mean)
        return cls(U, np.ascontiguousarray(lengths), d - of_mean, 1 - common, d)

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        return self.U, self.lengths, self.prior, self.noise

    @cached_property
    def variances(self) -> Array:
        """(G, n), of each member given those before it. The matrix is positive definite while these are positive."""
        if (self.lengths == 1).all():
            return self.noise + self.prior
        sizes = self.lengths.ravel()
        prior, noise, start = (np.repeat(x.ravel(), sizes) for x in (self.prior, self.noise, np.cumsum(sizes) - sizes))
        earlier = np.arange(len(start)) - start
        return np.where(earlier > 0, noise + prior * noise / (earlier * prior + noise), noise + prior).reshape(
            len(self.U), -1
        )

    @cached_property
    def is_level(self) -> bool:
        """Whether an innovation has the same weight in all later runs, as under an exchangeable correlation."""
        return bool(np.abs(np.triu(self.U - self.U[:, :, -1:], 1)).max() < 1e-13)

    @cached_property
    def coefficients(self) -> Array:
        """(G, C, C). Column c holds those of the earlier runs' means in run c."""
        return np.eye(self.U.shape[1]) - np.linalg.inv(self.U)

    def correlate(self, Z: Array, pattern: Array) -> None:
        """Give independent normals Z (M, n), for clusters of the patterns (M,), this correlation."""
        _correlate(Z, pattern, *self.parts)


@functools.lru_cache(maxsize=2)
def _shared(correlation: bytes, lengths: tuple[int, ...], within: bool) -> Regression:
    return Regression._factorised(np.frombuffer(correlation)[None], np.array([lengths]), within=within)


@kernel
def _factorise(U: Out[Array], d: Out[Array]) -> None:
    G, n, _ = U.shape
    for g in range(G):
        for j in range(n):
            row = U[g, j, j + 1 :]
            for i in range(j):
                weight, above = U[g, i, j] * d[g, i], U[g, i, j + 1 :]
                d[g, j] -= weight * U[g, i, j]
                for k in range(len(row)):
                    row[k] -= weight * above[k]
            row /= d[g, j] if d[g, j] > 1e-12 else np.inf
            U[g, j, j] = 1.0


@kernel
def _correlate(Z: Out[Array], pattern: Array, U: Array, lengths: Array, prior: Array, noise: Array) -> None:
    C = U.shape[1]
    shift = np.empty(C)
    for i in range(len(Z)):
        h, j = pattern[i] % len(U), 0
        shift[:] = 0.0
        for c in range(C):
            excess = 0.0
            for k in range(lengths[h, c]):
                gain = prior[h, c] / (k * prior[h, c] + noise[h, c])
                Z[i, j] = shift[c] + gain * excess + np.sqrt(noise[h, c] * (1 + gain)) * Z[i, j]
                excess += Z[i, j] - shift[c]
                j += 1
            for e in range(c + 1, C):
                shift[e] += U[h, c, e] * excess / max(lengths[h, c], 1)
