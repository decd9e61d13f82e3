"""From a formula's text to its terms. formulaic does the algebra of +, * and :, on a stand-in for each factor."""

import ast
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
import pandas as pd
from formulaic.parser import DefaultFormulaParser

from geesim.core.errors import InputError, located
from geesim.core.formulas import functions
from geesim.core.formulas.syntax import Parser, Quoted, show


@dataclass(frozen=True)
class Terms:
    """A formula that has been read, but has met no data.

    Attributes
    ----------
    factors : the expression of each factor, by its printed form.
    over_pairs : for each term such as `same(x)`, its function's name and its argument. In `factors` it is a covariate.
    algebra : the formula with `f0`, `f1`, ... for the factors.
    """

    text: str
    factors: dict[str, ast.expr]
    over_pairs: dict[str, tuple[str, ast.expr]]
    algebra: str

    @functools.cached_property
    def products(self) -> list[tuple[str, ...]]:
        """The factors of each term, in the order of the columns. The intercept has none."""
        return [tuple(self._label(f.expr) for f in term.factors if f.expr != "1") for term in _algebra(self.algebra)]

    @functools.cached_property
    def used(self) -> dict[str, ast.expr]:
        """The factors that are left after any subtraction of terms."""
        return {label: self.factors[label] for term in self.products for label in term if label in self.factors}

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for node in self.used.values() for name in names_in(node)))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The `variables`, with what a term such as `same(x)` reads in place of that term."""
        return self.behind(self.variables)

    def behind(self, columns: Iterable[str]) -> tuple[str, ...]:
        derived = self.over_pairs
        names = (
            name for column in columns for name in (names_in(derived[column][1]) if column in derived else [column])
        )
        return tuple(dict.fromkeys(names))

    @property
    def calls(self) -> Iterator[ast.Call]:
        nodes = [*self.used.values(), *(argument for _, argument in self.over_pairs.values())]
        return (inner for node in nodes for inner in ast.walk(node) if isinstance(inner, ast.Call))

    @property
    def functions(self) -> list[str]:
        return [call.func.id for call in self.calls if isinstance(call.func, ast.Name)]

    def uses(self, name: str) -> set[str]:
        """How a covariate is read: as a "term", as "categories", in "lag", or in other "arithmetic"."""

        def within(node: ast.AST, use: str) -> Iterator[str]:
            if isinstance(node, ast.Name) and node.id == name:
                yield use
            for child in _operands(node):
                yield from within(child, "categories" if _takes_categories(node) else "arithmetic")

        found = {use for node in self.used.values() for use in within(node, "term")}
        for kind, node in self.over_pairs.values():
            found.update(within(node, "lag" if kind == "lag" else "categories"))
        return found

    def coded(self, spanning: Sequence[str]) -> list[list[tuple[float, list[tuple[str, bool]]]]]:
        """For each term, the products that make its columns: a multiplier, and each factor with whether it loses one.

        A factor that is `spanning`, whose columns add up to 1, loses one where earlier terms hold their sum.
        """
        stand_ins = tuple(f"f{i}" for i, label in enumerate(self.factors) if label in spanning)
        return [
            [(scale, [(self._label(name), reduced) for name, reduced in product]) for scale, product in term]
            for term in _full_rank(self.algebra, len(self.factors), stand_ins)
        ]

    def _label(self, stand_in: str) -> str:
        return list(self.factors)[int(stand_in[1:])] if stand_in.startswith("f") else stand_in


@functools.lru_cache(maxsize=512)
def read(text: str, *, over_pairs: bool = False) -> Terms:
    parser, factors, algebra = Parser(text), dict[str, ast.expr](), []
    resolver = _Resolver(over_pairs)
    while parser.kind != "end":
        parser.carets = 0
        if parser.kind in ("name", "quoted"):
            node = parser.primary()
        elif parser.accept("{"):
            node = parser.expression()
            parser.expect("}")
        elif parser.word in ("~", "|"):
            raise InputError(f"the formula '{text}' should have only a right-hand side, such as 'arm * time'.")
        elif parser.kind == "number" or re.fullmatch(r"[-+*/:^()\[\]]|\*\*|%in%", parser.word):
            algebra.append(parser.take().replace("%in%", ":"))  # as in R; formulaic would add the outer factor too
            continue
        else:
            raise parser.unexpected()
        label = show(node, carets=parser.carets > 0)
        with located(f"in the formula '{text}'"):
            factors.setdefault(label, node if isinstance(node, ast.Name) else resolver.visit(node))
        algebra.append(f"f{list(factors).index(label)}")
    terms = Terms(text, factors, resolver.pair_terms, " ".join(algebra))
    _require_sound(terms)
    return terms


def variables(text: str) -> tuple[str, ...]:
    """The covariates that a formula reads, in order of appearance."""
    return read(text).variables


def names_in(node: ast.AST) -> Iterator[str]:
    """The covariates that a resolved expression reads."""
    if isinstance(node, ast.Name):
        yield node.id
    for child in _operands(node):
        yield from names_in(child)


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    return (child for child in ast.iter_child_nodes(node) if child is not called)


def _takes_categories(node: ast.AST) -> bool:
    if isinstance(node, ast.Compare):
        return all(isinstance(sign, ast.Eq | ast.NotEq | ast.In) for sign in node.ops)
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in functions.FACTORS


def resolved(node: ast.expr) -> ast.expr:
    """A parsed expression in which every name that is not called is a covariate's."""
    return _Resolver(over_pairs=False).visit(node)


