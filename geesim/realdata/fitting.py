"""`geesim.fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.errors import InputError, choose, located
from geesim.core.families import FAMILIES
from geesim.core.formulas.terms import names_in, read
from geesim.estimators import parse_settings
from geesim.realdata.coding.codes import Declared
from geesim.realdata.coding.columns import Columns, position
from geesim.realdata.coding.identifiers import clusters_of
from geesim.realdata.coding.outcomes import with_computed_outcome
from geesim.realdata.coding.reshaping import as_long, without_totals
from geesim.realdata.coding.visits import RULES
from geesim.realdata.files.reading import Data, Reading, as_table
from geesim.realdata.fitted import Fitted
from geesim.realdata.preparing import prepare
from geesim.realdata.questions.inference import intervals
from geesim.realdata.request import Request, as_expression, sides
from geesim.realdata.result import Fit

Names = str | Sequence[str]


def fit(
    data: Data,
    formula: str,
    *,
    cluster: Names,
    time: str | None = None,
    visits: str | Sequence[Any] | None = None,
    units: Names | None = None,
    family: str = "binomial",
    method: str = "gee",
    offset: str | None = None,
    trials: str | None = None,
    case_weights: str | None = None,
    reference: Mapping[str, Any] | None = None,
    event: Any = None,
    levels: Sequence[Any] | None = None,
    absent: str = "missed",
    missing: Any = None,
    keep: Any = None,
    wide: Names | None = None,
    columns: Names | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a marginal model to real data, by default with the estimating equations of Liang and Zeger (1986).

    Parameters
    ----------
    data : DataFrame or path
        One row for each observation, unless it is `wide`. A file may be CSV or TSV, Excel, Parquet, R, Stata, SAS or
        SPSS. The order of the rows never matters.
    formula : str
        Such as "wheeze ~ age + smoke", "log(cost) ~ arm" or "cbind(events, failures) ~ arm".
    cluster : str or list of str
        The column of ids, or several columns that name a cluster together.
    time : str, optional
        The column of visits, times or dates. A model that depends on the order of a cluster's rows needs it.
    visits : {"within", "distinct"} or list, optional
        How times become visits: each cluster's own times in order; every distinct time; labels in order; or planned
        times, to the nearest of which each time goes. By default they are the distinct times, if those are a schedule.
    units : str or list of str, optional
        The columns that group a cluster's rows, outermost first, such as ["period"] or ["person", "period"]. `time`
        may be one of them, and may then repeat in a cluster.
    family : {"binomial", "ordinal", "poisson", "negative-binomial", "gaussian", "gamma"}
        The kind of outcome.
    method : str
        Any method of `geesim.catalogue`.
    offset : str, optional
        A column or an expression, such as "log(years)".
    trials : str, optional
        The column of trials, of which the outcome counts the events.
    case_weights : str, optional
        A column of weights. Each divides its row's variance, as in SAS's GENMOD and R's geepack.
    reference : dict, optional
        For each column named, the reference level. A numeric column named here becomes categorical.
    event : optional
        The value of a binary outcome that is modelled. It is not needed for 1, yes or true.
    levels : list, optional
        The levels of an ordinal outcome, lowest first. Text levels need it.
    absent : {"missed", "unplanned"}
        For weighted methods, what it means that a cluster has no rows for its last visits.
    missing, keep : code, list or dict, optional
        Codes that mean missing, such as [-99, 999]; and those that do not, such as "NA". A dict gives them by column.
    wide : str or list of str, optional
        Variables that have a column for each visit: "y" stands for y1, y2, ...
    columns : list of str, optional
        The names of the columns of a file that has no header.
    dates : {"day-first", "month-first", "year-first"}, optional
        For dates that leave it in doubt.
    decimal, encoding, sheet : str, optional
        For a file that leaves them in doubt. `sheet` also chooses among the data frames of an .RData file.
    **options
        The keys of an `[estimators.LABEL]` table, such as `working`, `association`, `dropout`, `covariance`, `df`
        and `link`.
        Write `lambda_` for `lambda`. With `choose`, `working` may be a list, and `mean` a list of further means.

    Returns
    -------
    Fit
        Look at its `status` first. A fit that fails is returned, with its reason and no estimates.

    Raises
    ------
    InputError
        For a mistake in the data or the options.

    Examples
    --------
    >>> children = geesim.datasets.load("six_cities")
    >>> fit = geesim.fit(children, "wheeze ~ age + smoke", cluster="id", working="exchangeable")
    >>> round(float(fit.odds_ratios().loc["smoke", "estimate"]), 2)
    1.3

    The odds of wheeze are 30% higher among the children of smokers.
    """
    choose("family", family, FAMILIES)
    choose("meaning of `absent`", absent, ("missed", "unplanned"))
    outcome, out_of, mean = sides(formula, trials)
    given = {key.removesuffix("_"): _plain(value) for key, value in options.items() if value is not None}
    if "choose" in given and "mean" in given:
        others = [given["mean"]] if isinstance(given["mean"], str) else given["mean"]
        given["mean"] = (
            [*others] if mean.replace(" ", "") in (own.replace(" ", "") for own in others) else [mean, *others]
        )
    elif "mean" in given or given.get("dropout") == "true":
        raise InputError(
            "`mean` and dropout = 'true' belong to simulations; real data have the formula, and a model to fit."
        )
    if given.get("analyse") == "complete":
        raise InputError("only a simulation has the complete data; for those seen at every visit say 'completers'.")
    if isinstance(visits, str) and "," not in visits:
        choose("rule for visits", visits, RULES)
    elif visits is not None:
        visits = list(_names(visits) if isinstance(visits, str) else visits)
    if family == "negative-binomial":
        given["family"] = family
    estimator = parse_settings({"method": method, "mean": mean, **given})
    request = Request(
        outcome,
        _names(cluster),
        time,
        family,
        estimator,
        event,
        levels,
        reference or {},
        absent,
        visits,
        out_of,
        case_weights,
        _names(units),
    )
    reading = _reading(decimal, encoding, sheet, dates, columns, wide, missing, keep)
    expression = as_expression(outcome)
    sources = list(names_in(expression)) if expression else []
    table, clusters = _tidy_table(data, cluster, [*request.columns, *sources], time, reading)
    if expression and not Columns(table, ()).spells_out(outcome):
        table = with_computed_outcome(Columns(table, sources, reading), outcome, expression, family)
    if offset:
        offset = f"`{offset}`" if not offset.isidentifier() and Columns(table, ()).spells_out(offset) else offset
        if set(read(f"offset({offset})").used) & set(read(mean).used):
            raise InputError(f"the offset {offset} is in the formula already; give it in one place.")
        estimator = estimator.with_mean(lambda own: f"{own} + offset({offset})")
    request = replace(request, cluster=clusters, options=estimator)
    return Fit(formula, Fitted.of(request, prepare(Columns(table, request.columns, reading), request)))


