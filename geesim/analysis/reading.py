"""Data files as people save them, read into a table whose cells are not yet interpreted.

Rows are labelled by their line in the file, for messages. Nothing in a file is ever evaluated.
"""

import csv
import gzip
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from geesim.errors import InputError, choose
from geesim.text import decode, read_bytes

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 60


def simplified(name: object) -> str:
    """A column's name without letter case, and with spaces, dots and underscores made alike."""
    return re.sub(r"[\s._\u200b\ufeff-]+", "_", unicodedata.normalize("NFKC", str(name)).casefold()).strip("_")


def as_table(data: Data, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"the data should be a DataFrame or a file's path, not {type(data).__name__}.")
    return read_table(Path(data), wanted, encoding, sheet)


def read_table(
    path: Path, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """The file's table. The header is the first row that best matches the `wanted` columns.

    `attrs` may hold `notes` for the summary, the `separator`, and `labels` of coded values by column.
    """
    content, suffix = read_bytes(path), path.suffix.lower()
    if not content.strip():
        raise InputError(f"{path} is empty.")
    try:
        if content.startswith(b"\x1f\x8b"):
            return _delimited(gzip.decompress(content), wanted, encoding)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _workbook(content, wanted, sheet)
        if content.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
            table = pd.read_parquet(io.BytesIO(content))
            return _numbered(table.reset_index(drop=not any(table.index.names)))
        if suffix in (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por"):
            return _statistical(path, suffix, encoding)
        return _delimited(content, wanted, encoding)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise InputError(
            f"{path} cannot be read ({str(error).strip().splitlines()[0]}); save it again, or as CSV."
        ) from None


def _matches(row: Iterable[object], wanted: Sequence[str]) -> int:
    return len({simplified(cell) for cell in row} & {simplified(name) for name in wanted})


def _header_row(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """How good the best header is, as its matches and its filled cells, and where it is."""
    scores = [(_matches(row, wanted), sum(cell not in ("", None) for cell in row)) for row in rows[:_HEADER_WITHIN]]
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def _delimited(content: bytes, wanted: Sequence[str], encoding: str | None) -> pd.DataFrame:
    text, assumed = decode(content, encoding)
    if "\0" in text:
        raise InputError("this is no text file. Use CSV, Excel, Parquet, Stata, SAS or SPSS, with the usual ending.")
    lines = text.split("\n")

    def reader(separator: str, source: Iterable[str]) -> Any:
        stripped = (line.strip() for line in source) if separator == " " else source
        return csv.reader((line + "\n" for line in stripped), delimiter=separator, skipinitialspace=True)

    def head(separator: str) -> list[list[str]]:  # line by line, so that a stray quote in a title does no harm
        return [next(reader(separator, [line]), []) for line in lines[:_HEADER_WITHIN]]

    candidates = {separator: _header_row(head(separator), wanted) for separator in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda s: (candidates[s][0][0], s != " " and candidates[s][0][1]))
    start = candidates[separator][1]
    rows, parsed = [], reader(separator, lines[start:])
    numbers: list[int] = []
    for row in parsed:
        if len(row) and row[-1].count("\n") > 3 and parsed.line_num == len(lines) - start:
            raise InputError(
                f"a quotation mark near line {numbers[-1] + 1 if numbers else start + 1} is never closed; remove it."
            )
        rows.append(row)
        numbers.append(start + parsed.line_num)
    table = _table(rows, numbers, complete=separator == " ")
    table.attrs["separator"] = separator
    table.attrs["notes"] = [f"The file is not UTF-8, and was read as {assumed}; `encoding` names another."] * bool(
        assumed
    )
    return table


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


def _workbook(content: bytes, wanted: Sequence[str], sheet: str | None) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which do not touch the values
        book = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False)
    sheets = {str(name): cells.to_numpy().tolist() for name, cells in book.items()}
    headers = {name: _header_row(rows, wanted) for name, rows in sheets.items()}
    if sheet is None:
        best = max(score[0] for score, _ in headers.values())
        fitting = [name for name, (score, _) in headers.items() if score[0] == best]
        if len(fitting) > 1 and best:
            raise InputError(
                f"the sheets {', '.join(map(repr, fitting))} all have these columns; choose one with `sheet`."
            )
        sheet = fitting[0]
    rows, start = sheets[choose("sheet", sheet, sheets)], headers[sheet][1]
    return _table(rows[start:] or [[]], range(start + 1, max(len(rows), 1) + 1))


def _statistical(path: Path, suffix: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read: Callable[..., Any] = getattr(pyreadstat, "read_" + {".xpt": "xport", ".zsav": "sav"}.get(suffix, suffix[1:]))
    table, about = read(str(path), **({"encoding": encoding} if encoding and suffix != ".por" else {}))
    table.attrs["labels"] = about.variable_value_labels
    return _numbered(table)


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
