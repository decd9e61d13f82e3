"""What is to be fitted, in the user's names."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from geesim.core.errors import InputError
from geesim.core.formulas import pair_variables, variables
from geesim.core.formulas.syntax import Quoted, parse
from geesim.core.formulas.terms import names_in, read, resolved
from geesim.core.history import lag_names
from geesim.estimators import Estimator

Trials = tuple[ast.expr, ast.expr]


@dataclass(frozen=True)
class Request:
    """`trials` holds the expressions for the events and for the trials, if the outcome is such a pair."""

    outcome: str
    cluster: tuple[str, ...]
    time: str | None
    family: str
    options: Estimator
    event: Any
    levels: Sequence[Any] | None
    reference: Mapping[str, Any]
    absent: str
    visits: str | Sequence[Any] | None = None
    trials: Trials | None = None
    case_weights: str | None = None

    @property
    def lags(self) -> list[str]:
        """The earlier outcomes that the mean reads."""
        return lag_names(self.options.order or 1) if self.options.method == "transition" else []

    @property
    def dropout_formula(self) -> str:
        return "1" if self.options.dropout in (None, "saturated") else str(self.options.dropout)

    @property
    def dropout_variables(self) -> list[str]:
        return [name for name in variables(self.dropout_formula) if name not in ("previous", "current")]

    @cached_property
    def variables(self) -> list[str]:
        options = self.options
        mean = [name for name in variables(options.mean or "1") if name not in self.lags]
        others = [*pair_variables(options.association or "1"), *variables(options.auxiliary or "1")]
        return list(dict.fromkeys([*mean, *others, *self.dropout_variables]))

    @property
    def outcome_columns(self) -> list[str]:
        return list(dict.fromkeys(n for node in self.trials for n in names_in(node))) if self.trials else [self.outcome]

    @property
    def columns(self) -> list[str]:
        """All that is read, apart from the ids."""
        return [*self.outcome_columns, *filter(None, [self.time, self.case_weights]), *self.variables]

    def uses(self, name: str) -> set[str]:
        """How the formulas read a covariate; see `Terms.uses`."""
        options = self.options
        formulas = [read(text or "1") for text in (options.mean, options.auxiliary, self.dropout_formula)]
        formulas.append(read(options.association or "1", over_pairs=True))
        return {"categories"} if name in self.reference else set().union(*(terms.uses(name) for terms in formulas))

    @property
    def needs_schedule(self) -> bool:
        """Whether the fit takes the same visit to mean the same in every cluster, and counts lags in visits."""
        options = self.options
        serial = options.working not in (None, "independence", "exchangeable")
        return bool(serial or self.lags or options.dropout or options.monotone)

    @property
    def needs_visits(self) -> bool:
        """Whether the fit depends on the order of a cluster's members, which the order of rows must never decide."""
        options = self.options
        ordered = options.adjustment == "mmee" or options.form == "printed" or "heagerty-zeger" in options.covariance
        return self.needs_schedule or ordered


def sides(formula: str, trials: str | None = None) -> tuple[str, Trials | None, str]:
    """The outcome's name, its events and trials if it is such a pair, and the formula of the mean."""
    outcome, tilde, mean = (part.strip() for part in formula.partition("~"))
    if tilde and mean and outcome.replace(" ", "").startswith("cbind("):
        call = parse(outcome)
        if trials or not (isinstance(call, ast.Call) and len(call.args) == 2):
            raise InputError("write cbind(events, failures) ~ ..., or else events ~ ... with `trials`.")
        events, failures = map(resolved, call.args)
        if isinstance(failures, ast.BinOp) and isinstance(failures.op, ast.Sub) and _alike(failures.right, events):
            return outcome, (events, failures.left), mean
        return outcome, (events, ast.BinOp(events, ast.Add(), failures)), mean
    if not (tilde and outcome and mean):
        raise InputError(f"the formula '{formula}' should be an outcome, ~ and the terms, as in 'y ~ arm * time'.")
    outcome = outcome[1:-1] if re.fullmatch(r"`[^`]*`", outcome) else outcome
    return outcome, (Quoted(outcome), Quoted(trials)) if trials else None, mean


def as_expression(outcome: str) -> ast.expr | None:
    """The outcome as an expression, if it could be one, such as log(y) or post - pre."""
    if set(outcome).isdisjoint("()+-*/^<>=!") or outcome.replace(" ", "").startswith("cbind("):
        return None
    try:
        return resolved(parse(outcome))
    except InputError:
        return None


def _alike(a: ast.expr, b: ast.expr) -> bool:
    return ast.dump(a) == ast.dump(b)
