"""The grammar of an expression inside a formula, such as the `t^2` of `I(t^2)`.

Python's own parser will not do. To it `^` is an exclusive or, `x > 1 & y > 1` begins with `1 & y`, and `treat.group` is
an attribute. Here operators bind as in R, and Python's spellings are read too. The result is a tree of `ast` nodes, so
that `ast.unparse` gives each term one printed form.
"""

import ast
import copy
import re
from collections.abc import Iterator

from geesim.core.errors import InputError

_LETTER = r"(?:\w|[^\x00-\x7f\s\u2018\u2019\u201c\u201d\u2212])"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)L?(?!{_LETTER}|\.)
    | (?:\w+::)?(?P<name>{_LETTER}+(?:\.+{_LETTER}*)*)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)
    )""",
    re.VERBOSE,
)

# Each operator with the strength of its binding.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_BINARY: dict[str, tuple[int, ast.operator]] = {
    **dict.fromkeys(("|", "||", "or"), (_OR, ast.BitOr())),
    **dict.fromkeys(("&", "&&", "and"), (_AND, ast.BitAnd())),
    "+": (_SUM, ast.Add()),
    "-": (_SUM, ast.Sub()),
    "*": (_PRODUCT, ast.Mult()),
    "/": (_PRODUCT, ast.Div()),
    "//": (_PRODUCT, ast.FloorDiv()),
    "%": (_PRODUCT, ast.Mod()),
    "%/%": (_SPECIAL, ast.FloorDiv()),
    "%%": (_SPECIAL, ast.Mod()),
    **dict.fromkeys(("^", "**"), (_POWER, ast.Pow())),
}
_COMPARISONS = {"<": ast.Lt(), "<=": ast.LtE(), ">": ast.Gt(), ">=": ast.GtE(), "==": ast.Eq(), "!=": ast.NotEq()}
_UNARY: dict[str, tuple[int, ast.unaryop]] = {
    "-": (_SIGN, ast.USub()),
    "+": (_SIGN, ast.UAdd()),
    "~": (_SIGN, ast.Invert()),
    **dict.fromkeys(("!", "not"), (_NOT, ast.Invert())),
}


class Quoted(ast.Name):
    """A name between backticks, which is always a covariate's."""


class Parser:
    """Reads `text` token by token. `carets` counts the powers so far that were written with ^."""

    def __init__(self, text: str) -> None:
        self.text = text
        found = _TOKEN.finditer(text.replace("\u2212", "-"))
        self.tokens = [(str(match.lastgroup), match[str(match.lastgroup)]) for match in found] + [("end", "")]
        self.position = self.carets = 0

    @property
    def kind(self) -> str:
        return self.tokens[self.position][0]

    @property
    def word(self) -> str:
        """The next token, if it could be an operator or a bracket."""
        kind, word = self.tokens[self.position]
        return word if kind in ("sign", "name") else ""

    def take(self) -> str:
        if self.kind == "end":
            raise self.unexpected()
        self.position += 1
        return self.tokens[self.position - 1][1]

    def accept(self, word: str) -> bool:
        if found := self.word == word:
            self.position += 1
        return found

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unexpected()

    def unexpected(self) -> InputError:
        word = self.tokens[self.position][1]
        cause = f"'{word}' is out of place" if word else "it ends too soon, or a bracket is not closed"
        if word == "=":
            cause += "; a comparison is written =="
        elif word and word in "\u2018\u2019\u201c\u201d":
            cause += "; use straight quotes"
        return InputError(f"the formula '{self.text}' cannot be read ({cause}). Write it like 'arm * time + I(t^2)'.")

    def expression(self, weakest: int = 0) -> ast.expr:
        """The longest expression whose operators all bind more strongly than `weakest`."""
        if self.word in _UNARY:
            strength, sign = _UNARY[self.take()]
            node: ast.expr = ast.UnaryOp(sign, self.expression(strength))
        else:
            node = self.primary()
        while True:
            if self.word in _BINARY and (strength := _BINARY[self.word][0]) > weakest:
                self.carets += self.word == "^"
                operator = _BINARY[self.take()][1]
                node = ast.BinOp(node, operator, self.expression(_SIGN if strength == _POWER else strength))
            elif self.word in _COMPARISONS and weakest < _COMPARISON:
                node = ast.Compare(node, [], [])
                while self.word in _COMPARISONS:
                    node.ops.append(_COMPARISONS[self.take()])
                    node.comparators.append(self.expression(_COMPARISON))
            elif weakest < _SPECIAL and self.accept("%in%"):
                node = ast.Compare(node, [ast.In()], [self.expression(_SPECIAL)])
            elif weakest < _RANGE and self.accept(":"):
                node = ast.Call(ast.Name("seq"), [node, self.expression(_RANGE)], [])
            else:
                return node

    def primary(self) -> ast.expr:
        """A name, a constant or a bracket, with the calls, attributes and subscripts that follow it."""
        node = self._atom()
        while True:
            if self.accept("("):
                node = self._call(node)
            elif self.accept("["):
                node = ast.Subscript(node, self.expression())
                self.expect("]")
            elif self.accept("."):
                for part in self.take().split("."):
                    node = ast.Attribute(node, part)
            else:
                return node

    def _atom(self) -> ast.expr:
        match self.kind:
            case "number":
                digits = self.take().replace("_", "")
                return ast.Constant(int(digits) if digits.isdecimal() else float(digits))
            case "text":
                return ast.Constant(self.take()[1:-1])
            case "name":
                return ast.Name(self.take())
            case "quoted":
                return Quoted(self.take())
        if self.accept("["):
            return ast.List([self.expression() for _ in self._until("]")])
        if self.accept("("):
            items = [self.expression() for _ in self._until(")")]
            return items[0] if len(items) == 1 else ast.Tuple(items)
        self.expect("{")
        table = ast.Dict([], [])
        for _ in self._until("}"):
            table.keys.append(self.expression(_RANGE))
            self.expect(":")
            table.values.append(self.expression())
        return table

    def _call(self, function: ast.expr) -> ast.Call:
        call = ast.Call(function, [], [])
        for _ in self._until(")"):
            if self.kind == "name" and self.tokens[self.position + 1] == ("sign", "="):
                name, _ = self.take(), self.take()
                call.keywords.append(ast.keyword(name, self.expression()))
            else:
                call.args.append(self.expression())
        return call

    def _until(self, closing: str) -> Iterator[None]:
        """Yields once before each item of a list with commas."""
        while not self.accept(closing):
            yield
            if self.word != closing:
                self.expect(",")


def parse(text: str) -> ast.expr:
    parser = Parser(text)
    node = parser.expression()
    if parser.kind != "end":
        raise parser.unexpected()
    return node


class _Printable(ast.NodeTransformer):
    def visit_Quoted(self, node: Quoted) -> ast.Name:
        return ast.Name(node.id)


def show(node: ast.expr, *, carets: bool = False) -> str:
    """The one printed form of an expression, with powers as ** or, with `carets`, as ^."""
    text = ast.unparse(_Printable().visit(copy.deepcopy(node)))
    return text.replace(" ** ", " ^ ") if carets else text
