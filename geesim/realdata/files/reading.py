"""Data files as people save them, read into a table whose cells are not yet interpreted.

Rows are labelled by their line in the file, for messages. Nothing in a file is ever evaluated.
"""

import csv
import io
import os
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from geesim.core.errors import InputError, choose
from geesim.core.text import decode, read_bytes
from geesim.realdata.coding.codes import Declared
from geesim.realdata.coding.dates import ORDERS
from geesim.realdata.files import r_files, workbooks

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 60


def simplified(name: object) -> str:
    """A column's name without letter case, and with spaces, dots and underscores made alike.

    So is a hyphen before a letter, within the name. Any other may be a minus sign.
    """
    plain = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"(?:[\s._\u200b\ufeff]|(?<=\w)-(?=[^\W\d]))+", "_", plain).strip("_")


@dataclass(frozen=True)
class Reading:
    """What the user says of the data, where they cannot speak for themselves. See `geesim.fit` for each."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    dates: str | None = None
    columns: tuple[str, ...] = ()
    wide: tuple[str, ...] = ()
    missing: Declared = field(default_factory=lambda: Declared.of(None))
    keep: Declared = field(default_factory=lambda: Declared.of(None))

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choose("decimal mark", self.decimal, ".,")
        if self.dates is not None:
            choose("order of dates", self.dates, ORDERS)


def as_table(data: Data, wanted: Sequence[str], reading: Reading) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return _renamed(data, reading.columns)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"the data should be a DataFrame or a file's path, not {type(data).__name__}.")
    return read_table(Path(data), wanted, reading)


def read_table(path: Path, wanted: Sequence[str], reading: Reading) -> pd.DataFrame:
    """The file's table. The header is the first row that best matches the `wanted` columns.

    `attrs` may hold `notes` for the summary, the `separator`, and `labels` of coded values by column.
    """
    content, suffix = read_bytes(path), path.suffix.lower()
    if not content.strip():
        raise InputError(f"{path} is empty.")
    try:
        content = r_files.unpacked(content)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _workbook(content, wanted, reading)
        if r_files.is_from_r(content):
            frames = r_files.data_frames(content, reading.encoding)
            matches = {name: _matches(frame.columns, wanted) for name, frame in frames.items()}
            table = frames[_one_of("data frame", matches, reading.sheet)]
        elif content.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
            table = pd.read_parquet(io.BytesIO(content))
            table = table.reset_index(drop=not any(table.index.names))
        elif suffix in (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por"):
            table = _statistical(path, suffix, reading.encoding)
        else:
            return _delimited(content, wanted, reading)
        return _renamed(table, reading.columns).set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # each library has exceptions of its own for a damaged file
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"{path} cannot be read ({reason}); save it again, or as CSV.") from None


def _renamed(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    if not names:
        return table
    if len(names) != table.shape[1]:
        raise InputError(f"`columns` has {len(names)} names, and the data have {table.shape[1]} columns.")
    renamed, labels = table.set_axis(list(names), axis=1), table.attrs.get("labels", {})
    renamed.attrs = table.attrs | {"labels": {n: labels.get(o, {}) for o, n in zip(table.columns, names, strict=True)}}
    return renamed


def _one_of(kind: str, matches: Mapping[str, int], stated: str | None) -> str:
    """The sheet or data frame that is `stated`, or else the one that has the most of the wanted columns."""
    if stated is not None:
        return choose(kind, stated, matches)
    fitting = [name for name, count in matches.items() if count == max(matches.values())]
    if len(fitting) > 1 and matches[fitting[0]]:
        raise InputError(
            f"the {kind}s {', '.join(map(repr, fitting))} all have these columns; choose one with `sheet`."
        )
    return fitting[0]


def _matches(row: Iterable[object], wanted: Sequence[str]) -> int:
    return len({simplified(cell) for cell in row} & {simplified(name) for name in wanted})


def _header_row(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """How good the best header is, as its matches and its filled cells, and where it is."""
    scores = [(_matches(row, wanted), sum(cell not in ("", None) for cell in row)) for row in rows[:_HEADER_WITHIN]]
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def _delimited(content: bytes, wanted: Sequence[str], reading: Reading) -> pd.DataFrame:
    text, assumed = decode(content, reading.encoding)
    if "\0" in text:
        raise InputError("this is no text file. Use CSV, Excel, Parquet, R, Stata, SAS or SPSS, with the usual ending.")
    lines = text.split("\n")

    def reader(separator: str, source: Iterable[str]) -> Any:
        stripped = (line.strip() for line in source) if separator == " " else source
        return csv.reader((line + "\n" for line in stripped), delimiter=separator, skipinitialspace=True)

    def head(separator: str) -> list[list[str]]:  # line by line, so that a stray quote in a title does no harm
        return [next(reader(separator, [line]), []) for line in lines[:_HEADER_WITHIN]]

    candidates = {separator: _header_row(head(separator), wanted) for separator in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda s: (candidates[s][0][0], s != " " and candidates[s][0][1]))
    start = candidates[separator][1]
    if reading.columns or not candidates[separator][0][0]:  # no header shows the separator, so the rows must
        widths = {own: [len(row) for row in head(own)] for own in _SEPARATORS}
        width = len(reading.columns) or max(statistics.mode([n for n in w if n] or [0]) for w in widths.values())
        if not any(width in own for own in widths.values()):
            raise InputError(f"`columns` has {width} names, and no line has that many fields.")
        if reading.columns or (separator == "," and candidates[separator][0][1] < 2):
            separator = max(_SEPARATORS, key=lambda own: widths[own].count(width))
            start = widths[separator].index(width)
    rows, parsed = [], reader(separator, lines[start:])
    numbers: list[int] = []
    for row in parsed:
        if len(row) and row[-1].count("\n") > 3 and parsed.line_num == len(lines) - start:
            raise InputError(
                f"a quotation mark near line {numbers[-1] + 1 if numbers else start + 1} is never closed; remove it."
            )
        rows.append(row)
        numbers.append(start + parsed.line_num)
    table = _table(*_with_header(rows, numbers, reading.columns), complete=separator == " ")
    table.attrs["separator"] = separator
    if assumed:
        table.attrs["notes"] = [f"The file is not UTF-8, and was read as {assumed}; `encoding` names another."]
    return table


def _with_header(
    rows: list[list[Any]], numbers: Sequence[int], names: Sequence[str]
) -> tuple[list[list[Any]], Sequence[int]]:
    """The rows under a header of these `names`, if any are given. The file may have that header already."""
    if not names or _matches(rows[0], names) == len(names):
        return rows, numbers
    return [list(names), *rows], [0, *numbers]


def _table(rows: Sequence[Sequence[Any]], numbers: Sequence[int], *, complete: bool = False) -> pd.DataFrame:
    """The first row is the header. Empty rows, comments and repeats of the header are left out."""
    header = ["" if cell is None else str(cell).strip() for cell in rows[0]]
    while header and not header[-1]:
        header.pop()
    body = {n: row for n, row in zip(numbers[1:], rows[1:], strict=True) if _filled(row) and row != rows[0]}
    body = {n: row for n, row in body.items() if not (str(row[0]).startswith("#") and not _filled(row[1:]))}
    longer = all(len(row) == len(header) + 1 and _filled(row[-1:]) for row in body.values())
    if longer and len({row[0] for row in body.values()}) == len(body):
        header.insert(0, "")  # R's write.table gives its row names no heading
    for number, row in body.items():
        # A short row is a note if it has one cell. Otherwise there is no telling which of its cells is the missing one.
        if _filled(row[len(header) :]) or (1 < len(row) < len(header) and (complete or number != numbers[-1])):
            raise InputError(
                f"line {number} has {len(row)} fields and the header has {len(header)}. Put quotes around a value that "
                "holds the separator, and leave a missing value's field empty."
            )
    if not body:
        raise InputError("there are no rows below the header.")
    table = pd.DataFrame(
        [row[: len(header)] for row in body.values()], index=pd.Index(list(body), name="line"), dtype=object
    )
    return table.reindex(columns=range(len(header))).set_axis(header, axis=1)


def _filled(cells: Sequence[Any]) -> bool:
    return any(cell is not None and (not isinstance(cell, str) or cell.strip()) for cell in cells)


def _workbook(content: bytes, wanted: Sequence[str], reading: Reading) -> pd.DataFrame:
    sheets = workbooks.sheets_of(content)
    headers = {name: _header_row(rows, wanted) for name, rows in sheets.items()}
    sheet = _one_of("sheet", {name: score[0] for name, (score, _) in headers.items()}, reading.sheet)
    rows, (score, start) = sheets[sheet], headers[sheet]
    if reading.columns and not score[0]:
        start = next((i for i, row in enumerate(rows) if _filled(row[len(reading.columns) - 1 :])), 0)
    merged = workbooks.fill_merged(content, sheet, rows, start - bool(reading.columns))
    table = _table(*_with_header(rows[start:] or [[]], range(start + 1, max(len(rows), 1) + 1), reading.columns))
    if names := [repr(table.columns[i]) for i in sorted(merged) if i < table.shape[1]]:
        table.attrs["notes"] = [f"A merged cell in {', '.join(names)} gave its value to each of its rows."]
    return table


def _statistical(path: Path, suffix: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read: Callable[..., Any] = getattr(pyreadstat, "read_" + {".xpt": "xport", ".zsav": "sav"}.get(suffix, suffix[1:]))
    table, about = read(str(path), **({"encoding": encoding} if encoding and suffix != ".por" else {}))
    table.attrs["labels"] = about.variable_value_labels
    return table
