"""A table and a request, turned into the batch of one that an estimator takes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geesim.analysis.arranging import Long, in_panels, sort_rows, with_absent_visits, without_unused_levels
from geesim.analysis.columns import Coded, Columns, with_reference
from geesim.arrays import Array
from geesim.batch import Batch, Layout
from geesim.errors import InputError, choose
from geesim.estimators import METHODS, Estimator
from geesim.formulas import variables
from geesim.history import lag_names
from geesim.pairs import pair_variables


@dataclass(frozen=True)
class Request:
    """What is to be fitted, in the user's names."""

    outcome: str
    cluster: str
    time: str | None
    family: str
    options: Estimator
    event: Any
    levels: Sequence[Any] | None
    reference: Mapping[str, Any]
    absent: str

    @property
    def dropout_variables(self) -> list[str]:
        model = self.options.dropout
        return (
            [name for name in variables(model) if name not in ("previous", "current")]
            if model and model != "saturated"
            else []
        )

    @property
    def variables(self) -> list[str]:
        options = self.options
        lags = lag_names(options.order or 1) if options.method == "transition" else []
        mean = [name for name in variables(options.mean or "1") if name not in lags]
        others = [*pair_variables(options.association or "1"), *variables(options.auxiliary or "1")]
        return list(dict.fromkeys([*mean, *others, *self.dropout_variables]))

    @property
    def needs_visits(self) -> bool:
        """Whether the fit depends on the order of a cluster's members, which the order of rows must never decide."""
        options = self.options
        return bool(
            options.working not in (None, "independence", "exchangeable")
            or options.method == "transition"
            or options.dropout
            or options.monotone
            or options.adjustment == "mmee"
            or options.form == "printed"
            or "heagerty-zeger" in options.covariance
        )


@dataclass(frozen=True)
class Prepared:
    """`times` label the visits, and `outcome` says what is modelled. `counts` and `notes` are for the summary.

    The `unknown` covariates have stand-in values at some missed visits, where the fit does not read them.
    """

    batch: Batch
    layout: Layout
    times: list[str] | None
    outcome: str
    levels: list[str] | None
    counts: dict[str, int]
    notes: list[str]
    unknown: list[str]


def prepare(columns: Columns, request: Request) -> Prepared:
    derived = "visit" in request.variables and not columns.has("visit")
    ordered = request.needs_visits or derived
    time = request.time or ("visit" if ordered and columns.has("visit") else None)
    if ordered and time is None:
        raise InputError(
            "this model follows the visits, and the order of rows is no guide to them; name their column with `time`."
        )
    cluster, identifiers = columns.identifiers(request.cluster)
    visits = columns.visits(time, ordered=ordered) if time else None
    y, outcome, levels = _outcome(columns, request)
    coded = {name: _covariate(columns, request, name) for name in request.variables if name != "visit" or not derived}
    for name in request.reference:
        choose("covariate of the model", name, coded)
    if visits and derived:
        coded["visit"] = Coded(visits.values + 1)
    elif (
        visits
        and "visit" in coded
        and request.options.working == "ar1"
        and np.nanstd(coded["visit"].values - visits.values) > 0
    ):
        raise InputError(
            "the column 'visit' does not count the visits of `time`, as geesim's own 'visit' does; rename it."
        )

    placed = (cluster >= 0) & (~np.isnan(visits.values) if visits else True)
    source = np.flatnonzero(placed) if not placed.all() else slice(None)
    if not placed.any():
        raise InputError(f"no row has a value in '{request.cluster}'" + (f" and in '{time}'." if time else "."))
    visit = visits.values[source].astype(int) if visits else None
    rows, order = sort_rows(
        cluster[source], visit, y[source], {name: column.values[source] for name, column in coded.items()}
    )
    if (
        (repeated := np.flatnonzero((np.diff(rows.cluster) == 0) & (np.diff(rows.visit) == 0))).size
        and visits
        and visits.levels
    ):
        i, origin = repeated[0], np.flatnonzero(placed)[order]
        raise InputError(
            f"'{request.cluster}' = {identifiers[rows.cluster[i]]} has '{time}' = "
            f"{visits.levels[rows.visit[i]]} twice, at {columns.place(origin[i])} and "
            f"{columns.place(origin[i + 1])}; a cluster may have each visit once."
        )

    notes = columns.notes
    if request.options.dropout:
        assert visits is not None and visits.levels is not None
        rows = _on_schedule(rows, len(visits.levels), request, notes)
    lagged = request.options.method == "transition"
    rows = replace(rows, y=np.where(rows.known(coded), rows.y, np.nan)) if coded and not lagged else rows
    rows, after_gap = (
        _monotone(rows, request, notes) if request.options.dropout or request.options.monotone else (rows, 0)
    )
    unknown = [name for name in coded if request.options.dropout and not rows.known([name]).all()]
    rows = (
        _with_weights(rows, request, identifiers, visits) if request.options.dropout else rows.keep(~np.isnan(rows.y))
    )
    rows, members = _with_lags_only(rows, notes) if lagged else (rows, None)
    if (clusters := len(rows.starts)) < 2:
        empty = [
            name
            for name, values in ({request.outcome: y} | {n: c.values for n, c in coded.items()}).items()
            if np.isnan(values).all()
        ]
        why = f"'{empty[0]}' has no values" if empty else f"'{request.cluster}' gives {clusters} with complete rows"
        raise InputError(f"a sandwich needs at least two clusters, and {why}.")

    used = int((~np.isnan(rows.y)).sum())
    counts = {"clusters": clusters, "observations": used, "rows_dropped": len(y) - used - after_gap}
    counts |= {"clusters_dropped": len(identifiers) - clusters, "after_gap": after_gap}
    rows, categories = without_unused_levels(rows, coded)
    panels = in_panels(rows, by_visit=request.needs_visits, single=bool(request.options.dropout), members=members)
    continuous = tuple(
        name for name, x in rows.covariates.items() if request.options.dropout and len(np.unique(x)) > 20
    )
    layout = Layout(panels, categories, request.family, len(levels) if levels else 2, continuous)
    return Prepared(
        Batch(panels, 1), layout, visits.levels if visits else None, outcome, levels, counts, notes, unknown
    )


