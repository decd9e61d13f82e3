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
from geesim.realdata.files.reading import Data, as_table
from geesim.realdata.preparing import Prepared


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


def standard_errors(gradient: Array, V: Array) -> Array:
    return np.sqrt(((gradient @ V) * gradient).sum(axis=-1))


def by_level(rows: pd.DataFrame, levels: Sequence[str] | None, columns: dict[str, Array]) -> pd.DataFrame:
    """`rows` beside `columns` (rows, L). An ordinal outcome repeats each row for P(y <= level)."""
    if levels:
        rows = rows.iloc[np.repeat(np.arange(len(rows)), len(levels) - 1)].assign(up_to=np.tile(levels[:-1], len(rows)))
    return rows.assign(**{name: values.ravel() for name, values in columns.items()})
