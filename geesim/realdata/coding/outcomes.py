"""The outcome's column, read for its family."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.formulas.expressions import evaluating, value_of
from geesim.core.formulas.functions import FACTORS
from geesim.core.formulas.syntax import show
from geesim.core.formulas.terms import names_in
from geesim.core.formulas.values import Context, Numbers, Varying
from geesim.realdata.coding.columns import Columns, cell_text, position, recoded, some
from geesim.realdata.request import Request

MOST_LEVELS = 31

_ANSWERS = (
    {"yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0, "1": 1, "0": 0},
    {"t": 1, "f": 0},
)


@dataclass(frozen=True)
class Outcome:
    """`y` for each row, and in words what is modelled.

    An ordinal outcome is 1, 2, ... for its `levels`, which have `values` if they are numbers. Events out of `trials`
    are shares.
    """

    y: Array
    meaning: str
    levels: list[str] | None = None
    values: tuple[float, ...] | None = None
    trials: Array | None = None


def read_outcome(columns: Columns, request: Request) -> Outcome:
    name, family = request.outcome, request.family
    for option, needed in (("event", "binomial"), ("trials", "binomial"), ("levels", "ordinal")):
        if getattr(request, option) is not None and family != needed:
            raise InputError(f"`{option}` is for the family {needed}; remove it, or set the family.")
    if request.trials:
        if request.event is not None:
            raise InputError("with trials the outcome counts the events, so `event` has nothing to say; remove it.")
        if request.needs.lags:
            raise InputError("a transition model needs one outcome in each row, and takes no trials.")
        return _out_of_trials(columns, *request.trials)
    if family == "binomial":
        return _binary(columns, name, request.event)
    if family == "ordinal":
        return _ordinal(columns, name, request.levels)
    y = columns.numeric(name)
    if (
        outside := y < 0
        if family in ("poisson", "negative-binomial")
        else y <= 0
        if family == "gamma"
        else np.zeros(1, bool)
    ).any():
        need = "positive" if family == "gamma" else "at least 0"
        raise InputError(
            f"a {family} outcome must be {need}, and '{name}' is {y[outside][0]:g} at "
            f"{columns.place(int(outside.argmax()))}. If that is a code for missing, declare it with --missing."
        )
    return Outcome(y, f"the mean of {name}")


def with_computed_outcome(columns: Columns, name: str, node: ast.expr, family: str) -> pd.DataFrame:
    """The table with the column `name`, which is the value of an expression in other columns of its own row."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div) and family == "binomial":
        raise InputError(
            f"for events out of trials write '{show(node.left)} ~ ...' and say --trials {show(node.right)}."
        )
    match node:
        case ast.Call(func=ast.Name(id=function), args=[ast.Name(id=own)], keywords=[]) if function in FACTORS:
            return _with_column(columns, name, columns.cells(own), columns.labels(own))
    coded = {own: columns.covariate(own) for own in names_in(node)}
    for own, column in coded.items():
        columns.check_codes(own, column)
    complete = np.asarray(~np.isnan([column.values for column in coded.values()]).any(axis=0))

    def other_rows(*_: Any) -> NoReturn:
        raise InputError("an outcome may read only its own row, so make it a column")

    rows = {own: column.values[complete] for own, column in coded.items()}
    categories = {own: column.levels for own, column in coded.items() if column.levels}
    y = np.full(len(columns.table), np.nan)
    with evaluating(f"the outcome '{name}'"):
        value = value_of(node, Context(rows, categories, {}, other_rows, other_rows))
        if not isinstance(value, Numbers):
            raise InputError("it must give a number, or true or false, for each row")
        y[complete] = value.at(rows)
    if (undefined := complete & ~np.isfinite(y)).any():
        raise InputError(f"the outcome '{name}' is not finite at {columns.place(int(undefined.argmax()))}.")
    return _with_column(columns, name, pd.Series(y, columns.table.index), {})


def _with_column(columns: Columns, name: str, values: pd.Series, labels: dict[Any, str]) -> pd.DataFrame:
    table = columns.table.copy(deep=False)
    table[name] = values.array
    table.attrs = table.attrs | {"notes": columns.notes, "labels": table.attrs.get("labels", {}) | {name: labels}}
    return table


