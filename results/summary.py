"""`summary.csv`, made one scenario at a time so that memory does not grow with the study."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.formulas import find_name
from geesim.core.hypotheses import JointTest, Null
from geesim.results import measures
from geesim.results.blocks import CONVERGED, Block
from geesim.results.manifest import EstimatorEntry, Manifest, ScenarioEntry
from geesim.results.settings import SummarySettings
from geesim.results.store import Store

COLUMNS = ("estimator", "parameter", "covariance", "measure", "value", "mcse", "used", "failed")
ASSOCIATION = re.compile(r"(rho|log_or|fisher_z)($|[:\[])")

Row = tuple[str, str, str, str, float, float, int, int]
CustomMeasures = Mapping[str, Callable[[Array, Array, float], float]]


@dataclass(frozen=True)
class Summary:
    """The measures; the failed fits by reason; and the replicates completed against those requested.

    `shown` is what a report draws on. Where the study names no reference, it adds to the measures the efficiencies
    against each scenario's first estimator. `settings` and `references` are by scenario.
    """

    shown: pd.DataFrame
    failures: pd.DataFrame
    progress: pd.DataFrame
    settings: Mapping[int, SummarySettings]
    references: Mapping[int, str | None]

    @cached_property
    def measures(self) -> pd.DataFrame:
        unnamed = [number for number, own in self.settings.items() if own.reference is None]
        rows = self.shown
        implied = rows["scenario"].isin(unnamed) & rows["measure"].isin(measures.PAIRED)
        own = {name for settings in self.settings.values() for name in settings.measures}
        return rows[~implied | rows["measure"].isin(own)].reset_index(drop=True)


@dataclass(frozen=True)
class Replicates:
    """An estimator's results under one covariance: `estimate`, `se`, `df` (P, n), and masks (n,)."""

    parameters: tuple[str, ...]
    estimate: Array
    se: Array
    df: Array | None
    attempted: Array
    converged: Array

    @classmethod
    def of(cls, block: Block, covariance: int, span: range) -> "Replicates":
        pad = (block.start - span.start, span.stop - block.stop)

        def padded(values: Array, fill: float) -> Array:
            if pad == (0, 0):
                return np.ascontiguousarray(values)
            return np.pad(values, [(0, 0)] * (values.ndim - 1) + [pad], constant_values=fill)

        status, c = padded(block.status[:, covariance], -1), covariance % block.estimate.shape[1]
        converged = status == (block.reasons.index(CONVERGED) if CONVERGED in block.reasons else -2)
        estimate, se = (padded(values.T, np.nan) for values in (block.estimate[:, c], block.se[:, covariance]))
        df = None if block.df is None else padded(block.df[:, covariance].T, np.nan)
        return cls(block.parameters, estimate, se, df, status >= 0, converged)

    def degrees(self, rows: list[int], mask: Array, otherwise: float | None) -> Array | float | None:
        """The degrees of freedom of some parameters in some replicates. A fit's own come before the summary's."""
        if self.df is None:
            return otherwise
        df = _used(self.df, rows, mask)
        return np.where(np.isnan(df), otherwise or np.inf, df)


@dataclass(frozen=True)
class Part:
    """One scenario's rows of a `Summary`."""

    measures: list[Row]
    failures: list[tuple[str, str, str, int, int]]


def summarise(
    store: Store,
    overrides: Mapping[str, Any] | None = None,
    custom: CustomMeasures | None = None,
    made: Mapping[int, Part] | None = None,
) -> Summary:
    """`overrides` replace keys of the study's `[summary]` table, and `custom` holds the functions that it names.

    The parts of some scenarios may have been `made` already.
    """
    manifest, made = store.manifest, made or {}
    parts = {s.number: made.get(s.number) or part_of(s, store.read(s), overrides, custom) for s in manifest.scenarios}
    failures = {number: part.failures for number, part in parts.items()}
    settings = {s.number: s.summary.model_copy(update=overrides) for s in manifest.scenarios}
    return Summary(
        with_factors(manifest, {number: part.measures for number, part in parts.items()}, COLUMNS),
        with_factors(manifest, failures, ("estimator", "covariance", "reason", "count", "attempted")),
        store.progress(),
        settings,
        {s.number: _reference(s, settings[s.number]) for s in manifest.scenarios},
    )


def factors_of(measures: pd.DataFrame) -> list[str]:
    return list(measures.columns[1 : list(measures.columns).index("estimator")])


