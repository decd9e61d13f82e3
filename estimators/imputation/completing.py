"""Completed data sets: visit by visit under monotone dropout, and by chained equations where there are gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geesim.core.arrays import Array, distinct, expand, gather, select
from geesim.core.batch import Panel
from geesim.core.families import FAMILIES
from geesim.estimators.imputation.draws import Noise, drawn
from geesim.estimators.imputation.regressors import Regressors

Streams = Sequence[np.random.Generator]


def by_subject(panel: Panel, replicates: int) -> Panel:
    """The panel with a record for each cluster. Any that only pad a replicate have the count 0."""
    counts, pattern, y = expand(panel.counts, (replicates, panel.y.shape[1])).astype(int), panel.pattern, panel.y
    if len(y) == 1 and (counts != 1).any():
        totals = counts.sum(axis=1, keepdims=True)
        padded = np.hstack([counts, totals.max() - totals])
        record = np.repeat(np.tile(np.arange(padded.shape[1]), replicates), padded.ravel()).reshape(replicates, -1)
        counts, record = 1 * (record < y.shape[1]), record % y.shape[1]
        pattern, y = record if pattern is None else gather(pattern, record), y[0, record]
    y = expand(y, (*counts.shape, panel.size))
    return replace(panel, pattern=pattern, y=y, counts=1.0 * counts, stay=None)


def in_canonical_order(panel: Panel) -> Panel:
    """One data set's clusters sorted by their values, so that a seed means the same whatever the order of the file."""
    arrays = (panel.y, panel.planned, *(panel.covariates[name] for name in sorted(panel.covariates)))
    order = np.lexsort(np.hstack([x[0] for x in arrays if x.shape[1] > 1]).T)[None]
    covariates = {name: gather(x, order) for name, x in panel.covariates.items()}
    return replace(panel, covariates=covariates, planned=gather(panel.planned, order), y=gather(panel.y, order))


@dataclass(frozen=True)
class Imputer:
    regressors: Regressors
    cycles: int

    def complete(self, panel: Panel, streams: Streams, M: int) -> tuple[Array, Array]:
        """M sets of outcomes (R, M, K, T) for a panel `by_subject`, and whether each replicate's could be drawn."""
        missing = self._missing(panel)
        seen_later = np.logical_or.accumulate(~np.isnan(panel.y[..., ::-1]), axis=2)[..., ::-1]
        gaps = (missing & (seen_later | (np.arange(panel.size) == 0))).any(axis=(1, 2))
        y, sound = np.repeat(panel.y[:, None], M, axis=1), np.ones(len(streams), bool)
        for fill, chosen in ((self._in_order, np.flatnonzero(~gaps)), (self._chained, np.flatnonzero(gaps))):
            if chosen.size:
                own = y[chosen]
                sound[chosen] = fill(select(panel, chosen), own, [streams[r] for r in chosen.tolist()])
                y[chosen] = own
        return y, sound

    @staticmethod
    def _missing(panel: Panel) -> Array:
        return np.isnan(panel.y) & panel.by_record(panel.planned) & (panel.counts[..., None] > 0)

    def _in_order(self, panel: Panel, y: Array, streams: Streams) -> Array:
        """Those seen at a visit have all their history, so one regression serves all the imputations."""
        steps = [self._visit(panel, y, streams, t, range(t), chained=False) for t in range(1, panel.size)]
        return np.all(steps, axis=0)

    def _chained(self, panel: Panel, y: Array, streams: Streams) -> Array:
        """Each imputation is a chain of its own, started from outcomes seen at the same visit (van Buuren 2007)."""
        seen, visits = ~np.isnan(panel.y), range(panel.size)
        donors = (np.array([rng.random(y.shape[1:]) for rng in streams]) * seen.sum(axis=1)[:, None, None]).astype(int)
        start = np.take_along_axis(np.sort(panel.y, axis=1)[:, None], donors, axis=2)
        np.copyto(y, start, where=self._missing(panel)[:, None])
        steps = [
            self._visit(panel, y, streams, t, [j for j in visits if j != t], chained=True)
            for _ in range(self.cycles)
            for t in visits
        ]
        return np.all(steps, axis=0)

    def _visit(
        self, panel: Panel, y: Array, streams: Streams, t: int, history: Sequence[int], *, chained: bool
    ) -> Array:
        """Draw the missing outcomes at position `t` into y, and tell which replicates' regressions were sound."""
        layout, (R, M, K, _), missing = self.regressors.layout, y.shape, self._missing(panel)[..., t]
        levels = layout.outcomes if FAMILIES[layout.family].categorical else None
        noise = Noise.of(streams, M, K, layout.levels - 1, self.regressors.most, normal=levels is None)
        if not missing.any():  # the noise is drawn even so, lest a replicate's numbers depend on its company
            return np.ones(R, bool)
        X = self.regressors.at(panel, t, y, history)
        seen = ~np.isnan(panel.y[..., t]) & (panel.counts > 0)
        known = seen | (missing & (chained | ~np.isnan(panel.y[..., t - 1])))
        copies = M if chained else 1
        X = expand(X, (R, M, K, X.shape[3])).reshape(R * copies, -1, K, X.shape[3])
        noise = replace(noise, coefficients=noise.coefficients[..., : X.shape[3]]).for_each(len(X))
        outcome, seen, known = (np.repeat(x, copies, axis=0) for x in (panel.y[..., t], seen, known))
        new, sound = drawn(X, outcome, seen, known, levels, noise)
        np.copyto(y[..., t], new.reshape(R, M, K), where=missing[:, None])
        return np.asarray(sound.reshape(R, -1).all(axis=1) | ~missing.any(axis=1))


def as_replicates(panel: Panel, y: Array, levels: int | None) -> Panel:
    """The R M completed data sets as one panel. If few records are possible with these `levels`, it counts them."""
    (R, M, K, T), G = y.shape, max(x.shape[1] for x in (panel.planned, *panel.covariates.values()))
    shared = all(len(x) == 1 for x in (panel.planned, *panel.covariates.values()))
    each = replace(select(panel, np.repeat(np.arange(R), M)), y=y.reshape(R * M, K, T))
    if not (levels and shared and G * levels**T <= 2 * K):
        return each
    pattern = expand(np.arange(K)[None] % G if each.pattern is None else each.pattern, (R * M, K))
    codes = pattern * (levels + 2) ** T + np.nan_to_num(each.y + 1) @ (levels + 2.0) ** np.arange(T)
    first, index = distinct([codes.ravel()])
    places = index + len(first) * np.repeat(np.arange(R * M), K)
    counts = np.bincount(places, expand(each.counts, (R * M, K)).ravel(), R * M * len(first)).reshape(R * M, -1)
    return replace(each, pattern=pattern.ravel()[first][None], y=each.y.reshape(-1, T)[first][None], counts=counts)
