"""What is to be fitted, in the user's names."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from geesim.core.analysed import REPAIRS
from geesim.core.errors import InputError
from geesim.core.formulas.syntax import Quoted, parse
from geesim.core.formulas.terms import names_in, resolved
from geesim.estimators import MethodSettings, Needs, kind_of

Trials = tuple[ast.expr, ast.expr]


@dataclass(frozen=True)
class Request:
    """`trials` holds the expressions for the events and for the trials, if the outcome is such a pair."""

    outcome: str
    cluster: tuple[str, ...]
    time: str | None
    family: str
    options: MethodSettings
    event: Any
    levels: Sequence[Any] | None
    reference: Mapping[str, Any]
    absent: str
    visits: str | Sequence[Any] | None = None
    trials: Trials | None = None
    case_weights: str | None = None
    units: tuple[str, ...] = ()

    @cached_property
    def needs(self) -> Needs:
        needs = kind_of(self.options).needs(self.options)
        if self.options.analyse in REPAIRS:
            needs = replace(needs, order=True, schedule=True, positional=f"analyse = '{self.options.analyse}'")
        return replace(needs, order=True) if needs.ranks and not self.units else needs

    @property
    def variables(self) -> list[str]:
        return self.needs.variables

    @property
    def outcome_columns(self) -> list[str]:
        return list(dict.fromkeys(n for node in self.trials for n in names_in(node))) if self.trials else [self.outcome]

    @property
    def columns(self) -> list[str]:
        """All that is read, apart from the ids."""
        return [*self.outcome_columns, *filter(None, [self.time, self.case_weights]), *self.variables, *self.units]

    def uses(self, name: str) -> set[str]:
        """How the formulas read a covariate; see `Terms.uses`."""
        if name in self.reference:
            return {"categories"}
        return set().union(*(terms.uses(name) for terms in self.needs.formulas))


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
