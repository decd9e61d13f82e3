"""A covariate's column, read as the formulas use it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import ValueLabels
from geesim.core.errors import InputError
from geesim.core.formulas.values import level_key
from geesim.realdata.coding import dates
from geesim.realdata.coding.columns import Coded, Columns, position, recoded
from geesim.realdata.coding.outcomes import Outcome
from geesim.realdata.coding.visits import Visits
from geesim.realdata.request import Request


def read_covariate(
    columns: Columns, request: Request, name: str, visits: Visits | None = None, *, given: Coded | None = None
) -> Coded:
    """The column `name`, or what is `given` in its place. If it is the column of times, it has these `visits`."""
    uses = request.uses(name)
    if given is not None:
        return with_reference(name, given, request.reference[name], {}) if name in request.reference else given
    numeric = uses - {"categories"}
    as_time = visits is not None or "lag" in uses
    if "arithmetic" in uses and columns.dates(name, as_time=True) and not columns.dates(name):
        # The other operands, such as 20240101, would stay as they are written.
        if "lag" in uses:
            raise InputError(f"'{name}' holds dates as plain digits; for arithmetic write them like 2024-01-31.")
        columns.notes.append(f"'{name}' looks like dates, but the formula's arithmetic takes its digits as one number.")
        as_time = False
    try:
        coded = columns.covariate(name, categorical=not numeric, as_time=as_time)
    except InputError:
        if "categories" not in uses or "lag" in uses:
            raise
        coded = columns.covariate(name, categorical=True)
    labels = columns.labels(name)
    if coded.levels is None and labels:
        present = np.unique(coded.values[~np.isnan(coded.values)])
        if uses == {"term"} and len(present) > 2 and set(present) <= set(labels):
            raise InputError(
                f"'{name}' holds labelled codes; write C({name}) for categories, or I({name}) for the numbers."
            )
        columns.note_labels(name, present)
    if numeric:
        columns.check_codes(name, coded)
    if coded.levels and visits and isinstance(request.visits, list | tuple):
        first = np.unique(coded.values, return_index=True)[1][: len(coded.levels)]
        order = np.argsort(visits.index[first], kind="stable")
        coded = Coded(recoded(coded.values, np.argsort(order)), [coded.levels[i] for i in order])
    return with_reference(name, coded, request.reference[name], labels) if name in request.reference else coded


def with_reference(name: str, coded: Coded, reference: Any, labels: Mapping[Any, str]) -> Coded:
    """The column as categories, with `reference` first. If that is a value label, the labels name the levels."""
    codes, values, levels = coded.distinct()
    named = [labels.get(value, level) for value, level in zip(values, levels, strict=True)]
    first = position(f"level of '{name}'", reference, levels, named if labels else ())
    if level_key(reference) != level_key(levels[first]) and len(set(named)) == len(named):
        levels = named
    order = [first, *(i for i in range(len(levels)) if i != first)]
    return Coded(recoded(codes, np.argsort(order)), [levels[i] for i in order])


def in_levels(name: str, coded: Coded, levels: Sequence[Any], labels: Mapping[Any, str]) -> Array:
    """The codes of new data in the `levels` of the data that were fitted, which had these value `labels`."""
    codes, _, words = coded.distinct()
    twins = {level_key(code): word for code, word in labels.items()}
    twins |= {level_key(word): str(code) for code, word in labels.items()}
    others = [twins.get(level_key(level)) for level in levels]
    return recoded(codes, np.array([position(f"level of '{name}'", word, list(levels), others) for word in words]))


def value_labels(columns: Columns, coded: Mapping[str, Coded]) -> dict[str, ValueLabels]:
    """The words by which a formula may name the values of numeric covariates."""
    found = {}
    for name, column in coded.items():
        if column.dated:
            days = np.unique(column.values[~np.isnan(column.values)]).tolist()
            found[name] = ValueLabels({day: dates.as_text(day) for day in days}, shown=True)
        elif column.levels is None and columns.has(name) and (labels := columns.labels(name)):
            found[name] = ValueLabels(labels)
    return found


def read_case_weights(columns: Columns, request: Request, outcome: Outcome) -> Array | None:
    """What divides each row's variance: its trials, its case weight, or their product."""
    if (name := request.case_weights) is None:
        return outcome.trials
    weights = columns.numeric(name)
    if (weights < 0).any():
        row = int((weights < 0).argmax())
        raise InputError(f"a case weight must be at least 0, and '{name}' is {weights[row]:g} at {columns.place(row)}.")
    return weights if outcome.trials is None else weights * outcome.trials
