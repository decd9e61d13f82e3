"""Intervals, contrasts and Wald tests from estimates and their covariance."""

import ast
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from geesim.arrays import Array
from geesim.errors import InputError, unknown
from geesim.results.measures import critical_value


def intervals(estimate: pd.Series, se: Array | pd.Series, level: float) -> pd.DataFrame:
    """Normal intervals, and two-sided p-values for a true value of 0."""
    if not 0 < level < 1:
        raise InputError(f"the level must be between 0 and 1, such as 0.95, not {level}.")
    half = critical_value(level, None) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame(columns | {"p_value": 2 * ndtr(-np.abs(estimate / se))}).rename_axis("parameter")


def linear(text: str, names: Sequence[str]) -> tuple[Array, float]:
    """The weights and the constant of an expression such as "2 * a - b + 1"; "a = b" stands for a - b."""
    either = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    source = re.sub(rf"(?<![\w:.])({either})(?![\w:\[(])", lambda m: f" __{names.index(m[1])} ", text.replace("`", ""))
    if stray := re.search(r"(?<![\w.])(?!__\d)[^\W\d][^\s*/+=-]*", source):
        raise unknown("parameter", stray[0], names)
    unit = np.eye(len(names) + 1)

    def value(node: ast.expr) -> Array:
        """The weights, and last the constant."""
        match node:
            case ast.Name(id=name):
                return unit[int(name[2:])]
            case ast.Constant(value=int() | float() as number):
                return number * unit[-1]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                return value(left) + value(right) * (-1 if isinstance(sign, ast.Sub) else 1)
            case ast.BinOp(left=left, op=ast.Mult(), right=right) if not value(left)[:-1].any():
                return value(left)[-1] * value(right)
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right) if not value(right)[:-1].any():
                return value(left) * float(value(right)[-1]) ** (1 if isinstance(op, ast.Mult) else -1)
        raise ValueError

    try:
        sides = [value(ast.parse(side.strip(), mode="eval").body) for side in source.split("=", 1)]
    except (SyntaxError, ValueError, ZeroDivisionError):
        raise InputError(
            f"'{text}' is not linear in the parameters; write it like '{names[-1]} - 2 * {names[0]}'."
        ) from None
    total = sides[0] - sum(sides[1:])
    if not total[:-1].any():
        raise InputError(f"'{text}' involves no parameter; name one of {', '.join(names)}.")
    return total[:-1], float(total[-1])


def hypotheses(texts: Sequence[str], names: Sequence[str], groups: Mapping[str, Sequence[str]]) -> tuple[Array, Array]:
    """L and c of L theta + c = 0. The name of a group, such as a term, says that all its parameters are 0."""
    rows = [linear(part, names) for text in texts for part in groups.get(text.strip(), [text])]
    if not rows:
        raise InputError("there is nothing to test; name a parameter, a term or an equation.")
    return np.array([weights for weights, _ in rows]), np.array([constant for _, constant in rows])


def chi_square(L: Array, deviation: Array, V: Array) -> dict[str, float]:
    """The test of `deviation`, an estimate of 0 with covariance L V L'. Redundant rows of L add nothing."""
    sd = np.sqrt(np.diag(L @ V @ L.T))
    df = int(np.linalg.matrix_rank(L))
    if not np.isfinite(sd).all():
        return {"chi_square": np.nan, "df": df, "p_value": np.nan}
    correlation, z = L @ V @ L.T / np.outer(sd, sd), deviation / sd
    if np.linalg.matrix_rank(correlation, 1e-10, hermitian=True) < df:
        raise InputError(
            f"the covariance has too low a rank for a test on {df} degrees of freedom: there are too few clusters."
        )
    inverse = np.linalg.pinv(correlation, 1e-11, hermitian=True)
    if not np.allclose(correlation @ inverse @ z, z, atol=1e-5 * (1 + np.abs(z).max())):
        raise InputError("these hypotheses contradict each other; remove one.")
    statistic = float(z @ inverse @ z)
    return {"chi_square": statistic, "df": df, "p_value": float(chdtrc(df, statistic))}
