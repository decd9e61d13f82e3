"""Linear algebra on stacks of small matrices, in which one bad matrix does not stop the others."""

import math

import numpy as np

from geesim.core.arrays import Array, diagonal, expand
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import empty, gather, in_strips, lanes, magnitude, scatter, total, where

# A column is near the others when they leave less than this share of its sum of squares.
NEARLY_COLLINEAR = 1e-5


def solve(A: Array, B: Array, tolerance: float = 1e-12) -> tuple[Array, Array]:
    """Solve A X = B for information matrices A (..., k, k) and right-hand sides B (..., k, m).

    An unknown whose pivot falls below `tolerance` times its diagonal element is aliased with earlier ones. It is set
    to zero, as in the sweep operator, so the test does not depend on the units of the covariates.
    Returns X and, for each matrix, whether it had full rank.
    """
    stack = A.shape[:-2] if A.shape[:-2] == B.shape[:-2] else np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    A, B = (np.array(expand(M, stack + M.shape[-2:]), float, order="C") for M in (A, B))
    k, m = B.shape[-2:]
    full_rank = _eliminate(A.reshape(-1, k, k), B.reshape(-1, k, m), tolerance) if k else np.ones(stack, bool)
    return B, full_rank.reshape(stack)


def predict(X: Array, coefficients: Array) -> Array:
    """X b, (R, ...), from a design X (R, ..., k) and `coefficients` (R, k).

    A shared design takes one matrix product.
    """
    flat = X.reshape(len(X), math.prod(X.shape[1:-1]), X.shape[-1])
    product = coefficients @ flat[0].T if len(X) == 1 else flat @ coefficients[..., None]
    return product.reshape(len(product), *X.shape[1:-1])


def invert(A: Array) -> tuple[Array, Array]:
    return solve(A, np.eye(A.shape[-1]))


def inverse_and_log_determinant(A: Array) -> tuple[Array, Array]:
    """Of positive definite matrices A (..., k, k)."""
    k = A.shape[-1]
    triangle = np.array(A, float, order="C").reshape(-1, k, k)
    inverse = np.tile(np.eye(k), (len(triangle), 1, 1))
    _eliminate(triangle, inverse, 1e-12)
    return inverse.reshape(A.shape), np.log(diagonal(triangle)).sum(axis=1).reshape(A.shape[:-2])


def positive_definite(A: Array, tolerance: float = 1e-10) -> Array:
    """Whether each symmetric matrix of A (..., k, k) is positive definite."""
    k = A.shape[-1]
    triangle = np.array(A, float, order="C").reshape(-1, k, k)
    full_rank = _eliminate(triangle, np.zeros((len(triangle), k, 0)), tolerance)
    return (full_rank & (diagonal(triangle) > 0).all(axis=-1)).reshape(A.shape[:-2])


def inverse_square_root(M: Array) -> Array:
    """The principal M^(-1/2) for matrices M (..., k, k) with eigenvalues in (0, 2); NaN for the others.

    The Newton-Schulz iteration needs only products, and unlike `eigh` it allows M to be unsymmetric.
    """
    k = M.shape[-1]
    flat = M.reshape(-1, k * k)
    found = np.empty(flat.shape)
    _newton_schulz(found, flat, in_strips(np.arange(len(flat))[None])[0], empty(5, k, k))
    return found.reshape(M.shape)


@bare_kernel
def _newton_schulz(found: Out[Array], M: Array, rows: Array, room: Out[Array]) -> None:
    """Y tends to the root and Z to its inverse. Each has two places, for one iterate and the next."""
    Y, Z, gap, k = lanes(room)[0:2], lanes(room)[2:4], lanes(room)[4], room.shape[1]
    for s in range(len(rows)):
        now, error = 0, 0.0
        for i in range(k):
            for j in range(k):
                Y[0, i, j], Z[0, i, j] = gather(M, rows[s], i * k + j), 1.0 * (i == j)
        for _ in range(30):
            for i in range(k):
                for j in range(k):
                    x = 1.0 * (i == j)
                    for t in range(k):
                        x -= Z[now, i, t] * Y[now, t, j]
                    gap[i, j] = 0.5 * x
            error = trace = 0.0
            for i in range(k):
                trace += magnitude(gap[i, i])
                for j in range(k):
                    y, z = Y[now, i, j], Z[now, i, j]
                    for t in range(k):
                        y, z = y + Y[now, i, t] * gap[t, j], z + gap[i, t] * Z[now, t, j]
                    Y[1 - now, i, j], Z[1 - now, i, j] = y, z
                    error += magnitude(gap[i, j] * gap[j, i])  # this does not change with the units of the parameters
            now, error = 1 - now, error + trace * trace
            if not total(error > 1e-18):
                break
        for i in range(k):
            for j in range(k):
                scatter(found, rows[s], i * k + j, where(error <= 1e-18, Z[now, i, j], math.nan))


