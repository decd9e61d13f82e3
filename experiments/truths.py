"""The true values of an estimator's parameters.

A parameter has one only if the generating model is a special case of the fitted one. Sharing a name is not enough: the
coefficient of `arm` means something else once a covariate is left out. `[estimands]` states the others.
"""

from collections.abc import Collection, Mapping

import numpy as np

from geesim.estimators import Method
from geesim.estimators.transition import Transition
from geesim.experiments.options import Estimand
from geesim.generators import Process
from geesim.linalg import exact_coefficients


def of_method(method: Method, process: Process) -> dict[str, float]:
    if isinstance(method, Transition) or not (mean := _of_mean(method, process)):
        return {}
    outcome = process.settings.outcome
    if not (outcome.correlation or outcome.log_odds_ratio) or not method.estimates_association:
        return mean
    if set(method.variables) & set(process.design.auxiliary):  # given such a covariate, pairs have another association
        return mean
    # Clipping is judged against what was asked. The copula's pairs are what they turn out to be.
    return mean | method.true_association(process.moments(attained=outcome.generator == "copula"))


def _of_mean(method: Method, process: Process) -> dict[str, float]:
    model, outcome, rows = method.mean, process.outcome, process.design.reference
    if set(model.formula.variables) & set(process.design.auxiliary):
        return {}
    if model.formula.text == outcome.mean.text and model.link is outcome.link:
        values = [*(outcome.cuts if model.ordinal else ()), *outcome.beta[model.ordinal :]]
        return dict(zip(model.names, map(float, values), strict=True))
    planned = np.broadcast_to(rows.planned, rows.shape)
    eta = outcome.predictor(rows)
    if model.link is not outcome.link:
        eta = model.link.forward(outcome.link.inverse(eta)[0].clip(1e-15, 1 - 1e-15))
    X, offset = model.formula.design(rows.covariates)
    X, eta = (
        np.broadcast_to(X, (*rows.shape, X.shape[3]))[planned],
        (eta if offset is None else eta - offset[..., None])[planned],
    )
    beta, steps = exact_coefficients(X, eta[:, 0]), eta - eta[:, :1]
    if beta is None or np.ptp(steps, axis=0).max() > 1e-8:
        return {}
    values = [*np.round(beta[0] + steps[0], 11), *beta[1:]] if model.ordinal else list(beta)
    return dict(zip(model.names, map(float, values), strict=True))


def of_generator(process: Process) -> dict[str, float]:
    """The generating association under its usual names, for a plug-in that reports it."""
    outcome = process.settings.outcome
    if outcome.log_odds_ratio:
        return {f"log_or:{name}": value for name, value in outcome.log_odds_ratio.coefficients.items()}
    if not outcome.correlation or isinstance(outcome.correlation.value, list):
        return {}
    if outcome.generator != "copula":
        return {"rho": outcome.correlation.value or 0.0}
    pairs = process.moments(attained=True)
    rho = pairs.on_scale("correlation")[pairs.exists]
    return {"rho": round(float(rho.mean()), 11)} if rho.size and np.ptp(rho) < 1e-8 else {}


def overruled(known: Mapping[str, float], judged: Mapping[str, float]) -> dict[str, float]:
    """The `known` truths in whose place `[estimands]` put another value."""
    return {name: value for name, value in known.items() if abs(judged[name] - value) > 1e-6}


def with_estimands(
    known: Mapping[str, float], estimands: Mapping[str, Estimand], results: Collection[str] | None
) -> dict[str, float]:
    """`known` and the estimands among an estimator's `results`, which are None when they cannot be foreseen."""
    truths = dict(known)
    for name, estimand in sorted(estimands.items(), key=lambda item: item[1].contrast is not None):
        if results is not None and name not in results:
            continue
        if estimand.truth is not None:
            truths[name] = estimand.truth
        elif estimand.contrast and set(estimand.contrast) <= set(truths):
            truths[name] = round(sum(weight * truths[term] for term, weight in estimand.contrast.items()), 11) + 0.0
    return truths
