"""Teaches numba the strip, as a vector type of LLVM, which each processor splits to fit its registers.

numba's own vectoriser would need a loop over the lanes around every statement, with its sums kept in memory.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from geesim.core import lanes

_DOUBLES, _INTEGERS = (ir.VectorType(element, lanes.WIDTH) for element in (ir.DoubleType(), ir.IntType(64)))
_lane = ir.IntType(32)
_NUMBERS = (types.Float, types.Integer, types.Boolean)


class StripType(types.Type):
    def __init__(self) -> None:
        super().__init__("strip")

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, _NUMBERS) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _NUMBERS) else None


STRIP = StripType()


@register_model(StripType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _all(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * lanes.WIDTH)


def _shuffled(builder: Any, x: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(x, x, ir.Constant(ir.VectorType(_lane, lanes.WIDTH), order))


def _repeated(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    number = context.cast(builder, value, kind, types.float64)
    return _shuffled(builder, builder.insert_element(_all(0.0), number, _lane(0)), [0] * lanes.WIDTH)


for _kind in _NUMBERS:
    lower_cast(_kind, StripType)(_repeated)


def _define(function: Callable[..., Any], count: int, build: Callable[..., Any], result: Any = STRIP) -> None:
    """`function` of `count` strips. Numbers may stand for them, but an operator needs one true strip."""

    def typed(*kinds: Any) -> Any:
        ours = STRIP in kinds or function.__module__ == lanes.__name__
        return result(*[STRIP] * count) if ours and all(isinstance(k, (StripType, *_NUMBERS)) for k in kinds) else None

    typers = (lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c))
    type_callable(function)(lambda _: typers[count - 1])
    lower_builtin(function, *[STRIP] * count)(lambda _, builder, __, values: build(builder, *values))


def _intrinsic(name: str) -> Callable[..., Any]:
    def build(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{lanes.WIDTH}f64"), [x])

    return build


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), _all(1.0), _all(0.0))


def _where(builder: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_unordered("!=", condition, _all(0.0)), then, otherwise)


def _clip(builder: Any, x: Any, low: Any, high: Any) -> Any:
    x = builder.select(builder.fcmp_ordered("<", x, low), low, x)
    return builder.select(builder.fcmp_ordered(">", x, high), high, x)


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    def build(builder: Any, x: Any) -> Any:
        for half in (8, 4, 2, 1):
            x = combine(builder, x, _shuffled(builder, x, [(lane + half) % lanes.WIDTH for lane in range(lanes.WIDTH)]))
        return builder.extract_element(x, _lane(0))

    return build


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _power_of_two(builder: Any, whole: Any) -> Any:
    """Adding 2^52 leaves the biased exponent in the low bits, from where it is shifted into place."""
    bits = builder.bitcast(builder.fadd(whole, _all(2.0**52 + 1023)), _INTEGERS)
    return builder.bitcast(builder.shl(bits, ir.Constant(_INTEGERS, [52] * lanes.WIDTH)), _DOUBLES)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), 2, getattr(ir.IRBuilder, _instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _comparison(_symbol))
for _function, _name in {lanes.sqrt: "sqrt", lanes.log: "log", lanes.magnitude: "fabs", lanes.rounded: "rint"}.items():
    _define(_function, 1, _intrinsic(_name))
_define(operator.neg, 1, lambda builder, x: builder.fsub(_all(-0.0), x))
_define(lanes.where, 3, _where)
_define(lanes.clip, 3, _clip)
_define(lanes.power_of_two, 1, _power_of_two)
_define(lanes.total, 1, _across(ir.IRBuilder.fadd), types.float64)
_define(lanes.largest, 1, _across(_greater), types.float64)


type_callable(lanes.high_product)(lambda _: lambda a, b: types.uint64(types.uint64, types.uint64))


@lower_builtin(lanes.high_product, types.uint64, types.uint64)
def _high_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    wide = ir.IntType(128)
    product = builder.mul(*(builder.zext(x, wide) for x in arguments))
    return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of the elements that `gather` and `scatter` mean."""
    values, rows = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1))
    width, start = builder.extract_value(values.shape, 1), builder.gep(values.data, [arguments[2]])
    numbers = (builder.load(builder.gep(rows.data, [_lane(lane)])) for lane in range(lanes.WIDTH))
    return [builder.gep(start, [builder.mul(number, width)]) for number in numbers]


def _is_table(values: Any, rows: Any) -> bool:
    return (values.dtype, values.ndim, values.layout, rows.dtype, rows.layout) == (
        types.float64,
        2,
        "C",
        types.int64,
        "C",
    )


@type_callable(lanes.gather)
def _type_gather(_: Any) -> Callable[..., Any]:
    return lambda values, rows, column: STRIP(values, rows, types.int64) if _is_table(values, rows) else None


@type_callable(lanes.scatter)
def _type_scatter(_: Any) -> Callable[..., Any]:
    return lambda values, rows, column, x: (
        types.none(values, rows, types.int64, STRIP) if _is_table(values, rows) else None
    )


@lower_builtin(lanes.gather, types.Array, types.Array, types.int64)
def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x = _all(0.0)
    for lane, address in enumerate(_addresses(context, builder, signature, arguments)):
        x = builder.insert_element(x, builder.load(address), _lane(lane))
    return x


@lower_builtin(lanes.scatter, types.Array, types.Array, types.int64, STRIP)
def _scatter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    for lane, address in reversed([*enumerate(_addresses(context, builder, signature, arguments))]):
        builder.store(builder.extract_element(arguments[3], _lane(lane)), address)
    return context.get_dummy_value()


def _of_strips(values: Any, axes_lost: int) -> Any:
    return types.Array(STRIP, values.ndim - axes_lost, "C", readonly=not values.mutable, aligned=False)


type_callable(lanes.lanes)(lambda _: lambda values: _of_strips(values, 1))
type_callable(lanes.lanes_of)(lambda _: lambda values, r: _of_strips(values, 2)(values, types.int64))


@lower_builtin(lanes.lanes, types.Array)
@lower_builtin(lanes.lanes_of, types.Array, types.int64)
def _view(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    given = context.make_array(signature.args[0])(context, builder, arguments[0])
    view = context.make_array(signature.return_type)(context, builder)
    shape, strides = (cgutils.unpack_tuple(builder, own)[:-1] for own in (given.shape, given.strides))
    data = builder.bitcast(given.data, _DOUBLES.as_pointer())
    if arguments[1:]:
        r, (count, *shape), strides = arguments[1], shape, strides[1:]
        row = builder.select(builder.icmp_signed(">", count, r), r, r.type(0))
        data = builder.gep(data, [functools.reduce(builder.mul, shape, row)])
    context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=8 * lanes.WIDTH, meminfo=None)
    return view._getvalue()
