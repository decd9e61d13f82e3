"""A scenario made ready to run: its data-generating process and its estimators."""

import functools
import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property

import numpy as np

from geesim.core.arrays import select
from geesim.core.batch import Batch
from geesim.core.errors import InputError, choose, located
from geesim.core.formulas import choose_name
from geesim.estimators import Estimator
from geesim.experiments.scenario.fitters import BuiltIn, Drawn, PlugIn
from geesim.experiments.scenario.truths import model_of
from geesim.experiments.study import plugins
from geesim.experiments.study.settings import ScenarioSettings
from geesim.experiments.study.study import Specification
from geesim.generators import Process
from geesim.generators.design import Design
from geesim.results.blocks import Block, join_blocks
from geesim.results.manifest import ScenarioEntry

# A batch's largest arrays hold about CACHE numbers, so that they stay near the processor. But Python's overhead must be
# shared among a FEW replicates at least, as long as the arrays stay within MEMORY numbers.
CACHE, FEW, MEMORY = 2_000_000, 250, 8_000_000
UNEQUAL_SIZES = 1.25  # a ratio of two groups' mean sizes that is worth a warning


class Scenario:
    """Building one checks everything that can be checked before a replicate is drawn."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        with located(str(specification)):
            self.settings = settings = ScenarioSettings.parse(specification.settings)
            function = settings.outcome.function
            self.process = Process(settings.data(), plugins.load(specification.plugins[function]) if function else None)
            self.analyses = {label: self._analysis(label, options) for label, options in settings.estimators.items()}
            self._check_names()

    @cached_property
    def numbers(self) -> int:
        """A rough measure of the work in one replicate."""
        return self.process.records_held * sum(analysis.footprint for analysis in self.analyses.values())

    @cached_property
    def batch(self) -> int:
        """The replicates fitted together: whole chunks of the random streams, or an equal part of one."""
        largest = self.process.records_held * max(analysis.footprint for analysis in self.analyses.values())
        chunk, room = self.process.chunk, max(CACHE // largest, min(MEMORY // largest, FEW), 1)
        if chunk <= room:
            return min(room // chunk * chunk, 2000)
        return max(size for size in range(1, room + 1) if chunk % size == 0)

    def simulate(self, labels: Sequence[str], start: int, stop: int) -> list[Block]:
        """Draw the replicates from `start` to `stop` - 1, and fit the estimators named to each."""
        blocks: dict[str, list[Block]] = {label: [] for label in labels}
        seed, number = self.specification.seed, self.specification.number
        for first, last in _split(start, stop, max(self.batch, self.process.chunk)):
            with located(str(self.specification)):
                whole, infeasible = self.process.draw(seed, first, last)
            for begin, end in _split(first, last, self.batch):
                part = slice(begin - first, end - first)
                panel = select(whole, part)
                rows = functools.partial(self.process.rows, seed, begin, panel)
                drawn = Drawn(number, begin, Batch((panel,), end - begin), infeasible[part], rows)
                for label in labels:
                    blocks[label].append(self.analyses[label].analyse(drawn))
        return [join_blocks(own) for own in blocks.values()]

    def entry(self, requested: int) -> ScenarioEntry:
        """What `study.json` says of this scenario."""
        specification = self.specification
        with located(str(specification)):
            panel, _ = self.process.draw(specification.seed, 0, 1)
            estimators = {
                label: {
                    "parameters": list(a.parameters),
                    "truths": a.truths,
                    "df": self.degrees_of_freedom(label),
                    "model": model_of(specification.settings, label),
                }
                for label, a in self.analyses.items()
            }
        data = panel.counts if self.process.counted else np.nan_to_num(panel.y, nan=-1)
        digest = hashlib.sha256(data.astype("<i8").tobytes()).hexdigest()[:16]
        return ScenarioEntry(
            specification.number,
            specification.factors,
            specification.settings,
            requested,
            estimators,
            digest,
            self.notes,
        )

    @cached_property
    def notes(self) -> list[str]:
        notes, process = [], self.process
        if self.settings.outcome.clip:
            asked, attained = (process.moments(attained=flag) for flag in (False, True))
            means = np.abs(attained.means - asked.means)[asked.planned].max()
            pairs = np.abs(attained.on_scale("correlation") - asked.on_scale("correlation"))[asked.exists].max(
                initial=0
            )
            if max(means, pairs) > 1e-9:
                notes.append(
                    f"Clipping moves the means by up to {means:.2g} and the correlations by up to {pairs:.2g}. "
                    "Bias is measured from the requested values."
                )
        for key, mechanism in (("dropout", self.settings.dropout), ("missed", self.settings.missed)):
            if mechanism and mechanism.missing_at_end and process.design.unequal:
                planned = process.design.reference.planned
                notes.append(
                    f"The sizes are unequal, so {key}.missing_at_end is the share lost at visit "
                    f"{planned.sum(axis=2).max()}, among the clusters that are that large. Smaller ones lose less."
                )
        if self.settings.outcome.shared_uniforms:
            notes.append("The groups share their random numbers, so the clusters are not independent.")
        for label, analysis in self.analyses.items():
            if unjudged := [name for name in analysis.parameters if name not in analysis.truths]:
                notes.append(
                    f"{label} has no true value for {', '.join(unjudged)}, since the generating model is not a special "
                    f"case of its own. Bias and coverage need one; state it under [estimands], for {label} alone."
                )
            if isinstance(analysis, PlugIn) and analysis.truths:
                presumed = ", ".join(f"{name} = {value:.6g}" for name, value in analysis.truths.items())
                notes.append(f"{label} is a plug-in. If it reports these names, it is judged against {presumed}.")
        return notes + self._incomparable + self.cautions

    @property
    def _incomparable(self) -> list[str]:
        if (reference := self.settings.summary.reference) is None:
            return []
        models = {label: model_of(self.specification.settings, label)["scale"] for label in self.analyses}
        return [
            f"{label} has no efficiency against {reference}, since its parameters are on another scale ({scale})."
            for label, scale in models.items()
            if scale != models[reference]
        ]

    @property
    def cautions(self) -> list[str]:
        """The notes that are also warnings."""
        return _sizes_that_follow(self.process.design) + [
            f"{label} is judged against the stated truth of '{name}', though its own model has the value {value:.6g}. "
            f"If that is not meant, list the estimators in estimands.{name}.estimators."
            for label, analysis in self.analyses.items()
            for name, value in analysis.overruled.items()
        ]

    def degrees_of_freedom(self, label: str) -> float | None:
        df = self.settings.summary.df
        if not isinstance(df, str):
            return df
        if (df := self.settings.design.clusters - self.analyses[label].p) < 1:
            raise InputError(f"summary.df: K - p is {df} for {label}; give more clusters or a number.")
        return df

    def _analysis(self, label: str, options: Estimator) -> BuiltIn | PlugIn:
        estimands = {name: e for name, e in self.settings.estimands.items() if label in (e.estimators or [label])}
        with located(f"estimators.{label}"):
            if options.method != "python":
                return BuiltIn(label, options, self.process, estimands)
            if not options.function:
                raise InputError("method = 'python' needs `function`, such as 'mine.py:fit'.")
            function = plugins.load(self.specification.plugins[options.function])
            return PlugIn(label, options, self.process, estimands, function)

    def _check_names(self) -> None:
        summary = self.settings.summary
        if summary.reference is not None:
            with located("summary.reference"):
                choose("estimator", summary.reference, self.analyses)
        for name, estimand in self.settings.estimands.items():
            for label in estimand.estimators or []:
                with located(f"estimands.{name}.estimators"):
                    choose("estimator", label, self.analyses)
        if any(isinstance(analysis, PlugIn) for analysis in self.analyses.values()):
            return
        results = list(dict.fromkeys(name for analysis in self.analyses.values() for name in analysis.results))
        for name, estimand in self.settings.estimands.items():
            with located(f"estimands.{name}"):
                for term in estimand.contrast or [name]:
                    choose_name("parameter", term, results)
                if estimand.contrast and name not in results:
                    raise InputError("no one estimator has all the parameters of this contrast.")
        for name in summary.parameters:
            with located("summary.parameters"):
                choose_name("parameter", name, results)


def _sizes_that_follow(design: Design) -> list[str]:
    """Groups take consecutive clusters, so a sorted list of sizes gives one of them all the small ones."""
    cautions = []
    for name in design.crossed if design.random_sizes is None else []:
        means = {group: sizes.mean() for group, sizes in design.sizes_by([name]).items()}
        small, large = min(means, key=means.__getitem__), max(means, key=means.__getitem__)
        if means[large] > UNEQUAL_SIZES * means[small]:
            cautions.append(
                f"The clusters' sizes follow '{name}': they average {means[small]:.3g} for {small} and "
                f"{means[large]:.3g} for {large}. Each group takes consecutive sizes from the list, so reorder it if "
                "that is not meant."
            )
    return cautions


def prepared(specification: Specification) -> Scenario:
    """The scenario, built once in each process."""
    return _prepared(json.dumps(asdict(specification)))


@functools.lru_cache(maxsize=16)
def _prepared(text: str) -> Scenario:
    return Scenario(Specification(**json.loads(text)))


def _split(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    """Cut a range at the multiples of `size`, so that a replicate's company does not depend on the task it is in."""
    edges = [start, *range((start // size + 1) * size, stop, size), stop]
    return list(itertools.pairwise(edges))
