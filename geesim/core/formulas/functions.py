"""The functions that a formula may call, sorted by whether a row's value can depend on the other rows.

Only what is listed here as row by row is taken to be so. Everything else is treated as a statistic of the data, which
is safe even when it is none.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from geesim.core.arrays import Array
from geesim.core.errors import InputError, unknown

Function = Callable[..., Any]


def truth_valued(test: Function) -> Function:
    """`test`, with NaN for a row in which an argument is NaN: the comparison of log(-1) with 0 has no answer."""

    def apply(*arguments: Any) -> Array:
        numeric = (value for value in arguments if np.asarray(value).dtype.kind == "f")
        undefined = functools.reduce(operator.or_, map(np.isnan, numeric), np.False_)
        result = test(*arguments)
        return np.where(undefined, np.nan, result) if undefined.any() else np.asarray(result)

    return apply


def _ifelse(test: Any, yes: Any, no: Any) -> Array:
    chosen, undefined = np.where(test, yes, no), np.isnan(test)
    return np.where(undefined, np.nan, chosen) if undefined.any() else chosen


def _log(x: Any, base: Any = None) -> Array:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Any, digits: int = 0) -> Array:
    return np.round(x, digits)


def _quantile(x: Any, probs: Any) -> Array:
    return np.quantile(x, probs)


def _seq(first: float, last: float, by: float | None = None) -> list[float]:
    step = by or (1 if last >= first else -1)
    return [first + i * step for i in range(int((last - first) / step + 1e-9) + 1)]


def _concatenate(*items: Any) -> list[Any]:
    return [value for item in items for value in (list(item) if np.ndim(item) else [item])]


def _of_one_column(name: str) -> Function:
    def extreme(x: Any, *more: Any) -> Any:
        if more and np.ndim(x) + max(map(np.ndim, more)):
            raise ValueError(f"for the {name} of two values in each row write p{name}(), as in p{name}(x, 3)")
        return getattr(np, name)([x, *more] if more else x)

    return extreme


_SAME_IN_NUMPY = ("abs", "sqrt", "exp", "exp2", "expm1", "log2", "log10", "log1p", "floor", "sign", "trunc")

ROW_BY_ROW: dict[str, Function] = {
    **{name: getattr(np, name) for name in (*_SAME_IN_NUMPY, "sin", "cos", "tan", "tanh")},
    **dict.fromkeys(("logit", "qlogis"), special.logit),
    **dict.fromkeys(("expit", "plogis"), special.expit),
    **dict.fromkeys(("as.numeric", "float"), lambda x: np.asarray(x, float)),
    **dict.fromkeys(("as.integer", "int"), lambda x: np.trunc(x) + 0.0),
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "ifelse": _ifelse,
    "log": _log,
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pow": np.power,
    "round": _round,
}
STATISTICS: dict[str, Function] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
    "quantile": _quantile,
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
    "min": _of_one_column("min"),
    "max": _of_one_column("max"),
    "sum": np.sum,
    "ave": lambda x, *groups: x.groupby(list(groups)).transform("mean"),
    "rank": lambda x: pd.Series(x).rank(),
    **dict.fromkeys(("length", "len"), len),
}
LISTS: dict[str, Function] = {"c": _concatenate, "seq": _seq, "range": lambda *ends: list(range(*ends)), "list": list}
CODINGS = {name: TRANSFORMS[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")}
CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "True": True, "False": False, "None": None, "Inf": np.inf}
CONSTANTS |= CODINGS | {"int": int, "float": float, "bool": bool, "str": str}
MODULES = {"np": np, "contr": TRANSFORMS["contr"]}

FACTORS = ("C", "factor", "as.factor", "relevel")
MAKE_FACTORS = ("cut",)
LEARNT = ("center", "scale", "standardize", "poly", "ns", "bs", "cr", "cs", "cc")
OVER_PAIRS = ("same", "lag", "pair")
OFFERED = ("I", "offset", *FACTORS, *MAKE_FACTORS, *LEARNT, *sorted(ROW_BY_ROW), *STATISTICS, *LISTS)

# Statistics that do not change when a value occurs more or less often.
EXTREMES = frozenset({"min", "max", "amin", "amax", "nanmin", "nanmax", "ptp", "unique"})
# Statistics whose result is a list, whatever its length.
LIST_VALUED = frozenset({"quantile", "percentile", "nanquantile", "nanpercentile", "unique", "linspace"})

# NumPy's functions and pandas's methods that work row by row, besides the ufuncs. A number is the position of the one
# argument that may vary, the others being tables.
_NUMPY: dict[str, int | None] = {
    **dict.fromkeys(("where", "clip", "round", "around", "fix", "nan_to_num", "sinc", "isclose", "select", "choose")),
    **dict.fromkeys(("float64", "int64", "asarray", "array", "ones_like", "zeros_like")),
    **dict.fromkeys(("digitize", "isin", "interp"), 0),
    **dict.fromkeys(("polyval", "searchsorted"), 1),
}
_METHODS: dict[str, int | None] = {
    **dict.fromkeys(("abs", "round", "clip", "astype", "between", "where", "mask", "fillna", "isna", "notna")),
    **dict.fromkeys(("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "to_numpy", "copy")),
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge")),
    **dict.fromkeys(("isin", "map", "replace", "apply"), 0),
}
_TAKES_LISTS = ("np.select", "np.choose")
# These only pick or convert values, and need their arguments' own types.
NO_ARITHMETIC = (*_TAKES_LISTS, ".where", ".mask", ".map", ".replace", ".astype", "np.float64", "as.numeric", "float")


def is_function(name: str) -> bool:
    """Whether a dotted name is a function's, as `as.factor` and `np.log` are, and not a covariate's method."""
    return name in OFFERED or name in CODINGS or name == "Q" or name.partition(".")[0] in MODULES


def is_method(name: str) -> bool:
    return not name.startswith("_") and hasattr(pd.Series, name)


def unknown_function(name: str) -> InputError:
    if name == "lag":
        return InputError(
            "lag() belongs in a formula over pairs. An earlier outcome is `previous`, in the method 'transition'; "
            "an earlier covariate needs a column of its own."
        )
    return InputError(f"{unknown('function', name, OFFERED)} NumPy's functions are there too, as in np.arctan(x).")


def from_module(name: str) -> Any:
    """What `np.log` or `contr.sum` stands for."""
    root, *path = name.split(".")
    try:
        return functools.reduce(getattr, path, MODULES[root])
    except AttributeError:
        raise unknown_function(name) from None


def works_row_by_row(name: str, function: Function, varying: list[int], lists: bool) -> bool:
    """Whether a call does, given the positions of the arguments that vary, and whether any other is a list.

    A method has the name ".NAME", and its object is its first argument.
    """
    if name in ROW_BY_ROW or (isinstance(function, np.ufunc) and function.signature is None):
        return not lists
    if name.startswith(".str."):
        return varying == [0] and name != ".str.cat"
    table, key = (_METHODS, name[1:]) if name.startswith(".") else (_NUMPY, name.removeprefix("np."))
    if key not in table or name in STATISTICS:
        return False
    return (not lists or name in _TAKES_LISTS) if table[key] is None else varying == [table[key]]
