"""A study's design as formulas and tables of factors (after Morris, White and Crowther 2019).

A value that is the same in every scenario stands in its formula. One that is a factor's level goes by the factor's
name. Any other gets a symbol, and a table against the fewest factors that fix it.
"""

import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from geesim.experiments.report.statements import Statement, Value, statements, text_of, value
from geesim.experiments.study.settings import ScenarioSettings
from geesim.results.manifest import Manifest, ScenarioEntry
from geesim.results.page.page import Section
from geesim.results.summary import Summary
from geesim.results.tables.table import Table
from geesim.results.words import label, listed

HEADINGS = ("Scenarios", "Clusters", "Covariates", "Outcome", "Missing data", "Estimands", "Methods", "Measures")
MOST_TRUTHS = 12
MINUS = "\u2212"

ByScenario = Mapping[int, Hashable]


def design_section(manifest: Manifest, summary: Summary, parameters: Sequence[str]) -> Section:
    levels = {name: [label(s.factors.get(name)) for s in manifest.scenarios] for name in manifest.factors}
    said: dict[tuple[str, str], dict[int, Statement]] = {}
    for i, scenario in enumerate(manifest.scenarios):
        settings = ScenarioSettings.parse(scenario.settings)
        more = (*_truths(scenario, parameters), *_measures(scenario, summary))
        for heading, key, statement in (*statements(settings), *more):
            said.setdefault((heading, key), {})[i] = statement
    design = _Design(levels, len(manifest.scenarios))
    lines: dict[str, list[str]] = {heading: [] for heading in HEADINGS} | {"Scenarios": [design.count()]}
    for (heading, _), own in said.items():
        lines[heading] += design.lines(own)
    if notes := list(dict.fromkeys(note for scenario in manifest.scenarios for note in scenario.notes)):
        lines["Notes"] = notes[:12] + [f"{len(notes) - 12} more are in study.json."] * (len(notes) > 12)
    facts = [(heading, "\n".join(own)) for heading, own in lines.items() if own]
    return Section("Design", facts=facts, tables=list(design.tables()))


def _truths(scenario: ScenarioEntry, parameters: Sequence[str]) -> Iterator[tuple[str, str, Statement]]:
    for name in parameters[:MOST_TRUTHS]:
        truths: dict[str, list[str]] = {}
        for estimator, entry in scenario.estimators.items():
            if name in entry.truths:
                truths.setdefault(text_of(entry.truths[name]), []).append(estimator)
        for text, estimators in truths.items():
            whose = f" for {listed(estimators)}" * (len(truths) > 1)
            yield (
                "Estimands",
                f"true {name}{whose}",
                (f"The true value of {name}{whose} is ", Value(f"true {name}{whose}", text)),
            )


def _measures(scenario: ScenarioEntry, summary: Summary) -> Iterator[tuple[str, str, Statement]]:
    settings, reference = summary.settings[scenario.number], summary.references[scenario.number]
    law: Statement = ("t on ", value("df", settings.df), " degrees of freedom") if settings.df else ("the normal law",)
    yield "Scenarios", "replicates", ("Each has ", value("replicates", scenario.requested), " replicates")
    intervals = ("Intervals are Wald's, at the level ", value("level", settings.levels), ", by ", *law)
    yield "Measures", "intervals", (*intervals, ", unless an estimator has degrees of freedom of its own")
    if reference:
        yield (
            "Measures",
            "efficiency",
            ("Efficiency is the MSE of ", value("reference", reference), " over the estimator's, where both converged"),
        )
    fits = (
        "the replicates in which every estimator converged"
        if settings.fits == "common"
        else "each estimator's converged fits"
    )
    yield "Measures", "fits", (f"Measures are taken on {fits}",)


