"""The whole data-generating process of a scenario: covariates, outcomes, and what goes missing."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from geesim.core.arrays import Array, distinct
from geesim.core.batch import Layout, Panel, long_form
from geesim.core.errors import InputError, located
from geesim.core.pairs import PairMoments
from geesim.generators.chunks import concatenate, equally_wide, together
from geesim.generators.clipping import Clipping
from geesim.generators.design import Rows, design_of
from geesim.generators.feasibility import feasible_law
from geesim.generators.laws.conditional_linear import ConditionalLinear
from geesim.generators.laws.custom import Custom
from geesim.generators.laws.exchangeable import Exchangeable
from geesim.generators.laws.law import LARGEST_TABLE, Law, sequences
from geesim.generators.layout import layout_of, require_stated_constants
from geesim.generators.missingness import Hazard, blanked
from geesim.generators.outcome import Outcome
from geesim.generators.records import Records, count_records, list_records
from geesim.generators.settings import DataSettings, Mechanism
from geesim.generators.streams import Streams

# Stored runs are extended with the same random numbers, so a change to anything that this scheme describes, or to the
# order in which a generator uses its numbers, needs a new number here.
STREAMS = {
    "scheme": 1,
    "generator": "PCG64",
    "key": "SeedSequence([seed, SHA-256 of the data-generating values], spawn_key=(0, replicate // chunk))",
    "chunk": (
        "100 for a multinomial draw; else 50, 10 or 1, for up to 2,500, up to 25,000 or more numbers in a replicate"
    ),
}
MOST_RECORDS = 8192
TOGETHER = 650_000  # numbers in an array of the chunks that are drawn together
MOST_PAIRS_HELD = 4_000_000


class Process:
    """Draws replicates that depend only on the seed, on `settings` and on their own number."""

    def __init__(self, settings: DataSettings, function: Callable[..., Any] | None = None) -> None:
        self.settings = settings
        require_stated_constants(settings)
        with located("design"):
            self.design = design = design_of(settings.design)
        self.layout, reference = layout_of(design, settings, lambda: self.population), design.reference
        self.levels = self.layout.levels
        self.outcome = Outcome(settings.outcome, design, self.layout, function)
        checked = feasible_law(self.outcome, design.extremes)
        self.law: Law = checked if design.extremes is reference else self.outcome.law(reference)
        self.dropout = self._hazard("dropout", settings.dropout, monotone=True)
        self.missed = self._hazard("missed", settings.missed, monotone=False)

        self.record_count: float = math.inf
        listable = design.patterns and self.outcome.family.categorical
        if (
            design.patterns
            and listable
            and not any(own and (own.units or own.first) for own in (self.dropout, self.missed))
        ):
            patterns = len(design.patterns.stratum)
            self.record_count = count_records(patterns, design.size, self.levels, self.dropout, self.missed)
        self.counted = self.record_count <= min(MOST_RECORDS, max(256, 4 * design.clusters))
        self.multinomial = self.counted and self.law.closed_form
        records = int(self.record_count) if self.counted else design.clusters
        balanced = not (design.unequal or design.units or self.dropout or self.missed)
        self.layout = replace(self.layout, records=records, clusters=design.clusters, balanced=balanced)
        if settings.outcome.shared_uniforms and not self.multinomial:
            raise InputError("outcome.shared_uniforms needs discrete covariates and small clusters; remove it.")
        observations = design.clusters * design.size
        if not design.patterns:  # each cluster then has a law of its own to hold
            tabled = self.levels**design.size if self.law.tabled else 0
            observations = design.clusters * max(design.size, self.law.target.width**2 // 16, tabled // 16)
        self.chunk = 100 if self.multinomial else 50 if observations <= 2_500 else 10 if observations <= 25_000 else 1
        # Chunks are drawn a few at a time, always the same few, if the law asks for its random numbers by shape alone.
        self._in_streams = self.law.draws_by_shape and not (self.multinomial or design.units)
        held = design.clusters * design.size if self.law.shares_its_matrix else 5 * observations
        self.step = self.chunk * (together(TOGETHER // held, self.chunk) if self._in_streams else 1)
        idle = [key for key, hazard in (("dropout", self.dropout), ("missed", self.missed)) if hazard is None]
        text = json.dumps(_canonical({k: v for k, v in settings.plain().items() if k not in idle}), sort_keys=True)
        self._key = int.from_bytes(hashlib.sha256(text.encode()).digest()[:16])

    @cached_property
    def visible(self) -> Layout:
        """The layout as estimators know it."""
        if not (hidden := self.design.hidden):
            return self.layout
        (panel,) = self.layout.panels
        panel = replace(panel, covariates={name: x for name, x in panel.covariates.items() if name not in hidden})
        categories = {name: levels for name, levels in self.layout.categories.items() if name not in hidden}
        return replace(self.layout, panels=(panel,), categories=categories)

    @cached_property
    def visible_complete(self) -> Layout:
        """The same before anything has gone missing."""
        return replace(self.visible, balanced=not (self.design.unequal or self.design.units))

    @property
    def records_held(self) -> int:
        """The records in a drawn panel."""
        return len(self.records.codes) if self.counted else self.design.clusters

    @cached_property
    def records(self) -> Records:
        assert self.design.patterns is not None
        complete = self._all_sequences(self.law.table() if self.law.closed_form else None)
        return list_records(complete, self.design.patterns.stratum, self.levels, self.dropout, self.missed)

    def expected(self, *, complete: bool = False) -> tuple[Panel, Array]:
        """The records with their expected counts, and the stratum of each."""
        if isinstance(self.law, Custom):
            raise InputError("a plug-in generator has no joint law that geesim can list")
        if self.settings.outcome.shared_uniforms:
            raise InputError("with shared uniforms the clusters are not independent")
        if not self.outcome.family.categorical:
            raise InputError(f"the values of a {self.layout.family} outcome cannot be listed")
        if self.design.continuous:
            raise InputError(
                f"the covariate '{self.design.continuous[0]}' is continuous, so the records cannot be listed"
            )
        if self.design.units and (self.design.patterns is None or self.dropout or self.missed):
            raise InputError(
                "with units, records can be listed only if no size or covariate is drawn, and none is missing"
            )
        if self.design.patterns is None or self.record_count > MOST_RECORDS:
            raise InputError(f"the design has more than {MOST_RECORDS:,} distinct records")
        records = self.records
        if not self.law.closed_form:
            table = self._all_sequences(self.law.table())
            records = list_records(table, self.design.patterns.stratum, self.levels, self.dropout, self.missed)
        panel, stratum = records.panel, records.stratum
        if complete:
            panel, stratum = records.completions.panel, stratum[records.completions.record]
        return replace(panel, counts=panel.counts * self.design.totals[stratum]), stratum

    def expected_totals(self) -> tuple[Panel, Array] | None:
        """The same with one record for each total, its events first, when members are exchangeable and all are seen."""
        patterns, law = self.design.patterns, self.law
        if not isinstance(law, Exchangeable) or not patterns or self.dropout or self.missed or self.design.auxiliary:
            return None
        sizes = np.broadcast_to(patterns.rows.planned[0].sum(axis=1), patterns.stratum.shape)
        if sizes.sum() > MOST_RECORDS or sizes.max() > 500 or self.settings.outcome.shared_uniforms:
            return None
        pattern = np.repeat(np.arange(len(sizes)), sizes + 1)
        total, member = np.concatenate([np.arange(size + 1) for size in sizes]), np.arange(self.design.size)
        y = np.where(member < sizes[pattern, None], self._as_outcome(member < total[:, None]), np.nan)
        by_size = {size: law.totals(size) for size in np.unique(sizes).tolist()}
        chances = np.concatenate([by_size[size][g % law.patterns] for g, size in enumerate(sizes.tolist())])
        counts = chances * (patterns.probability * self.design.totals[patterns.stratum])[pattern]
        panel = Panel(patterns.rows.covariates, patterns.rows.planned, pattern[None], y[None], counts[None])
        return panel, patterns.stratum[pattern]

    def draw(self, seed: int, start: int, stop: int, *, complete: bool = False) -> tuple[Panel, Array]:
        """Replicates `start` to `stop` - 1, and for each whether its covariates allowed no law.

        With `complete` they are the same replicates, cluster for cluster, before anything went missing.
        """
        firsts = range(start // self.step * self.step, stop, self.step)
        parts = [self._draw_step(self._streams(seed, first), whole=complete) for first in firsts]
        wanted = slice(start - firsts[0], stop - firsts[0])
        if self.design.units and not self.design.patterns:
            parts = equally_wide(parts)
        drawn = {name: concatenate([part[name] for part in parts], self.step, wanted) for name in parts[0]}
        infeasible = drawn.pop("infeasible", np.zeros(stop - start, bool))
        if self.counted:
            listed = self.records.completions.panel if complete else self.records.panel
            return replace(listed, counts=drawn["counts"].astype(float)), infeasible
        fixed, ones = self._fixed_rows, np.ones((1, self.design.clusters))
        covariates = {name: drawn.get(f"covariate {name}", values) for name, values in fixed.covariates.items()}
        pattern = drawn.get("pattern", self._fixed_pattern)
        return Panel(
            covariates, drawn.get("planned", fixed.planned), pattern, drawn["y"], ones, drawn.get("stay")
        ), infeasible

    def rows(self, seed: int, start: int, panel: Panel, r: int) -> Panel:
        """Replicate `start` + r of a drawn panel, with one record for each cluster.

        Counts are expanded and shuffled.
        """
        counts = panel.counts[r % len(panel.counts)].astype(int)
        record = np.repeat(np.arange(len(counts)), counts)
        if self.counted:
            self.stream(seed, 1, start + r).shuffle(record)
        pattern = record if panel.pattern is None else panel.pattern[r % len(panel.pattern), record]

        def of_clusters(values: Array) -> Array:
            return np.broadcast_to(values[r % len(values), pattern % values.shape[1]], (len(record), panel.size))[None]

        covariates = {
            name: of_clusters(panel.covariates[name])
            for name in ("visit", *self.design.order)
            if name not in self.design.hidden
        }
        y = panel.y[r % len(panel.y), record][None]
        return Panel(covariates, of_clusters(panel.planned), None, y, np.ones((1, len(record))))

    def frame(self, rows: Panel) -> pd.DataFrame:
        """The long form of `rows`: cluster, visit, the covariates, and y, which is NaN when missing."""
        return long_form(rows, self.design.categories)

    def moments(self, *, attained: bool) -> PairMoments:
        """The requested or attained means and pair probabilities of the reference patterns."""
        law = self.law_of_few
        target, piloted = law.target, self.clipping if attained else None
        means, joint = self._attained if attained and not piloted else (target.means, target.joint)
        found = PairMoments(
            target.rows.covariates, np.broadcast_to(target.planned, means.shape[:2]), means, joint, law.variances
        )
        return piloted.attained(found) if piloted else found

    @cached_property
    def _attained(self) -> tuple[Array, Array]:
        return self.law_of_few.attained()

    @cached_property
    def clipping(self) -> Clipping | None:
        """For a clipped law that is too large for its moments to be found exactly."""
        law = self.law
        if not (isinstance(law, ConditionalLinear) and law.settings.clip):
            return None
        return None if law.tabled and law.patterns * 2**law.size <= MOST_PAIRS_HELD else Clipping.of(law)

    @cached_property
    def law_of_few(self) -> Law:
        """The law of the reference patterns or, if their pairs would fill the memory, of enough to show every kind.

        A cluster's pairs include those of any smaller one with its covariates, so the largest of each kind will do.
        """
        design, rows = self.design, self.design.reference
        if design.units:
            return self.law if 2**design.size <= LARGEST_TABLE else self.outcome.law(design.sketch, in_runs=False)
        room = MOST_PAIRS_HELD // max(1, design.size**2 * (self.levels - 1) ** 2 // 2)
        if self.law.patterns <= room:
            return self.law
        sizes = np.broadcast_to(rows.planned[0].sum(axis=1), self.law.patterns)
        order = np.argsort(-sizes, kind="stable")
        marks = [x for name, x in rows.covariates.items() if design.patterns or name in design.crossed]
        kind = distinct([np.zeros(len(order)), *(x[0, order] for x in marks if x.shape[1] > 1)])[1]
        rank = pd.Series(kind).groupby(kind).cumcount().to_numpy()
        each = 1 if design.patterns else max(2, room // (kind.max() + 1))
        return self.outcome.law(rows.take(order[rank < each][None]))

    @property
    def population(self) -> Panel:
        """Complete data with weights: every sequence if the law can be listed, and otherwise a large pilot draw."""
        return self._pilots[-1]

    @cached_property
    def _pilots(self) -> list[Panel]:
        """A pilot of evenly spaced clusters, which published seeds rest on, and if its strata are off, a fair one."""
        design, K = self.design, self.design.clusters
        if design.patterns and self.law.patterns * self.levels**design.size <= 2**17 and self.law.closed_form:
            complete = self._all_sequences(self.law.table())
            totals = design.totals[design.patterns.stratum[complete.pattern]]
            return [replace(complete, counts=complete.counts * totals)]
        cost = design.size if design.patterns else self.law.target.width**2 // 4 + design.size
        count = max(2 * len(design.totals), 50, min(100_000 if design.patterns else 20_000, 1_000_000 // cost))
        stratum = design.stratum[np.arange(count) % K if count > K else np.arange(count) * K // count]
        first = fair = self._draw_complete(np.random.default_rng(2), stratum, 1)[0]
        if np.allclose(np.bincount(stratum, minlength=len(design.totals)) / count, design.totals / K, rtol=1e-3):
            return [first]
        if len(np.unique(stratum)) < len(design.totals):
            stratum = np.repeat(np.arange(len(design.totals)), -(-design.totals * count // K))
            fair = self._draw_complete(np.random.default_rng(2), stratum, 1)[0]
        return [first, replace(fair, counts=(design.totals / np.bincount(stratum))[stratum][None])]

    def missing_by_visit(self) -> tuple[Array, float]:
        """The expected share of planned observations that is missing at each visit that occurs, and over all."""
        population = self.population
        weights = population.counts[..., None] * population.by_record(population.planned)
        seen = np.ones(population.y.shape)
        for hazard in filter(None, (self.dropout, self.missed)):
            seen *= hazard.seen(hazard.stay(population), population)
        visit = np.broadcast_to(population.by_record(population.covariates["visit"]), seen.shape).ravel()
        lost, due = (np.bincount(visit, (weights * share).ravel()) for share in (1 - seen, np.ones(seen.shape)))
        return lost[due > 0] / due[due > 0], float(lost.sum() / due.sum())

    def _hazard(self, key: str, settings: Mechanism | None, *, monotone: bool) -> Hazard | None:
        with located(key):
            hazard = Hazard(settings, self.layout, self._pilots_for, monotone=monotone) if settings else None
        return None if settings is None or settings.removes_nothing else hazard

    def _pilots_for(self, with_largest: bool) -> list[Panel]:
        """The pilots or, if the largest random size is too rare to be in them, some of that size alone."""
        first = self._pilots[0]
        if not with_largest or not self.design.random_sizes or first.by_record(first.planned)[..., -1].any():
            return self._pilots
        design = self.settings.design.model_copy(
            update={"size": self.design.size}
            if self.settings.design.size
            else {"units": [self.design.hierarchy[0].model_copy(update={"size": self.design.size})]}
        )
        return Process(DataSettings(design=design, outcome=self.settings.outcome), self.outcome.function)._pilots

    def stream(self, seed: int, purpose: int, *numbers: int) -> np.random.Generator:
        """The purposes are 0 for a chunk's data, 1 for the order of a replicate's rows, and 2 for an estimator."""
        return np.random.Generator(
            np.random.PCG64(np.random.SeedSequence([seed, self._key], spawn_key=(purpose, *numbers)))
        )

    def _streams(self, seed: int, first: int) -> np.random.Generator:
        own = [self.stream(seed, 0, start // self.chunk) for start in range(first, first + self.step, self.chunk)]
        return cast(np.random.Generator, Streams(own)) if self._in_streams else own[0]

    def _as_outcome(self, indicators_on: Array) -> Array:
        y = np.asarray(indicators_on, float)
        return self.levels - y if self.layout.family == "ordinal" else y

    def _all_sequences(self, table: Array | None) -> Panel:
        """Each pattern with each sequence, and its probability within the stratum (1 where there is no `table`)."""
        assert self.design.patterns is not None
        patterns, outcomes = self.design.patterns, self._as_outcome(sequences(self.design.size, self.levels - 1))
        pattern = np.repeat(np.arange(len(patterns.stratum)), len(outcomes))[None]
        y = np.tile(outcomes, (len(patterns.stratum), 1))[None]
        chances = patterns.probability[pattern] * (
            1.0 if table is None else np.broadcast_to(table, (len(patterns.stratum), len(outcomes))).ravel()
        )
        rows = patterns.rows.take(pattern)
        for name, p in self.design.auxiliary_chances(y, rows.planned).items():
            chances = chances * np.where(rows.covariates[name][..., 0], p, 1 - p)
        return Panel(patterns.rows.covariates, patterns.rows.planned, pattern, y, chances)

    def _draw_complete(self, rng: np.random.Generator, stratum: Array, replicates: int) -> tuple[Panel, Array]:
        design, shape = self.design, (replicates, len(stratum))
        if design.patterns:
            rows, law = design.patterns.rows, self.law
            pattern: Array | None = design.draw_patterns(rng, stratum, replicates)
            index = np.broadcast_to(pattern % law.patterns, shape)
        else:
            rows, pattern = design.draw_rows(rng, stratum, replicates), None
            law = self.outcome.law(rows)
            index = np.arange(law.patterns).reshape(shape)
        with np.errstate(all="ignore"):  # an invalid pattern draws nonsense, and its replicate is marked
            y = self._as_outcome(law.draw(rng, index))
        complete = Panel(dict(rows.covariates), rows.planned, pattern, y, np.ones((1, len(stratum))))
        auxiliary = design.draw_auxiliary(rng, y, complete.by_record(rows.planned)) if design.auxiliary else {}
        if pattern is None:
            complete.covariates.update(auxiliary)
        elif auxiliary:
            digits = np.concatenate(list(auxiliary.values()), axis=2)
            complete = replace(complete, pattern=pattern + digits @ 2 ** np.arange(len(auxiliary))[::-1])
        return complete, law.invalid[index].any(axis=1) if law.invalid.any() else np.zeros(replicates, bool)

    def _draw_step(self, rng: np.random.Generator, *, whole: bool) -> dict[str, Array]:
        """The arrays that differ from replicate to replicate."""
        design = self.design
        if self.multinomial:
            draw = self.records.shared_uniforms if self.settings.outcome.shared_uniforms else self.records.multinomial
            counts = draw(rng, design.totals, self.chunk)
            return {"counts": self.records.completions.draw(rng, counts) if whole else counts}
        complete, infeasible = self._draw_complete(rng, design.stratum, self.step)
        drawn = {"infeasible": infeasible}
        planned = present = complete.by_record(complete.planned)
        if self.dropout:
            stay, stayed = self.dropout.draw(rng, complete)
            present = stayed if planned.all() else planned & stayed
            drawn |= {} if whole else {"stay": stay}
        seen = present & self.missed.draw(rng, complete)[1] if self.missed else present
        if self.counted:
            assert complete.pattern is not None
            leaves = np.where((present != planned).any(axis=2), present.sum(axis=2), -1) if self.records.hides else -1
            codes = self.records.encode(complete.pattern, complete.y, seen, leaves)
            if whole:
                hidden = self.records.encode(complete.pattern, complete.y, planned, -1)
                return {"counts": self.records.completions.tally(np.searchsorted(self.records.codes, codes), hidden)}
            return {"counts": self.records.tally(codes)}
        seen = planned if whole else seen
        drawn["y"] = complete.y if seen.all() else blanked(complete.y, seen)
        if complete.pattern is not None:
            return drawn if self._fixed_pattern is not None else drawn | {"pattern": complete.pattern}
        fixed = () if design.units else design.fixed_rows.covariates
        random = [name for name in complete.covariates if name not in fixed]
        drawn |= {f"covariate {name}": complete.covariates[name] for name in random}
        return drawn | {"planned": complete.planned} if design.random_sizes or design.units else drawn

    @cached_property
    def _fixed_rows(self) -> Rows:
        """Rows whose fixed covariates and dealt sizes are those of every replicate."""
        design = self.design
        return (
            design.patterns.rows if design.patterns else design.draw_rows(np.random.default_rng(0), design.stratum, 1)
        )

    @cached_property
    def _fixed_pattern(self) -> Array | None:
        patterns = self.design.patterns
        return self.design.stratum[None] if patterns and len(patterns.stratum) == len(self.design.totals) else None


def _canonical(value: Any) -> Any:
    """Settings in which 1 and 1.0, or 0.0 and -0.0, are the same."""
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return float(value) + 0.0 if isinstance(value, int | float) and not isinstance(value, bool) else value