def _reading(
    decimal: Any, encoding: Any, sheet: Any, dates: Any, columns: Any, wide: Any, missing: Any, keep: Any
) -> Reading:
    lists = _names(columns), _names(wide), Declared.of(missing), Declared.of(keep)
    return Reading(decimal, encoding, sheet, dates, *lists)


def _tidy_table(
    data: Data, cluster: Names, used: Sequence[str], time: str | None, reading: Reading
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The data with one row for each observation, and the columns of ids."""
    table = as_table(data, [*_names(cluster), *used], reading)
    whole = isinstance(cluster, str) and Columns(table, ()).has(cluster)  # a column's own name may hold a comma
    clusters = (str(cluster),) if whole else _names(cluster)
    if not clusters:
        raise InputError("`cluster` is empty; name the column of ids.")
    table = without_totals(table, clusters, time, used)
    if reading.wide:
        table = as_long(table, reading.wide, time or "visit")
    for name in (*reading.missing.by_column, *reading.keep.by_column):
        Columns(table, ()).raw(name)
    return table, clusters


def fit_strata(
    data: Data,
    formula: str,
    *,
    strata: str | Sequence[str],
    shares: Mapping[Any, float] | None = None,
    level: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Fit each stratum on its own, and average the estimates with given weights, as in Perin's (2009) Table 2.6.

    Parameters
    ----------
    data, formula
        As for `fit`.
    strata : str or list of str
        Columns that are constant within clusters.
    shares : dict, optional
        The weight of each stratum, by its value or its tuple of values; they are scaled to sum to 1. By default they
        are the strata's numbers of clusters, taken as fixed.
    level : float
        The confidence level.
    **options
        As for `fit`.

    Returns
    -------
    DataFrame
        `stratum, share, status, parameter, estimate, se, lower, upper, p_value`, ending with the stratum "average". The
        average is empty if any stratum failed. `attrs["notes"]` says what each fit dropped and assumed.

    Examples
    --------
    >>> children = geesim.datasets.load("six_cities")
    >>> table = geesim.fit_strata(children, "wheeze ~ age", strata="smoke", cluster="id")
    >>> table.query("parameter == 'age'").set_index("stratum")["estimate"].round(2).to_dict()
    {'0': -0.14, '1': -0.07, 'average': -0.12}
    """
    fits, spellings = fits_by_stratum(data, formula, [strata] if isinstance(strata, str) else list(strata), options)
    weights = pd.Series({name: float(own.counts["clusters"]) for name, own in fits.items()})
    if shares is not None:
        names, given = list(fits), {}
        for key, share in shares.items():
            typed = "/".join(map(str, key)) if isinstance(key, tuple) else str(key)
            given[names[position("stratum", typed, names, [spellings[name] for name in names])]] = share
        if lacking := [name for name in fits if name not in given]:
            raise InputError(f"every stratum needs a share of at least 0, and {lacking[0]!r} has none.")
        if min(given.values()) < 0 or not sum(given.values()) > 0:
            raise InputError("every stratum needs a share of at least 0, and some stratum more.")
        weights = pd.Series(given, dtype=float)[names]
    weights /= weights.sum()
    tables = {name: own.table(level=level) for name, own in fits.items()}
    if (
        len({tuple(table.index) for table in tables.values()}) > 1
        or len({str(f._fitted.prepared.outcome.levels) for f in fits.values()}) > 1
    ):
        raise InputError(
            "the strata do not all have the same levels, so their parameters differ; merge strata or levels."
        )
    estimate = sum(weights[name] * table["estimate"] for name, table in tables.items())
    variance = sum((weights[name] * table["se"]) ** 2 for name, table in tables.items())
    parts = [
        table.reset_index().assign(stratum=name, share=weights[name], status=fits[name].status)
        for name, table in tables.items()
    ]
    failed = [own.status for own in fits.values() if not own.converged]
    df = None
    if all("df" in table for table in tables.values()):  # Welch and Satterthwaite's
        df = variance**2 / sum((weights[name] * table["se"]) ** 4 / table["df"] for name, table in tables.items())
    average = intervals(pd.Series(estimate), np.sqrt(variance), level, df).reset_index()
    parts.append(average.assign(stratum="average", share=1.0, status=failed[0] if failed else "converged"))
    table = pd.concat(parts, ignore_index=True)[["stratum", "share", "status", *average.columns]]
    table.attrs["notes"] = []
    for name, own in fits.items():
        dropped = [f"dropped {account}."] if (account := own._fitted.prepared.account).reasons else []
        table.attrs["notes"] += [f"Stratum {name}: {note}" for note in (*dropped, *own.notes)]
    return table


def fits_by_stratum(
    data: Data, formula: str, strata: list[str], options: dict[str, Any]
) -> tuple[dict[str, Fit], dict[str, str]]:
    """Each stratum's fit, and its name in the file's value labels."""
    reading = _reading(**{field.name: options.get(field.name) for field in fields(Reading)})
    table, clusters = _tidy_table(data, options["cluster"], [sides(formula)[0], *strata], options.get("time"), reading)
    columns, typed, labelled = Columns(table, strata, reading), [], []
    for name in strata:
        codes, values, words = columns.covariate(name, categorical=True).distinct()
        if (codes < 0).any():
            raise InputError(f"'{name}' is missing at {columns.place(int(codes.argmin()))}; every row needs a stratum.")
        typed.append(np.array(words)[codes])
        labelled.append(np.array([columns.labels(name).get(v, w) for v, w in zip(values, words, strict=True)])[codes])
    stratum, in_words = (pd.Series(map("/".join, zip(*parts, strict=True))) for parts in (typed, labelled))
    cluster, _ = clusters_of(columns, clusters)
    if (stratum[cluster >= 0].groupby(cluster[cluster >= 0]).nunique() > 1).any():
        raise InputError(f"{', '.join(strata)} varies within a cluster, so the strata would not be independent.")
    fits, options = {}, {key: value for key, value in options.items() if key not in ("wide", "columns")}
    for name in sorted(stratum.unique()):
        with located(f"stratum {name}"):
            fits[name] = fit(table[(stratum == name).to_numpy()], formula, **options)
    return fits, dict(zip(stratum, in_words, strict=True))


def _names(given: Names | None) -> tuple[str, ...]:
    if isinstance(given, str):
        return tuple(name.strip() for name in given.split(","))
    return () if given is None else tuple(map(str, given))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | pd.DataFrame):
        return np.asarray(value).tolist()
    return list(value) if isinstance(value, tuple) else value