@dataclass
class _Design:
    """`levels` gives each factor's label by scenario. `varying` collects, by symbol, the values that need a table."""

    levels: Mapping[str, Sequence[str]]
    size: int
    varying: dict[str, dict[int, str]] = field(default_factory=dict)

    def count(self) -> str:
        counts = [len(set(own)) for own in self.levels.values()]
        if self.size == 1:
            return "One"
        crossed = (
            "the factors below, fully crossed"
            if math.prod(counts) == self.size
            else "combinations of the factors below"
        )
        return f"{self.size:,}: {crossed}"

    def lines(self, said: Mapping[int, Statement]) -> Iterator[str]:
        """One for each form that a statement takes, with the scenarios that have it."""
        forms = {i: tuple(p if isinstance(p, str) else p[:1] for p in parts) for i, parts in said.items()}
        for form in dict.fromkeys(forms.values()):
            own = {i: said[i] for i in said if forms[i] == form}
            parts = [
                part[0] if isinstance(part[0], str) else self._symbol(own, k)
                for k, part in enumerate(zip(*own.values(), strict=True))
            ]
            text = "".join(parts).replace("+ -", f"{MINUS} ").replace(" -", f" {MINUS}")
            text = re.sub(rf"({MINUS}[\d.e-]+)\^", r"(\1)^", text)
            yield text if len(own) == self.size else f"{text}  [{self._condition(own)}]"

    def tables(self) -> Iterator[Table]:
        rows = []
        for name, own in self.levels.items():
            distinct = [level or "none" for level in dict.fromkeys(own)]
            rows.append([name, text_of(distinct), str(len(distinct))])
        if rows:
            yield Table("factors", "Factors", [["Factor", "Levels", "Number"]], rows, 2)
        groups: dict[tuple[str, ...], list[str]] = {}
        for symbol, values in self.varying.items():
            groups.setdefault(self._fixing(values), []).append(symbol)
        for factors, symbols in groups.items():
            cells: dict[tuple[str, ...], dict[str, str]] = {}
            for symbol in symbols:
                for i, text in self.varying[symbol].items():
                    cells.setdefault(self._at(factors, i), {})[symbol] = text
            body = [[*key, *(own.get(symbol, "") for symbol in symbols)] for key, own in cells.items()]
            yield Table("values", f"What goes with {listed(factors)}", [[*factors, *symbols]], body, len(factors))

    def _symbol(self, said: Mapping[int, Statement], position: int) -> str:
        values = {i: parts[position][1] for i, parts in said.items()}
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        for factor, own in self.levels.items():
            if all(own[i] == text for i, text in values.items()):
                return factor
        name = next(iter(said.values()))[position][0]
        symbol = f"⟨{name}⟩" if name in self.levels or name.isascii() else name
        self.varying.setdefault(symbol, {}).update(values)
        return symbol

    def _condition(self, own: ByScenario) -> str:
        factors = self._fixing({i: i in own for i in range(self.size)})
        settings = list(dict.fromkeys(self._at(factors, i) for i in own))
        if len(factors) == 1 and len(settings) <= 8:
            return f"where {factors[0]} = {listed([level or 'none' for (level,) in settings], 'or')}"
        if len(settings) > 3:
            return f"in {len(own):,} scenarios"
        return "where " + "; or ".join(", ".join(map(" = ".join, zip(factors, key, strict=True))) for key in settings)

    def _fixing(self, values: ByScenario) -> tuple[str, ...]:
        """Factors whose levels fix the values, none of which can be spared. Those with few levels are kept first."""
        factors = tuple(self.levels)
        for name in sorted(factors, key=lambda name: -len(set(self.levels[name]))):
            fewer = tuple(factor for factor in factors if factor != name)
            keys = {i: self._at(fewer, i) for i in values}
            if len({(keys[i], own) for i, own in values.items()}) == len(set(keys.values())):
                factors = fewer
        return factors

    def _at(self, factors: Sequence[str], scenario: int) -> tuple[str, ...]:
        return tuple(self.levels[name][scenario] for name in factors)
