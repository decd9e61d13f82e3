"""A user's own estimator as a `Fitter`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from geesim.core.batch import Batch, Layout, Panel, Source, long_form
from geesim.core.errors import InputError
from geesim.core.status import REASONS, Status
from geesim.core.truth import GIVEN_INTERCEPT, Truth
from geesim.estimators import BatchResult, Fitter, MethodSettings
from geesim.experiments.study.plugins import is_in_r
from geesim.results.blocks import DEGREES, NO_PARAMETER

# One replicate's estimate, standard error and degrees of freedom by parameter, or the reason why it has none.
Reported = dict[str, tuple[float, float, float]] | str


class FunctionSettings(MethodSettings):
    function: str = Field(default="", validate_default=True)
    """The plug-in, as "file.py:name", "module:name" or "file.R:name"."""
    options: dict[str, Any] = Field(default={})
    """Keyword arguments for it."""
    conditional: bool = False
    """Whether its coefficients are conditional on a random intercept, as a mixed model's are."""

    @field_validator("function")
    @classmethod
    def _named(cls, function: str) -> str:
        if not function:
            raise ValueError("a plug-in needs `function`, such as 'mine.py:fit' or 'mine.R:fit'.")
        return function

    @property
    def plug_in(self) -> str:
        return self.function


class PythonSettings(FunctionSettings):
    batched: bool = False
    """Whether it fits many replicates at once."""


class PlugIn(Fitter):
    """A user's estimator. Whatever it raises is a failure of that replicate, recorded with its message."""

    summary = "a plug-in"
    seconds = 0.05
    in_r: ClassVar[bool] = False

    options: FunctionSettings
    function: Callable[..., Any]

    @classmethod
    def build(cls, options: Any, layout: Layout, functions: Mapping[str, Callable[..., Any]]) -> Self:
        fitter = super().build(options, layout, functions)
        fitter.function = functions[options.function]
        return fitter

    @classmethod
    def given(cls, options: Any) -> str:
        return GIVEN_INTERCEPT if options.conditional and options.link != "identity" else ""

    def check(self) -> None:
        if is_in_r(self.options.function) != self.in_r:
            raise InputError(f"'{self.options.function}' needs method = '{'python' if self.in_r else 'r'}'.")
        if len(self.options.covariance) > 1:
            raise InputError("a plug-in returns one standard error for each parameter; name one covariance.")
        super().check()

    @property
    def offered_covariances(self) -> tuple[str, ...]:
        return tuple(self.options.covariance)

    @property
    def parameters(self) -> tuple[str, ...]:
        return ()

    @property
    def footprint(self) -> int:
        return self.layout.largest * (self.layout.clusters or 1) // (self.layout.records or 1) + 1

    def truths(self, law: Truth) -> dict[str, float]:
        """What a plug-in estimates is only presumed: its `mean`, and the association as the law states it."""
        return super().truths(law) | law.stated_association()

    def fit(self, batch: Batch) -> BatchResult:
        assert batch.source is not None
        feasible = np.flatnonzero(~batch.source.infeasible).tolist()
        reported = dict(zip(feasible, self.reports(batch.source, feasible), strict=True))
        return self._result([reported.get(r, Status.INFEASIBLE_DRAW.label) for r in range(batch.replicates)])

    def reports(self, source: Source, replicates: Sequence[int]) -> list[Reported]:
        raise NotImplementedError

    def _result(self, reported: list[Reported]) -> BatchResult:
        names = tuple(dict.fromkeys(name for one in reported if isinstance(one, dict) for name in one))
        names = names or (NO_PARAMETER,)
        values, status = np.full((len(reported), len(names), 3), np.nan), np.zeros(len(reported), int)
        reasons = {reason: i for i, reason in enumerate(REASONS)}
        for r, one in enumerate(reported):
            if isinstance(one, dict) and one and np.isfinite([own[0] for own in one.values()]).all():
                values[r] = [one.get(name, (np.nan,) * 3) for name in names]
            else:
                status[r] = reasons.setdefault(one if isinstance(one, str) else "no-estimate", len(reasons))
        (covariance,), (estimate, se, df) = self.options.covariance, np.moveaxis(values, 2, 0)
        return BatchResult(
            parameters=names,
            theta=estimate,
            V={covariance: np.where(np.eye(len(names), dtype=bool), se[..., None] ** 2, np.nan)},
            status=status,
            reasons=tuple(reasons),
            complete=False,
            degrees={covariance: lambda _: df},
        )


class PythonPlugIn(PlugIn):
    options: PythonSettings

    def reports(self, source: Source, replicates: Sequence[int]) -> list[Reported]:
        rows = [source.rows(r) for r in replicates]
        return self._together(rows) if self.options.batched else list(map(self._alone, rows))

    def _alone(self, rows: Panel) -> Reported:
        try:
            table = self.function(long_form(rows, self.layout.categories), **self.options.options)
            if not isinstance(table, pd.DataFrame) or not {"parameter", "estimate", "se"} <= set(table.columns):
                raise TypeError("the function must return a DataFrame with the columns parameter, estimate and se")
            if table["parameter"].duplicated().any():
                raise ValueError("the function returned a parameter twice")
            table = table.rename(columns={} if "df" in table else {DEGREES: "df"})
            df = table["df"].astype(float) if "df" in table else [np.nan] * len(table)
            columns = table["parameter"], table["estimate"].astype(float), table["se"].astype(float), df
            return {str(name): checked(*values) for name, *values in zip(*columns, strict=True)}
        except (Exception, SystemExit) as error:
            return _message(error)

    def _together(self, rows: list[Panel]) -> list[Reported]:
        if not rows:
            return []
        try:
            covariates = {name: np.concatenate([one.covariates[name] for one in rows]) for name in rows[0].covariates}
            covariates |= {name: np.array(levels)[covariates[name]] for name, levels in self.layout.categories.items()}
            found = self.function(np.concatenate([one.y for one in rows]), covariates, **self.options.options)
            if not isinstance(found, Mapping) or any(np.shape(own[:2]) != (2, len(rows)) for own in found.values()):
                raise TypeError(
                    "a batched function must return {parameter: (estimates, standard errors)}, "
                    "one of each for each replicate"
                )
            columns = {str(name): np.array(np.broadcast_arrays(*own), float).T.tolist() for name, own in found.items()}
            return [{name: checked(*own[r]) for name, own in columns.items()} for r in range(len(rows))]
        except (Exception, SystemExit) as error:
            if len(rows) == 1:
                return [_message(error)]
        # Halving finds the replicates at fault, so that the others' fate does not depend on their company.
        return self._together(rows[: len(rows) // 2]) + self._together(rows[len(rows) // 2 :])


def checked(estimate: float, se: float, df: float = np.nan) -> tuple[float, float, float]:
    if se < 0 or df <= 0:
        raise ValueError("the function returned a negative standard error, or degrees of freedom of 0 or less")
    return estimate, se, df


def _message(error: BaseException) -> str:
    return failure(f"{type(error).__name__}: {error}")


def failure(message: str) -> str:
    return " ".join(f"error: {message}".split())[:200]
