"""An estimator's fit to prepared data: what the questions of `Fit` are put to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.errors import InputError, choose
from geesim.core.hypotheses import Null
from geesim.core.status import MEANINGS, Status
from geesim.core.text import number_text
from geesim.estimators import BatchResult, Fitter, Method, build
from geesim.estimators.equations.solution import Solution
from geesim.estimators.settings import ALIASES
from geesim.realdata.preparing import Prepared
from geesim.realdata.questions.inference import intervals
from geesim.realdata.request import Request


@dataclass(frozen=True)
class Fitted:
    """The `result` is that of a batch of one. If the `fitter` was chosen, `candidates` holds the criteria."""

    request: Request
    prepared: Prepared
    fitter: Fitter
    result: BatchResult
    candidates: Sequence[dict[str, Any]] = ()

    @classmethod
    def of(cls, request: Request, prepared: Prepared) -> "Fitted":
        fitter = build(request.options, prepared.layout)
        result = fitter.infer(prepared.batch)
        chosen, candidates = fitter.settled(prepared.batch, result)
        return cls(request, prepared, chosen, chosen.infer(prepared.batch) if candidates else result, candidates)

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.fitter.parameters, name="parameter")

    @cached_property
    def lacking(self) -> list[str]:
        """The covariances that do not exist for these data."""
        return [name for name, V in self.result.V.items() if not np.isfinite(V).all()]

    @property
    def status(self) -> str:
        if not self.result.status[0] and len(self.lacking) == len(self.result.V):
            return Status.NO_STANDARD_ERROR.label
        return self.result.reasons[self.result.status[0]]

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED.label

    def require_converged(self) -> None:
        if not self.converged:
            raise InputError(f"this fit failed ({self.status}: {MEANINGS[self.status]}); simplify the model.")

    def covariance_name(self, name: str | None) -> str:
        return choose(
            "covariance of this fit", ALIASES.get(name or "", name) or next(iter(self.result.V)), self.result.V
        )

    @property
    def beta(self) -> Array:
        """The mean's parameters, in the coordinates of `BatchResult.theta`."""
        return self.result.theta[0, : self.fitter.p]

    def errors(self, gradient: Array, covariance: str | None) -> tuple[Array, Array | None]:
        """The standard errors and degrees of freedom of functions of `beta` with this `gradient` (..., p)."""
        rows = np.pad(gradient.reshape(1, -1, self.fitter.p), ((0, 0), (0, 0), (0, len(self.names) - self.fitter.p)))
        found = self.result.along(self.covariance_name(covariance), rows[..., 0], rows)
        return found.se.reshape(gradient.shape[:-1]), None if found.df is None else found.df.reshape(
            gradient.shape[:-1]
        )

    def table(self, level: float, covariance: str | None, null: Null | None = None) -> pd.DataFrame:
        found = self.result.linear(self.covariance_name(covariance))
        estimate = pd.Series(found.estimate[0] if self.converged else np.nan, self.names)
        return intervals(estimate, found.se[0], level, None if found.df is None else found.df[0], null)

    def as_equations(self, purpose: str) -> tuple[Method[Any, Any], Solution[Any]]:
        """The estimating equations and their solution, for a `purpose` that no other kind of fit can serve."""
        self.require_converged()
        method = self.fitter.as_equations(purpose)
        assert isinstance(self.result, Solution)
        return method, self.result

    @cached_property
    def aliases(self) -> dict[str, str]:
        """The parameters' names with a level's value label in place of its code, or the reverse."""
        found: dict[str, str] = {}
        for covariate, labels in self.prepared.labels.items():
            twins = [(number_text(code) if not isinstance(code, str) else code, word) for code, word in labels.items()]
            for a, b in [*twins, *(twin[::-1] for twin in twins)]:
                level = re.compile(rf"(\b{re.escape(covariate)}\b[^\[:]*\[(?:[A-Z]\.)?){re.escape(a)}(?=\])")
                for alias, name in list(({name: name for name in self.names} | found).items()):
                    found.setdefault(level.sub(lambda match, b=b: match[1] + b, alias), name)
        return {alias: name for alias, name in found.items() if alias not in self.names}
