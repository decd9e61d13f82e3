"""A table and a request, turned into the batch of one that an estimator takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geesim.core.analysed import REPAIRS
from geesim.core.arrays import Array
from geesim.core.batch import POSITION, WEIGHT, Batch, Layout, Panel, Sampler
from geesim.core.errors import InputError, choose
from geesim.realdata.accounting import Account, account
from geesim.realdata.arranging import Long, in_panels, sort_rows, with_absent_visits, without_unused_levels
from geesim.realdata.coding.columns import Coded, Columns, cell_text
from geesim.realdata.coding.covariates import read_case_weights, read_covariate, value_labels
from geesim.realdata.coding.identifiers import clusters_of
from geesim.realdata.coding.outcomes import Outcome, read_outcome
from geesim.realdata.coding.reshaping import require_columns
from geesim.realdata.coding.units import read_units
from geesim.realdata.coding.visits import Visits, read_visits
from geesim.realdata.files.reading import Reading, simplified
from geesim.realdata.request import Request


@dataclass(frozen=True)
class Prepared:
    """The data as an estimator takes them, with what the summary says of them.

    The `unknown` covariates have stand-in values at some missed visits, where the fit does not read them. `labels` are
    the file's value labels by covariate.
    """

    batch: Batch
    layout: Layout
    visits: Visits | None
    outcome: Outcome
    account: Account
    notes: list[str]
    unknown: list[str]
    reading: Reading
    labels: dict[str, dict[Any, str]]


def prepare(columns: Columns, request: Request) -> Prepared:
    derived = "visit" in request.variables and not columns.has("visit")
    require_columns(columns, [*request.cluster, *(n for n in request.columns if n != "visit" or not derived)])
    cluster, identifiers = clusters_of(columns, request.cluster)
    time, visits = _visits(columns, request, cluster, derived=derived)
    outcome = read_outcome(columns, request)
    coded = _covariates(columns, request, time, visits, derived=derived)
    if (weight := read_case_weights(columns, request, outcome)) is not None:
        coded[WEIGHT] = Coded(np.where(weight > 0, weight, np.nan))

    units, numbers = read_units(columns, request.units, cluster, time, visits) if request.units else (None, {})
    coded |= numbers

    values = {name: column.values for name, column in coded.items()}
    rows = sort_rows(cluster, visits.index if visits and not units else None, outcome.y, values, list(numbers))
    if not len(rows.y):
        raise InputError(
            f"no row has a value in '{', '.join(request.cluster)}'" + (f" and in '{time}'." if time else ".")
        )
    if units and request.needs.positional:
        raise InputError(f"{request.needs.positional} needs one row at each visit of a cluster; remove it, or `units`.")
    if visits and time and not units:
        _require_each_visit_once(rows, columns, request, time, identifiers, visits)

    needs, notes = request.needs, columns.notes
    lags, weighted = needs.lags, needs.planned
    if weighted or request.options.analyse in REPAIRS:
        assert visits is not None
        rows = _on_schedule(rows, len(visits.labels), request, notes)
    if coded and not lags:
        rows = replace(rows, y=np.where(rows.known(coded), rows.y, np.nan))
    rows, left_out = _repaired(rows, request, notes)
    rows, after_gap = (rows, rows.origin[:0]) if needs.monotone == "allowed" else _monotone(rows, request, notes)
    unknown = [name for name in coded if weighted and not rows.known([name]).all()]
    rows = _with_weights(rows, request, identifiers, visits) if weighted else rows.keep(~np.isnan(rows.y))
    rows, members = _with_lags_only(rows, notes) if lags else (rows, None)

    analysed = ~np.isnan(rows.y) & (True if members is None else members) & (rows.has_lags(lags) if lags else True)
    gaps = {name: np.isnan(x) for name, x in values.items() if name not in (WEIGHT, POSITION) and columns.has(name)}
    gaps |= {name: np.isnan(values[own]) for name, own in units.columns.items()} if units else {}
    gaps |= {time: np.isnan(visits.index) & (cluster >= 0)} if visits and time else {}
    gaps = {", ".join(request.cluster): cluster < 0, request.outcome: np.isnan(outcome.y)} | gaps
    lost = account(columns, request, rows, analysed, after_gap, left_out, gaps, weight, len(identifiers))

    rows, categories = without_unused_levels(rows, coded)
    panels = in_panels(rows, by_visit=needs.order and not units, single=weighted, members=members)
    layout = Layout(
        panels,
        categories,
        request.family,
        len(outcome.levels) if outcome.levels else 2,
        tuple(name for name, x in rows.covariates.items() if weighted and len(np.unique(x)) > 20),
        value_labels(columns, coded),
        outcome.values,
        Sampler([_analysed(panel, lags) for panel in panels]),
        clusters=lost.counts["clusters"],
        units=units,
        balanced=len(panels) == 1 and not np.isnan(panels[0].y).any(),
    )
    labels = {name: columns.labels(name) for name in coded if columns.has(name)}
    return Prepared(Batch(panels, 1), layout, visits, outcome, lost, notes, unknown, columns.reading, labels)


def _visits(columns: Columns, request: Request, cluster: Array, *, derived: bool) -> tuple[str | None, Visits | None]:
    """The column of times, and the visits that it gives."""
    ordered = request.needs.order or derived
    time = request.time or ("visit" if (ordered or request.visits) and columns.has("visit") else None)
    if time is None:
        if request.visits:
            raise InputError("`visits` says how to read a column of times; name that column with `time`.")
        if ordered:
            raise InputError(
                "this model follows the visits, and the order of rows is no guide to them; "
                "name their column with `time`."
            )
        return None, None
    common = request.needs.schedule or derived
    return time, read_visits(columns, time, cluster, request.visits, ordered=ordered, common=common)


def _covariates(
    columns: Columns, request: Request, time: str | None, visits: Visits | None, *, derived: bool
) -> dict[str, Coded]:
    coded = {}
    for name in request.variables:
        is_time = time is not None and simplified(name) == simplified(time)
        if name == "visit" and derived and visits:
            coded[name] = read_covariate(columns, request, name, given=Coded(visits.index + 1))
        else:
            coded[name] = read_covariate(columns, request, name, visits if is_time else None)
    for name in request.reference:
        choose("covariate of the model", name, coded)
    # `working` counts lags in visits, whatever the user's own column `visit` holds. If that column is the time, its
    # values still name the pairs of an unstructured association.
    if visits and time and "visit" in coded and not derived and request.needs.schedule and not request.units:
        differs = (coded["visit"].values != visits.index + 1)[~np.isnan(visits.index)].any()
        if differs and (request.needs.counts_visits or request.visits or simplified(time) != "visit"):
            coded[POSITION] = Coded(visits.index + 1)
    return coded


def _require_each_visit_once(
    rows: Long, columns: Columns, request: Request, time: str, identifiers: Any, visits: Visits
) -> None:
    if (repeated := np.flatnonzero((np.diff(rows.cluster) == 0) & (np.diff(rows.visit) == 0))).size:
        i = repeated[0]
        first, second = rows.origin[i : i + 2]
        typed = [cell_text(cell) for cell in columns.cells(time).iloc[[first, second]]]
        what = (
            f"{typed[0]} twice"
            if typed[0] == typed[1]
            else f"{' and '.join(typed)}, both at the visit {visits.labels[rows.visit[i]]}"
        )
        raise InputError(
            f"'{', '.join(request.cluster)}' = {identifiers[rows.cluster[i]]} has '{time}' = {what}, at "
            f"{columns.place(first)} and {columns.place(second)}; a cluster may have each visit once. If ids start "
            "afresh in each site or arm, name both columns, as in --cluster site,id. If a period holds many members, "
            f"say --units {time}."
        )


def _analysed(panel: Panel, lags: int) -> Panel:
    """The panel with only the rows that the mean is fitted to as its members."""
    observed = ~np.isnan(panel.y)
    members = panel.planned & observed & (np.arange(panel.size) >= lags)
    for lag in range(1, lags + 1):
        members &= np.roll(observed, lag, axis=2)
    return replace(panel, planned=members)


def _on_schedule(rows: Long, visits: int, request: Request, notes: list[str]) -> Long:
    full = with_absent_visits(rows, visits)
    seen, seen_in_full = ~np.isnan(rows.y), ~np.isnan(full.y)
    for name, values in rows.covariates.items():
        if filled := int((np.isnan(values[seen]) & ~np.isnan(full.covariates[name][seen_in_full])).sum()):
            notes.append(
                f"'{name}' was missing on {filled:,} rows with an outcome, and was filled in from the other rows, "
                "where it follows from the cluster and the visit."
            )
    if request.absent == "unplanned":
        last = np.repeat(rows.visit[rows.starts + rows.sizes - 1], visits)
        return full.keep(full.visit <= last)
    if added := len(full.y) - len(rows.y):
        notes.append(
            f"{added:,} absent rows were taken as missed visits, "
            f"since every cluster is taken to be due at all {visits}."
        )
    return full


def _repaired(rows: Long, request: Request, notes: list[str]) -> tuple[Long, Array]:
    """The rows as `analyse` asks for them, and where the observations that it leaves out stand in the table."""
    if (repair := REPAIRS.get(request.options.analyse)) is None:
        return rows, rows.origin[:0]
    place = np.repeat(np.arange(len(rows.starts)), rows.sizes), rows.visit
    grid = np.full((len(rows.starts), rows.visit.max() + 1), np.nan)
    planned = np.zeros(grid.shape, bool)
    grid[place], planned[place] = rows.y, True
    y = repair(grid, planned)[place]
    filled = np.isnan(rows.y) & ~np.isnan(y)
    if unknown := [name for name in rows.covariates if not rows.known([name])[filled].all()]:
        raise InputError(
            f"carrying outcomes forward needs '{unknown[0]}' at missed visits; give it there, with an empty outcome."
        )
    if filled.any():
        notes.append(f"{int(filled.sum()):,} of the observations are earlier ones, carried forward.")
    left = np.isin(rows.cluster, rows.cluster[~np.isnan(y)])
    return replace(rows, y=y).keep(left), rows.origin[np.isnan(y) & ~np.isnan(rows.y)]


def _monotone(rows: Long, request: Request, notes: list[str]) -> tuple[Long, Array]:
    """The rows without the observations that follow a missed visit, and where those stand in the table."""
    after = rows.after_gap()
    if (count := int(after.sum())) and request.needs.monotone == "refused":
        raise InputError(
            f"weights need monotone dropout, and {count} observations follow a missed visit. "
            "Set `monotone` (--monotone) to drop them, or keep them with 'mi-gee'."
        )
    if count:
        notes.append(f"{count:,} observations that follow a missed visit were dropped.")
    return replace(rows, y=np.where(after, np.nan, rows.y)), rows.origin[after]


def _with_lags_only(rows: Long, notes: list[str]) -> tuple[Long, Array | None]:
    """Stand-ins for missing covariates, and which rows are complete. The others serve only as earlier outcomes."""
    rows = rows.keep(np.isin(rows.cluster, rows.cluster[rows.known(rows.covariates)]))
    if (complete := rows.known(rows.covariates)).all():
        return rows, None
    notes.append(f"{int((~complete).sum()):,} outcomes with a missing covariate serve only as earlier outcomes.")
    covariates = {name: np.where(np.isnan(x), x[complete.argmax()], x) for name, x in rows.covariates.items()}
    return replace(rows, covariates=covariates), complete


def _with_weights(rows: Long, request: Request, identifiers: Any, visits: Visits | None) -> Long:
    """Keep the missed visits of each cluster, once the covariates that they need are known.

    A cluster that was never seen says nothing of dropout. But it tells of gaps, if all its covariates are known.
    """
    needs, kept = request.needs, np.isin(rows.cluster, rows.cluster[~np.isnan(rows.y)])
    if needs.monotone == "allowed":
        kept |= ~np.isin(rows.cluster, rows.cluster[~rows.known(rows.covariates)])
    rows = rows.keep(kept)
    missed = np.isnan(rows.y)
    covariates, first_seen = {}, np.lexsort([missed, rows.cluster])[rows.starts]
    for name, values in rows.covariates.items():
        spans = name in needs.when_missed
        leaving = missed & ~np.roll(missed, 1) & (name in needs.when_leaving)
        if (unknown := np.flatnonzero(np.isnan(values) & (spans | leaving))).size and visits:
            weighted = spans and needs.monotone != "allowed" and "history" not in needs.outcomes
            way = "use weights = 'cluster', or wgee under independence" if weighted else "leave it out of the model"
            who = "imputation needs" if "history" in needs.outcomes else "the weights need"
            raise InputError(
                f"{who} '{name}' at missed visits, "
                f"and it cannot be known for the cluster {identifiers[rows.cluster[unknown[0]]]} at the visit "
                f"{visits.labels[rows.visit[unknown[0]]]}. Give it there, in rows with an empty outcome, or {way}."
            )
        covariates[name] = np.where(np.isnan(values), np.repeat(values[first_seen], rows.sizes), values)
    return replace(rows, covariates=covariates)