def _reference(scenario: ScenarioEntry, settings: SummarySettings) -> str | None:
    first, *others = scenario.estimators
    return settings.reference or (first if others and not set(measures.PAIRED) & set(settings.measures) else None)


def part_of(
    scenario: ScenarioEntry,
    blocks: Mapping[str, Block],
    overrides: Mapping[str, Any] | None = None,
    custom: CustomMeasures | None = None,
) -> Part:
    failures = [
        failure for block in blocks.values() for failure in _failures(block, scenario.estimators[block.estimator])
    ]
    return Part(list(of_scenario(scenario, blocks, overrides, custom)), failures)


def with_factors(manifest: Manifest, rows: Mapping[int, list[Any]], columns: tuple[str, ...]) -> pd.DataFrame:
    """Each scenario's `rows`, after its number and its factors."""
    types = manifest.factor_types()
    labels = pd.DataFrame([manifest.columns(manifest.scenarios[n], types) for n in rows], columns=["scenario", *types])
    labels = labels.iloc[np.repeat(np.arange(len(rows)), [len(own) for own in rows.values()])].reset_index(drop=True)
    return pd.concat(
        [labels, pd.DataFrame([row for own in rows.values() for row in own], columns=list(columns))], axis=1
    )


def of_scenario(
    scenario: ScenarioEntry,
    blocks: Mapping[str, Block],
    overrides: Mapping[str, Any] | None = None,
    custom: CustomMeasures | None = None,
) -> Iterator[Row]:
    if not blocks:
        return
    settings = scenario.summary.model_copy(update=overrides)
    span = range(min(block.start for block in blocks.values()), max(block.stop for block in blocks.values()))
    results = {
        (label, name): Replicates.of(block, c, span)
        for label, block in blocks.items()
        for c, name in enumerate(block.covariances)
    }
    eligible = everywhere = np.ones(len(span), bool)
    if settings.fits == "common":
        eligible = np.logical_and.reduce([r.converged for r in results.values()])
        everywhere = np.logical_and.reduce([r.attempted for r in results.values()])
    reference = _reference(scenario, settings)
    base = next((r for (label, _), r in results.items() if label == reference), None)
    for (label, covariance), own in results.items():
        entry = scenario.estimators[label]
        with np.errstate(all="ignore"):  # with no replicates, or one, a measure is empty
            found = _alone(own, eligible, everywhere, entry, settings, custom or {})
            if base is not None and reference is not None:
                _add_paired(found, own, base, eligible, everywhere, entry, scenario.estimators[reference])
        for i, parameter in enumerate(own.parameters):
            for name, (value, mcse, used, failed) in found[i].items():
                yield label, parameter, covariance, name, value, mcse, used, failed


Found = dict[int, dict[str, tuple[float, float, int, int]]]


def _alone(
    own: Replicates,
    eligible: Array,
    counted: Array,
    entry: EstimatorEntry,
    settings: SummarySettings,
    custom: CustomMeasures,
) -> Found:
    truths = np.array([entry.truths.get(name, np.nan) for name in own.parameters])
    has_se = np.isfinite(own.se).any(axis=1) | np.isin(own.parameters, entry.parameters)
    usable = own.converged & eligible & np.isfinite(own.estimate) & (np.isfinite(own.se) | ~has_se[:, None])
    attempted = int((own.attempted & counted).sum())
    found: Found = defaultdict(dict)
    is_test = np.isin(own.parameters, list(entry.tests))
    for i in np.flatnonzero(is_test).tolist():
        df = own.degrees([i], usable[i], entry.df)
        test = JointTest(
            own.estimate[i, usable[i]], entry.tests[own.parameters[i]], None if df is None else np.ravel(df)
        )
        _record(found, [i], measures.of_test(test, settings.levels), int(usable[i].sum()), attempted)
    for rows, mask, (with_se, with_truth, tests) in _alike(usable, has_se, np.isfinite(truths), is_test):
        if tests:
            continue
        t, s = _used(own.estimate, rows, mask), _used(own.se, rows, mask)
        truth, df = truths[rows, None] if with_truth else None, own.degrees(rows, mask, entry.df)
        nulls = [entry.nulls.get(own.parameters[i], Null()) for i in rows]
        values = measures.of_estimates(t, s if with_se else None, truth, settings.levels, settings.quantiles, df, nulls)
        for name, reference in settings.measures.items() if with_se and t.shape[1] > 1 else ():
            values[name] = _custom(name, custom[reference], t, s, truths[rows])
        _record(found, rows, values, t.shape[1], attempted)
    rate = measures.share(~own.converged[own.attempted][None])
    for i in range(len(own.parameters)):
        _record(found, [i], {"failure_rate": rate}, int(own.converged.sum()), int(own.attempted.sum()))
    return found


