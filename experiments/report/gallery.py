"""Which plots a run's page has, and the one plot that a user asks for."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geesim.core.errors import InputError, StudyWarning, choose
from geesim.core.formulas import choose_name
from geesim.experiments.report.report import Report
from geesim.results.plots import of_measures, of_print, of_replicates
from geesim.results.plots.figures import Plot
from geesim.results.summary import factors_of
from geesim.results.tables.layouts import file_names
from geesim.results.view import View
from geesim.results.words import label

OF_MEASURES = ("factor", "lollipop", "nested-loop")
KINDS = (*OF_MEASURES, "spread", "zip", "power")
IN_DETAIL = ("mse", "efficiency")  # measures that the overview of a further parameter leaves to the explorer
MOST_PARAMETERS = 12
MOST_IN_DETAIL = 4


@dataclass(frozen=True)
class Gallery:
    report: Report

    def of_comparison(self) -> list[Plot]:
        if (reproduction := self.report.reproduction) is None:
            return []
        found = reproduction.comparison
        return list(filter(None, (of_print.against_print(found), of_print.z_by(found, "table"))))

    def of_page(self) -> list[Plot]:
        """An overview of each parameter of interest, and every kind for the first, or for those that were named.

        A published study's own figures stand in for these.
        """
        report = self.report
        own: list[Plot] = report.reproduction.plots() if report.reproduction else []
        if own and not report.parameters:
            return own
        parameters = report.interest.parameters[:MOST_PARAMETERS]
        in_detail = report.named[:MOST_IN_DETAIL] or parameters[:1]
        if report.reproduction and not report.parameters:
            parameters, in_detail = parameters[:1], []
        for parameter, name in zip(parameters, file_names("", parameters), strict=True):
            view = report.view(parameter)
            kinds = [
                of_measures.overview(view),
                *(("spread", "zip", "power", *OF_MEASURES) if parameter in in_detail else ()),
            ]
            short = [] if parameter in (*in_detail, parameters[0]) else [m for m in view.usual if m not in IN_DETAIL]
            plots = (self._plot(kind, view, short) for kind in dict.fromkeys(kinds) if self._suits(kind, view))
            own += [replace(plot, name=f"{plot.name}-{name}") for plot in plots]
        return own

    def one(
        self,
        kind: str | None,
        parameter: str | None,
        measures: Sequence[str],
        factor: str | None,
        estimators: Sequence[str],
        where: Mapping[str, Any],
    ) -> Plot:
        report, options = self.report, {"measure": measures, "factor": factor}
        own = [*self.of_comparison(), *(report.reproduction.plots() if report.reproduction else [])]
        if kind in ("printed", "z") and kind not in [plot.name for plot in own]:
            raise InputError(
                f"a '{kind}' plot compares simulated figures with print, and this run has none to compare."
            )
        if kind is not None and choose("kind of plot", kind, [*KINDS, *(plot.name for plot in own)]) not in KINDS:
            _refuse(kind, options | {"parameter": parameter, "estimators": estimators, "where": where})
            return next(plot for plot in own if plot.name == kind)
        report.require_replicates()
        held = report.findings.judged["parameter"].unique()
        view = report.view(
            choose_name("parameter", parameter, held) if parameter else [*report.interest.order, *held][0]
        )
        view = _narrowed(view, estimators, where)
        kind = kind or ("factor" if factor else of_measures.overview(view))
        allowed = {"measure": OF_MEASURES, "factor": ("factor", "power")}
        _refuse(kind, {name: value for name, value in options.items() if kind not in allowed[name]})
        for name in measures:
            choose(f"measure of {view.parameter},", name, view.available)
        if factor and choose("factor", factor, factors_of(view.rows)) not in view.labels:
            raise InputError(f"the factor {factor} has one level in these scenarios; name one that varies.")
        if not self._can_draw(kind, view, measures):
            lack = {"zip": "coverage", "power": "rate of rejection", "spread": "estimate"}.get(kind, "usual measure")
            raise InputError(f"{view.parameter} has no {lack} here, so it has no '{kind}' plot; choose another.")
        plot = self._plot(kind, view, measures, factor)
        if plot.left_out:
            warnings.warn(f"{plot.left_out} Choose with `where` and `estimators`.", StudyWarning, stacklevel=3)
        return plot

    def _plot(self, kind: str, view: View, measures: Sequence[str] = (), factor: str | None = None) -> Plot:
        if kind in ("spread", "zip"):
            draw = of_replicates.spread if kind == "spread" else of_replicates.zip_plot
            return draw(view, self.report.store, self.report.summary)
        if kind == "power":
            factor = factor or of_measures.main_factor(view, "rejection")
            return replace(of_measures.against_factor(view, ["rejection"], factor), name=kind)
        measures = measures or view.usual
        if kind == "factor":
            return of_measures.against_factor(view, measures, factor or of_measures.main_factor(view))
        return (of_measures.lollipop if kind == "lollipop" else of_measures.nested_loop)(view, measures)

    @staticmethod
    def _can_draw(kind: str, view: View, measures: Sequence[str] = ()) -> bool:
        needed = {"zip": "coverage", "power": "rejection", "spread": "mean"}
        return needed[kind] in view.available if kind in needed else bool(measures or view.usual)

    def _suits(self, kind: str, view: View) -> bool:
        """A page has no plot along the scenarios, or along a factor, where there is only one."""
        if kind in ("factor", "nested-loop", "power") and not view.labels:
            return False
        return self._can_draw(kind, view) and not (kind == "power" and view.usual == ["rejection"])


def _narrowed(view: View, estimators: Sequence[str], where: Mapping[str, Any]) -> View:
    rows, kept = view.rows, np.ones(len(view.rows), bool)
    for name, wanted in [*where.items(), *([("estimator", estimators)] if estimators else [])]:
        column = rows[choose("factor", name, [*factors_of(rows), "estimator", "covariance", "scenario"])].map(label)
        levels = wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
        kept &= column.isin([choose(f"level of {name},", label(level), column.unique()) for level in levels]).to_numpy()
    if not kept.any():
        raise InputError(f"no scenario has results for {view.parameter} with all these levels; name fewer.")
    return replace(view, rows=rows[kept])


def _refuse(kind: str, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if value:
            raise InputError(f"a '{kind}' plot takes no `{name}`; remove it, or choose another kind.")
