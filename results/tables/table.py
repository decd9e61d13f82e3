"""Tables of text, and their forms in Markdown, CSV and a terminal. A cell's text stays text in each."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from geesim.results.files import inert
from geesim.results.words import heading, label

FLAG = "†"
_DIMENSIONS = ("estimator", "covariance", "parameter", "measure")
TEXT, FLAGGED = "(text)", "(flagged)"  # columns of `cross`'s cells, named as no factor can be


class Worded(str):
    """A cell as a reader sees it, with the `plain` form that a program gets."""

    plain: str

    def __new__(cls, text: str, plain: str) -> Self:
        cell = super().__new__(cls, text)
        cell.plain = plain
        return cell


@dataclass(frozen=True)
class Table:
    """`header` has a row for each level of the columns' labels. The first `stub` columns label the rows.

    The page's controls go by the `parameter` that the table is about, and by the `scenarios` of its rows.
    """

    name: str
    title: str
    header: list[list[str]]
    body: list[list[str]]
    stub: int
    note: str = ""
    parameter: str | None = None
    scenarios: Sequence[int] = ()

    @property
    def titles(self) -> list[str]:
        return _titles(self.header)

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
        lines = self._padded([[_markdown(cell) for cell in row] for row in (self.titles, *self.pruned(self.body))])
        rule = ["-" * (len(cell) - 1) + ("-" if i < self.stub else ":") for i, cell in enumerate(lines[0])]
        rows = "\n".join(f"| {' | '.join(line)} |" for line in (lines[0], rule, *lines[1:]))
        return f"### {_markdown(self.title)}\n\n{rows}\n" + (f"\n{_markdown(self.note)}\n" if self.note else "")

    def to_lines(self) -> list[str]:
        """The headings and the rows, for a terminal."""
        lines = self._padded([[printable(cell) for cell in row] for row in (self.titles, *self.pruned(self.body))])
        return ["  ".join(line) for line in lines]

    def _padded(self, lines: list[list[str]]) -> list[list[str]]:
        widths = [max(3, *map(_width, column)) for column in zip(*lines, strict=True)]

        def padded(i: int, cell: str) -> str:
            space = " " * (widths[i] - _width(cell))
            return cell + space if i < self.stub else space + cell

        return [[padded(i, cell) for i, cell in enumerate(line)] for line in lines]

    def to_csv(self) -> str:
        header, body = ([[getattr(c, "plain", c) for c in row] for row in rows] for rows in (self.header, self.body))
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([inert(c) for c in row] for row in (_titles(header), *body))
        return text.getvalue()


def cross(
    name: str, title: str, cells: pd.DataFrame, rows: Sequence[str], columns: Sequence[str], note: str = ""
) -> Table:
    """Lay out the `TEXT` of `cells` by the labels in `rows` and `columns`, in their order of first appearance.

    Cells that are `FLAGGED` get a mark. It stands before the figure, so that the digits stay in line.
    """
    labels = {key: [label(value) for value in cells[key].tolist()] for key in (*rows, *columns)}
    down, across = (
        list(zip(*(labels[key] for key in keys), strict=True)) or [()] * len(cells) for keys in (rows, columns)
    )
    texts = cells[TEXT].tolist()
    if FLAGGED in cells:
        texts = [Worded(f"{FLAG} {t}", t) if flag and t else t for t, flag in zip(texts, cells[FLAGGED], strict=True)]
    text = dict(zip(zip(down, across, strict=True), texts, strict=True))
    pairs = set(zip(down, cells["scenario"].tolist(), strict=True)) if "scenario" in cells else set()
    down, across, scenario = _nested_order(down), _nested_order(across), dict(pairs)

    def worded(keys: Sequence[str], path: tuple[str, ...]) -> list[str]:
        return [Worded(heading(t), t) if key == "measure" else t for key, t in zip(keys, path, strict=True)]

    depth, tops = max(len(columns), 1), [worded(columns, path) or [Worded("Value", "value")] for path in across]
    stubs = [Worded(key.capitalize(), key) if key in _DIMENSIONS else key for key in rows]
    header = [
        [key if level == depth - 1 else "" for key in stubs] + [top[level] for top in tops] for level in range(depth)
    ]
    body = [[*worded(rows, row), *(text.get((row, column), "") for column in across)] for row in down]
    scenarios = [scenario[row] for row in down] if len(pairs) == len(down) else []
    return Table(name, title, header, body, len(rows), note, scenarios=scenarios)


def listing(name: str, title: str, frame: pd.DataFrame, stub: int, note: str = "") -> Table:
    body = [[label(value) for value in row] for row in frame.itertuples(index=False)]
    return Table(name, title, [[str(column) for column in frame.columns]], body, stub, note)


def printable(text: str) -> str:
    """One line, with nothing that a terminal would obey."""
    return "".join(char for char in " ".join(text.split()) if unicodedata.category(char) != "Cc")


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _titles(header: list[list[str]]) -> list[str]:
    return [", ".join(filter(None, column)) for column in zip(*header, strict=True)]


def _nested_order(paths: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """The distinct paths, each level in order of first appearance within the levels before it."""
    rank: dict[tuple[str, ...], int] = {}
    unique = list(dict.fromkeys(paths))
    for path in unique:
        for depth in range(len(path)):
            rank.setdefault(path[: depth + 1], len(rank))
    return sorted(unique, key=lambda path: [rank[path[: depth + 1]] for depth in range(len(path))])


def _markdown(text: str) -> str:
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # An underscore inside a word, and a bracket that opens no link, mean nothing to Markdown.
    return re.sub(r"[\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])", r"\\\g<0>", text)
