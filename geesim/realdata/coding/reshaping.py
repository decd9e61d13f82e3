"""Tables that are not yet one row for each observation: wide ones, and those with totals among their rows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from geesim.core.errors import InputError, unknown
from geesim.realdata.coding.columns import Columns, cell_text, is_numeric, some
from geesim.realdata.files.reading import simplified

_SUMMARY = re.compile(
    r"((grand|sub|overall|.+) ?-?)?totals?( .*)?|sums?|summe|gesamt|overall|all|means?|average|avg|median|count|"
    r"sd|std\.? ?dev\.?|min(imum)?|max(imum)?"
)


def without_totals(table: pd.DataFrame, cluster: Sequence[str], used: Sequence[str]) -> pd.DataFrame:
    """The table without rows that say "Total" or the like in place of an id, or in their first cell.

    Such a row must also have an empty cell where the other rows have none, or stand at the end with no row like it.
    `attrs["totals"]` counts the rows.
    """
    columns = Columns(table, used)
    marked, words = np.zeros(len(table), bool), dict[int, str]()
    for i, cells in enumerate([*(columns.raw(name) for name in cluster if columns.has(name)), table.iloc[:, 0]]):
        if not is_numeric(cells):
            codes, values = pd.factorize(cells)
            found = [isinstance(v, str) and bool(_SUMMARY.fullmatch(v.strip(" :").casefold())) for v in values]
            if i < len(cluster) or np.array([*found, False])[codes].mean() < 0.05:
                marked |= (own := np.array([*found, False])[codes])
                words |= {row: cell_text(cells.iloc[row]) for row in np.flatnonzero(own).tolist()}
    if not marked.any() or marked.all():
        return table
    empty = (table.isna() | table.astype(object).eq("")).to_numpy()
    gappy = empty[:, empty[~marked].mean(axis=0) < 0.02].any(axis=1)
    last = np.logical_and.accumulate((marked | gappy)[::-1])[::-1]
    single = np.array([list(words.values()).count(words[row]) == 1 for row in np.flatnonzero(marked).tolist()])
    marked[marked] = gappy[marked] | (last[marked] & single)
    kept, rows = table[~marked].infer_objects(), np.flatnonzero(marked).tolist()
    notes = list(table.attrs.get("notes", []))
    if len(rows):
        places = ", ".join(f"'{words[row]}' ({columns.place(row)})" for row in rows[:4]) + (
            ", ..." if len(rows) > 4 else ""
        )
        notes.append(f"Rows that summarise the others were left out: {places}.")
    if doubtful := sorted({word for row, word in words.items() if not marked[row] and "total" in word.casefold()}):
        notes.append(f"Rows marked {some(doubtful)} were taken as observations; remove them if they are totals.")
    kept.attrs = table.attrs | {"notes": notes, "totals": len(rows)}
    return kept


def visit_columns(table: pd.DataFrame, stem: str) -> dict[str, str]:
    """The columns such as y1, y_2 or y.week3 that are visits of `stem`, by what follows the stem."""
    start, found = re.escape(simplified(stem)), {}
    for name in table.columns:
        if rest := re.fullmatch(rf"{start}(?:_?(\d+(?:_\d+)?)|_?([a-z]\d+)|_(.+))", simplified(name)):
            found[rest[1].replace("_", ".") if rest[1] else rest[2] or rest[3]] = name
    numbered = {suffix: name for suffix, name in found.items() if re.search(r"\d|^base|^bl$|^pre$", suffix)}
    return numbered if len(numbered) > 1 else found


def as_long(table: pd.DataFrame, stems: Sequence[str], time: str) -> pd.DataFrame:
    """A row for each visit of the `stems`. The new column `time` holds what follows the stem in a column's name."""
    columns, groups = Columns(table, ()), {stem: visit_columns(table, stem) for stem in stems}
    for stem, own in groups.items():
        if len(own) < 2:
            raise InputError(
                f"`wide` needs columns such as {stem}1 and {stem}2: {unknown('stem', stem, table.columns)}"
            )
    for name in (name for name in (*stems, time) if columns.has(name)):
        raise InputError(f"`wide` makes the column '{name}', and the data have one already; rename it.")
    suffixes = list(dict.fromkeys(suffix for own in groups.values() for suffix in own))
    taken = [name for own in groups.values() for name in own.values()]
    long = table.drop(columns=taken).iloc[np.repeat(np.arange(len(table)), len(suffixes))].copy()
    long[time] = np.tile(np.array(suffixes, object), len(table))
    labels = dict(table.attrs.get("labels", {}))
    notes = list(table.attrs.get("notes", []))
    for stem, own in groups.items():
        parts = [table[own[suffix]] if suffix in own else pd.Series(np.nan, table.index) for suffix in suffixes]
        stacked = pd.concat(parts, ignore_index=True)
        long[stem] = stacked.iloc[np.arange(len(stacked)).reshape(len(suffixes), -1).T.ravel()].array
        labels[stem] = {code: word for name in own.values() for code, word in labels.get(name, {}).items()}
        notes.append(f"The columns {', '.join(map(str, own.values()))} were taken as '{stem}' at each '{time}'.")
    long.attrs = table.attrs | {"labels": labels, "notes": notes}
    return long


def require_columns(columns: Columns, names: Sequence[str]) -> None:
    """Make sure that the table has these columns, and point to the option that would help if it has not."""
    table, absent = columns.table, [name for name in names if not columns.has(name)]
    if not absent:
        return
    if stems := [name for name in absent if len(visit_columns(table, name)) > 1]:
        found = list(map(str, visit_columns(table, stems[0]).values()))
        raise InputError(
            f"there is no column '{stems[0]}', but there are {some(found)}. If they are its visits, say "
            f"--wide {','.join([*columns.reading.wide, *stems])}."
        )
    header = [str(name) for name in table.columns]
    if len(absent) == len(set(names)) and any(re.fullmatch(r"-?[\d.,]+", name) for name in header):
        raise InputError(
            f"the first row, {some(header)}, does not look like a header. Name the {len(header)} columns in order, as "
            f"in --columns {','.join(dict.fromkeys(names))}."
        )
    if "/" in absent[0] and all(map(columns.has, absent[0].split("/"))):
        events, _, trials = absent[0].partition("/")
        raise InputError(f"for events out of trials write '{events.strip()} ~ ...' and say --trials {trials.strip()}.")
    columns.raw(absent[0])
