"""Everything that is made from a run's stored replicates: the summary, the comparison, the tables and the page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from geesim.core.errors import InputError, choose
from geesim.core.formulas import choose_name, find_name
from geesim.core.status import MEANINGS
from geesim.experiments.published import Published, Reproduction, find
from geesim.experiments.report.description import in_words
from geesim.experiments.run.first_release import misreading
from geesim.experiments.study.plugins import custom_measures
from geesim.results import comparison, layouts
from geesim.results.files import to_csv, write_file
from geesim.results.page import Section, write_page, write_tables
from geesim.results.settings import SummarySettings
from geesim.results.store import Store
from geesim.results.summary import ASSOCIATION, Part, Summary, summarise
from geesim.results.tables import Table


@dataclass(frozen=True)
class Report:
    """`overrides` replace keys of the study's `[summary]` table. The other fields choose what the tables show."""

    store: Store
    overrides: dict[str, Any] = field(default_factory=dict)
    rows: Sequence[str] = ()
    columns: Sequence[str] = ()
    measures: Sequence[str] = ()
    parameters: Sequence[str] = ()
    made: Mapping[int, Part] = field(default_factory=dict, kw_only=True)  # parts of the summary, by scenario

    def __post_init__(self) -> None:
        SummarySettings.parse(self.overrides)
        if "reference" in self.overrides:
            choose(
                "estimator",
                self.overrides["reference"],
                {n: 0 for s in self.store.manifest.scenarios for n in s.estimators},
            )

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.store, self.overrides, custom_measures(self.store.manifest), self.made)

    @property
    def incomplete(self) -> str:
        """How far a partial run has come; empty for a whole one."""
        completed, requested = (int(self.summary.progress[name].sum()) for name in ("completed", "requested"))
        if completed >= requested:
            return ""
        damage = f", and {len(self.store.damaged)} of its files are damaged" if self.store.damaged else ""
        return f"This run is partial: {completed:,} of {requested:,} replicates are complete{damage}."

    @cached_property
    def warnings(self) -> list[str]:
        """What a reader must know before any figure."""
        return [text for text in (misreading(self.store.manifest), self.incomplete) if text]

    @cached_property
    def reproduction(self) -> Reproduction | None:
        """For a published study. Its comparison always rests on the study's own summary settings."""
        if (published := self.published) is None:
            return None
        summary = Report(self.store).summary if self.overrides else self.summary
        return Reproduction(published, self.store, summary.measures)

    @property
    def published(self) -> Published | None:
        name = self.store.manifest.published
        return find(name) if name else None

    @cached_property
    def tables(self) -> list[Table]:
        """A published study's own tables, unless others were asked for."""
        if self.reproduction and not (self.rows or self.columns or self.measures or self.parameters):
            return self.reproduction.tables
        if self.summary.measures.empty:
            raise InputError(f"{self.store.folder} holds no replicates yet; run the study first.")
        return layouts.summary_tables(
            self.summary.measures,
            rows=self.rows,
            columns=self.columns,
            shown=self.measures,
            parameters=self._asked or self._stated,
        )

    def write(self, *, page: bool, tables: bool = False, formats: Sequence[str] = ()) -> None:
        """`summary.csv` is always that of the study as it was stated. A `page` brings the tables with it."""
        folder, shown = self.store.folder, self.tables if page or tables else []
        if not self.overrides:
            write_file(folder / "summary.csv", to_csv(self.summary.measures))
            write_file(folder / "failures.csv", to_csv(self.summary.failures))
        if self.reproduction:
            write_file(folder / "comparison.csv", to_csv(self.reproduction.comparison))
        write_tables(folder, shown)
        if page:
            self._write_page(formats)

    def text(self, kind: str) -> str:
        """The tables in Markdown, LaTeX or CSV. The first two also tell of a partial run and of failures."""
        more = [] if self.summary.failures.empty or self.reproduction else [layouts.failure_table(self.summary)]
        if self.incomplete:
            more.append(layouts.progress_table(self.summary))
        if kind == "csv":
            return "\n".join(table.to_csv() for table in self.tables)
        return "\n".join(
            table.to_latex() if kind == "latex" else table.to_markdown() for table in (*self.tables, *more)
        )

    def _write_page(self, formats: Sequence[str]) -> None:
        manifest, sections = self.store.manifest, []
        if reproduction := self.reproduction:
            found = reproduction.comparison
            tables = [comparison.verdict_table(found), comparison.disagreement_table(found)]
            paragraphs = [f"{comparison.tally(found)}.", *reproduction.published.remarks]
            sections.append(
                Section("Comparison with print", paragraphs, tables=[table for table in tables if table.body])
            )
        if manifest.scenarios:
            notes = list(dict.fromkeys(note for scenario in manifest.scenarios for note in scenario.notes))
            facts = in_words(manifest)
            if self.overrides:
                notes.append(
                    "For this page the summary was changed: "
                    + "; ".join(f"{k} = {v}" for k, v in self.overrides.items())
                    + "."
                )
            if notes:
                facts.append(("Notes", "\n".join(notes[:12])))
            sections.append(Section("Design", facts=facts))
        sections.append(Section("Tables", tables=self.tables))
        if plots := self._plots():
            sections.append(Section("Plots", plots=plots))
        if manifest.scenarios:
            sections.append(self._failures())
        if self.incomplete:
            sections.append(Section("Progress", tables=[layouts.progress_table(self.summary)]))
        versions = ", ".join(f"{name} {version}" for name, version in manifest.versions.items())
        facts = [("Seed", str(manifest.seed)), ("Versions", versions), ("Fingerprint", manifest.fingerprint)]
        sections.append(Section("Provenance", facts=facts))
        title = self.published.title if self.published else manifest.name
        write_page(self.store.folder, title, " ".join(self.warnings), sections, formats)

    @property
    def _stated(self) -> list[str]:
        """The parameters that `[summary]` lists, if the run has results for them."""
        held = self.summary.measures["parameter"].unique()
        listed = dict.fromkeys(name for s in self.store.manifest.scenarios for name in s.summary.parameters)
        return list(dict.fromkeys(filter(None, (find_name(name, held) for name in listed))))

    @property
    def _asked(self) -> list[str]:
        return [choose_name("parameter", name, self.summary.measures["parameter"].unique()) for name in self.parameters]

    def _plots(self) -> list[Any]:
        measures = self.summary.measures
        own = self.reproduction.plots() if self.reproduction else []
        if measures.empty or (own and not self.parameters):
            return own
        from geesim.results.plots import summary_plots

        level = self.store.manifest.scenarios[0].summary.model_copy(update=self.overrides).levels[0]
        return own + summary_plots(
            self.store, measures, self._asked or self._stated[:3] or self._focus(measures), level
        )

    def _focus(self, measures: pd.DataFrame) -> list[str]:
        """The estimands or, failing those, the last parameter of the mean and of the association that can be judged."""
        judged = list(measures.loc[measures["measure"] == "coverage", "parameter"].unique())
        judged = judged or list(measures.loc[measures["measure"] == "mean_se", "parameter"].unique())
        estimands = {
            name for scenario in self.store.manifest.scenarios for name in scenario.settings.get("estimands", {})
        }
        if stated := [name for name in judged if name in estimands]:
            return stated[:2]
        association = [name for name in judged if ASSOCIATION.match(name)]
        return [name for name in judged if name not in association][-1:] + association[-1:]

    def _failures(self) -> Section:
        failures = self.summary.failures
        if failures.empty:
            return Section("Failures", ["Every fit converged."])
        reasons = [
            (reason, f"{MEANINGS[reason].capitalize()}.")
            for reason in failures["reason"].unique()
            if reason in MEANINGS
        ]
        return Section("Failures", facts=reasons, tables=[layouts.failure_table(self.summary)])
