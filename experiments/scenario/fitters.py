"""An estimator as a study uses it: from a drawn batch to a block of results, with the true values to judge them by."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.arrays import Array, diagonal
from geesim.core.batch import Batch, Panel
from geesim.core.errors import InputError
from geesim.core.formulas import find_name
from geesim.core.status import Status
from geesim.estimators import Estimator, Method, build
from geesim.experiments.scenario import truths
from geesim.experiments.study.settings import Estimand
from geesim.generators import Process
from geesim.results.blocks import CONVERGED, NO_PARAMETER, Block

REASONS = tuple(status.label for status in Status)


@dataclass(frozen=True)
class Drawn:
    """Consecutive replicates. `rows(r)` gives one of them cluster by cluster, as `geesim sample` would."""

    scenario: int
    start: int
    batch: Batch
    infeasible: Array
    rows: Callable[[int], Panel]


class BuiltIn:
    """A method of geesim. Its results are its parameters, then the estimands' contrasts, then its diagnostics."""

    def __init__(self, label: str, options: Estimator, process: Process, estimands: Mapping[str, Estimand]) -> None:
        self.label = label
        self.method: Method = build(_with_defaults(options, process), process.layout)
        _require_usable_weights(options, process)
        names = self.method.parameters
        estimands = truths.respelt(estimands, (*names, *self.method.diagnostics))
        contrasts = {name: e.contrast for name, e in estimands.items() if e.contrast and set(e.contrast) <= set(names)}
        if clash := sorted(set(contrasts) & {*names, *self.method.diagnostics}):
            raise InputError(
                f"the estimand '{clash[0]}' has the name of a parameter; rename it or remove its contrast."
            )
        self.contrasts = np.array([[c.get(name, 0.0) for name in names] for c in contrasts.values()]).reshape(
            -1, len(names)
        )
        self.parameters = (*names, *contrasts)
        self.results = (*self.parameters, *self.method.diagnostics)
        self.footprint, self.p = self.method.footprint, self.method.p
        known = truths.of_method(self.method, process)
        self.truths = truths.with_estimands(known, estimands, self.results)
        self.overruled = truths.overruled(known, self.truths)

    def with_contrasts(self, theta: Array, V: Array) -> tuple[Array, Array]:
        """The estimates and their variances, each followed by those of the contrasts, from a fit's theta and V."""
        conditioning = self.method.conditioning
        if not len(self.contrasts) and conditioning is None:
            return theta, diagonal(V)
        L = np.vstack([np.eye(theta.shape[1]), self.contrasts])
        L = L if conditioning is None else L @ conditioning
        return theta @ L.T, ((V @ L.T) * L.T).sum(axis=1)

    def analyse(self, drawn: Drawn) -> Block:
        fits, k = self.method.fit(drawn.batch), len(self.parameters)
        se = np.full((len(fits.status), len(fits.V), len(self.results)), np.nan)
        for c, V in enumerate(fits.V.values()):
            estimates, variances = self.with_contrasts(fits.theta, V)
            se[:, c, :k] = np.sqrt(variances.clip(0))
        estimates = np.column_stack([estimates, *fits.diagnostics.values()])
        status = np.where(drawn.infeasible, Status.INFEASIBLE_DRAW, fits.status)[:, None]
        status = np.where((status == 0) & ~np.isfinite(se[..., :k].sum(axis=2)), Status.NO_STANDARD_ERROR, status)
        estimates[drawn.infeasible], se[drawn.infeasible] = np.nan, np.nan
        covariances = tuple(fits.V)
        return Block(
            drawn.scenario,
            self.label,
            drawn.start,
            self.results,
            covariances,
            estimates,
            se,
            status.astype(np.int8),
            REASONS,
        )


