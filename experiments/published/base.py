"""What a published study must say, and the means to look our figures up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from geesim.experiments.scenario.scenario import Scenario, prepared
from geesim.experiments.study.study import Specification, Study
from geesim.results import comparison
from geesim.results.comparison import Ours
from geesim.results.manifest import ScenarioEntry
from geesim.results.store import Store
from geesim.results.tables.digits import column
from geesim.results.tables.layouts import NOTE
from geesim.results.tables.table import TEXT, Table, cross

Printed = Mapping[str, str]


class Published:
    """A subclass's module has beside it NAME.csv, the printed figures, and NAME.toml if anything is simulated."""

    name: ClassVar[str]
    title: ClassVar[str]
    remarks: ClassVar[Sequence[str]] = ()

    @property
    def file(self) -> Path:
        return Path(__file__).with_name(self.name.replace("-", "_") + ".toml")

    def study(self) -> Study | None:
        return Study.load(self.file) if self.file.exists() else None

    def printed(self) -> pd.DataFrame:
        return pd.read_csv(self.file.with_suffix(".csv"), dtype=str, keep_default_na=False)

    def ours(self, run: "Reproduction", row: Printed) -> Ours | None:
        """Our figure for one row of the printed figures, or None if it cannot be had."""
        raise NotImplementedError

    def is_inferred(self, row: Printed) -> bool:
        """Whether our figure rests on inputs that were inferred from the printed figures themselves."""
        return False

    def inferred(self, found: pd.DataFrame) -> int:
        """How many of the agreeing figures of a comparison are no independent check."""
        return sum(map(self.is_inferred, found[found["verdict"] == "agrees"].to_dict("records")))

    def tally(self, found: pd.DataFrame) -> str:
        return comparison.tally(found, self.inferred(found))

    def tables(self, run: "Reproduction") -> list[Table]:
        raise NotImplementedError

    def plots(self, run: "Reproduction") -> list[Any]:
        """The study's own figures. A study without any gets the usual plots."""
        return []


@dataclass(frozen=True)
class Reproduction:
    """A stored run of a published study, whole or not."""

    published: Published
    store: Store
    summary: pd.DataFrame

    @cached_property
    def figures(self) -> list[Ours | None]:
        return [self.published.ours(self, row) for row in self.published.printed().to_dict("records")]

    @cached_property
    def comparison(self) -> pd.DataFrame:
        return comparison.compare(self.published.printed(), self.figures)

    @cached_property
    def tables(self) -> list[Table]:
        return self.published.tables(self)

    def plots(self) -> list[Any]:
        return self.published.plots(self)

    def scenarios(self, **factors: Any) -> list[ScenarioEntry]:
        return [s for s in self.store.manifest.scenarios if factors.items() <= s.factors.items()]

    def prepared(self, **factors: Any) -> Scenario:
        """The first scenario with these factors, for the figures that need no simulation."""
        entry = self.scenarios(**factors)[0]
        return prepared(Specification.stored(self.store.manifest, entry.number))

    def measure(
        self, estimator: str, parameter: str, measure: str, covariance: str | None = None, **factors: Any
    ) -> Ours:
        """One figure of the summary, by default under the estimator's first covariance. NaN if it was not reached."""
        (scenario,) = self.scenarios(**factors)
        covariance = covariance or scenario.settings["estimators"][estimator].get("covariance", ["robust"])[0]
        return self._index.get((scenario.number, estimator, parameter, covariance, measure), Ours(math.nan, math.nan))

    def as_printed(
        self,
        number: str,
        title: str,
        rows: Sequence[str],
        columns: Sequence[str],
        *,
        where: str = "",
        **labels: Any,
    ) -> Table:
        """The printed table `number`, with our figure before each printed one.

        `where` keeps some of its cells, as `DataFrame.query` does, and `labels` add columns, as `DataFrame.assign`
        does.
        """
        chosen = (self.comparison["table"] == number) & (self.comparison.eval(where) if where else True)
        cells = comparison.cell_texts(self.comparison[chosen]).assign(**labels)
        figures = [ours for ours, keep in zip(self.figures, chosen, strict=True) if keep and ours]
        notes = [
            "Ours come first, and the printed figures are in brackets.",
            _counts(figures),
            comparison.marks_note(cells),
        ]
        heading = f"Table {number}. {title}" if number[0].isdigit() else title
        return cross(f"table-{number}", heading, cells, rows, columns, " ".join(filter(None, notes)))

    def beyond_print(
        self,
        name: str,
        title: str,
        cells: Sequence[tuple[Mapping[str, Any], Ours]],
        rows: Sequence[str],
        columns: Sequence[str],
    ) -> Table:
        """A table that the paper does not print, from each cell's labels and figure."""
        frame = pd.DataFrame([{**labels, "(value)": ours.value, "(mcse)": ours.mcse} for labels, ours in cells])
        for _, own in frame.groupby(frame.get("measure", [0] * len(frame))):
            frame.loc[own.index, TEXT] = column(own["(value)"].tolist(), own["(mcse)"].tolist())
        return cross(name, title, frame, rows, columns, _counts([ours for _, ours in cells]))

    @cached_property
    def _index(self) -> dict[tuple[Any, ...], Ours]:
        keys = ("scenario", "estimator", "parameter", "covariance", "measure", "value", "mcse", "used", "failed")
        rows = zip(*(self.summary[key].tolist() for key in keys), strict=True)
        return {row[:5]: Ours(row[5], row[6], row[7] + row[8], row[8]) for row in rows}


def _counts(figures: Sequence[Ours]) -> str:
    if not (simulated := [ours for ours in figures if ours.replicates]):
        return ""
    fewest, most = (pick(ours.replicates for ours in simulated) for pick in (min, max))
    failed = max(ours.failed for ours in simulated)
    replicates = f"{most}" if fewest == most else f"{fewest} to {most}"
    return f"{NOTE} Each cell has {replicates} replicates, of which {f'at most {failed}' if failed else 'none'} failed."
