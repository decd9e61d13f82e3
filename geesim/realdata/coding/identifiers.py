"""The clusters' ids."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.text import comparable, number_text
from geesim.realdata.coding.codes import stray_codes
from geesim.realdata.coding.columns import Columns, cell_text, is_numeric


def identify(columns: Columns, name: str) -> tuple[Array, Any]:
    """Each row's number among the distinct values of a column, -1 where missing, and those values."""
    cells = columns.cells(name, ids=True)
    return pd.factorize(cells) if is_numeric(cells) else columns.words(name)


def clusters_of(columns: Columns, names: Sequence[str]) -> tuple[Array, Any]:
    """The same for the clusters, which several columns may name together. Ids that may have been damaged are told."""
    found = [identify(columns, name) for name in names]
    for name, (codes, ids) in zip(names, found, strict=True):
        _require_filled(columns, name, codes)
        columns.notes += _doubts(name, ids)
    if len(found) == 1:
        return found[0]
    table = np.column_stack([codes for codes, _ in found])
    complete = (table >= 0).all(axis=1)
    cluster = np.full(len(table), -1)
    cluster[complete], kinds = pd.MultiIndex.from_arrays(table[complete].T).factorize()
    return cluster, ["/".join(cell_text(ids[i]) for i, (_, ids) in zip(kind, found, strict=True)) for kind in kinds]


def _require_filled(columns: Columns, name: str, codes: Array) -> None:
    """A report, or merged cells saved as text, give a cluster's id on its first row only."""
    given = codes[codes >= 0]
    followed = ((codes[:-1] >= 0) & (codes[1:] < 0)).sum()
    if len(given) > 1 and codes[0] >= 0 and followed >= len(given) / 2 and len(np.unique(given)) == len(given):
        raise InputError(
            f"each value of '{name}' stands once, with empty cells below it, as at "
            f"{columns.place(int(np.argmax(codes < 0)))}. Fill the id down to every row of its cluster."
        )


def _doubts(name: str, ids: Any) -> list[str]:
    if pd.api.types.is_numeric_dtype(getattr(ids, "dtype", object)):
        numbers = np.asarray(ids, float)
        rounded = np.asarray(ids).dtype.kind == "f" and np.abs(numbers).max(initial=0) >= 2**53
        alike: list[list[str]] = []
    else:
        numbers = np.array([float(word) for word in ids if re.fullmatch(r"-?\d+", word)])
        rounded = any(re.fullmatch(r"\d[.,]\d+E\+\d+", word) for word in ids)
        spellings = defaultdict(list)
        for word in ids:
            spellings[_bare(word)].append(word)
        alike = [words for words in spellings.values() if len(words) > 1]
    notes = []
    if alike:
        shown = "; ".join(" and ".join(map(repr, words)) for words in alike[:3]) + ("; ..." if alike[3:] else "")
        notes.append(f"These ids in '{name}' look alike, and were taken as different clusters: {shown}.")
    if rounded:
        notes.append(f"The ids in '{name}' seem to have lost digits, so different clusters may have been joined.")
    for code in (number_text(value) for value in stray_codes(numbers) if value < 0):
        notes.append(f"'{name}' = {code} was taken as a cluster; if it means missing, say --missing {name}={code}.")
    return notes


def _bare(word: str) -> str:
    """An id without what typing and spreadsheets change: letter case, spaces, hyphens, leading zeros, a final .0."""
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)[.,]0$", "", comparable(word)))
    return ("-" if word.startswith("-") else "") + " ".join(part.lstrip("0") or "0" for part in parts) or word