class PlugIn:
    """A user's estimator. Whatever it raises is a failure of that replicate, recorded with its message."""

    parameters: tuple[str, ...] = ()
    results: tuple[str, ...] = ()

    def __init__(
        self,
        label: str,
        options: Estimator,
        process: Process,
        estimands: Mapping[str, Estimand],
        function: Callable[..., Any],
    ) -> None:
        self.label, self.options, self.process, self.function = label, options, process, function
        allowed = {"method", "function", "batched", "options", "mean", "link", "covariance"}
        if unused := sorted(set(options.plain()) - allowed):
            raise InputError(f"a plug-in has no option '{unused[0]}'; pass it to the function through `options`.")
        if len(options.covariance) > 1:
            raise InputError("a plug-in returns one standard error for each parameter; name one covariance.")
        stated = _with_defaults(Estimator(method="gee", mean=options.mean, link=options.link), process)
        model = build(stated, process.layout)
        self.p = model.p
        self.footprint = process.design.size * process.design.clusters // process.records_held + 1
        known = truths.of_method(model, process) | truths.of_generator(process)
        self.truths = truths.with_estimands(known, truths.respelt(estimands, known), None)
        self.overruled: dict[str, float] = {}  # what a plug-in estimates is only presumed

    def analyse(self, drawn: Drawn) -> Block:
        feasible = np.flatnonzero(~drawn.infeasible).tolist()
        rows = [drawn.rows(r) for r in feasible]
        results = dict(
            zip(feasible, self._together(rows) if self.options.batched else map(self._alone, rows), strict=True)
        )
        fitted = [result for result in results.values() if isinstance(result, dict)]
        names = tuple(dict.fromkeys(name for result in fitted for name in result)) or (NO_PARAMETER,)
        values, outcomes = np.full((len(drawn.infeasible), len(names), 2), np.nan), []
        for r in range(len(values)):
            result = results.get(r, Status.INFEASIBLE_DRAW.label)
            if isinstance(result, dict):
                if result and np.isfinite([estimate for estimate, _ in result.values()]).all():
                    values[r], result = [result.get(name, (np.nan, np.nan)) for name in names], CONVERGED
                else:
                    result = "no-estimate"
            outcomes.append(result)
        status, reasons = pd.factorize(np.array(outcomes, object))
        covariances = tuple(self.options.covariance)
        return Block(
            drawn.scenario,
            self.label,
            drawn.start,
            names,
            covariances,
            values[..., 0],
            values[:, None, :, 1],
            status[:, None],
            tuple(reasons),
        )

    def _name(self, parameter: object) -> str:
        return find_name(str(parameter), self.truths) or str(parameter)

    def _alone(self, rows: Panel) -> dict[str, tuple[float, float]] | str:
        try:
            table = self.function(self.process.frame(rows), **self.options.options or {})
            if not isinstance(table, pd.DataFrame) or not {"parameter", "estimate", "se"} <= set(table.columns):
                raise TypeError("the function must return a DataFrame with the columns parameter, estimate and se")
            if table["parameter"].duplicated().any():
                raise ValueError("the function returned a parameter twice")
            values = zip(table["estimate"].astype(float), table["se"].astype(float), strict=True)
            return dict(zip(map(self._name, table["parameter"]), values, strict=True))
        except (Exception, SystemExit) as error:
            return _message(error)

    def _together(self, rows: list[Panel]) -> list[dict[str, tuple[float, float]] | str]:
        if not rows:
            return []
        try:
            covariates = {name: np.concatenate([one.covariates[name] for one in rows]) for name in rows[0].covariates}
            covariates |= {
                name: np.array(levels)[covariates[name]] for name, levels in self.process.design.categories.items()
            }
            found = self.function(np.concatenate([one.y for one in rows]), covariates, **self.options.options or {})
            if not isinstance(found, Mapping) or any(np.shape(pair) != (2, len(rows)) for pair in found.values()):
                raise TypeError(
                    "a batched function must return {parameter: (estimates, standard errors)}, "
                    "one of each for each replicate"
                )
            found = {self._name(name): pair for name, pair in found.items()}
            return [{name: (float(t[r]), float(s[r])) for name, (t, s) in found.items()} for r in range(len(rows))]
        except (Exception, SystemExit) as error:
            if len(rows) == 1:
                return [_message(error)]
        # Halving finds the replicates at fault, so that the others' fate does not depend on their company.
        return self._together(rows[: len(rows) // 2]) + self._together(rows[len(rows) // 2 :])


def _message(error: BaseException) -> str:
    return " ".join(f"error: {type(error).__name__}: {error}".split())[:200]


def _with_defaults(options: Estimator, process: Process) -> Estimator:
    outcome = process.settings.outcome
    return options.model_copy(update={"mean": options.mean or outcome.mean, "link": options.link or outcome.link})


def _require_usable_weights(options: Estimator, process: Process) -> None:
    if options.dropout and process.missed and not options.monotone:
        raise InputError(
            "weights need monotone dropout, and [missed] leaves gaps; set monotone = true to drop what follows one."
        )
    if options.dropout == "true" and process.missed:
        raise InputError("dropout = 'true' does not cover the visits of [missed]; give a formula to fit.")
