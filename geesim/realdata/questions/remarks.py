"""A fit's by-products, and notes on numbers that could be taken for something that they are not."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geesim.core.batch import WEIGHT
from geesim.estimators.equations.degrees import RULES
from geesim.realdata.fitted import Fitted

FEW_CLUSTERS = 40


def diagnostics(fitted: Fitted) -> dict[str, float]:
    found = {name: float(values[0]) for name, values in fitted.result.diagnostics.items()}
    if fitted.converged and (pearson := fitted.fitter.dispersion(fitted.result)) is not None:
        found["dispersion"] = float(pearson[0])
    return found


def notes(fitted: Fitted) -> list[str]:
    found = [
        *dict.fromkeys(fitted.prepared.notes),
        *fitted.fitter.notes(fitted.result),
        *_on_levels(fitted),
        *_on_periods(fitted),
    ]
    return [*found, *_on_errors(fitted)] if fitted.converged else found


def _on_levels(fitted: Fitted) -> Iterator[str]:
    for label, level in fitted.fitter.mean.formula.single_levels.items():
        yield f"'{label}' is {level} in every analysed row, so it has no effect to estimate."


def _on_periods(fitted: Fitted) -> Iterator[str]:
    request, visits = fitted.request, fitted.prepared.visits
    if request.units and request.needs.schedule and visits and not request.visits:
        steps = np.diff(numbers := pd.to_numeric(pd.Series(visits.labels), errors="coerce").to_numpy(float))
        if np.isfinite(numbers).all() and len(steps) and (np.ptp(steps) > 1e-9 or (len(steps) == 1 and steps[0] > 1)):
            yield (
                f"The periods {', '.join(visits.labels[:12])} were taken to be one lag apart. If some period has no "
                "data, list them all with --visits."
            )


def _on_errors(fitted: Fitted) -> Iterator[str]:
    request = fitted.request
    weighted = request.case_weights and not request.trials and not request.needs.independent
    if weighted and any(panel.covariates[WEIGHT].shape[2] > 1 for panel in fitted.prepared.batch.panels):
        yield (
            f"'{request.case_weights}' varies within clusters, and was taken to divide each row's variance. If these "
            "are inverse probabilities, only working = 'independence' is free of bias."
        )
    if fitted.candidates:
        yield "The standard errors do not allow for the choice among the candidates."
    if request.options.df in RULES:
        yield (
            "A joint test has K - p degrees of freedom in its denominator, which may be far more than the table's. "
            "Test a single hypothesis as a contrast."
        )
    for name in fitted.lacking:
        yield f"The covariance '{name}' does not exist for these data."
    if fitted.prepared.account.counts["clusters"] < FEW_CLUSTERS and request.options.covariance == ["robust"]:
        yield "With so few clusters the robust standard errors tend to be too small; consider bc1 or bc2."
