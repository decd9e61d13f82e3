"""Tables that are not yet one row for each observation: wide ones, and those with totals among their rows."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from geesim.core.errors import InputError, unknown
from geesim.realdata.coding.columns import Columns, cell_text, is_numeric, some
from geesim.realdata.files.reading import simplified

_TOTAL = re.compile(r"(.*\b)?(sub-?)?totals?\b.*|sums?|summe|gesamt")
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|(overall|all|means?|average|avg|median|count|n|sd|std|min(imum)?|max(imum)?)\b.*"
)


def without_totals(table: pd.DataFrame, cluster: Sequence[str], time: str | None, used: Sequence[str]) -> pd.DataFrame:
    """The table without the rows that say "Total", "Mean" or the like, and are no observations.

    Such a row has an empty cell where the other rows have none, or stands at the end with no row like it, or has that
    word for its time. `attrs["totals"]` counts the rows.
    """
    columns, words, timeless = Columns(table, used), dict[int, str](), set[int]()
    ids = [columns.raw(name).name for name in cluster if columns.has(name)]
    read = [columns.raw(name).name for name in used if columns.has(name)]
    for i, name in enumerate(table.columns):
        if is_numeric(cells := table.iloc[:, i]) or not (i == 0 or name in (*ids, *read) or _is_time(name)):
            continue
        codes, values = pd.factorize(cells)
        texts = [value.strip(" :").casefold() if isinstance(value, str) else "" for value in values]
        found = np.array([*(bool(_SUMMARY.fullmatch(text)) for text in texts), False])[codes]
        # Elsewhere than among the ids, a common word is a level, unless it says "total".
        if name not in ids and not (i == 0 and found.mean() < 0.05):
            found = np.array([*(bool(_TOTAL.fullmatch(text)) for text in texts), False])[codes]
        words |= {row: cell_text(cells.iloc[row]) for row in np.flatnonzero(found).tolist()}
        if simplified(name) == simplified(time or "") or _is_time(name):
            timeless.update(np.flatnonzero(found).tolist())
    if len(words) in (0, len(table)):
        return table
    marked = np.isin(np.arange(len(table)), list(words))
    empty = (table.isna() | table.astype(object).eq("")).to_numpy()
    gappy = empty[:, empty[~marked].mean(axis=0) < 0.02].any(axis=1)
    last, frequency = np.logical_and.accumulate((marked | gappy)[::-1])[::-1], Counter(words.values())
    alone = {row for row, word in words.items() if frequency[word] == 1 or _TOTAL.fullmatch(word.casefold())}
    rows = sorted(row for row in words if row in timeless or (row in alone and (gappy[row] or last[row])))
    kept, notes = table[~np.isin(np.arange(len(table)), rows)].infer_objects(), list(table.attrs.get("notes", []))
    if rows:
        places = ", ".join(f"'{words[row]}' ({columns.place(row)})" for row in rows[:4])
        notes.append(f"Rows that summarise the others were left out: {places}{', ...' if rows[4:] else '.'}")
    doubtful = (word for row, word in words.items() if _TOTAL.fullmatch(word.casefold()) or gappy[row])
    if left := sorted(set(doubtful) - {words[row] for row in rows}):
        notes.append(f"Rows marked {some(left)} were taken as observations; remove them if they summarise others.")
    kept.attrs = table.attrs | {"notes": notes, "totals": len(rows)}
    return kept


def _is_time(name: object) -> bool:
    return simplified(name) in ("t", "time", "visit", "date", "day", "week", "month", "year", "period", "wave")


def visit_columns(table: pd.DataFrame, stem: str) -> dict[str, str]:
    """The columns such as y1, y_2, y-7 or y.week3 that are visits of `stem`, by what follows the stem."""
    start, found = re.escape(simplified(stem)), []
    for name in table.columns:
        if rest := re.fullmatch(rf"{start}(?:_?(-?\d+(?:_\d+)?)|_?([a-z]\d+)|_(.+))", simplified(name)):
            found.append((rest[1].replace("_", ".") if rest[1] else rest[2] or rest[3], name))
    found = [(suffix, name) for suffix, name in found if not _SUMMARY.fullmatch(suffix.replace("_", " "))]
    numbered = [(suffix, name) for suffix, name in found if re.search(r"\d|^base|^bl$|^pre$", suffix)]
    found = numbered if len(numbered) > 1 else found
    if all(suffix.startswith("-") and f"_{suffix}" not in simplified(name) for suffix, name in found):
        found = [(suffix[1:], name) for suffix, name in found]  # as in y-1, y-2, where the hyphen is no sign
    if len(dict(found)) < len(found):
        raise InputError(f"two of the columns {some([str(name) for _, name in found])} are one visit; rename one.")
    return dict(found)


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
    columns.raw(absent[0])
