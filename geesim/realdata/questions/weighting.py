"""What a weighted fit can tell of its dropout model and its weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geesim.core import linalg
from geesim.core.errors import InputError
from geesim.core.history import as_covariate
from geesim.estimators.dropout.model import DropoutFit, DropoutModel
from geesim.estimators.equations.sandwich import outer_sum
from geesim.realdata.fitted import Fitted
from geesim.realdata.preparing import Prepared
from geesim.realdata.questions import prediction
from geesim.realdata.questions.inference import intervals

_UNWEIGHTED = "this fit has no weights; give it a `dropout` model."


def dropout_table(fit: Fitted, level: float) -> pd.DataFrame:
    """For the efficient estimator this is the model as stated, before Q is added to it."""
    method, prepared = fit.fitter.as_equations("a dropout model"), fit.prepared
    if (model := method.dropout) is None:
        raise InputError(_UNWEIGHTED)
    with np.errstate(all="ignore"):
        fitted = model.fit(method.as_analysed(prepared.batch))
    if model.formula is None or fitted.regression is None:
        assert isinstance(model, DropoutModel)
        return _cells(model, fitted, prepared)
    if fitted.influence is None:
        V = linalg.invert(fitted.regression.information)[0][0]
    else:
        V = outer_sum(influence := fitted.influence(), influence, fitted.panel.counts)[0]
    assert fitted.basis is not None
    basis, own_se = fitted.basis[0], np.sqrt(np.diag(V))
    estimate = pd.Series(-basis @ fitted.regression.coefficients[0], model.formula.names)
    se = np.sqrt(np.diag(basis @ V @ basis.T))
    # A coefficient that separation has driven off, or that these data do not determine, is not worth a figure.
    determined = (own_se > 0) & (own_se * np.abs(fitted.modelled_rows).max(axis=0, initial=0) < 1e3)
    sound = ((basis == 0) | determined).all(axis=1)
    return intervals(estimate.where(sound), np.where(sound, se, np.nan), level)


def _cells(model: DropoutModel, fitted: DropoutFit, prepared: Prepared) -> pd.DataFrame:
    rows, categories = [], prepared.layout.categories
    for risk in fitted.sets:
        history = risk.of_cells(fitted.panel.y[..., : risk.t])[0]
        covariates = {name: risk.of_patterns(fitted.panel.covariates[name], None)[0] for name in model.variables}
        for cell in np.flatnonzero(risk.trials[0]):
            values = {name: x[cell, risk.t % x.shape[1]] for name, x in covariates.items()}
            labels = {name: categories[name][int(v)] if name in categories else v for name, v in values.items()}
            at_risk, left = risk.trials[0, cell], risk.trials[0, cell] - risk.stayed[0, cell]
            past = " ".join(f"{y:g}" for y in as_covariate(history[cell], prepared.layout))
            rows.append(
                labels
                | {
                    "visit": risk.t + 1,
                    "history": past,
                    "at_risk": int(at_risk),
                    "left": int(left),
                    "leaving": left / at_risk,
                }
            )
    return pd.DataFrame(rows).sort_values(["visit", "history"], kind="stable").set_index("visit")


def spread(fitted: Fitted) -> pd.Series:
    method, solution = fitted.as_equations("a summary of weights")
    if solution.dropout is None:
        raise InputError(_UNWEIGHTED)
    weights = method.weights(solution.dropout)
    weights = weights[weights > 0]
    levels = {"min": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95, "99%": 0.99, "max": 1}
    quantiles = dict(zip(levels, np.quantile(weights, list(levels.values())), strict=True))
    return pd.Series(
        {
            "count": len(weights),
            "mean": weights.mean(),
            **quantiles,
            "effective": weights.sum() ** 2 / (weights**2).sum(),
        }
    )


def sensitivity(fitted: Fitted, current: Sequence[float] | None, level: float) -> pd.DataFrame:
    options = fitted.request.options
    if "current" not in options.keys() or "missed" in options.plain():  # noqa: SIM118
        raise InputError(
            "the sensitivity analysis varies the dropout weights of 'wgee' or 'efficient'; fit one of them."
        )
    parts = []
    for value in map(float, np.round(np.linspace(-0.5, 0.5, 11), 1) if current is None else current):
        request = replace(fitted.request, options=options.model_copy(update={"current": value}))
        refit = Fitted.of(request, fitted.prepared)
        table = pd.concat([refit.table(level, None), _change(refit, level)]).reset_index()
        parts.append(table.assign(current=value, status=refit.status)[["current", "status", *table.columns]])
    return pd.concat(parts, ignore_index=True)


def _change(fitted: Fitted, level: float) -> pd.DataFrame:
    """The mean at the last visit less that at the first, as in Perin's Figure 2.2, over the subjects due at both."""
    (panel,), mean = fitted.prepared.batch.panels, fitted.fitter.mean
    if set(mean.formula.variables) & set(fitted.prepared.unknown):
        return intervals(pd.Series(dtype=float), np.zeros(0), level)
    eta, design = prediction.predictor(mean, fitted.beta, panel.covariates, panel.y.shape[1:])
    due = np.broadcast_to(panel.planned[0, :, -1], len(eta))
    (last, at_last), (first, at_first) = (
        prediction.average_mean(mean, eta[:, j], design[:, j], due / due.sum()) for j in (-1, 0)
    )
    se, df = fitted.errors(at_last - at_first, None)
    return intervals(pd.Series(last - first, ["change"]), se, level, df)
