"""Categorical terms: `C`, and R's `factor`, `as.factor`, `relevel` and `cut`."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.sentinels import UNSET

from geesim.core.arrays import Array
from geesim.core.batch import Covariates
from geesim.core.errors import InputError
from geesim.core.formulas.values import Context, Factor, Numbers


def as_factor(value: Any, name: str, context: Context, *, as_in_r: bool = False) -> Factor:
    """`value` as categories, in sorted order. R names a whole number's level 5, where formulaic may name it 5.0."""
    if isinstance(value, Factor):
        return value
    if not isinstance(value, Numbers):
        raise InputError(f"'{name}' should be one covariate, or an expression in covariates")
    found = np.unique(value.at(context.rows))
    if found.dtype.kind == "f" and not np.isfinite(found).all():
        raise InputError(f"'{name}' is not finite for some covariate values")

    def at(covariates: Covariates) -> Array:
        own = value.at(covariates)
        codes = np.searchsorted(found, own).clip(max=len(found) - 1)
        if (strange := found[codes] != own).any():
            raise InputError(f"'{name}' has the value {own[strange][0]}, which is not among its levels")
        return codes

    levels = [int(x) if as_in_r and isinstance(x, float) and x.is_integer() else x for x in found.tolist()]
    if value.labels is None:
        return Factor(value.variables, at, tuple(levels))
    words = tuple(value.labels.words.get(level) for level in levels)
    if value.labels.shown:
        return Factor(value.variables, at, tuple(word or level for word, level in zip(words, levels, strict=True)))
    return Factor(value.variables, at, tuple(levels), words)


def categorical(function: str, name: str, context: Context, *arguments: Any, **keywords: Any) -> Factor:
    """The value of a call to `function`, whose first argument is printed as `name`."""
    own = as_factor(arguments[0] if arguments else None, name, context, as_in_r=function != "C")

    def C(contrasts: Any = None, levels: Any = None) -> Factor:
        coded = factor(levels)
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if isinstance(contrasts, TreatmentContrasts) and contrasts.base is not UNSET:
            contrasts = replace(contrasts, base=coded.levels[coded.position(contrasts.base, name)])
        if isinstance(contrasts, str):
            raise InputError(f"for a reference level write relevel({name}, '{contrasts}')")
        if not isinstance(contrasts, Contrasts | None):
            contrasts = CustomContrasts(contrasts)
        return replace(coded, contrasts=contrasts or coded.contrasts)

    def factor(levels: Any = None, labels: Any = None) -> Factor:
        order = range(len(own.levels)) if levels is None else [own.position(level, name) for level in levels]
        if len(set(order)) < len(order):
            raise InputError(f"a level of '{name}' is listed twice")
        coded = own.with_levels(order, name)
        if labels is None:
            return coded
        if len(set(labels)) != len(order):
            raise InputError(f"'{name}' has {len(order)} levels, and needs a different label for each")
        return replace(coded, levels=tuple(labels), labels=())

    def relevel(ref: Any) -> Factor:
        first = own.position(ref, name)
        # To R a bare number is a position, so that relevel(factor(0:3), 2) starts at the level 1.
        if isinstance(ref, int) and 1 <= ref <= len(own.levels) and first != ref - 1:
            raise InputError(f"ref = {ref} may mean the level {ref} or, as in R, level number {ref}; put it in quotes")
        return own.with_levels([first, *(i for i in range(len(own.levels)) if i != first)], name)

    calls: dict[str, Any] = {"C": C, "factor": factor, "as.factor": factor, "relevel": relevel}
    return calls[function](*arguments[1:], **keywords)


def cut(
    name: str,
    context: Context,
    x: Any,
    breaks: Any,
    labels: Any = None,
    right: bool = True,
    include_lowest: bool = False,
) -> Factor:
    """R's intervals (a, b], or [a, b) unless `right`. A value outside all of them is refused, where R would drop it."""
    if not (isinstance(x, Numbers) and isinstance(breaks, list) and len(set(breaks)) == len(breaks) > 2):
        raise InputError("cut() takes a numeric covariate and its distinct breaks, as in cut(x, c(-Inf, 50, 65, Inf))")
    ends = np.sort(np.array(breaks, float))
    shape, closed = ("({:g},{:g}]", ends[0]) if right else ("[{:g},{:g})", ends[-1])
    levels = labels or [shape.format(a, b).replace("inf", "Inf") for a, b in itertools.pairwise(ends)]
    if len(set(levels)) != len(ends) - 1:
        raise InputError(f"cut() needs a different label for each of its {len(ends) - 1} intervals")

    def at(covariates: Covariates) -> Array:
        values = x.at(covariates)
        codes = np.searchsorted(ends, values, "left" if right else "right") - 1
        inside = codes.clip(0, len(levels) - 1)
        if (outside := (codes != inside) & ~(include_lowest & (values == closed))).any():
            raise InputError(f"'{name}' has the value {values[outside][0]:g}, which is in no interval of cut()")
        return inside

    return Factor(x.variables, at, tuple(levels))


def coding(factor: Factor, label: str, *, reduced: bool) -> tuple[Array, list[str]]:
    """The matrix (levels, columns) of a factor's contrasts, and the columns' names."""
    contrasts, levels = factor.contrasts or TreatmentContrasts(), list(factor.levels)
    if reduced and len(levels) == 1:
        return np.zeros((1, 0)), []
    matrix, pattern = contrasts.get_coding_matrix(levels, reduced), contrasts.get_factor_format(levels, reduced)
    fields = contrasts.get_coding_column_names(levels, reduced)
    return matrix.to_numpy(float), [pattern.format(name=label, field=field) for field in fields]


def reference_level(factor: Factor) -> Any:
    """The level that the others are compared with, or None if the contrasts are of another kind."""
    contrasts = factor.contrasts or TreatmentContrasts()
    return contrasts.get_drop_field(list(factor.levels), False) if isinstance(contrasts, TreatmentContrasts) else None
