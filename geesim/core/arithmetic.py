"""A number that is written as an expression, such as "logit(0.35)" or "K - p"."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from geesim.core.errors import InputError

_FUNCTIONS = {"logit": special.logit, "expit": special.expit, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def evaluate(text: str, **known: Any) -> Any:
    """The value of `text`, in which the `known` names stand for numbers or arrays."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return np.float64(number)
            case ast.Name(id=name) if name in known:
                return np.asarray(known[name], float)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
        raise ValueError

    try:
        with np.errstate(all="ignore"):
            found = value(ast.parse(text.strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        names = ", ".join([*known, *_FUNCTIONS])
        raise InputError(f"'{text[:60]}' is neither a number nor an expression in numbers and {names}.") from None
    if not np.isfinite(found).all():
        raise InputError(f"'{text}' has no finite value.")
    return found
