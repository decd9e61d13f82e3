"""What is made from a run's stored replicates: the summary, the findings, the comparison and the tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from geesim.core.errors import InputError, choose
from geesim.core.formulas import choose_name, find_name
from geesim.experiments.published import Published, Reproduction, find
from geesim.experiments.run.first_release import misreading
from geesim.experiments.study.plugins import custom_measures
from geesim.results import comparison
from geesim.results.brief import brief
from geesim.results.files import to_csv, write_file
from geesim.results.findings import Findings
from geesim.results.interest import Interest
from geesim.results.sentences import Sentences
from geesim.results.settings import SummarySettings
from geesim.results.store import Store
from geesim.results.summary import Part, Summary, summarise
from geesim.results.tables import latex, layouts
from geesim.results.tables.table import Table
from geesim.results.view import View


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
    def findings(self) -> Findings:
        levels = {number: own.levels[0] for number, own in self.summary.settings.items()}
        return Findings(self.summary.shown, levels, self._stated)

    @cached_property
    def interest(self) -> Interest:
        estimands = {
            name for scenario in self.store.manifest.scenarios for name in scenario.settings.get("estimands", {})
        }
        return Interest.of(self.findings.judged, self.named, estimands)

    @cached_property
    def sentences(self) -> Sentences:
        return Sentences(self.findings, self.interest, self.summary.references)

    @cached_property
    def named(self) -> list[str]:
        held = self.summary.shown["parameter"].unique()
        return list(dict.fromkeys(choose_name("parameter", name, held) for name in self.parameters)) or self._stated

    @cached_property
    def _stated(self) -> list[str]:
        """The parameters that `[summary]` lists, if the run has results for them."""
        held = self.summary.shown["parameter"].unique()
        listed = dict.fromkeys(name for s in self.store.manifest.scenarios for name in s.summary.parameters)
        return list(dict.fromkeys(filter(None, (find_name(name, held) for name in listed))))

    def view(self, parameter: str) -> View:
        judged = self.findings.judged
        nulls = (
            (s.number, own.nulls.get(parameter)) for s in self.store.manifest.scenarios for own in s.estimators.values()
        )
        one_sided = {number for number, null in nulls if null and null.alternative != "two-sided"}
        return View(parameter, judged[judged["parameter"] == parameter], self.findings.levels, one_sided)

    @cached_property
    def tables(self) -> list[Table]:
        """A published study's own tables, unless others were asked for."""
        if self.reproduction and not (self.rows or self.columns or self.measures or self.parameters):
            return self.reproduction.tables
        self.require_replicates()
        return layouts.summary_tables(
            self.findings.judged,
            rows=self.rows,
            columns=self.columns,
            shown=self.measures,
            parameters=self.named,
            order=self.interest.order,
            summary=self.summary,
        )

    def require_replicates(self) -> None:
        if self.summary.shown.empty:
            raise InputError(f"{self.store.folder} holds no replicates yet; run the study first.")

    def write(self, *, tables: bool) -> None:
        """`summary.csv` and `findings.csv` are always those of the study as it was stated."""
        folder, shown = self.store.folder, list(self.tables) if tables else []
        if not self.overrides:
            write_file(folder / "summary.csv", to_csv(self.summary.measures))
            write_file(folder / "failures.csv", to_csv(self.summary.failures))
            write_file(folder / "findings.csv", to_csv(self.findings.frame()))
        if self.reproduction:
            write_file(folder / "comparison.csv", to_csv(self.reproduction.comparison))
            shown += [comparison.verdict_table(self.reproduction.comparison)] if tables else []
        for table in shown:
            for suffix, text in (("md", table.to_markdown()), ("tex", latex.to_latex(table)), ("csv", table.to_csv())):
                write_file(folder / "tables" / f"{table.name}.{suffix}", text)
        if shown:
            write_file(folder / "tables" / "all-tables.tex", latex.document(shown))

    def text(self, kind: str) -> str:
        """The tables in Markdown, LaTeX or CSV. The first two also tell of a partial run and of failures."""
        more = [] if self.summary.failures.empty or self.reproduction else [layouts.failure_table(self.summary)]
        if self.incomplete:
            more.append(layouts.progress_table(self.summary))
        if kind == "csv":
            return "\n".join(table.to_csv() for table in self.tables)
        return "\n".join(map(latex.to_latex if kind == "latex" else Table.to_markdown, (*self.tables, *more)))

    def outcome(self, *, table: bool) -> pd.DataFrame:
        """The summary, with what a terminal shows of it in `attrs["text"]`."""
        found = self.summary.measures.copy(deep=False)
        if not found.empty:
            shown = self._main_table() if table else None
            found.attrs["text"] = brief(self.sentences.departures(), self.sentences.conclusions(), shown)
        return found

    def _main_table(self) -> Table | None:
        if not self.named and (rates := layouts.selection_tables(self.findings.judged)):
            return rates[0]
        if not self.interest.order:
            return None
        view = self.view(self.interest.order[0])
        tables = layouts.summary_tables(view.rows, shown=view.usual, summary=self.summary)
        if not tables:
            return None
        # The counts would only widen the table, unless some fits failed.
        table = tables[0]
        kept = [*range(len(table.titles) - 2), *([-1] if any(row[-1] not in ("0", "") for row in table.body) else [])]
        header, body = ([[row[i] for i in kept] for row in rows] for rows in (table.header, table.body))
        return replace(table, header=header, body=body)
