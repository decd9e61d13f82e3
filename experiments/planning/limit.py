"""Large-sample limits of a study's estimators, with no simulation."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from geesim.core.arrays import Array
from geesim.core.batch import Panel
from geesim.core.errors import InputError, StudyWarning
from geesim.core.status import MEANINGS, Status
from geesim.estimators.large_sample import large_sample
from geesim.experiments.run.plan import make_plan
from geesim.experiments.scenario.fitters import BuiltIn, PlugIn
from geesim.experiments.scenario.scenario import Scenario, prepared
from geesim.experiments.study.study import Study, specifications
from geesim.generators import Process
from geesim.results import measures
from geesim.results.summary import COLUMNS, same_estimand, with_factors


@dataclass(frozen=True)
class Limit:
    """One result's limit and true standard deviation, and the limit of its standard error under each covariance."""

    value: float
    sd: float
    model_se: dict[str, float]


def limits_of(analysis: BuiltIn | PlugIn, process: Process) -> dict[str, Limit]:
    """By parameter. An `InputError` says why there are none."""
    if isinstance(analysis, PlugIn):
        raise InputError("a plug-in cannot be given exact probabilities")
    method = analysis.method
    panel, strata = expected_records(process, by_totals=method.has_classes and method.width == 1)
    found = large_sample(method, panel, strata)
    if status := Status(found.status[0]):
        raise InputError(f"the fit to the exact probabilities ends as {status.label}: {MEANINGS[status.label]}")
    k = len(method.parameters)
    values, variances = analysis.with_contrasts(found.values[:, :k], found.covariance[:, :k, :k])
    values, variances = np.append(values, found.values[0, k:]), np.append(variances, found.variances[0, k:])
    sandwiches = {name: analysis.with_contrasts(found.values[:, :k], V)[1][0] for name, V in found.sandwiches.items()}
    if not np.isfinite(variances[: len(analysis.parameters)]).all():
        raise InputError("the fit to the exact probabilities lies on the edge of its range, so it has no normal limit")
    limits = {}
    for i, name in enumerate(analysis.results):
        model_se = {c: float(np.sqrt(v[i])) if i < len(v) else np.nan for c, v in sandwiches.items()}
        if name not in ("max_weight", "pooled_A", "rescaled"):  # none is a smooth function of the counts
            limits[name] = Limit(float(values[i]), float(np.sqrt(variances[i])), model_se)
    return limits


def expected_records(process: Process, *, by_totals: bool) -> tuple[Panel, Array]:
    """With `by_totals`, for an estimator that needs no more, an exchangeable cluster is known by its total."""
    if by_totals and (found := process.expected_totals()):
        return found
    return process.expected()


def limit(study: Study) -> pd.DataFrame:
    manifest = make_plan(study).manifest
    rows: dict[int, list[tuple[object, ...]]] = {}
    reasons: dict[str, list[str]] = {}
    for specification, entry in zip(specifications(study), manifest.scenarios, strict=True):
        scenario, found = prepared(specification), {}
        for label, analysis in scenario.analyses.items():
            try:
                found[label] = limits_of(analysis, scenario.process)
            except InputError as reason:
                reasons.setdefault(str(reason), []).append(f"{label} in {entry}")
        rows[entry.number] = [row for label in found for row in _rows(scenario, label, found, entry.estimators)]
    told = [
        f"no limit for {who[0]}{f' and {len(who) - 1} more' if who[1:] else ''}: {why}" for why, who in reasons.items()
    ]
    if not any(rows.values()):
        raise InputError(f"{'; '.join(told)}. Use `geesim run` with many clusters instead.")
    for message in told:
        warnings.warn(f"{message}.", StudyWarning, stacklevel=2)
    return with_factors(manifest, rows, COLUMNS)


def beyond(z: float, se: float, centre: float, sd: float) -> float:
    """The probability that a normal estimate with this `centre` and `sd` lies more than z se from zero."""
    return float(ndtr((centre - z * se) / sd) + ndtr((-centre - z * se) / sd))


def _rows(
    scenario: Scenario, label: str, found: Mapping[str, Mapping[str, Limit]], entries: Mapping[str, Any]
) -> Iterator[tuple[object, ...]]:
    summary, df = scenario.settings.summary, entries[label]["df"]
    for parameter, own in found[label].items():
        truth = scenario.analyses[label].truths.get(parameter)
        values = {"mean": own.value, "empirical_se": own.sd}
        if truth is not None:
            bias = own.value - truth
            values |= {"bias": bias, "relative_bias": bias / abs(truth) if truth else np.nan}
            values |= {"mse": bias**2 + own.sd**2, "rmse": float(np.hypot(bias, own.sd))}
        reference = summary.reference or ""
        base = found.get(reference, {}).get(parameter)
        if base and own.sd > 0 and same_estimand(parameter, entries[label], entries[reference]):
            values["variance_ratio"] = (base.sd / own.sd) ** 2
            if truth is not None:
                values["efficiency"] = ((base.value - truth) ** 2 + base.sd**2) / values["mse"]
        for covariance, se in own.model_se.items():
            more = {}
            if np.isfinite(se):
                more = {"model_se": se, "se_error": se / own.sd - 1, "variance_error": (se / own.sd) ** 2 - 1}
                for i, level in enumerate(summary.levels):
                    suffix, z = measures.suffix(i, level), measures.critical_value(level, df)
                    if truth is not None:
                        more[f"coverage{suffix}"] = 1 - beyond(z, se, own.value - truth, own.sd)
                    more |= {
                        f"interval_length{suffix}": 2 * z * se,
                        f"rejection{suffix}": beyond(z, se, own.value, own.sd),
                    }
            yield from (
                (label, parameter, covariance, name, value, 0.0, 0, 0) for name, value in (values | more).items()
            )
