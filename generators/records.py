"""Every record that a design can produce. With their probabilities, a data set is one multinomial draw."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Panel
from geesim.core.families import FAMILIES
from geesim.generators.missingness import Hazard, every_absence


@dataclass(frozen=True)
class Completions:
    """Each record with each complete sequence that may lie behind it, in order of the `record` (P,).

    The panel's `counts` are their probabilities. `sequence` (P,) holds the codes of the complete sequences.
    """

    panel: Panel
    record: Array
    sequence: Array

    def draw(self, rng: np.random.Generator, counts: Array) -> Array:
        """Their counts (R, P), given those of the records (R, N). This is the law of what a multinomial draw hides."""
        chances = np.split(self.panel.counts[0], np.flatnonzero(np.diff(self.record)) + 1)
        return np.hstack(
            [
                rng.multinomial(n, p / p.sum()) if len(p) > 1 and n.any() else np.tile(n[:, None], len(p))
                for n, p in zip(counts.T, chances, strict=True)
            ]
        )

    def tally(self, record: Array, sequence: Array) -> Array:
        """Their counts (R, P), from each cluster's record and the code of its complete sequence (R, K)."""
        codes = np.unique(self.sequence)
        keys, own = (
            r * len(codes) + np.searchsorted(codes, s) for r, s in ((self.record, self.sequence), (record, sequence))
        )
        return _tally(keys, own)


def _tally(codes: Array, drawn: Array) -> Array:
    index = np.searchsorted(codes, drawn) + len(codes) * np.arange(len(drawn))[:, None]
    return np.bincount(index.ravel(), minlength=len(drawn) * len(codes)).reshape(len(drawn), -1)


@dataclass(frozen=True)
class Records:
    """A panel of N distinct records, in order of their `codes` and so of their `stratum` (N,).

    The panel's `counts` are the probabilities of the records within their strata. A record also holds the hidden
    outcome at the visit of leaving when dropout depends on it, so that its true weight is known. Each of the `ways`
    is a record, a row of the `complete` sequences that gives it, and the probability of both.
    """

    panel: Panel
    stratum: Array
    codes: Array
    base: int
    hides: bool
    complete: Panel
    ways: tuple[Array, ...] = ()

    @cached_property
    def completions(self) -> Completions:
        (record, source, chances), complete = self.ways, self.complete
        assert complete.pattern is not None
        planned = np.broadcast_to(complete.by_record(complete.planned), complete.y.shape)[0]
        codes = self.encode(complete.pattern[0], complete.y[0], planned, -1)
        keys = record * len(codes) + np.unique(codes, return_inverse=True)[1][source]
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        rows, counts = source[first], np.bincount(index, chances)[None]
        y = np.where(planned, complete.y, np.nan)[:, rows]
        return Completions(
            replace(complete, pattern=complete.pattern[:, rows], y=y, counts=counts), record[first], codes[rows]
        )

    def encode(self, pattern: Array, y: Array, seen: Array, leaves: Array | int) -> Array:
        """One number for each record: its digits are the pattern and the outcomes, with 0 for a missing one."""
        size, digit = y.shape[-1], FAMILIES["ordinal"].typed(y) + 1
        digits = digit * seen
        if self.hides:
            digits = digits + (np.arange(size) == np.asarray(leaves)[..., None]) * (digit + self.base // 2)
        return pattern * self.base**size + digits @ self.base ** np.arange(size - 1, -1, -1)

    def tally(self, codes: Array) -> Array:
        """The counts (R, N) of the records with these codes (R, K)."""
        return _tally(self.codes, codes)

    def multinomial(self, rng: np.random.Generator, totals: Array, replicates: int) -> Array:
        chances = [self.panel.counts[0, self.stratum == s] for s in range(len(totals))]
        return np.hstack([rng.multinomial(K, p / p.sum(), replicates) for K, p in zip(totals, chances, strict=True)])

    def shared_uniforms(self, rng: np.random.Generator, totals: Array, replicates: int) -> Array:
        """Counts when the i-th cluster of each stratum inverts the same uniform number."""
        uniform, codes = rng.random((replicates, totals.max())), []
        for s, K in enumerate(totals):
            cumulative = np.cumsum(self.panel.counts[0, self.stratum == s])
            codes.append(self.codes[self.stratum == s][np.searchsorted(cumulative, uniform[:, :K] * cumulative[-1])])
        return self.tally(np.hstack(codes))


def count_records(patterns: int, size: int, levels: int, dropout: Hazard | None, missed: Hazard | None) -> int:
    """An upper bound, found without listing anything."""
    later = levels + (missed is not None)
    hidden = levels if dropout and dropout.nonignorable else 1
    shorter = sum(levels * later**t for t in range(size - 1)) * hidden if dropout else 0
    return patterns * (levels * later ** (size - 1) + shorter)


def list_records(
    complete: Panel, stratum: Array, levels: int, dropout: Hazard | None, missed: Hazard | None
) -> Records:
    """Merge the `complete` sequences of each pattern, whose `counts` are probabilities, under each way to be seen."""
    assert complete.pattern is not None
    planned = np.broadcast_to(complete.by_record(complete.planned), complete.y.shape)
    stay, attend = (hazard.stay(complete) if hazard else None for hazard in (dropout, missed))
    coder = Records(complete, stratum, stratum, 2 * (levels + 2), bool(dropout and dropout.nonignorable), complete)
    size = planned.sum(axis=2)
    parts = []
    for absence in every_absence(stay, attend, planned):
        source = np.flatnonzero(size[0] >= absence.leaves if dropout else size[0] == absence.leaves)
        leaves = np.where(size[0, source] > absence.leaves, absence.leaves, -1)
        codes = coder.encode(complete.pattern[0, source], complete.y[0, source], absence.seen, leaves)
        seen = np.broadcast_to(absence.seen, (len(source), complete.size))
        parts.append((codes, source, seen, (complete.counts * absence.probability)[0, source]))
    codes, source, seen, chances = (np.concatenate(part) for part in zip(*parts, strict=True))
    codes, first, index = np.unique(codes, return_index=True, return_inverse=True)
    ways, source = (index, source, chances), source[first]
    panel = replace(
        complete,
        pattern=complete.pattern[:, source],
        y=np.where(seen[first], complete.y[:, source], np.nan),
        counts=np.bincount(index, chances)[None],
        stay=None if stay is None else stay[:, source],
    )
    return replace(coder, panel=panel, stratum=stratum[complete.pattern[0, source]], codes=codes, ways=ways)
