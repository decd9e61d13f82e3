"""W = V^-1 D for a cluster's working covariance V, one row for each class of members.

With classes, V is never formed member by member. Members of a class share a row of W, which is that of the class
means, (cov of the means)^-1 D, divided by the size of the class.
"""

import numpy as np

from geesim.core.arrays import Array, expand
from geesim.core.classes import pair_index
from geesim.core.compiled import Out, kernel
from geesim.core.status import Status, flag


def general(
    own: Array, cross: Array, members: Array, D: Array, sd: Array | None = None, *, within: bool = False
) -> tuple[Array, Array]:
    """W (R, G, C, L, p) and a status, by a Cholesky factorisation for each pattern.

    `own` (R, G, C, L, L) is a member's covariance. `cross` (R, G, P, L, L) is that of two members, for the pairs of
    `pair_index(C, within)`. With `sd` (R, G, C, L), `cross` holds correlations.
    """
    first, second = pair_index(D.shape[2], within)
    R, G = D.shape[:2]

    def by_pattern(values: Array) -> Array:
        if values.shape[1] > 1 and len(values) < R:
            values = expand(values, (R, *values.shape[1:]))
        return values.reshape(len(values) * values.shape[1], *values.shape[2:])

    W, definite = np.empty(D.shape), np.ones((R, G), bool)
    sd, sizes = np.ones(D.shape[:4]) if sd is None else sd, members.reshape(-1, members.shape[2])
    _cholesky_solve(
        by_pattern(W),
        definite.reshape(-1),
        by_pattern(own),
        by_pattern(cross),
        first,
        second,
        sizes,
        by_pattern(sd),
        by_pattern(D),
    )
    return W, flag(~definite, Status.NOT_POSITIVE_DEFINITE)


def dense(V: Array, D: Array) -> tuple[Array, Array]:
    """V^-1 D for any covariances V (R, M, k, k) and D (R, M, k, p), and a status."""
    W, status = general(V[:, :, None], np.zeros((1, 1, 0, *V.shape[2:])), np.ones((1, 1, 1)), D[:, :, None])
    return W[:, :, 0], status


def exchangeable(rho: Array, members: Array, D: Array, sd: Array) -> tuple[Array, Array]:
    """W for one indicator. The inverse correlation is (I - k J) / (1 - rho), with k = rho / (1 + (n - 1) rho)."""
    W, definite = np.empty(D.shape), np.ones(len(D), bool)
    _exchangeable_solve(W[:, :, :, 0], definite, rho, members, sd[..., 0], D[:, :, :, 0])
    return W, flag(~definite, Status.NOT_POSITIVE_DEFINITE)


def autoregressive(rho: Array, members: Array, D: Array, sd: Array) -> tuple[Array, Array]:
    """W for one indicator. The inverse correlation links each observed visit only to its observed neighbours."""
    W = np.zeros(D.shape)
    _autoregressive_solve(W[:, :, :, 0], rho, members, sd[..., 0], D[:, :, :, 0])
    return W, flag(~(np.abs(rho) < 1), Status.NOT_POSITIVE_DEFINITE)


@kernel
def _exchangeable_solve(W: Out[Array], definite: Out[Array], rho: Array, members: Array, sd: Array, D: Array) -> None:
    R, G, C, p = D.shape
    for r in range(R):
        m, w, d, s = members[r % len(members)], W[r], D[r], sd[r]
        for g in range(G):
            n = 0.0
            for c in range(C):
                n += m[g, c]
            if n > 1 and not -1 / (n - 1) + 1e-10 < rho[r] < 1 - 1e-10:
                definite[r] = False
            k = rho[r] / (1 + (n - 1) * rho[r])
            for j in range(p):
                total = 0.0
                for c in range(C):
                    total += m[g, c] * d[g, c, j] / s[g, c]
                for c in range(C):
                    w[g, c, j] = (d[g, c, j] / s[g, c] - k * total) / ((1 - rho[r]) * s[g, c])


