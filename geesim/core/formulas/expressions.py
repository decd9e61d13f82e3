"""The value of an expression in covariates, as a function of one row.

Whatever reads other rows is worked out once, here: `np.median(x)` becomes a number, and `x.rank()` a table. So a row's
value never depends on the rows that it is later evaluated with. Arithmetic is in floating point.
"""

import ast
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.arrays import Array, distinct
from geesim.core.batch import Covariates
from geesim.core.errors import InputError, unknown
from geesim.core.formulas import functions
from geesim.core.formulas.factors import as_factor, categorical, cut
from geesim.core.formulas.functions import Function, truth_valued
from geesim.core.formulas.learnt import Learner
from geesim.core.formulas.syntax import show
from geesim.core.formulas.values import Basis, Context, Factor, Numbers, Varying, level_key

_OPERATORS: dict[type, Function] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: truth_valued(np.logical_and),
    ast.BitOr: truth_valued(np.logical_or),
    ast.Invert: truth_valued(np.logical_not),
    ast.Lt: truth_valued(operator.lt),
    ast.LtE: truth_valued(operator.le),
    ast.Gt: truth_valued(operator.gt),
    ast.GtE: truth_valued(operator.ge),
    ast.Eq: truth_valued(operator.eq),
    ast.NotEq: truth_valued(operator.ne),
}


