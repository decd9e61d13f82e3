"""Large-sample limits of a study's estimators, with no simulation."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from geesim.core.arrays import Array
from geesim.core.batch import Batch, Panel
from geesim.core.errors import InputError, StudyWarning
from geesim.core.formulas import find_name
from geesim.core.hypotheses import Null
from geesim.core.status import MEANINGS, Status
from geesim.estimators.large_sample import large_sample
from geesim.experiments.run.plan import make_plan
from geesim.experiments.scenario.analysis import Analysis
from geesim.experiments.scenario.drawn import repaired
from geesim.experiments.scenario.scenario import Scenario, prepared
from geesim.experiments.study.study import Study, specifications
from geesim.generators import Process
from geesim.results import measures
from geesim.results.manifest import EstimatorEntry
from geesim.results.summary import COLUMNS, same_estimand, with_factors


@dataclass(frozen=True)
class Limit:
    """One result's limit and true standard deviation, and the limit of its standard error under each covariance."""

    value: float
    sd: float
    model_se: dict[str, float]


def limits_of(analysis: Analysis, process: Process) -> dict[str, Limit]:
    """By parameter. An `InputError` says why there are none."""
    if not analysis.fitter.takes_expected_counts:
        raise InputError(f"{analysis.fitter.summary} cannot be given exact probabilities")
    method = analysis.fitter.as_equations("a limit")
    if (analyse := method.options.analyse) == "observed":
        panel, strata = expected_records(process, by_totals=method.has_classes and method.width == 1)
    else:  # those whom a repair leaves out still count towards their stratum's total
        panel, strata = process.expected(complete=analyse == "complete")
        panel = replace(repaired(panel, analyse), counts=panel.counts)
    found = large_sample(method, panel, strata)
    if status := Status(found.status[0]):
        raise InputError(f"the fit to the exact probabilities ends as {status.label}: {MEANINGS[status.label]}")
    k, centre = len(method.parameters), found.centre
    at_truth = replace(centre, V={"true": found.covariance[:, :k, :k]})
    true = at_truth.linear("true", analysis.L)
    if not np.isfinite(true.se).all():
        raise InputError("the fit to the exact probabilities lies on the edge of its range, so it has no normal limit")
    stated = {name: centre.linear(name, analysis.L).se[0] for name in centre.V}
    limits = {
        name: Limit(float(true.estimate[0, i]), float(true.se[0, i]), {c: float(se[i]) for c, se in stated.items()})
        for i, name in enumerate(analysis.parameters[: true.se.shape[1]])
    }
    for name, effect in analysis.effects.items():
        batch = Batch((panel,), 1, exact=True)
        own = effect.estimate(batch, at_truth, "true")
        errors = {covariance: effect.estimate(batch, centre, covariance).se.item() for covariance in stated}
        limits[name] = Limit(own.estimate.item(), own.se.item(), errors)
    for i, name in enumerate(method.diagnostics, start=k):
        if name not in method.rough:
            sd = float(np.sqrt(found.variances[0, i]))
            limits[name] = Limit(float(found.values[0, i]), sd, dict.fromkeys(stated, np.nan))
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
                for name in analysis.tests:
                    reasons.setdefault("joint tests are only simulated", []).append(f"{name} of {label} in {entry}")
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


def beyond(z: float, se: float, centre: float, sd: float, null: Null) -> float:
    """The probability that a normal estimate with this `centre` and `sd` lies more than z se beyond the `null`."""
    near, far = (ndtr((sign * null.distance(centre) - z * se) / sd) for sign in (1, -1))
    return float(near + far if null.alternative == "two-sided" else near)


def _rows(
    scenario: Scenario, label: str, found: Mapping[str, Mapping[str, Limit]], entries: Mapping[str, EstimatorEntry]
) -> Iterator[tuple[object, ...]]:
    summary, fitter = scenario.settings.summary, scenario.analyses[label].fitter
    df = entries[label].df if fitter.options.df is None else fitter.stated_degrees(scenario.settings.design.clusters)
    for parameter, own in found[label].items():
        truth = scenario.analyses[label].truths.get(parameter)
        values = {"mean": own.value, "empirical_se": own.sd}
        if truth is not None:
            bias = own.value - truth
            values |= {"bias": bias, "relative_bias": bias / abs(truth) if truth else np.nan}
            values |= {"mse": bias**2 + own.sd**2, "rmse": float(np.hypot(bias, own.sd))}
        reference = summary.reference or ""
        theirs = found.get(reference, {})
        base = theirs.get(find_name(parameter, theirs) or parameter)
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
                        more[f"coverage{suffix}"] = 1 - beyond(z, se, own.value, own.sd, Null(truth))
                    more |= {
                        f"interval_length{suffix}": 2 * z * se,
                        f"rejection{suffix}": beyond(
                            z, se, own.value, own.sd, entries[label].nulls.get(parameter, Null())
                        ),
                    }
            yield from (
                (label, parameter, covariance, name, value, 0.0, 0, 0) for name, value in (values | more).items()
            )