class _Resolver(ast.NodeTransformer):
    """Decides what each name is: a covariate, dotted or not, a constant, a function, or a covariate's method."""

    def __init__(self, over_pairs: bool) -> None:
        self.over_pairs = over_pairs
        self.pair_terms: dict[str, tuple[str, ast.expr]] = {}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in functions.CONSTANTS:
            return ast.Constant(functions.CONSTANTS[name])
        if "." in name and name.partition(".")[0] in functions.MODULES:
            return ast.Constant(functions.from_module(name))
        if name.endswith(".cat.codes"):
            return ast.Attribute(ast.Name(name.removesuffix(".cat.codes")), "codes")
        return ast.Name(name.removesuffix(".values"))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if self.over_pairs and name in functions.OVER_PAIRS:
            if len(node.args) != 1 or node.keywords:
                raise InputError(f"{name}() takes one covariate, as in {name}(time).")
            label = show(node)
            self.pair_terms[label] = name, resolved(node.args[0])
            return Quoted(label)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return Quoted(str(node.args[0].value))
        if not name:
            node.func = self.visit(node.func)
        elif not functions.is_function(name):
            node.func = self._method(name)
        elif name.partition(".")[0] in functions.MODULES:
            functions.from_module(name)
        node.args = [self.visit(argument) for argument in node.args]
        # R's T and F are covariates anywhere else, and its na.rm has nothing to do: rows with a gap are gone already.
        node.keywords = [
            ast.keyword(keyword.arg, ast.Constant(keyword.value.id == "T"))
            if isinstance(keyword.value, ast.Name) and keyword.value.id in ("T", "F")
            else self.visit(keyword)
            for keyword in node.keywords
            if keyword.arg != "na.rm"
        ]
        return node

    def _method(self, name: str) -> ast.Attribute:
        owner, _, method = name.rpartition(".")
        if owner.endswith(".str"):
            return ast.Attribute(ast.Name(owner.removesuffix(".str")), f"str.{method}")
        if not (owner and functions.is_method(method)):
            raise functions.unknown_function(name)
        return ast.Attribute(self.visit_Name(ast.Name(owner)), method)


@functools.lru_cache(maxsize=512)
def _algebra(algebra: str) -> Any:
    return formulaic.Formula(algebra)


@functools.lru_cache(maxsize=512)
def _full_rank(algebra: str, count: int, spanning: tuple[str, ...]) -> list[list[tuple[float, list[tuple[str, bool]]]]]:
    terms = _algebra(algebra)
    if not spanning and all(f.expr == "1" or f.expr.startswith("f") for term in terms for f in term.factors):
        return [[(1.0, [(f.expr, False) for f in term.factors if f.expr != "1"])] for term in terms]
    frame = pd.DataFrame({f"f{i}": [0.0, 1.0] for i in range(count)}, index=[0, 1])
    spec = terms.get_model_matrix(frame.astype(dict.fromkeys(spanning, "category")), output="numpy").model_spec
    return [
        [(float(part.scale), [(f.factor.expr, f.reduced) for f in part.factors]) for part in term.scoped_terms]
        for term in spec.structure
    ]


def _require_sound(terms: Terms) -> None:
    """Refuse arithmetic outside I(), which the algebra of terms would pass over in silence."""
    try:
        _algebra(terms.algebra)
        tree = DefaultFormulaParser().get_ast(terms.algebra)
    except Exception as error:
        reason = re.sub(r"\bf\d+\b", lambda match: terms._label(match[0]), str(error).splitlines()[0])
        if re.search(r"(?<![\w.])(?![01] |[01]$)[\d.]+", terms.algebra):
            reason = "a number stands outside I(); arithmetic goes inside it, as in I(x / 10)"
        raise InputError(
            f"the formula '{terms.text}' cannot be read ({reason.rstrip('.')}). Write it like 'arm * time'."
        ) from None
    for node in _operations(tree):
        symbol, left, right = node.operator.symbol, _source(node.args[0]), _source(node.args[-1])
        written = None
        if symbol in ("^", "**") and len(_algebra(f"0 + {left}")) < 2:
            written = f"{left}^{right}"
        elif symbol in ("*", ":"):
            operands = list(_multiplied(node))
            if repeated := [name for name in operands if operands.count(name) > 1 and re.fullmatch(r"f\d+", name)]:
                written = f"{repeated[0]}^{operands.count(repeated[0])}"
        elif symbol == "-" and len(node.args) == 2 and right != "1":
            kept = _algebra(f"0 + {left}")
            if not re.search(r"f\d", right) or len(_algebra(f"0 + {left} - {right}")) == len(kept):
                written = f"{re.findall(r'f[0-9]+|1', left)[-1]} - {right}"
        if written:
            written = re.sub(r"\bf\d+\b", lambda match: terms._label(match[0]), written)
            lost = "removes no term" if symbol == "-" else "crosses terms, and would lose the power"
            raise InputError(
                f"in the formula '{terms.text}', {symbol} {lost}. For arithmetic write I({written}) in its place."
            )


def _operations(node: Any) -> Iterator[Any]:
    if hasattr(node, "operator"):
        yield node
        for argument in node.args:
            yield from _operations(argument)


def _multiplied(node: Any) -> Iterator[str]:
    if hasattr(node, "operator") and node.operator.symbol in ("*", ":"):
        for argument in node.args:
            yield from _multiplied(argument)
    else:
        yield _source(node)


def _source(node: Any) -> str:
    if not hasattr(node, "operator"):
        return str(node.token)
    operands = [_source(argument) for argument in node.args]
    sign = node.operator.symbol
    return f"({sign}{operands[0]})" if len(operands) == 1 else "(" + f" {sign} ".join(operands) + ")"