@contextmanager
def evaluating(what: str) -> Iterator[None]:
    """Turn whatever an expression raises into a message about `what`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        reason = reason.replace("Learner.", "").replace("categorical.<locals>.", "")
        raise InputError(f"{what} cannot be evaluated: {reason}{'' if reason.endswith('?') else '.'}") from None


def value_of(node: ast.expr, context: Context) -> Any:
    """A constant, or a `Varying`, for an expression whose names are resolved."""
    match node:
        case ast.Constant(value=constant):
            return constant
        case ast.Name(id=name) if name in context.categories:
            return Factor((name,), lambda covariates: covariates[name].astype(int), tuple(context.categories[name]))
        case ast.Name(id=name):
            return Numbers((name,), operator.itemgetter(name), context.labels.get(name))
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [value_of(item, context) for item in items]
        case ast.Dict(keys=keys, values=items):
            return {value_of(k, context): value_of(item, context) for k, item in zip(keys, items, strict=True) if k}
        case ast.UnaryOp(op=sign, operand=operand):
            return _arithmetic(sign, [operand], context)
        case ast.BinOp(left=left, op=sign, right=right):
            return _arithmetic(sign, [left, right], context)
        case ast.Compare(left=left, ops=signs, comparators=others):
            steps = zip([left, *others], signs, others, strict=False)
            found, *more = (_comparison(a, sign, b, context) for a, sign, b in steps)
            for step in more:
                found = _row_by_row(_OPERATORS[ast.BitAnd], [found, step], {})
            return found
        case ast.Attribute(value=owner, attr="codes"):
            factor = as_factor(value_of(owner, context), show(owner), context)
            return Numbers(factor.variables, factor.at)
        case ast.Subscript(value=owner, slice=index):
            arguments = [value_of(owner, context), value_of(index, context)]
            return _statistic(node, "[]", operator.getitem, arguments, {}, context)
        case ast.Call():
            return _call(node, context)
    raise InputError(f"'{show(node)}' is not an expression in covariates")


def _arithmetic(sign: ast.AST, operands: list[ast.expr], context: Context) -> Any:
    values = [_numeric(value_of(operand, context), operand) for operand in operands]
    if any(_varying(values)) and any(map(_is_list, values)):
        raise InputError("a covariate can be combined with a number, but not with a list")
    return _row_by_row(_OPERATORS[type(sign)], values, {}, whole=not isinstance(sign, ast.Div))


def _numeric(value: Any, node: ast.expr) -> Any:
    if isinstance(value, Factor | str):
        raise InputError(f"'{show(node)}' is text or categories, and no number; compare it with ==, or use %in%")
    return value


def _comparison(left: ast.expr, sign: ast.cmpop, right: ast.expr, context: Context) -> Any:
    a, b = value_of(left, context), value_of(right, context)
    if isinstance(sign, ast.Eq | ast.NotEq) and isinstance(b, Varying) and not isinstance(a, Varying):
        a, b, left, right = b, a, right, left
    if isinstance(sign, ast.Eq | ast.NotEq | ast.In) and isinstance(a, Varying) and not isinstance(b, Varying):
        if _is_list(b) and not isinstance(sign, ast.In):
            raise InputError("to compare with several values write %in%, as in x %in% c(1, 2)")
        wanted = [_code(a, level, show(left)) for level in (b if _is_list(b) else [b])]
        among = truth_valued(lambda x: np.isin(x, wanted, invert=isinstance(sign, ast.NotEq)))
        return Numbers(a.variables, lambda covariates: among(a.at(covariates)))
    if isinstance(sign, ast.In):
        raise InputError("%in% takes a covariate and a list, as in x %in% c(1, 2)")
    if isinstance(sign, ast.Eq | ast.NotEq) and isinstance(a, Factor) and isinstance(b, Factor):
        return _row_by_row(_OPERATORS[type(sign)], [a, b], {})
    return _arithmetic(sign, [left, right], context)


def _code(value: Varying, level: Any, name: str) -> Any:
    """What `value.at` gives for this level. A level that does not exist is a slip, and must not just be false."""
    if isinstance(value, Factor):
        return value.position(level, name)
    if not isinstance(level, str):
        return level
    words = value.labels.words if isinstance(value, Numbers) and value.labels else {}
    codes = {level_key(word): code for code, word in words.items()}
    try:
        return codes[level_key(level)] if level_key(level) in codes else float(level)
    except ValueError:
        raise unknown(f"label of the numbers in '{name}'", level, words.values()) from None


def _call(node: ast.Call, context: Context) -> Any:
    nodes = list(node.args)
    if isinstance(node.func, ast.Attribute):
        name, nodes = f".{node.func.attr}", [node.func.value, *nodes]
    else:
        name = show(node.func)
    arguments = [value_of(argument, context) for argument in nodes]
    keywords = {str(keyword.arg): value_of(keyword.value, context) for keyword in node.keywords}
    first = show(nodes[0]) if nodes else name
    if name in ("I", "offset"):
        if len(arguments) != 1 or keywords:
            raise InputError(f"{name}() takes one expression; a comparison is written ==")
        return arguments[0] if name == "I" else _numeric(arguments[0], nodes[0])
    if name in functions.FACTORS:
        return categorical(name, first, context, *arguments, **keywords)
    if name == "cut":
        return cut(first, context, *arguments, **{key.replace(".", "_"): value for key, value in keywords.items()})
    if name == ".astype" and arguments[1:] == ["category"]:
        return as_factor(arguments[0], first, context)
    if name == ".isin":
        return _comparison(nodes[0], ast.In(), nodes[-1], context)
    if name in functions.LEARNT:
        if not (arguments and isinstance(arguments[0], Numbers)) or any(_varying([arguments[1:], keywords])):
            raise InputError(f"{name}() takes one numeric covariate, and then constants")
        return Learner(arguments[0], context).learn(name, *arguments[1:], **keywords)
    if name in functions.ROW_BY_ROW and name != "ifelse":
        arguments = [_numeric(value, argument) for value, argument in zip(arguments, nodes, strict=True)]

    function = _function(name)
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        raise InputError(f"{name}() takes {function.nin} argument{'s' if function.nin > 1 else ''}")
    everything = [*arguments, *keywords.values()]
    varying = [i for i, value in enumerate(everything) if any(_varying(value))]
    if not functions.works_row_by_row(name, function, varying, any(map(_is_list, everything))):
        return _statistic(node, name, function, arguments, keywords, context)
    found = _row_by_row(function, arguments, keywords, as_floats=name not in functions.NO_ARITHMETIC)
    if isinstance(found, Numbers) and found.at(context.rows).dtype.kind in "OUT":
        return as_factor(Numbers(found.variables, lambda rows: found.at(rows).astype(str)), show(node), context)
    return found


def _function(name: str) -> Function:
    if not name.startswith("."):
        tables = functions.ROW_BY_ROW | functions.STATISTICS | functions.LISTS | functions.CODINGS
        return tables[name] if name in tables else functions.from_module(name)

    def method(owner: Any, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(owner, np.ndarray):
            return operator.attrgetter(name[1:])(owner)(*arguments, **keywords)
        shape = np.broadcast_shapes(*(x.shape for x in (owner, *arguments, *keywords.values()) if _is_array(x)))

        def flat(x: Any) -> Any:
            return pd.Series(np.broadcast_to(x, shape).ravel()) if _is_array(x) else x

        result = method(flat(owner), *map(flat, arguments), **{key: flat(x) for key, x in keywords.items()})
        return np.asarray(pd.Series(result).infer_objects()).reshape(shape)

    return method


def _row_by_row(
    function: Function, arguments: list[Any], keywords: dict[str, Any], *, whole: bool = True, as_floats: bool = True
) -> Any:
    """`function` of arguments that may vary.

    Integers and truth values are passed `as_floats`, so that nothing overflows and true plus true is 2. With `whole`,
    whole numbers made from whole numbers come back as integers, so that C(visit // 2) has the level 1 and not 1.0.
    """
    parts = list(_varying([arguments, keywords]))

    def at(covariates: Covariates) -> Any:
        given: list[Any] = []

        def of_part(part: Varying) -> Array:
            given.append(values := _values(part, covariates))
            return values.astype(float) if as_floats and values.dtype.kind in "biu" else values

        positional = _filled(arguments, of_part)
        if isinstance(function, np.ufunc):
            positional = [x if isinstance(x, np.ndarray) else np.asarray(x, float) for x in positional]
        result = np.asarray(function(*positional, **_filled(keywords, of_part)))
        numbers = [*given, *(x for x in arguments if isinstance(x, int | float))]
        if (
            whole
            and as_floats
            and result.dtype.kind == "f"
            and all(np.asarray(x).dtype.kind in "biuO" for x in numbers)
        ):
            exact = (result == np.round(result)) & (np.abs(result) < 2**53)
            result = result.astype(int) if exact.all() else result
        return result

    if not parts:
        return at({}).tolist()
    return Numbers(tuple(dict.fromkeys(name for part in parts for name in part.variables)), at)


def _statistic(
    node: ast.expr, name: str, function: Function, arguments: list[Any], keywords: dict[str, Any], context: Context
) -> Any:
    """A call that may read other rows, computed on the data set's own."""
    variables = tuple(dict.fromkeys(v for part in _varying([arguments, keywords]) for v in part.variables))
    if not variables:
        return function(*arguments, **keywords)
    if name == ".groupby":
        raise InputError("for a mean by group write ave(x, id); any other statistic by group needs a column")
    last = name.rpartition(".")[2]
    try:
        rows = context.data(variables, extreme=last in functions.EXTREMES)
    except InputError as reason:
        raise InputError(
            f"{show(node)} reads other rows, and {reason}. Write its value out, as in I(x - 50), or use center() or "
            "scale(), which follow the covariate's law"
        ) from None

    def in_order(order: Array) -> Any:
        taken = {variable: rows[variable][order] for variable in variables}

        def column(part: Varying) -> pd.Series:
            values = _values(part, taken)
            return pd.Series(values.astype(float) if values.dtype.kind in "iu" else values)

        result = np.asarray(function(*_filled(arguments, column), **_filled(keywords, column)))
        if result.shape == order.shape and last not in functions.LIST_VALUED:
            return result[np.argsort(order)], True
        return (np.sort(result) if last == "unique" else result), False

    rising = np.lexsort([rows[variable] for variable in variables])
    result, by_row = in_order(rising)
    for order in (rising[::-1], np.random.default_rng(0).permutation(rising)):
        if not _same(result, in_order(order)[0]):
            raise InputError(f"{show(node)} depends on the order of the rows, which never counts; make it a column")
    if not by_row:
        return result.tolist()
    first, index = distinct([rows[variable] for variable in variables])
    if not _same(result, result[first][index]):
        raise InputError(f"{show(node)} gives different values to rows that are alike; make it a column")
    return _tabulated(show(node), {variable: rows[variable][first] for variable in variables}, result[first])


def _same(a: Array, b: Array) -> bool:
    if a.shape != b.shape or a.dtype.kind != "f":
        return np.array_equal(a, b)
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.nanmax(np.abs(a), initial=0), equal_nan=True))