@kernel
def _autoregressive_solve(W: Out[Array], rho: Array, members: Array, sd: Array, D: Array) -> None:
    R, G, C, p = D.shape
    for r in range(R):
        m, w, d, s = members[r % len(members)], W[r], D[r], sd[r]
        for g in range(G):
            last = -1
            for c in range(C):
                if m[g, c] > 0:
                    link, before = (rho[r] ** (c - last), last) if last >= 0 else (0.0, c)
                    for j in range(p):
                        innovation = (d[g, c, j] / s[g, c] - link * d[g, before, j] / s[g, before]) / (1 - link**2)
                        w[g, c, j] += innovation / s[g, c]
                        w[g, before, j] -= link * innovation / s[g, before]
                    last = c


@kernel
def _cholesky_solve(
    W: Out[Array],
    definite: Out[Array],
    own: Array,
    cross: Array,
    first: Array,
    second: Array,
    members: Array,
    sd: Array,
    D: Array,
) -> None:
    """The first axis of each array runs over all replicates' patterns, or over those that share its value.

    A strip of patterns is factorised side by side, as the last axis of V and Z, so that the loops vectorise.
    """
    S, C, L, p = D.shape
    k = C * L
    lanes = max(1, min(S, 128, 2**22 // (k * k)))
    V, Z, floor = np.zeros((k, k, lanes)), np.zeros((k, p, lanes)), np.zeros(lanes)
    m, share, scale = np.zeros((C, lanes)), np.zeros((C, lanes)), np.zeros((k, lanes))
    at_own, at_cross = np.zeros(lanes, np.uint64), np.zeros(lanes, np.uint64)
    for start in range(0, S, lanes):
        used = min(lanes, S - start)
        d, w, s = D[start : start + used], W[start : start + used], sd[start : start + used]
        for v in range(used):
            at_own[v], at_cross[v] = (start + v) // (S // len(own)), (start + v) // (S // len(cross))
            row = (start + v) % len(members)
            for c in range(C):
                m[c, v] = members[row, c]
        for c in range(C):
            for v in range(used):
                share[c, v] = 1 / m[c, v] if m[c, v] > 0 else 0.0
            for a in range(L):
                i = c * L + a
                for v in range(used):
                    scale[i, v] = s[v, c, a] if m[c, v] > 0 else 0.0
                for j in range(p):
                    for v in range(used):
                        Z[i, j, v] = d[v, c, a, j]
                for b in range(a + 1):
                    for v in range(used):
                        V[i, c * L + b, v] = own[at_own[v], c, a, b] * share[c, v] if m[c, v] > 0 else 1.0 * (a == b)
        for pair in range(len(first)):
            c, e = first[pair], second[pair]
            for a in range(L):
                for b in range(a if c == e else 0, L):
                    i, j = e * L + b, c * L + a
                    for v in range(used):
                        value = cross[at_cross[v], pair, a, b] * scale[i, v] * scale[j, v]
                        V[i, j, v] = V[i, j, v] + (1 - share[c, v]) * value if c == e else value
        for j in range(k):
            for v in range(used):
                floor[v] = V[j, j, v]
            for t in range(j):
                for i in range(j, k):
                    for v in range(used):
                        V[i, j, v] -= V[i, t, v] * V[j, t, v]
            for v in range(used):
                definite[start + v] &= V[j, j, v] > 1e-10 * abs(floor[v])
            for v in range(used):
                V[j, j, v] = 1 / np.sqrt(V[j, j, v])
            for i in range(j + 1, k):
                for v in range(used):
                    V[i, j, v] *= V[j, j, v]
        for i in range(k):
            for j in range(p):
                for t in range(i):
                    for v in range(used):
                        Z[i, j, v] -= V[i, t, v] * Z[t, j, v]
                for v in range(used):
                    Z[i, j, v] *= V[i, i, v]
        for i in range(k - 1, -1, -1):
            for j in range(p):
                for t in range(i + 1, k):
                    for v in range(used):
                        Z[i, j, v] -= V[t, i, v] * Z[t, j, v]
                for v in range(used):
                    Z[i, j, v] *= V[i, i, v]
                    w[v, i // L, i % L, j] = Z[i, j, v] * share[i // L, v]