def _add_paired(
    found: Found,
    own: Replicates,
    base: Replicates,
    eligible: Array,
    counted: Array,
    entry: EstimatorEntry,
    theirs: EstimatorEntry,
) -> None:
    """Efficiencies, for the parameters that mean the same to both estimators."""
    truths = [entry.truths.get(name) for name in own.parameters]
    twins = [find_name(name, base.parameters) for name in own.parameters]  # arm:time may be time:arm there
    shared = [
        i
        for i, (name, twin) in enumerate(zip(own.parameters, twins, strict=True))
        if twin and same_estimand(name, entry, theirs) and (truths[i] is not None or "mean_se" in found[i])
    ]
    t, reference = own.estimate[shared], base.estimate[[base.parameters.index(twins[i]) for i in shared]]
    usable = own.converged & base.converged & eligible & np.isfinite(t) & np.isfinite(reference)
    truth = np.array([truths[i] for i in shared], float)
    attempted = int((own.attempted & base.attempted & counted).sum())
    for rows, mask, (with_truth,) in _alike(usable, np.isfinite(truth)):
        known = truth[rows, None] if with_truth else None
        values = measures.against_reference(_used(t, rows, mask), _used(reference, rows, mask), known)
        _record(found, [shared[i] for i in rows], values, int(mask.sum()), attempted)


def same_estimand(parameter: str, ours: EstimatorEntry, theirs: EstimatorEntry) -> bool:
    """Whether a parameter means the same to two estimators, given their entries in the manifest.

    An equal truth shows it, unless that is 0, which is the same on every scale. With no truth the models must agree.
    """
    truth = ours.truths.get(parameter)
    if truth != theirs.truths.get(find_name(parameter, theirs.truths) or parameter):
        return False
    if ASSOCIATION.match(parameter):  # its name holds its scale
        aspects = ["scale", "mean", "association"] if truth is None else []
    else:
        aspects = ["scale", "mean"] if truth is None else ["scale"] if truth == 0 else []
    return all(getattr(ours.meaning, aspect) == getattr(theirs.meaning, aspect) for aspect in aspects)


def _alike(usable: Array, *traits: Array) -> Iterator[tuple[list[int], Array, tuple[bool, ...]]]:
    """The parameters that have the same usable replicates and traits, and so can be measured together."""
    groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for i, mask in enumerate(usable):
        groups[mask.tobytes(), *(bool(trait[i]) for trait in traits)].append(i)
    for (_, *key), rows in groups.items():
        yield rows, usable[rows[0]], tuple(key)


def _used(values: Array, rows: list[int], mask: Array) -> Array:
    return values[rows] if mask.all() else values[rows].compress(mask, axis=1)


def _record(found: Found, rows: list[int], values: Mapping[str, measures.Measured], used: int, attempted: int) -> None:
    for name, (value, mcse) in values.items():
        for i, v, e in zip(rows, value.tolist(), mcse.tolist(), strict=True):
            found[i][name] = (v, e, used, attempted - used)


def _custom(name: str, function: Callable[..., float], t: Array, s: Array, truths: Array) -> measures.Measured:
    try:
        pairs = np.array([measures.by_bootstrap(function, *own) for own in zip(t, s, truths, strict=True)])
    except Exception as error:
        raise InputError(f"summary.measures.{name} raised {type(error).__name__}: {error}") from error
    return pairs[:, 0], pairs[:, 1]


def _failures(block: Block, entry: EstimatorEntry) -> Iterator[tuple[str, str, str, int, int]]:
    for c, covariance in enumerate(block.covariances):
        status = block.status[:, c][block.status[:, c] >= 0]
        for reason, count in sorted(zip(block.reasons, np.bincount(status).tolist(), strict=False)):
            if count and reason != CONVERGED:
                yield block.estimator, covariance, reason, count, len(status)
        converged = np.array(block.reasons)[block.status[:, c]] == CONVERGED if entry.tests else None
        for name in entry.tests:
            lacking = converged & np.isnan(block.estimate[:, c % block.estimate.shape[1], block.parameters.index(name)])
            if count := int(lacking[block.status[:, c] >= 0].sum()):
                yield block.estimator, covariance, f"too few clusters for the test {name}", count, len(status)
