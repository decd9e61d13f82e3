"""Intervals, contrasts and Wald tests from estimates and their covariance."""

import ast
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.formulas import choose_name, find_name
from geesim.core.formulas.names import outside_brackets
from geesim.results.measures import critical_value


def intervals(estimate: pd.Series, se: Array | pd.Series, level: float) -> pd.DataFrame:
    """Normal intervals, and two-sided p-values for a true value of 0."""
    if not 0 < level < 1:
        raise InputError(f"the level must be between 0 and 1, such as 0.95, not {level}.")
    half = critical_value(level, None) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame(columns | {"p_value": 2 * ndtr(-np.abs(estimate / se))}).rename_axis("parameter")


def linear(text: str, names: Sequence[str], aliases: Mapping[str, str] | None = None) -> tuple[Array, float]:
    """The weights and the constant of an expression such as "2 * a - b + 1"; "a = b" stands for a - b."""
    source = _numbered(text, names, aliases or {})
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
            case ast.BinOp(left=left, op=ast.Pow(), right=right) if not (
                value(left)[:-1].any() or value(right)[:-1].any()
            ):
                return math.pow(value(left)[-1], value(right)[-1]) * unit[-1]
        raise ValueError

    try:
        sides = [value(ast.parse(side.strip(), mode="eval").body) for side in source.split("=", 1)]
    except (SyntaxError, ValueError, ArithmeticError):
        raise InputError(
            f"'{text}' is not linear in the parameters; write it like '{names[-1]} - 2 * {names[0]}'."
        ) from None
    total = sides[0] - sum(sides[1:])
    if not total[:-1].any():
        raise InputError(f"'{text}' involves no parameter; name one of {', '.join(names)}.")
    return total[:-1], float(total[-1])


def _numbered(text: str, names: Sequence[str], aliases: Mapping[str, str]) -> str:
    """The expression in Python's spelling, with __0, __1, ... for the parameters."""
    known = {name: name for name in names} | dict(aliases)
    either = "|".join(re.escape(name) for name in sorted(known, key=len, reverse=True))
    source, text = "", text.replace("`", "")
    while text := text.lstrip():
        if token := re.match(rf"(?:{either})(?![\w:.\[(])", text):
            source, length = f"{source} __{names.index(known[token[0]])} ", token.end()
        elif token := re.match(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|\*\*|==?|[-+*/^()]", text):
            source, length = source + {"^": "**", "==": "="}.get(token[0], token[0]), token.end()
        else:  # a parameter in another spelling
            ends = (at for at, character in outside_brackets(text) if character in "-+*/^=) ")
            length = next(ends, len(text))
            source += f" __{names.index(known[choose_name('parameter', text[:length], known)])} "
        text = text[length:]
    return source


def hypotheses(
    texts: Sequence[str], names: Sequence[str], groups: Mapping[str, Sequence[str]], aliases: Mapping[str, str]
) -> tuple[Array, Array]:
    """L and c of L theta + c = 0. The name of a group, such as a term, says that all its parameters are 0."""
    parts = (part for text in texts for part in groups.get(find_name(text.strip(), groups) or "", [text]))
    rows = [linear(part, names, aliases) for part in parts]
    if not rows:
        raise InputError("there is nothing to test; name a parameter, a term or an equation.")
    return np.array([weights for weights, _ in rows]), np.array([constant for _, constant in rows])


def chi_square(L: Array, deviation: Array, V: Array, conditioning: Array | None = None) -> dict[str, float]:
    """The test of `deviation`, an estimate of 0 with covariance M V M', where M is L times `conditioning`.

    Redundant rows of L add nothing.
    """
    df = int(np.linalg.matrix_rank(L / np.abs(L).max(axis=1, keepdims=True)))
    if not np.isfinite(V).all():
        return {"chi_square": np.nan, "df": df, "p_value": np.nan}
    sd = np.sqrt(np.diag(V))
    M = (L if conditioning is None else L @ conditioning) * sd
    length = np.linalg.norm(M, axis=1)
    # The hypotheses are made orthonormal first, since those on a year and its square are all but the same.
    U, singular, rows = np.linalg.svd(M / length[:, None], full_matrices=False)
    U, rows, scaled = U[:, :df], rows[:df], deviation / length
    if not np.allclose(U @ (U.T @ scaled), scaled, atol=1e-5 * (1 + np.abs(scaled).max())):
        raise InputError("these hypotheses contradict each other; remove one.")
    z, covariance = U.T @ scaled / singular[:df], rows @ (V / np.outer(sd, sd)) @ rows.T
    if np.linalg.matrix_rank(covariance, 1e-10, hermitian=True) < df:
        raise InputError(
            f"the covariance has too low a rank for a test on {df} degrees of freedom: there are too few clusters."
        )
    statistic = float(z @ np.linalg.solve(covariance, z))
    return {"chi_square": statistic, "df": df, "p_value": float(chdtrc(df, statistic))}
