"""The cells of Excel workbooks."""

import io
import warnings
import zipfile
from typing import Any

import pandas as pd

Rows = list[list[Any]]


def sheets_of(content: bytes) -> dict[str, Rows]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which do not touch the values
        book = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False)
    return {str(name): cells.to_numpy().tolist() for name, cells in book.items()}


def fill_merged(content: bytes, sheet: str, rows: Rows, header: int) -> set[int]:
    """Give each row of a merged cell below the `header` its value, which the file keeps only in the first.

    Returns the columns that changed.
    """
    changed = set()
    for top, bottom, column in _merged(content, sheet):
        if header < top < len(rows) and column < len(rows[top]):
            for row in rows[top + 1 : bottom]:
                row[column] = rows[top][column]
                changed.add(column)
    return changed


def _merged(content: bytes, sheet: str) -> list[tuple[int, int, int]]:
    """Each merged cell's first row, the row after its last, and its column, all from 0."""
    if not content.startswith(b"PK"):
        import xlrd

        book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        return [cells[:3] for cells in book.sheet_by_name(sheet).merged_cells]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not any(b"mergeCell" in archive.read(name) for name in archive.namelist() if "worksheets/" in name):
            return []
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        ranges = openpyxl.load_workbook(io.BytesIO(content))[sheet].merged_cells.ranges
    return [(cells.min_row - 1, cells.max_row, cells.min_col - 1) for cells in ranges]
