"""Linear hypotheses about parameters: reading them, and Wald's statistic for a batch of fits.

formulaic's `LinearConstraints` would read most of these. But it needs each name exactly as it is printed, where users
type `I(t^2)` or a value label, and it has no powers of constants.
"""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, transpose
from geesim.core.errors import InputError
from geesim.core.formulas import choose_name, find_name
from geesim.core.formulas.names import outside_brackets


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
    if empty := [text for text in texts if groups.get(find_name(text.strip(), groups) or "") == []]:
        raise InputError(f"'{empty[0]}' has no parameter with a standard error in this fit; leave it out of the test.")
    parts = (part for text in texts for part in groups.get(find_name(text.strip(), groups) or "", [text]))
    rows = [linear(part, names, aliases) for part in parts]
    if not rows:
        raise InputError("there is nothing to test; name a parameter, a term or an equation.")
    return np.array([weights for weights, _ in rows]), np.array([constant for _, constant in rows])


@dataclass(frozen=True)
class JointTest:
    """Wald's `statistic` (R,) for `df` hypotheses. It is NaN where the covariance has too low a rank.

    With a `denominator` (R,), the statistic over `df` is referred to F.
    """

    statistic: Array
    df: int
    denominator: Array | None = None

    @property
    def p_value(self) -> Array:
        chi_square = special.chdtrc(self.df, self.statistic)
        if self.denominator is None:
            return chi_square
        F = special.fdtrc(self.df, self.denominator, self.statistic / self.df)
        return np.where(np.isfinite(self.denominator), F, chi_square)


@dataclass(frozen=True)
class Null:
    """The `value` that is tested. A one-sided test rejects when the two-sided interval lies wholly on its side."""

    value: float = 0.0
    alternative: str = "two-sided"

    def distance(self, estimate: Any) -> Any:
        """How far the estimate is from the value, in the direction that counts against it."""
        gap = estimate - self.value
        return gap if self.alternative == "greater" else -gap if self.alternative == "less" else abs(gap)


def rank(L: Array) -> int:
    return int(np.linalg.matrix_rank(L / np.abs(L).max(axis=1, keepdims=True)))


def require_consistent(L: Array, constant: Array) -> None:
    if rank(np.column_stack([L, constant / max(1.0, np.abs(constant).max())])) > rank(L):
        raise InputError("these hypotheses contradict each other; remove one.")


def wald(
    L: Array, deviation: Array, V: Array, conditioning: Array | None = None, denominator: Array | None = None
) -> JointTest:
    """The test of `deviation` (R, m), an estimate of 0 with covariance M V M', where M is L times `conditioning`.

    Redundant rows of L add nothing.
    """
    df, known = rank(L), np.asarray(np.isfinite(V).all(axis=(1, 2)))
    V = np.where(known[:, None, None], V, np.eye(V.shape[1]))
    sd = np.sqrt(diagonal(V))
    M = (L if conditioning is None else L @ conditioning) * sd[:, None]
    length = np.linalg.norm(M, axis=2, keepdims=True)
    # The hypotheses are made orthonormal first, since those on a year and its square are all but the same.
    U, singular, rows = np.linalg.svd(M / length, full_matrices=False)
    z = transpose(U[..., :df]) @ (deviation[..., None] / length) / singular[:, :df, None]
    rows = rows[:, :df] / sd[:, None]
    solved, full_rank = linalg.solve(rows @ V @ transpose(rows), z, 1e-10)
    return JointTest(np.where(known & full_rank, (z * solved).sum(axis=(1, 2)), np.nan), df, denominator)
