"""Tables in LaTeX, cut to fit a page, and the document that compiles them. A cell's text stays text."""

import itertools
import re
import string
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

from geesim.core.errors import StudyWarning
from geesim.results.tables.table import Table

ROWS_ON_A_PAGE, CHARACTERS_IN_A_LINE = 40, 160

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


def to_latex(table: Table) -> str:
    """One `table` for each page's worth of rows and columns. It needs booktabs, and fonts for its letters."""
    pages = [
        replace(part, body=part.body[start : start + ROWS_ON_A_PAGE])
        for part in _narrowed(table)
        for start in range(0, max(len(table.body), 1), ROWS_ON_A_PAGE)
    ]
    return "".join(_one_table(page, " (continued)" if i else "") for i, page in enumerate(pages))


def _width(table: Table) -> int:
    return sum(max(map(len, column)) + 1 for column in zip(table.header[-1], *table.body, strict=True))


def _narrowed(table: Table) -> list[Table]:
    """The table cut between columns, between whole groups of them where it can be, until each part fits a page."""
    count, top = len(table.titles), table.header[0]
    if _width(table) <= CHARACTERS_IN_A_LINE or count - table.stub < 2:
        return [table]
    between = [i for i in range(table.stub + 1, count) if top[i] != top[i - 1]] or range(table.stub + 1, count)
    cut = min(between, key=lambda i: abs(2 * i - table.stub - count))
    halves = []
    for kept in (range(cut), (*range(table.stub), *range(cut, count))):
        header, body = ([[row[i] for i in kept] for row in rows] for rows in (table.header, table.body))
        halves += _narrowed(replace(table, header=header, body=body))
    return halves


def _one_table(table: Table, remark: str) -> str:
    head = []
    for depth, row in enumerate(table.spans(), start=1):
        cells = (_latex(t) if n == 1 else rf"\multicolumn{{{n}}}{{c}}{{{_latex(t)}}}" for t, n in row)
        head.append(" & ".join(cells) + r" \\")
        if depth < len(table.header):
            ends = zip(row, itertools.accumulate(n for _, n in row), strict=True)
            head.append("".join(rf"\cmidrule(lr){{{end - n + 1}-{end}}}" for (text, n), end in ends if text))
    size = r"\small" if _width(table) < 90 else r"\scriptsize\setlength{\tabcolsep}{3pt}"
    title = _latex(table.title + remark)
    lines = [
        rf"\begin{{table}}[htbp]\centering{size}",
        # A paper's table keeps the paper's number.
        rf"{title}\par\smallskip" if table.title.startswith("Table ") else rf"\caption{{{title}}}\smallskip",
        rf"\begin{{tabular}}{{{'l' * table.stub}{'r' * (len(table.titles) - table.stub)}}}",
        *(r"\toprule", *filter(None, head), r"\midrule"),
        *(" & ".join(map(_latex, row)) + r" \\" for row in table.pruned(table.body)),
        *(r"\bottomrule", r"\end{tabular}", rf"\par\smallskip{{}}{_latex(table.note)}", r"\end{table}", ""),
    ]
    return "\n".join(lines)


def _beyond_pdflatex(latex: str) -> str:
    """The letters that need XeLaTeX or LuaLaTeX. pdfLaTeX knows most of the accented ones of Latin-1."""
    return "".join(sorted({c for c in latex if not (c.isascii() or ("À" <= c <= "ÿ" and c not in "ÐðÞþ"))}))


def document(tables: Sequence[Table]) -> str:
    preamble = [r"\documentclass{article}", r"\usepackage[a4paper,margin=12mm]{geometry}", r"\usepackage{booktabs}"]
    body = "".join(to_latex(table) for table in tables).replace("\\end{table}", "\\end{table}\\clearpage")
    if beyond := _beyond_pdflatex(body):
        with_fonts, without = [r"\usepackage{fontspec}"], []
        for (font, letters), name in zip(_fonts(beyond).items(), string.ascii_uppercase, strict=False):
            with_fonts.append(rf"\newfontfamily\letters{name}{{{font}}}")
            without.append(rf"\let\letters{name}\relax")
            body = re.sub(f"[{re.escape(letters)}]+", rf"{{\\letters{name} \g<0>}}", body)
        # pdfLaTeX still compiles the file, with a boxed question mark for each letter that it lacks.
        without += [rf"\DeclareUnicodeCharacter{{{ord(letter):04X}}}{{\fbox{{?}}}}" for letter in beyond]
        choice = [r"\usepackage{iftex}", r"\ifPDFTeX", *without, r"\else", *with_fonts, r"\fi"]
        preamble = ["% !TEX program = xelatex", *preamble, *choice]
    return "\n".join([*preamble, r"\begin{document}", body, r"\end{document}", ""])


def _fonts(letters: str) -> Mapping[str, str]:
    """For each font's name, the letters that it is to set."""
    from geesim.results.fonts import fonts_for, shaped

    fonts, lacking = fonts_for(letters)
    message = f"the LaTeX tables hold the letters {letters[:20]}, so compile them with XeLaTeX or LuaLaTeX."
    if lacking:
        message += f" No font on this machine has {lacking[:20]}; name one that has with fontspec."
    if joined := shaped(letters):
        message += f" The script of {joined[:20]} needs its own order and joins; set its language with polyglossia."
    warnings.warn(message, StudyWarning, stacklevel=2)
    return fonts


def _latex(text: str) -> str:
    alone = not re.search("[\u0370-\u03ff]{2}", text)  # a lone Greek letter is a symbol, and several are a word

    def character(char: str) -> str:
        if char in _LATEX or char.isascii():
            return _LATEX.get(char, char if char.isprintable() else "")
        if (greek := _GREEK.fullmatch(unicodedata.name(char, ""))) and char != "\u03bf" and char.islower() and alone:
            return f"$\\{greek[2].lower().replace('lamda', 'lambda')}$"
        return char if char.isprintable() else ""

    escaped = "".join(map(character, " ".join(unicodedata.normalize("NFC", text).split())))
    return re.sub(r"(^|\\dag\{\} |\{\[\})-(?=[\d.])", r"\1$-$", escaped)