def _outcome(columns: Columns, request: Request) -> tuple[Array, str, list[str] | None]:
    name, family = request.outcome, request.family
    for option, needed in (("event", "binomial"), ("levels", "ordinal")):
        if getattr(request, option) is not None and family != needed:
            raise InputError(f"`{option}` is for the family {needed}; remove it, or set the family.")
    if family == "binomial":
        y, event = columns.binary(name, request.event)
        return y, f"the event is {name} = {event}", None
    if family == "ordinal":
        coded = columns.ordinal(name, request.levels)
        return coded.values, f"P({name} <= level), for the levels {' < '.join(coded.levels or [])}", coded.levels
    y = columns.numeric(name)
    if (outside := y < 0 if family == "poisson" else y <= 0 if family == "gamma" else np.zeros(1, bool)).any():
        need = "positive" if family == "gamma" else "at least 0"
        raise InputError(
            f"a {family} outcome must be {need}, "
            f"and '{name}' is {y[outside][0]:g} at {columns.place(int(outside.argmax()))}."
        )
    return y, f"the mean of {name}", None


def _covariate(columns: Columns, request: Request, name: str) -> Coded:
    options, quoted = request.options, f"`?{re.escape(name)}`?"
    text = " + ".join(filter(None, (options.mean, options.association, options.dropout, options.auxiliary)))
    categorical = name in request.reference or re.search(rf"\b(C|same|pair)\(\s*{quoted}\s*[,)]", text) is not None
    coded = columns.covariate(name, categorical=categorical)
    if name in request.reference:
        return with_reference(name, coded, request.reference[name])
    if (labels := columns.labels(name)) and set(present := np.unique(coded.values[~np.isnan(coded.values)])) <= set(
        labels
    ):
        if len(present) > 2 and not categorical and not re.search(rf"\w\([^()]*{quoted}", text):
            raise InputError(
                f"'{name}' holds labelled codes; write C({name}) for categories, or I({name}) for the numbers."
            )
        columns.notes.append(f"The codes of '{name}' are " + ", ".join(f"{v:g} = {labels[v]}" for v in present) + ".")
    return coded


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


def _monotone(rows: Long, request: Request, notes: list[str]) -> tuple[Long, int]:
    after = rows.after_gap()
    if (count := int(after.sum())) and not request.options.monotone:
        raise InputError(
            f"weights need monotone dropout, and {count} observations follow a missed visit. "
            "Set `monotone` (--monotone) to drop them."
        )
    if count:
        notes.append(f"{count:,} observations that follow a missed visit were dropped.")
    return replace(rows, y=np.where(after, np.nan, rows.y)), count


def _with_lags_only(rows: Long, notes: list[str]) -> tuple[Long, Array | None]:
    """Stand-ins for missing covariates, and which rows are complete. The others serve only as earlier outcomes."""
    rows = rows.keep(np.isin(rows.cluster, rows.cluster[rows.known(rows.covariates)]))
    if (complete := rows.known(rows.covariates)).all():
        return rows, None
    notes.append(f"{int((~complete).sum()):,} outcomes with a missing covariate serve only as earlier outcomes.")
    covariates = {name: np.where(np.isnan(x), x[complete.argmax()], x) for name, x in rows.covariates.items()}
    return replace(rows, covariates=covariates), complete


def _with_weights(rows: Long, request: Request, identifiers: Any, visits: Coded | None) -> Long:
    """Keep the missed visits of each cluster that was seen at all, once the covariates that they need are known."""
    rows = rows.keep(np.repeat(~np.isnan(rows.y[rows.starts]), rows.sizes))
    options, missed = request.options, np.isnan(rows.y)
    by_observation = (options.weights or METHODS[options.method].default_weights) == "observation"
    independent = options.method == "wgee" and options.working in (None, "independence")
    covariates = {}
    for name, values in rows.covariates.items():
        # V^-1 D spans all planned visits, unless V is diagonal. The dropout model needs only the visit of leaving.
        spans = (
            by_observation
            and not independent
            and name in [*variables(options.mean or "1"), *pair_variables(options.association or "1")]
        )
        leaving = (
            missed & ~np.roll(missed, 1) & (name in (*request.dropout_variables, *variables(options.auxiliary or "1")))
        )
        if (unknown := np.flatnonzero(np.isnan(values) & (spans | leaving))).size and visits and visits.levels:
            way = (
                "use weights = 'cluster', or wgee under independence" if spans else "leave it out of the dropout model"
            )
            raise InputError(
                f"the weights need '{name}' at missed visits, "
                f"and it cannot be known for {identifiers[rows.cluster[unknown[0]]]} at "
                f"{visits.levels[rows.visit[unknown[0]]]}. Add those rows with an empty outcome, or {way}."
            )
        covariates[name] = np.where(np.isnan(values), np.repeat(values[rows.starts], rows.sizes), values)
    return replace(rows, covariates=covariates)
