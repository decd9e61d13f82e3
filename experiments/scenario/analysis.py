"""An estimator as a study uses it: from a drawn batch to a block of results, with the true values to judge them by."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.core.errors import InputError, located
from geesim.core.formulas import find_name
from geesim.core.hypotheses import Null, hypotheses, require_consistent
from geesim.core.status import Status
from geesim.core.truth import Truth
from geesim.estimators import BatchResult, Fitter
from geesim.estimators.effects import SCALES, Effect
from geesim.estimators.result import require_matrix
from geesim.experiments.study.settings import Estimand, Test
from geesim.results.blocks import Block


class Analysis:
    """Its `results` are the parameters, the estimands' contrasts and effects, the joint tests, and the diagnostics.

    Attributes
    ----------
    foreseen : whether those names are known before the fit. A plug-in's are not.
    parameters : the results that have a standard error.
    tests : L and c of each joint test of L theta + c = 0.
    unable : why the other tests and effects are not this estimator's.
    overruled : the law's true values in whose place `[estimands]` put others.
    """

    def __init__(
        self, label: str, fitter: Fitter, law: Truth, estimands: Mapping[str, Estimand], tests: Mapping[str, Test]
    ) -> None:
        self.label, self.fitter, names = label, fitter, fitter.parameters
        self.foreseen, known = bool(names), fitter.truths(law)
        own = (*names, *fitter.diagnostics)
        self.estimands = estimands = _respelt(estimands, own or known)
        contrasts = {name: e.contrast for name, e in estimands.items() if e.contrast and set(e.contrast) <= set(names)}
        if clash := sorted({name for name, e in estimands.items() if e.average or name in contrasts} & set(own)):
            raise InputError(f"the estimand '{clash[0]}' has the name of a parameter; rename it.")
        if clash := sorted(set(tests) & {*own, *estimands}):
            raise InputError(f"the test '{clash[0]}' has the name of a parameter or an estimand; rename it.")
        weights = [[contrast.get(name, 0.0) for name in names] for contrast in contrasts.values()]
        self.L = np.vstack([np.eye(len(names)), *weights]) if contrasts else None
        self.tests: dict[str, tuple[Array, Array]] = {}
        self.effects: dict[str, Effect] = {}
        self.unable: dict[str, InputError] = {}
        for name, estimand in estimands.items():
            if estimand.average:
                known |= self._add_effect(name, estimand.average, estimand.scale, law)
        for name, test in tests.items():
            self._add_test(name, test)
        self.parameters = (*names, *contrasts, *self.effects)
        stated = {name: Null(e.null, e.alternative) for name, e in estimands.items()}
        self.nulls = {name: null for name, null in stated.items() if null != Null()}
        self.results = (*self.parameters, *self.tests, *fitter.diagnostics)
        self.truths = _with_estimands(known, estimands, self.results if self.foreseen else None)
        self.overruled = {n: value for n, value in known.items() if n in own and abs(self.truths[n] - value) > 1e-6}

    def _add_effect(self, name: str, covariate: str, scale: str, law: Truth) -> dict[str, float]:
        """Returns its true value, which is the law's own whatever the fitted model."""
        try:
            effect = self.effects[name] = Effect.of(self.fitter, covariate, scale)
        except InputError as error:
            self.unable[name] = error
            return {}
        first, last = (law.average(covariate, level) for level in effect.ends)
        if first is None or last is None:
            return {}
        with np.errstate(all="ignore"):
            truth = float(np.diff(SCALES[scale].forward(np.array([first, last])))[0])
        return {name: round(truth, 11) + 0.0} if np.isfinite(truth) else {}

    def _add_test(self, name: str, test: Test) -> None:
        try:
            if not self.foreseen:
                raise InputError("a plug-in gives no covariance between its parameters, so it has no joint test.")
            if not self.fitter.has_one_mean:
                raise InputError("a joint test needs one model for the mean, and this estimator chooses among several.")
            L, constant = hypotheses(test.terms, self.fitter.parameters, self.fitter.terms, {})
        except InputError as error:
            self.unable[name] = error
        else:
            with located(f"tests.{name}"):
                require_consistent(L, constant)
                for covariance in self.fitter.options.covariance:
                    require_matrix(covariance)
            self.tests[name] = L, constant

    def analyse(self, batch: Batch, scenario: int, start: int) -> Block:
        """The fits to a drawn batch, whose first replicate has the number `start`."""
        assert batch.source is not None
        result, infeasible = self.fitter.infer(batch), batch.source.infeasible
        names = self.results if self.foreseen else self._spelt(result.parameters)
        estimate, se, df = np.stack([self._under(name, batch, result, len(names)) for name in result.V], axis=2)
        status = np.column_stack([result.status_under(name) for name in result.V])
        status[infeasible] = Status.INFEASIBLE_DRAW
        df[status != 0] = np.nan
        estimate[infeasible] = se[infeasible] = df[infeasible] = np.nan
        estimate, df = estimate if self.tests else estimate[:, :1], None if np.isnan(df).all() else df
        status = status.astype(np.int32 if len(result.reasons) > 127 else np.int8)
        return Block(scenario, self.label, start, names, tuple(result.V), estimate, se, df, status, result.reasons)

    def _spelt(self, reported: tuple[str, ...]) -> tuple[str, ...]:
        """A plug-in's names, in the spelling of the true values."""
        spelt = tuple(find_name(name, self.truths) or name for name in reported)
        return spelt if len(set(spelt)) == len(spelt) else reported

    def _under(self, covariance: str, batch: Batch, result: BatchResult, count: int) -> Array:
        """(3, R, results): estimates, standard errors and degrees of freedom. A test's estimate is its statistic."""
        found = np.full((3, len(result.status), count), np.nan)
        effects, k = (effect.estimate(batch, result, covariance) for effect in self.effects.values()), 0
        for part in (result.linear(covariance, self.L), *effects):
            own, k = slice(k, k + part.se.shape[1]), k + part.se.shape[1]
            found[0, :, own], found[1, :, own] = part.estimate, part.se
            if part.df is not None:
                found[2, :, own] = part.df
        for i, (L, constant) in enumerate(self.tests.values(), start=k):
            test = result.joint(covariance, L, constant)
            found[0, :, i], found[2, :, i] = test.statistic, np.nan if test.denominator is None else test.denominator
        for i, values in enumerate(result.diagnostics.values(), start=k + len(self.tests)):
            found[0, :, i] = values
        return found


def _respelt(estimands: Mapping[str, Estimand], parameters: Collection[str]) -> dict[str, Estimand]:
    """The estimands, with each name that spells one of the `parameters` in that parameter's own spelling."""
    found = {}
    for name, estimand in estimands.items():
        if estimand.contrast:
            weights: dict[str, float] = defaultdict(float)
            for term, weight in estimand.contrast.items():
                weights[find_name(term, parameters) or term] += weight
            found[name] = estimand.model_copy(update={"contrast": dict(weights)})
        else:
            found[name if estimand.average else find_name(name, parameters) or name] = estimand
    return found


def _with_estimands(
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
