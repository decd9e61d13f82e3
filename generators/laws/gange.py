"""Gange's (1995) generator: the table with given pairwise margins and no higher interaction."""

import numpy as np

from geesim.core.arrays import Array
from geesim.core.classes import pair_index
from geesim.core.compiled import Out, kernel
from geesim.core.errors import InputError
from geesim.core.pairs import pair_cells
from geesim.generators.laws.law import Law, Target, sequences
from geesim.generators.settings import OutcomeSettings

SWEEPS = 3000


class Gange(Law):
    """Iterative proportional fitting of a uniform table to the table of each pair (Perin 2009, section 4.5)."""

    summary = "Gange's iterative proportional fitting, for binary and ordinal outcomes"
    families = ("binomial", "ordinal")
    always_tabled = True

    def __init__(self, target: Target, settings: OutcomeSettings) -> None:
        super().__init__(target, settings)
        self.require_small_table("use the generator 'copula', which has no limit")
        if self.L > 1 and target.correlation is not None and target.correlation.any():
            raise InputError(
                "with more than two levels, 'gange' needs `log_odds_ratio`; for a correlation use 'copula'."
            )
        uniform = np.full((self.patterns, (self.L + 1) ** self.size), (self.L + 1.0) ** -self.size)
        self._table, self.miss = fit_pairs(uniform, target.means, target.joint)
        self.invalid = ~(self.miss.max(axis=1, initial=0) < 1e-10)

    def explain(self, g: int) -> str:
        worst = int(np.nan_to_num(self.miss[g], nan=np.inf).argmax())
        j, k = (visits[worst] + 1 for visits in pair_index(self.size))
        return f"the pairs' tables are incompatible: no joint table also has that of visits {j} and {k}"

    def table(self) -> Array:
        return self._table


def fit_pairs(start: Array, means: Array, joint: Array) -> tuple[Array, Array]:
    """Scale the tables `start` (G, S) until they have these margins. Also returns each pair's relative miss (G, P)."""
    G, size, L = means.shape
    if size == 1:
        return np.diff(means[:, 0], prepend=0.0, append=1.0)[:, ::-1], np.zeros((G, 0))
    first, second = pair_index(size)
    goals = pair_cells(means[:, first], means[:, second], joint)[..., ::-1, ::-1].reshape(G, len(first), -1)
    y = sequences(size, L).T.astype(np.uint32)
    table = start.copy()
    return table, _sweep(table, goals, y[first] * np.uint32(L + 1) + y[second], SWEEPS)


@kernel
def _sweep(tables: Out[Array], goals: Array, cell: Array, sweeps: int) -> Array:
    G, P, cells = goals.shape
    miss, factor = np.full((G, P), np.inf), np.empty(cells)
    for g in range(G):
        table, earlier = tables[g], np.inf
        if goals[g].min() < -1e-14:
            continue
        for sweep in range(sweeps):
            worst = 0.0
            for pair in range(P):
                factor[:] = 0.0
                for s in range(len(table)):
                    factor[cell[pair, s]] += table[s]
                gap = 0.0
                for c in range(cells):
                    # A goal is a difference of probabilities, so below this floor it is only rounding.
                    gap = max(gap, abs(factor[c] - goals[g, pair, c]) / (abs(goals[g, pair, c]) + 1e-4))
                    factor[c] = max(goals[g, pair, c], 0.0) / factor[c] if factor[c] > 0 else 0.0
                for s in range(len(table)):
                    table[s] *= factor[cell[pair, s]]
                miss[g, pair], worst = gap, max(worst, gap)
            if worst < 2e-11 or (sweep % 100 == 99 and worst > 0.9 * earlier):
                break
            if sweep % 100 == 99:
                earlier = worst
    return miss
