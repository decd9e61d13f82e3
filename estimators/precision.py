"""W = V^-1 D for a cluster's working covariance V, one row for each class of members.

With classes, V is never formed member by member. Members of a class share a row of W, which is that of the class
means, (cov of the means)^-1 D, divided by the size of the class.
"""

import numpy as np

from geesim.arrays import Array
from geesim.classes import pair_index
from geesim.compiled import kernel
from geesim.status import Status, flag


def general(
    own: Array, cross: Array, members: Array, D: Array, sd: Array | None = None, *, within: bool = False
) -> tuple[Array, Array]:
    """W (R, G, C, L, p) and a status, by a Cholesky factorisation for each pattern.

    `own` (R, G, C, L, L) is a member's covariance. `cross` (R, G, P, L, L) is that of two members, for the pairs of
    `pair_index(C, within)`. With `sd` (R, G, C, L), `cross` holds correlations.
    """
    first, second = pair_index(D.shape[2], within)
    W, definite = np.empty(D.shape), np.ones(len(D), bool)
    _cholesky_solve(W, definite, own, cross, first, second, members, np.ones(D.shape[:4]) if sd is None else sd, D)
    return W, flag(~definite, Status.NOT_POSITIVE_DEFINITE)


def independent(own: Array, D: Array) -> tuple[Array, Array]:
    """W when members are independent: each is then a cluster of its own."""
    R, G, C, L, p = D.shape
    if L == 1:
        return D / own, np.zeros(R, int)
    alone = np.ones((1, 1, 1))
    W, status = general(own.reshape(R, -1, 1, L, L), np.zeros((1, 1, 0, L, L)), alone, D.reshape(R, -1, 1, L, p))
    return W.reshape(R, G, C, L, p), status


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
def _exchangeable_solve(W: Array, definite: Array, rho: Array, members: Array, sd: Array, D: Array) -> None:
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
def _autoregressive_solve(W: Array, rho: Array, members: Array, sd: Array, D: Array) -> None:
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
    W: Array,
    definite: Array,
    own: Array,
    cross: Array,
    first: Array,
    second: Array,
    members: Array,
    sd: Array,
    D: Array,
) -> None:
    # Up to 64 patterns are factorised side by side, the last axis of V and Z, so that the loops vectorise.
    R, G, C, L, p = D.shape
    k = C * L
    lanes = max(1, min(R * G, 64, 2**22 // (k * k)))
    V, Z, floor = np.zeros((k, k, lanes)), np.zeros((k, p, lanes)), np.zeros((k, lanes))
    for start in range(0, R * G, lanes):
        used = min(lanes, R * G - start)
        V[:] = 0.0
        for v in range(used):
            r, g = divmod(start + v, G)
            m = members[r % len(members), g % members.shape[1]]
            diagonal, off = own[r % len(own), g % own.shape[1]], cross[r % len(cross), g % cross.shape[1]]
            for c in range(C):
                share = 1 / m[c] if m[c] > 0 else 1.0
                for a in range(L):
                    for b in range(a + 1):
                        V[c * L + a, c * L + b, v] = diagonal[c, a, b] * share if m[c] > 0 else 1.0 * (a == b)
                    for j in range(p):
                        Z[c * L + a, j, v] = D[r, g, c, a, j] if m[c] > 0 else 0.0
            for pair in range(len(first)):
                c, d = first[pair], second[pair]
                if m[c] > 0 and m[d] > (c == d):
                    share = 1 - 1 / m[c] if c == d else 1.0
                    for a in range(L):
                        for b in range(L):
                            V[d * L + b, c * L + a, v] += share * off[pair, a, b] * sd[r, g, c, a] * sd[r, g, d, b]
        for j in range(k):
            for v in range(used):
                floor[j, v] = 1e-10 * V[j, j, v]
        for j in range(k):
            for i in range(j, k):
                for t in range(j):
                    for v in range(used):
                        V[i, j, v] -= V[i, t, v] * V[j, t, v]
            for v in range(used):
                if not V[j, j, v] > abs(floor[j, v]):
                    definite[(start + v) // G] = False
                V[j, j, v] = 1 / np.sqrt(V[j, j, v])
            for i in range(j + 1, k):
                for v in range(used):
                    V[i, j, v] *= V[j, j, v]
        for j in range(p):
            for i in range(k):
                for t in range(i):
                    for v in range(used):
                        Z[i, j, v] -= V[i, t, v] * Z[t, j, v]
                for v in range(used):
                    Z[i, j, v] *= V[i, i, v]
            for i in range(k - 1, -1, -1):
                for t in range(i + 1, k):
                    for v in range(used):
                        Z[i, j, v] -= V[t, i, v] * Z[t, j, v]
                for v in range(used):
                    Z[i, j, v] *= V[i, i, v]
        for v in range(used):
            r, g = divmod(start + v, G)
            m = members[r % len(members), g % members.shape[1]]
            for c in range(C):
                share = 1 / m[c] if m[c] > 0 else 0.0
                for a in range(L):
                    for j in range(p):
                        W[r, g, c, a, j] = Z[c * L + a, j, v] * share