def _tabulated(label: str, keys: Covariates, results: Array) -> Numbers:
    def at(covariates: Covariates) -> Array:
        asked = np.broadcast_arrays(*(covariates[name] for name in keys))
        columns = [np.concatenate([known, new.ravel()]) for known, new in zip(keys.values(), asked, strict=True)]
        index = distinct(columns)[1][len(results) :]
        if (index >= len(results)).any():
            raise InputError(f"{label} was computed on the analysed rows, and has no value for other covariates")
        return results[index].reshape(asked[0].shape)

    return Numbers(tuple(keys), at)


def _values(part: Varying, covariates: Covariates) -> Array:
    if isinstance(part, Basis):
        raise InputError("a spline or polynomial has several columns, so it must be a factor of its own")
    values = part.at(covariates)
    return np.array(part.levels, object)[values] if isinstance(part, Factor) else values


def _varying(value: Any) -> Iterator[Varying]:
    if isinstance(value, Varying):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _varying(item)


def _filled(value: Any, fill: Callable[[Varying], Any]) -> Any:
    if isinstance(value, list):
        return [_filled(item, fill) for item in value]
    if isinstance(value, dict):
        return {key: _filled(item, fill) for key, item in value.items()}
    return fill(value) if isinstance(value, Varying) else value


def _is_list(value: Any) -> bool:
    return isinstance(value, list | dict) or (_is_array(value) and value.ndim > 0)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray)
