"""Fitted means at new covariates, and their weighted averages, with errors by the delta method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geesim.core.arrays import Array, join
from geesim.core.batch import Covariates
from geesim.core.errors import InputError
from geesim.estimators.mean import MeanModel
from geesim.realdata.coding.columns import Columns, position, recoded
from geesim.realdata.coding.covariates import in_levels
from geesim.realdata.coding.identifiers import identify
from geesim.realdata.files.reading import Data, as_table
from geesim.realdata.fitted import Fitted
from geesim.realdata.preparing import Prepared
from geesim.results.measures import critical_value


def predict(fitted: Fitted, data: Data, level: float, covariance: str | None) -> pd.DataFrame:
    columns, eta, design = _at(fitted, data)
    link, (se, df) = fitted.fitter.mean.link, fitted.errors(design, covariance)
    mu, slope = link.inverse(eta)
    ends = np.sort([link.inverse(eta + sign * critical_value(level, df) * se)[0] for sign in (-1, 1)], axis=0)
    found = {"mean": mu, "se": np.abs(slope) * se, "lower": ends[0], "upper": ends[1]}
    return by_level(columns.table, fitted.prepared.outcome.levels, found)


def average(
    fitted: Fitted, data: Data, weights: str | None, by: str | None, level: float, covariance: str | None
) -> pd.DataFrame:
    columns, eta, design = _at(fitted, data, [name for name in (weights, by) if name])
    w = columns.numeric(weights) if weights else np.ones(len(eta))
    group, labels = identify(columns, by) if by else (np.zeros(len(eta), int), ["all"])
    if not ((w >= 0).all() and (group >= 0).all() and (np.bincount(group, w) > 0).all()):
        raise InputError("every row needs a weight of at least 0 and a group, and every group some weight.")
    shares = [w * (group == g) / w[group == g].sum() for g in range(len(labels))]
    averages = [average_mean(fitted.fitter.mean, eta, design, share) for share in shares]
    mu, gradient = (np.array(part) for part in zip(*averages, strict=True))
    se, df = fitted.errors(gradient, covariance)
    z = critical_value(level, df)
    found = {"mean": mu, "se": se, "lower": mu - z * se, "upper": mu + z * se}
    return by_level(pd.DataFrame({by or "rows": labels}), fitted.prepared.outcome.levels, found).reset_index(drop=True)


def _at(fitted: Fitted, data: Data, extra: Sequence[str] = ()) -> tuple[Columns, Array, Array]:
    """The table, with eta (rows, L) and its derivative in beta."""
    fitted.require_converged()
    columns, covariates = new_covariates(data, fitted.fitter.mean, fitted.prepared, extra)
    eta, design = predictor(fitted.fitter.mean, fitted.beta, covariates, (len(columns.table), 1))
    return columns, eta[:, 0], design[:, 0]


def new_covariates(
    data: Data, mean: MeanModel, prepared: Prepared, extra: Sequence[str] = ()
) -> tuple[Columns, dict[str, Array]]:
    """The table, and its covariates (1, rows, 1) coded as those of the fit were."""
    formula, wanted = mean.formula, [*mean.formula.variables, *extra]
    reading = replace(prepared.reading, sheet=None, columns=(), wide=(), encoding=None)
    columns = Columns(as_table(data, wanted, reading), wanted, reading)
    covariates = {}
    for name in formula.variables:
        labels, own = prepared.labels.get(name, {}), prepared.layout.labels.get(name)
        if levels := formula.categories.get(name):
            values = in_levels(name, columns.covariate(name, categorical=True), levels, labels)
        elif own and own.shown:
            if not (readings := columns.dates(name, as_time=True)):
                raise InputError(f"'{name}' was fitted as dates, so it needs dates here too.")
            values = columns.one_reading(name, readings).values
        elif labels and (coded := columns.covariate(name, categorical=True)).levels:
            places = [position(f"label of '{name}'", word, list(labels.values())) for word in coded.levels or []]
            values = recoded(coded.values, np.array(list(labels))[places])
        else:
            values = columns.numeric(name)
        if np.isnan(values).any():
            raise InputError(
                f"'{name}' is missing at {columns.place(int(np.isnan(values).argmax()))}; fill it or remove the row."
            )
        whole = formula.rows[name].dtype.kind == "i" and (values == np.round(values)).all()
        covariates[name] = (values.astype(int) if whole else values)[None, :, None]
    return columns, covariates


def predictor(mean: MeanModel, beta: Array, covariates: Covariates, shape: tuple[int, int]) -> tuple[Array, Array]:
    """eta (G, n, L) for `covariates` (1, G, n) of this `shape`, and its derivative in beta (G, n, L, p)."""
    X, offset = mean.design(covariates)
    if not (np.isfinite(X).all() and (offset is None or np.isfinite(offset).all())):
        raise InputError(f"'{mean.formula.text}' is not finite for some of these rows; correct or remove them.")
    X = np.broadcast_to(X, (1, *shape, X.shape[3]))
    cuts = np.eye(mean.cuts) if mean.ordinal else np.zeros((1, 0))
    return mean.predictor(beta[None], X, offset)[0], join([cuts[None, None], X[0, :, :, None]], axis=3)


def average_mean(mean: MeanModel, eta: Array, design: Array, weights: Array) -> tuple[Array, Array]:
    """The sum of weights (M,) times the means at eta (M, L), and its derivative (L, p)."""
    mu, slope = mean.link.inverse(eta)
    return weights @ mu, np.einsum("m,ml,mlp->lp", weights, slope, design)


def by_level(rows: pd.DataFrame, levels: Sequence[str] | None, columns: dict[str, Array]) -> pd.DataFrame:
    """`rows` beside `columns` (rows, L). An ordinal outcome repeats each row for P(y <= level)."""
    if levels:
        rows = rows.iloc[np.repeat(np.arange(len(rows)), len(levels) - 1)].assign(up_to=np.tile(levels[:-1], len(rows)))
    return rows.assign(**{name: values.ravel() for name, values in columns.items()})
