"""A scenario made ready to run: its data-generating process and its estimators."""

import functools
import hashlib
import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from geesim.core.arithmetic import evaluate
from geesim.core.errors import InputError, choose, located
from geesim.core.formulas import choose_name, find_name
from geesim.core.hypotheses import rank
from geesim.core.truth import GIVEN_INTERCEPT
from geesim.estimators import Needs, build
from geesim.estimators.equations.degrees import RULES
from geesim.experiments.scenario.analysis import Analysis
from geesim.experiments.scenario.drawn import batches
from geesim.experiments.study import plugins
from geesim.experiments.study.fitters import FITTERS
from geesim.experiments.study.study import Specification
from geesim.generators import Process, Truths
from geesim.generators.design import Design
from geesim.generators.settings import RandomSize
from geesim.results.blocks import Block, join_blocks
from geesim.results.manifest import EstimatorEntry, ScenarioEntry

# A batch's largest arrays hold about CACHE numbers, so that they stay near the processor. But Python's overhead must be
# shared among a FEW replicates at least, as long as the arrays stay within MEMORY numbers.
CACHE, FEW, MEMORY = 2_000_000, 250, 8_000_000
UNEQUAL_SIZES = 1.25  # a ratio of two groups' mean sizes that is worth a warning


class Scenario:
    """Building one checks everything that can be checked before a replicate is drawn."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        with located(str(specification)):
            self.settings = settings = specification.settings
            function = settings.outcome.function
            self.process = Process(settings.data(), plugins.load(specification.plugins[function]) if function else None)
            self.analyses = {label: self._analysis(label) for label in settings.estimators}
            self._check_names()

    @cached_property
    def numbers(self) -> int:
        """A rough measure of the work in one replicate."""
        return self.process.records_held * sum(analysis.fitter.footprint for analysis in self.analyses.values())

    @cached_property
    def batch(self) -> int:
        """The replicates fitted together: whole steps of the draw, or an equal part of one."""
        largest = self.process.records_held * max(analysis.fitter.footprint for analysis in self.analyses.values())
        chunk, room = self.process.step, max(CACHE // largest, min(MEMORY // largest, FEW), 1)
        if chunk <= room:
            return min(room // chunk * chunk, 2000)
        return max(size for size in range(1, room + 1) if chunk % size == 0)

    def simulate(self, labels: Sequence[str], start: int, stop: int) -> list[Block]:
        """Draw the replicates from `start` to `stop` - 1, and fit the estimators named to each."""
        blocks: dict[str, list[Block]] = {label: [] for label in labels}
        seed, number = self.specification.seed, self.specification.number
        for first, last in _split(start, stop, max(self.batch, self.process.step)):
            batch_of = batches(self.process, seed, first, last)
            for begin, end in _split(first, last, self.batch):
                forms = {label: self.analyses[label].fitter.options.analyse for label in labels}
                with located(str(self.specification)):
                    made = {form: batch_of(begin, end, form) for form in dict.fromkeys(forms.values())}
                for label, form in forms.items():
                    blocks[label].append(self.analyses[label].analyse(made[form], number, begin))
                for batch in made.values():
                    batch.forget()
        return [join_blocks(own) for own in blocks.values()]

    def entry(self, requested: int) -> ScenarioEntry:
        """What `study.json` says of this scenario."""
        specification = self.specification
        with located(str(specification)):
            panel, _ = self.process.draw(specification.seed, 0, 1)
            estimators = {
                label: EstimatorEntry(
                    list(a.parameters),
                    a.truths,
                    self.degrees_of_freedom(label),
                    self.settings.meaning(label),
                    {name: rank(L) for name, (L, _) in a.tests.items()},
                    a.nulls,
                )
                for label, a in self.analyses.items()
            }
        data = panel.counts if self.process.counted else np.round(np.nan_to_num(panel.y, nan=-1), 6)
        digest = hashlib.sha256(self.process.outcome.family.typed(data).tobytes()).hexdigest()[:16]
        return ScenarioEntry(
            specification.number,
            specification.factors,
            self.settings.plain(),
            requested,
            estimators,
            digest,
            self.notes,
        )

    @cached_property
    def notes(self) -> list[str]:
        notes, process = [], self.process
        if process.clipping:
            notes.append(str(process.clipping))
        elif self.settings.outcome.clip:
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
            if mechanism and mechanism.missing_at_end and process.design.unequal and not process.design.units:
                notes.append(
                    f"The sizes are unequal, so {key}.missing_at_end is the share lost at visit "
                    f"{process.design.periods}, among the clusters that are that large. Smaller ones lose less."
                )
        if self.settings.outcome.shared_uniforms:
            notes.append("The groups share their random numbers, so the clusters are not independent.")
        for label, analysis in self.analyses.items():
            if unjudged := [name for name in analysis.parameters if name not in analysis.truths]:
                notes.append(
                    f"{label} has no true value for {', '.join(unjudged)}, since the generating model is not a special "
                    f"case of its own. Bias and coverage need one; state it under [estimands], for {label} alone."
                )
            given = analysis.fitter.given(analysis.fitter.options)
            if (
                analysis.truths
                and analysis.fitter.mean.formula.text in self._truths.approximate
                and given != GIVEN_INTERCEPT
            ):
                notes.append(
                    f"The marginal model of {label} need not be exact under this law. Its true values are the limit of "
                    f"independence GEE on complete data{f', given {given}' if given else ''}."
                )
            notes += [f"{label} has no {name}: {reason}" for name, reason in analysis.unable.items()]
            if not analysis.foreseen and analysis.truths:
                presumed = ", ".join(f"{name} = {value:.6g}" for name, value in analysis.truths.items())
                notes.append(f"{label} is a plug-in. If it reports these names, it is judged against {presumed}.")
        return notes + self._incomparable + self.cautions

    @property
    def _incomparable(self) -> list[str]:
        if (reference := self.settings.summary.reference) is None:
            return []
        models = {label: self.settings.meaning(label).scale for label in self.analyses}
        return [
            f"{label} has no efficiency against {reference}, since its parameters are on another scale ({scale})."
            for label, scale in models.items()
            if scale != models[reference]
        ]

    @property
    def cautions(self) -> list[str]:
        """The notes that are also warnings."""
        return [
            *_sizes_that_follow(self.process.design),
            *_sizes_never_dealt(self.process.design),
            *self._without_an_end,
        ] + [
            f"{label} is judged against the stated truth of '{name}', though its own model has the value {value:.6g}. "
            f"If that is not meant, list the estimators in estimands.{name}.estimators."
            for label, analysis in self.analyses.items()
            for name, value in analysis.overruled.items()
        ]

    @property
    def _without_an_end(self) -> list[str]:
        size = next((unit.size for unit in self.settings.design.hierarchy if unit.time), None)
        if not (isinstance(size, RandomSize) and (size.poisson or (size.gamma and size.gamma.cv))):
            return []
        return [
            f"These sizes have no last visit, so {key}.missing_at_end applies at one "
            f"which hardly any cluster reaches. Only {self.process.missing_by_visit()[1]:.1%} of all observations are "
            "missing; state `missing` instead."
            for key, mechanism in (("dropout", self.settings.dropout), ("missed", self.settings.missed))
            if mechanism and mechanism.missing_at_end
        ]

    def degrees_of_freedom(self, label: str) -> float | None:
        df = self.settings.summary.df
        if not isinstance(df, str):
            return df
        with located("summary.df"):
            if df in RULES:
                raise InputError(f"'{df}' is estimated with each fit; give it as the `df` of an estimator.")
            if df == "normal" or self.analyses[label].fitter.options.df is not None:
                return None
            if (value := float(evaluate(df, K=self.settings.design.clusters, p=self.analyses[label].fitter.p))) < 1:
                raise InputError(f"{df.replace('-', ' - ')} is {value:g} for {label}; give more clusters or a number.")
        return value

    def _analysis(self, label: str) -> Analysis:
        settings, options = self.settings, self.settings.completed(label)
        estimands = {name: e for name, e in settings.estimands.items() if label in (e.estimators or [label])}
        tests = {name: test for name, test in settings.tests.items() if label in (test.estimators or [label])}
        with located(f"estimators.{label}"):
            functions = {name: plugins.load(self.specification.plugins[name]) for name in [options.plug_in] if name}
            layout = self.process.visible_complete if options.analyse == "complete" else self.process.visible
            fitter = build(options, layout, FITTERS, functions)
            if options.analyse in ("observed", "locf"):
                self._require_met(fitter.needs(options))
            analysis = Analysis(label, fitter, self._truths, estimands, tests)
            for effect in analysis.effects.values():
                behind = self.process.design.derived.behind
                if follow := [n for n in effect.mean.formula.variables if effect.covariate in behind([n]) - {n}]:
                    raise InputError(
                        f"'{follow[0]}' is computed from '{effect.covariate}', which an averaged effect would change "
                        "alone; write its expression in `mean`."
                    )
            return analysis

    @cached_property
    def _truths(self) -> Truths:
        return Truths(self.process)

    def _require_met(self, needs: Needs) -> None:
        if self.process.missed and needs.monotone == "refused":
            raise InputError(
                "weights need monotone dropout, and [missed] leaves gaps; set monotone = true to drop what follows "
                "one, or use 'wgee' with `missed`, or 'mi-gee'."
            )
        if self.process.missed and needs.true_weights:
            raise InputError("dropout = 'true' does not cover the visits of [missed]; give a formula to fit.")

    def _check_names(self) -> None:
        settings, analyses = self.settings, self.analyses
        named = {f"estimands.{name}.estimators": own.estimators for name, own in settings.estimands.items()}
        named |= {f"tests.{name}.estimators": own.estimators for name, own in settings.tests.items()}
        named["summary.reference"] = None if settings.summary.reference is None else [settings.summary.reference]
        for key, labels in named.items():
            with located(key):
                for label in labels or []:
                    choose("estimator", label, analyses)
        for name in (*settings.tests, *settings.estimands):
            asked = settings.tests.get(name) or settings.estimands[name]
            unable = {label: own.unable[name] for label, own in analyses.items() if name in own.unable}
            if unable and (asked.estimators or len(unable) == len(analyses)):
                label, reason = max(unable.items(), key=lambda item: analyses[item[0]].foreseen)
                raise InputError(f"{'tests' if name in settings.tests else 'estimands'}.{name}: for {label}, {reason}")
        if not all(analysis.foreseen for analysis in analyses.values()):
            return
        for name, estimand in settings.estimands.items():
            with located(f"estimands.{name}"):
                for term in estimand.contrast or [name]:
                    self._require_result(term)
                if estimand.contrast and not any(name in analysis.results for analysis in analyses.values()):
                    raise InputError("no one estimator has all the parameters of this contrast.")
        for name in settings.summary.parameters:
            with located("summary.parameters"):
                self._require_result(name)

    def _require_result(self, name: str) -> None:
        if not any(find_name(name, analysis.results) for analysis in self.analyses.values()):
            choose_name("parameter", name, dict.fromkeys(n for own in self.analyses.values() for n in own.results))


def _sizes_that_follow(design: Design) -> list[str]:
    """Groups take consecutive clusters, so a sorted list of sizes gives one of them all the small ones."""
    cautions = []
    for name in design.crossed if not isinstance(design.hierarchy[0].size, RandomSize) else []:
        means = {group: sizes.mean() for group, sizes in design.sizes_by([name]).items()}
        small, large = min(means, key=means.__getitem__), max(means, key=means.__getitem__)
        if means[large] > UNEQUAL_SIZES * means[small]:
            cautions.append(
                f"The clusters' sizes follow '{name}': they average {means[small]:.3g} for {small} and "
                f"{means[large]:.3g} for {large}. Each group takes consecutive sizes from the list, so reorder it if "
                "that is not meant."
            )
    return cautions


def _sizes_never_dealt(design: Design) -> list[str]:
    """A list of sizes starts afresh in each cluster, so it may be longer than a cluster has units to take them."""
    cautions, parents = [], 1
    for outer, unit in itertools.pairwise(design.hierarchy):
        if not isinstance(outer.size, int | list):
            break
        parents *= int(np.max(outer.size))
        if isinstance(unit.size, list) and len(unit.size) > parents:
            cautions.append(
                f"The sizes of '{unit.name}' are dealt afresh in each cluster, so only the first {parents} of the "
                f"{len(unit.size)} are used. For sizes that differ between clusters, draw them."
            )
    return cautions


@functools.lru_cache(maxsize=16)
def prepared(specification: Specification) -> Scenario:
    """The scenario, built once in each process."""
    return Scenario(specification)


def _split(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    """Cut a range at the multiples of `size`, so that a replicate's company does not depend on the task it is in."""
    edges = [start, *range((start // size + 1) * size, stop, size), stop]
    return list(itertools.pairwise(edges))
