"""The true values of an estimator's parameters.

A parameter has one only if the generating model is a special case of the fitted one. Sharing a name is not enough: the
coefficient of `arm` means something else once a covariate is left out. `[estimands]` states the others.
"""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from geesim.core.errors import InputError
from geesim.core.formulas import find_name
from geesim.core.formulas.terms import read
from geesim.core.linalg import exact_coefficients
from geesim.estimators import METHODS, Method
from geesim.estimators.methods.transition import Transition
from geesim.experiments.study.settings import Estimand
from geesim.generators import Process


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
        assert process.outcome.association is not None
        names = [f"log_or:{name}" for name in process.outcome.association.names]
        return dict(zip(names, process.outcome.alpha.tolist(), strict=True))
    if not outcome.correlation or isinstance(outcome.correlation.value, list):
        return {}
    if outcome.generator != "copula":
        return {"rho": outcome.correlation.value or 0.0}
    pairs = process.moments(attained=True)
    rho = pairs.on_scale("correlation")[pairs.exists]
    return {"rho": round(float(rho.mean()), 11)} if rho.size and np.ptp(rho) < 1e-8 else {}


def respelt(estimands: Mapping[str, Estimand], parameters: Collection[str]) -> dict[str, Estimand]:
    """The estimands, with each name that spells one of the `parameters` in that parameter's own spelling."""
    found = {}
    for name, estimand in estimands.items():
        if estimand.contrast:
            weights: dict[str, float] = defaultdict(float)
            for term, weight in estimand.contrast.items():
                weights[find_name(term, parameters) or term] += weight
            found[name] = estimand.model_copy(update={"contrast": dict(weights)})
        else:
            found[find_name(name, parameters) or name] = estimand
    return found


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


def model_of(settings: Mapping[str, Any], label: str) -> dict[str, str]:
    """What an estimator's parameters mean, from a scenario's tables: their `scale`, `mean` and `association`."""
    options, outcome = settings["estimators"][label], settings["outcome"]
    scale = options.get("link") or outcome.get("link", "logit")
    if issubclass(METHODS.get(options["method"], Method), Transition):
        scale += f", given {options.get('order', 1)} earlier outcomes"
    text = options.get("mean") or outcome["mean"]
    with contextlib.suppress(InputError):  # a stored run may have a formula that is now refused
        text = " + ".join(sorted(":".join(sorted(term)) or "1" for term in read(text).products))
    association = (options.get("association") or options.get("working") or "1").replace("exchangeable", "1")
    return {"scale": scale, "mean": text.replace(" ^ ", " ** "), "association": association.replace(" ", "")}
