"""Tables of text, and their forms in Markdown, LaTeX and CSV. A cell's text stays text in each."""

import csv
import io
import itertools
import math
import re
import string
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from geesim.results.files import inert

ROWS_ON_A_PAGE, CHARACTERS_IN_A_LINE = 40, 125

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\`{}",
    '"': "''",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "\u2212": "$-$",
    "\u2013": "--",
    "\u2014": "---",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


@dataclass(frozen=True)
class Table:
    """`header` has a row for each level of the columns' labels. The first `stub` columns label the rows."""

    name: str
    title: str
    header: list[list[str]]
    body: list[list[str]]
    stub: int
    note: str = ""

    @property
    def titles(self) -> list[str]:
        return [", ".join(filter(None, column)) for column in zip(*self.header, strict=True)]

    def renamed(self, name: str, remark: str = "") -> "Table":
        return replace(self, name=name, note=f"{self.note} {remark}".strip())

    def spans(self) -> Iterator[list[tuple[str, int]]]:
        """The header's rows, with neighbours that agree so far joined into one cell."""
        for depth, row in enumerate(self.header, start=1):
            last = depth == len(self.header)
            paths = [
                (i,) if last or i < self.stub else tuple(r[i] for r in self.header[:depth]) for i in range(len(row))
            ]
            groups = [list(group) for _, group in itertools.groupby(range(len(row)), paths.__getitem__)]
            yield [(row[group[0]], len(group)) for group in groups]

    def pruned(self, rows: Sequence[list[str]]) -> Iterator[list[str]]:
        """`rows` without the labels that repeat those of the row above."""
        above: list[str] = []
        for row in rows:
            same = next((i for i in range(self.stub - 1) if row[: i + 1] != above[: i + 1]), max(self.stub - 1, 0))
            yield [""] * same + row[same:]
            above = row

    def to_markdown(self) -> str:
        lines = [[_markdown(cell) for cell in row] for row in (self.titles, *self.pruned(self.body))]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        rule = ["-" * width if i < self.stub else "-" * (width - 1) + ":" for i, width in enumerate(widths)]
        padded = [
            [c.ljust(w) if i < self.stub else c.rjust(w) for i, (c, w) in enumerate(zip(line, widths, strict=True))]
            for line in lines
        ]
        rows = "\n".join(f"| {' | '.join(line)} |" for line in (padded[0], rule, *padded[1:]))
        return f"### {_markdown(self.title)}\n\n{rows}\n" + (f"\n{_markdown(self.note)}\n" if self.note else "")

    def to_latex(self) -> str:
        """One `table` for each page's worth of rows and columns. It needs booktabs, and fonts for its letters."""
        pages = [
            replace(part, body=part.body[start : start + ROWS_ON_A_PAGE])
            for part in self._narrowed()
            for start in range(0, max(len(self.body), 1), ROWS_ON_A_PAGE)
        ]
        return "".join(page._one_latex_table(" (continued)" if i else "") for i, page in enumerate(pages))

    @property
    def _width(self) -> int:
        return sum(max(map(len, column)) + 1 for column in zip(self.header[-1], *self.body, strict=True))

    def _narrowed(self) -> list["Table"]:
        """The table cut between columns, between whole groups of them where it can be, until each part fits a page."""
        count, top = len(self.titles), self.header[0]
        if self._width <= CHARACTERS_IN_A_LINE or count - self.stub < 2:
            return [self]
        between = [i for i in range(self.stub + 1, count) if top[i] != top[i - 1]] or range(self.stub + 1, count)
        cut = min(between, key=lambda i: abs(2 * i - self.stub - count))
        halves = []
        for kept in (range(cut), (*range(self.stub), *range(cut, count))):
            header, body = ([[row[i] for i in kept] for row in rows] for rows in (self.header, self.body))
            halves += replace(self, header=header, body=body)._narrowed()
        return halves

    def _one_latex_table(self, remark: str) -> str:
        head = []
        for depth, row in enumerate(self.spans(), start=1):
            cells = (_latex(t) if n == 1 else rf"\multicolumn{{{n}}}{{c}}{{{_latex(t)}}}" for t, n in row)
            head.append(" & ".join(cells) + r" \\")
            if depth < len(self.header):
                ends = zip(row, itertools.accumulate(n for _, n in row), strict=True)
                head.append("".join(rf"\cmidrule(lr){{{end - n + 1}-{end}}}" for (text, n), end in ends if text))
        size = r"\small" if self._width < 90 else r"\scriptsize\setlength{\tabcolsep}{3pt}"
        title = _latex(self.title + remark)
        lines = [
            rf"\begin{{table}}[htbp]\centering{size}",
            # A paper's table keeps the paper's number.
            rf"{title}\par\smallskip" if self.title.startswith("Table ") else rf"\caption{{{title}}}\smallskip",
            rf"\begin{{tabular}}{{{'l' * self.stub}{'r' * (len(self.titles) - self.stub)}}}",
            *(r"\toprule", *filter(None, head), r"\midrule"),
            *(" & ".join(map(_latex, row)) + r" \\" for row in self.pruned(self.body)),
            *(r"\bottomrule", r"\end{tabular}", rf"\par\smallskip{{}}{_latex(self.note)}", r"\end{table}", ""),
        ]
        return "\n".join(lines)

    def to_csv(self) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [inert(cell) for cell in row] for row in (self.titles, *self.body)
        )
        return text.getvalue()


def beyond_pdflatex(latex: str) -> str:
    """The letters that need XeLaTeX or LuaLaTeX. pdfLaTeX knows most of the accented ones of Latin-1."""
    return "".join(sorted({c for c in latex if not (c.isascii() or ("À" <= c <= "ÿ" and c not in "ÐðÞþ"))}))


def latex_document(tables: Sequence[Table], fonts: Mapping[str, str]) -> str:
    """`fonts` gives, for each font's name, the letters that it is to set."""
    preamble = [r"\documentclass{article}", r"\usepackage[a4paper,margin=12mm]{geometry}", r"\usepackage{booktabs}"]
    body = "".join(table.to_latex() for table in tables).replace("\\end{table}", "\\end{table}\\clearpage")
    if beyond := beyond_pdflatex(body):
        with_fonts, without = [r"\usepackage{fontspec}"], []
        for (font, letters), name in zip(fonts.items(), string.ascii_uppercase, strict=False):
            with_fonts.append(rf"\newfontfamily\letters{name}{{{font}}}")
            without.append(rf"\let\letters{name}\relax")
            body = re.sub(f"[{re.escape(letters)}]+", rf"{{\\letters{name} \g<0>}}", body)
        # pdfLaTeX still compiles the file, with a boxed question mark for each letter that it lacks.
        without += [rf"\DeclareUnicodeCharacter{{{ord(letter):04X}}}{{\fbox{{?}}}}" for letter in beyond]
        choice = [r"\usepackage{iftex}", r"\ifPDFTeX", *without, r"\else", *with_fonts, r"\fi"]
        preamble = ["% !TEX program = xelatex", *preamble, *choice]
    return "\n".join([*preamble, r"\begin{document}", body, r"\end{document}", ""])


def cross(
    name: str, title: str, cells: pd.DataFrame, rows: Sequence[str], columns: Sequence[str], note: str = ""
) -> Table:
    """Lay out the `text` of `cells` by the labels in `rows` and `columns`, in their order of first appearance."""
    labels = {key: [label(value) for value in cells[key].tolist()] for key in (*rows, *columns)}
    down, across = ([tuple(labels[key][i] for key in keys) for i in range(len(cells))] for keys in (rows, columns))
    text = dict(zip(zip(down, across, strict=True), cells["text"], strict=True))
    down, across = _nested_order(down), _nested_order(across)
    depth = max(len(columns), 1)
    header = [
        [key if level == depth - 1 else "" for key in rows] + [path[level] if path else "value" for path in across]
        for level in range(depth)
    ]
    return Table(
        name,
        title,
        header,
        [[*row, *(text.get((row, column), "") for column in across)] for row in down],
        len(rows),
        note,
    )


def listing(name: str, title: str, frame: pd.DataFrame, stub: int, note: str = "") -> Table:
    body = [[label(value) for value in row] for row in frame.itertuples(index=False)]
    return Table(name, title, [[str(column) for column in frame.columns]], body, stub, note)


def _nested_order(paths: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """The distinct paths, each level in order of first appearance within the levels before it."""
    rank: dict[tuple[str, ...], int] = {}
    unique = list(dict.fromkeys(paths))
    for path in unique:
        for depth in range(len(path)):
            rank.setdefault(path[: depth + 1], len(rank))
    return sorted(unique, key=lambda path: [rank[path[: depth + 1]] for depth in range(len(path))])


def label(value: Any) -> str:
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def fixed(value: float, decimals: int) -> str:
    return "" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def with_error(value: float, mcse: float, decimals: int | None = None) -> str:
    """A figure and its Monte Carlo error, by default to the error's first digit (or second, if the first is 1)."""
    if not math.isfinite(value):
        return ""
    if not (math.isfinite(mcse) and mcse > 1e-10 * max(abs(value), 1e-3)):
        return f"{round(value, 12) + 0.0:.4g}" if decimals is None else fixed(value, decimals)
    supported = -math.floor(math.log10(mcse / 1.95))
    if decimals is None:
        return f"{fixed(value, supported)} ({fixed(mcse, supported)})"
    return f"{fixed(value, decimals)} ({fixed(mcse, max(decimals, -math.floor(math.log10(mcse))))})"


def _markdown(text: str) -> str:
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # An underscore inside a word, and a bracket that opens no link, mean nothing to Markdown.
    return re.sub(r"[\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])", r"\\\g<0>", text)


def _latex(text: str) -> str:
    alone = not re.search("[\u0370-\u03ff]{2}", text)  # a lone Greek letter is a symbol, and several are a word

    def character(char: str) -> str:
        if char in _LATEX or char.isascii():
            return _LATEX.get(char, char if char.isprintable() else "")
        if (greek := _GREEK.fullmatch(unicodedata.name(char, ""))) and char != "\u03bf" and char.islower() and alone:
            return f"$\\{greek[2].lower().replace('lamda', 'lambda')}$"
        return char if char.isprintable() else ""

    escaped = "".join(map(character, " ".join(unicodedata.normalize("NFC", text).split())))
    return re.sub(r"^-(?=\d)", "$-$", escaped)
