"""Whitening: each row of a cluster less its regression on the rows before it.

With V = L diag(1 / precision) L', the whitened columns are L^-1 times the given ones, and a' V^-1 b is the sum over
rows of precision a b. An absent member has the precision 0. Each function serves one strip.
"""

from geesim.core.arrays import Array
from geesim.core.compiled import Out, bare_kernel
from geesim.core.lanes import Strip, magnitude, where

KEEP, LOAD, GAIN = range(3)  # the rows of a recursion


@bare_kernel
def weigh(columns: Out[Array], p: int, weights: Array, L: int) -> int:
    """Put the visits' `weights` (C,) on D and the residuals, after a copy of D. Returns where D as it was begins.

    A weight for the whole cluster is left to `weigh_whole`.
    """
    if len(weights) == 1:
        return 0
    for c in range(len(weights)):
        for i in range(c * L, (c + 1) * L):
            for j in range(p):
                columns[p + 1 + j, i] = columns[j, i]
                columns[j, i] *= weights[c]
            columns[p, i] *= weights[c]
    return p + 1


@bare_kernel
def weigh_whole(precision: Out[Array], rows: int, weights: Array) -> None:
    for c in range(rows if len(weights) == 1 else 0):
        precision[c] *= weights[0]


@bare_kernel
def by_recursion(columns: Out[Array], count: int, rows: int, recursion: Array) -> None:
    """For a structure in which one number carries all that the earlier rows say of the next."""
    for j in range(count):
        state = 0.0
        for c in range(rows):
            state *= recursion[KEEP, c]
            columns[j, c] -= recursion[LOAD, c] * state
            state += recursion[GAIN, c] * columns[j, c]


@bare_kernel
def by_elimination(columns: Out[Array], count: int, V: Out[Array], precision: Out[Array], spare: Out[Array]) -> Strip:
    """For any correlation matrix, given as the lower triangle of V. `precision` comes as 1 for each member.

    Returns the number of pivots that were not positive.
    """
    bad = 0.0
    for j in range(len(V)):
        pivot = V[j, j]
        for t in range(j):
            spare[t] = V[j, t] * precision[t]
            pivot -= V[j, t] * spare[t]
        bad += precision[j] * (1 - (pivot > 1e-10 * magnitude(V[j, j])))
        precision[j] = where(precision[j], 1 / pivot, 0.0)
        for i in range(j + 1, len(V)):
            x = V[i, j]
            for t in range(j):
                x -= V[i, t] * spare[t]
            V[i, j] = x
        for i in range(count):
            x = columns[i, j]
            for t in range(j):
                x -= columns[i, t] * spare[t]
            columns[i, j] = x
    return bad