def aliased_columns(X: Array) -> list[int]:
    """The columns of X (rows, p) that are linear combinations of earlier ones."""
    gram = X.T @ X
    triangle = gram[None].copy()
    _eliminate(triangle, np.zeros((1, len(gram), 0)), 1e-12)
    return np.flatnonzero(np.diag(triangle[0]) == 0).tolist()


def conditioning(X: Array) -> tuple[Array | None, list[int]]:
    """A unit upper triangular B for which X B (rows, p) has no column near the others, and the aliased columns.

    A year and its square are so nearly collinear that X'X cannot tell them from aliased, though X itself can. Such a
    column is replaced by its residual on the earlier ones. B is None if there is no such column, or an aliased one.
    """
    p, length = X.shape[1], np.sqrt(np.einsum("ij,ij->j", X, X))
    if length.all() and positive_definite(X.T @ X, NEARLY_COLLINEAR):
        return None, []
    R = np.zeros((p, p))
    R[: len(X)] = np.linalg.qr(X, mode="r")
    residual = np.abs(np.diag(R))
    # Whole numbers are exact. Others may have been stored in single precision, which leaves a residual of its own.
    rounding = np.where((np.round(X) == X).all(axis=0), 0.0, 1e-6 * np.sqrt(len(X)) * X.std(axis=0))
    if aliased := np.flatnonzero(residual <= np.maximum(1e-11 * length, rounding)).tolist():
        return None, aliased
    residuals = np.linalg.solve(R, np.diag(np.diag(R)))
    return np.where(residual**2 < NEARLY_COLLINEAR * length**2, residuals, np.eye(p)), []


def exact_coefficients(X: Array, values: Array) -> Array | None:
    """The b for which X b equals `values` (rows,) to rounding, or None if there is none."""
    basis, aliased = conditioning(X)
    if not np.isfinite(values).all() or aliased:
        return None
    X = X if basis is None else X @ basis
    b = np.linalg.lstsq(X, values, rcond=None)[0]
    if not np.abs(X @ b - values).max() < 1e-8:
        return None
    return np.round(b if basis is None else basis @ np.where(np.abs(b * X).max(axis=0) < 1e-11, 0, b), 11) + 0.0


def _eliminate(A: Array, B: Array, tolerance: float) -> Array:
    full_rank = np.empty(len(A), bool)
    _eliminate_each(full_rank, A, B, np.empty(A.shape[1]), tolerance)
    return full_rank


@bare_kernel
def _eliminate_each(full_rank: Out[Array], A: Out[Array], B: Out[Array], floor: Out[Array], tolerance: float) -> None:
    for s in range(len(A)):
        full_rank[s] = eliminate(A[s], B[s], floor, tolerance)


@bare_kernel
def eliminate(A: Out[Array], B: Out[Array], floor: Out[Array], tolerance: float) -> bool:
    """Gaussian elimination in place: B becomes the solution, and the diagonal of A the pivots (0 where aliased).

    Returns whether A had full rank. `floor` (k,) is room to work in.
    """
    (k, m), full_rank = B.shape, True
    for j in range(k):
        floor[j] = tolerance * abs(A[j, j])
    for j in range(k):
        if not abs(A[j, j]) > floor[j]:
            full_rank, A[j, j] = False, 0.0
            continue
        for i in range(j + 1, k):
            factor = A[i, j] / A[j, j]
            for c in range(j + 1, k):
                A[i, c] -= factor * A[j, c]
            for c in range(m):
                B[i, c] -= factor * B[j, c]
    for j in range(k - 1, -1, -1):
        for c in range(m):
            rest = B[j, c]
            for i in range(j + 1, k):
                rest -= A[j, i] * B[i, c]
            B[j, c] = rest / A[j, j] if A[j, j] != 0.0 else 0.0
    return full_rank