def _binary(columns: Columns, name: str, event: Any) -> Outcome:
    codes, values, words = columns.covariate(name, categorical=True).distinct()
    labels = columns.labels(name)
    named = [labels.get(value, word) for value, word in zip(values, words, strict=True)]
    for shown in (named, words) if event is None else ():
        folded = [word.casefold() for word in shown]
        if meanings := next((m for m in _ANSWERS if set(folded) <= set(m)), None):
            is_event = [meanings[word] for word in folded]
            chosen = next((word for word, yes in zip(named, is_event, strict=True) if yes), "1")
            columns.note_labels(name, values)
            return Outcome(recoded(codes, np.array(is_event)), f"the event is {name} = {chosen}")
    if len(words) > 2:
        rare = columns.place(int(np.argmax(codes == np.bincount(codes[codes >= 0]).argmin())))
        both = [word if word == label else f"{word} = {label}" for word, label in zip(words, named, strict=True)]
        raise InputError(
            f"the outcome '{name}' is not binary: it has the values {some(both)} (see {rare}). Declare a code for "
            "missing with --missing, or give the trials of each row with --trials, or set the family to poisson for "
            "counts, ordinal for levels, or gaussian."
        )
    if event is None:
        raise InputError(f"the outcome '{name}' has the values {some(named)}; say which is the event with `event`.")
    code = position(f"value of '{name}'", event, words, named if labels else ())
    return Outcome(recoded(codes, np.arange(len(words)) == code), f"the event is {name} = {named[code]}")


def _ordinal(columns: Columns, name: str, levels: Sequence[Any] | None) -> Outcome:
    cells, coded = columns.cells(name), columns.covariate(name, categorical=True)
    codes, values, words = coded.distinct()
    if levels is None and isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.ordered:
        blanked = set(columns.raw(name).dropna()) - set(cells[codes >= 0])
        levels = [level for level in cells.cat.categories if level not in blanked]
    if levels is None and coded.levels:
        raise InputError(f"the outcome '{name}' is text ({some(words)}); give its order, lowest first, with `levels`.")
    if levels is None:
        columns.check_codes(name, coded)
    order = words if levels is None else [cell_text(level) for level in levels]
    if not 2 <= len(order) <= MOST_LEVELS or len(set(order)) < len(order):
        raise InputError(f"an ordinal outcome has 2 to {MOST_LEVELS} distinct levels, and '{name}' has {len(order)}.")
    labels, ranks = columns.labels(name), []
    for value, word in zip(values, words, strict=True):
        try:
            ranks.append(position(f"level of '{name}'", word, order))
        except InputError:
            ranks.append(position(f"level of '{name}'", labels.get(value, word), order))
    outcome = Outcome(
        recoded(codes, 1 + np.array(ranks)), f"P({name} <= level), for the levels {' < '.join(order)}", order
    )
    numbers = np.array([columns.number(word) for word in order])
    if coded.levels is None:
        numbers[ranks] = values
    return outcome if np.isnan(numbers).any() else replace(outcome, values=tuple(numbers.tolist()))


def _out_of_trials(columns: Columns, events: ast.expr, trials: ast.expr) -> Outcome:
    rows = {name: columns.numeric(name) for node in (events, trials) for name in names_in(node)}
    complete = np.asarray(~np.isnan(list(rows.values())).any(axis=0))
    context = Context({name: values[complete] for name, values in rows.items()})
    r, n = np.full((2, len(complete)), np.nan)
    for target, node in ((r, events), (n, trials)):
        with evaluating(f"'{show(node)}'"):
            value = value_of(node, context)
            target[complete] = value.at(context.rows) if isinstance(value, Varying) else value
    if (wrong := complete & ~((r >= 0) & (r <= n) & (np.abs(r - r.round()) + np.abs(n - n.round()) < 1e-8))).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{columns.place(row)} has {r[row]:g} events in {n[row]:g} trials. Both must be whole numbers, with no "
            "more events than trials; for a share, multiply it by its trials."
        )
    shares = np.divide(r, n, out=np.zeros_like(r), where=n != 0)
    return Outcome(shares, f"{show(events)} events out of {show(trials)} trials", trials=n)
