"""`geesim.fit`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geesim.analysis.columns import Columns
from geesim.analysis.inference import intervals
from geesim.analysis.preparing import Request, prepare
from geesim.analysis.reading import Data, as_table
from geesim.analysis.result import Fit
from geesim.errors import InputError, choose, located
from geesim.estimators import METHODS, Estimator
from geesim.families import FAMILIES


def fit(
    data: Data,
    formula: str,
    *,
    cluster: str,
    time: str | None = None,
    family: str = "binomial",
    method: str = "gee",
    offset: str | None = None,
    reference: Mapping[str, Any] | None = None,
    event: Any = None,
    levels: Sequence[Any] | None = None,
    absent: str = "missed",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a marginal model to data in long form, with one row for each observation.

    Parameters
    ----------
    data : DataFrame or path
        A file may be CSV or TSV, Excel, Parquet, Stata, SAS or SPSS. The order of the rows never matters.
    formula : str
        Such as "wheeze ~ age + smoke".
    cluster, time : str
        The columns that name each row's cluster and visit. Visits are the distinct times in order, and lags count them.
    family : {"binomial", "ordinal", "poisson", "gaussian", "gamma"}
    method : str
        Any method of `geesim.catalogue`.
    offset : str, optional
        A column or an expression, such as "log(years)".
    reference : dict, optional
        For each column named, the reference level. A numeric column named here becomes categorical.
    event : optional
        The value of a binary outcome that is modelled. It is not needed for 1, yes or true.
    levels : list, optional
        The levels of an ordinal outcome, lowest first. Text levels need it.
    absent : {"missed", "unplanned"}
        For weighted methods, what it means that a cluster has no rows for its last visits.
    decimal, encoding, sheet : str, optional
        For a file that leaves them in doubt.
    **options
        The keys of an `[estimators.LABEL]` table, such as `working`, `association`, `dropout`, `covariance` and `link`.
        Write `lambda_` for `lambda`.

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
    >>> import geesim
    >>> children = geesim.datasets.load("six_cities")
    >>> fit = geesim.fit(children, "wheeze ~ age + smoke", cluster="id", working="exchangeable")
    >>> round(float(fit.odds_ratios().loc["smoke", "estimate"]), 2)
    1.3

    The odds of wheeze are 30% higher among the children of smokers.
    """
    choose("family", family, FAMILIES)
    choose("meaning of `absent`", absent, ("missed", "unplanned"))
    outcome, mean = _sides(formula)
    given = {key.removesuffix("_"): _plain(value) for key, value in options.items() if value is not None}
    if "mean" in given or given.get("dropout") == "true":
        raise InputError(
            "`mean` and dropout = 'true' belong to simulations; real data have the formula, and a model to fit."
        )
    mean = f"{mean} + offset({offset})" if offset else mean
    estimator = Estimator.parse({"method": choose("method", method, METHODS), "mean": mean, **given})
    request = Request(outcome, cluster, time, family, estimator, event, levels, reference or {}, absent)
    used = [outcome, *filter(None, [time]), *request.variables]
    table = as_table(data, [cluster, *used], encoding, sheet)
    return Fit(formula, request, prepare(Columns(table, used, decimal), request))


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
    strata : str or list of str
        Columns that are constant within clusters.
    shares : dict, optional
        The weight of each stratum, by its value or its tuple of values; they are scaled to sum to 1. By default they
        are the strata's numbers of clusters, taken as fixed.
    **options
        As for `fit`.

    Returns
    -------
    DataFrame
        `stratum, share, status, parameter, estimate, se, lower, upper, p_value`, ending with the stratum "average". The
        average is empty if any stratum failed.
    """
    fits = fits_by_stratum(data, formula, [strata] if isinstance(strata, str) else list(strata), options)
    weights = pd.Series({name: float(own.counts["clusters"]) for name, own in fits.items()})
    if shares is not None:
        given = {
            "/".join(map(str, key)) if isinstance(key, tuple) else str(key): share for key, share in shares.items()
        }
        given = {choose("stratum", name, fits): share for name, share in given.items()}
        if (
            (missing := [name for name in fits if name not in given])
            or min(given.values()) < 0
            or not sum(given.values()) > 0
        ):
            raise InputError(
                f"every stratum needs a share of at least 0{f', and {missing[0]!r} has none' if missing else ''}."
            )
        weights = pd.Series(given)[list(fits)]
    weights /= weights.sum()
    tables = {name: own.table(level=level) for name, own in fits.items()}
    if (
        len({tuple(table.index) for table in tables.values()}) > 1
        or len({str(f._prepared.levels) for f in fits.values()}) > 1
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
    average = intervals(pd.Series(estimate), np.sqrt(variance), level).reset_index()
    parts.append(average.assign(stratum="average", share=1.0, status=failed[0] if failed else "converged"))
    return pd.concat(parts, ignore_index=True)[["stratum", "share", "status", *average.columns]]


def fits_by_stratum(data: Data, formula: str, strata: list[str], options: dict[str, Any]) -> dict[str, Fit]:
    table = as_table(
        data, [options["cluster"], _sides(formula)[0], *strata], options.get("encoding"), options.get("sheet")
    )
    columns = Columns(table, strata, options.get("decimal"))
    labels = []
    for name in strata:
        coded = columns.covariate(name, categorical=True)
        if np.isnan(coded.values).any():
            raise InputError(
                f"'{name}' is missing at {columns.place(int(np.isnan(coded.values).argmax()))}; "
                "every row needs a stratum."
            )
        labels.append([coded.levels[int(v)] if coded.levels else f"{v:g}" for v in coded.values])
    stratum = pd.Series(["/".join(parts) for parts in zip(*labels, strict=True)])
    cluster, _ = columns.identifiers(options["cluster"])
    if (stratum[cluster >= 0].groupby(cluster[cluster >= 0]).nunique() > 1).any():
        raise InputError(f"{', '.join(strata)} varies within a cluster, so the strata would not be independent.")
    fits = {}
    for name in sorted(stratum.unique()):
        with located(f"stratum {name}"):
            fits[name] = fit(table[(stratum == name).to_numpy()], formula, **options)
    return fits


def _sides(formula: str) -> tuple[str, str]:
    outcome, tilde, mean = (part.strip() for part in formula.partition("~"))
    if not (tilde and outcome and mean) or (re.search(r"[()+*]", outcome) and not outcome.startswith("`")):
        raise InputError(
            f"the formula '{formula}' should be an outcome's column, ~ and the terms, as in 'y ~ arm * time'."
        )
    return outcome.strip("`"), mean


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | pd.DataFrame):
        return np.asarray(value).tolist()
    return list(value) if isinstance(value, tuple) else value
