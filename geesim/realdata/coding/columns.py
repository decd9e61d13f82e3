"""What the cells of a column mean: numbers, dates, categories, or nothing. Whatever is ambiguous is asked about."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.errors import InputError, unknown
from geesim.core.formulas.values import level_key
from geesim.core.text import LIKE_A_FORMULA, comparable, number_text
from geesim.realdata.coding import dates
from geesim.realdata.coding.codes import labelled_codes, refuse_labelled, stray_codes
from geesim.realdata.files.reading import Reading, simplified

MOST_CATEGORIES = 200

_MISSING = re.compile(r"\.[a-z_]?|na|n/a|nan|nat|null|#n/a|#null!|<na>|")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0} '\u202f]\d{{3}})+"
_NUMBER = {
    mark: re.compile(rf"(?:{_GROUPED.format(other)}|[+-]?\d+|[+-]?(?=[{mark}]\d))(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}
_DRESSED_UP = re.compile(r"\W*[\d.,]+\W*|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*")


@dataclass(frozen=True)
class Coded:
    """A column as numbers, NaN where missing. For categories they count into `levels`, and if `dated` they are days."""

    values: Array
    levels: list[str] | None = None
    dated: bool = False

    def distinct(self) -> tuple[Array, Array, list[str]]:
        """Each row's position among the values that occur (-1 if missing), those values in order, and their text."""
        codes, values = pd.factorize(self.values, sort=True)
        text = dates.as_text if self.dated else number_text
        return codes, values, [self.levels[int(value)] if self.levels else text(value) for value in values]


@dataclass
class Columns:
    """The columns of a table, found by name whatever their letter case and spacing.

    `used` are those that a fit reads, and `notes` gathers what was assumed.
    """

    table: pd.DataFrame
    used: Sequence[str]
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.notes += self.table.attrs.get("notes", [])
        self._cells: dict[str, pd.Series] = {}

    def has(self, name: str) -> bool:
        return any(simplified(own) == simplified(name) for own in self.table.columns)

    def spells_out(self, text: str) -> bool:
        """Whether `text` is a column's name sign for sign, so that it cannot be meant as an expression."""
        return comparable(text) in map(comparable, self.table.columns)

    def raw(self, name: str) -> pd.Series:
        found = [i for i, own in enumerate(self.table.columns) if own == name]
        found = found or [i for i, own in enumerate(self.table.columns) if simplified(own) == simplified(name)]
        if not found:
            raise unknown("column", name, filter(None, map(str, self.table.columns)))
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are called '{name}'; rename or remove all but one.")
        return self.table.iloc[:, found[0]]

    def cells(self, name: str, *, ids: bool = False) -> pd.Series:
        """The column, empty where it has a code that was declared missing.

        A code for all columns spares the `ids` in whose run of numbers it stands: subject 99 is a subject.
        """
        if name not in self._cells:
            raw, everywhere = self.raw(name), self.reading.missing.everywhere
            own = self._declared(self.reading.missing.by_column, name)
            if own or everywhere:
                codes, values = pd.factorize(raw)
                keys = [self._spellings(name, value) for value in values]
                present = set().union(*keys)
                shared = {level_key(code) for code in everywhere if not (ids and _in_a_run(code, present))}
                wanted = {level_key(code) for code in own} | (shared - self._kept(name))
                hit = np.array([bool(wanted & spellings) for spellings in keys] + [False])
                if count := int(hit[codes].sum()):
                    shown = ", ".join(cell_text(value) for value, is_code in zip(values, hit, strict=False) if is_code)
                    self.notes.append(f"In '{name}', {shown} was taken as missing on {count:,} of the rows.")
                    raw = raw.mask(hit[codes])
            self._cells[name] = raw
        return self._cells[name]

    def place(self, position: int) -> str:
        index = self.table.index
        return f"{index.name if index.name in ('line', 'row') else 'row'} {index[position]}"

    def labels(self, name: str) -> dict[Any, str]:
        """What a Stata, SPSS or R file says its codes stand for."""
        return dict(self.table.attrs.get("labels", {}).get(self.raw(name).name, {}))

    def covariate(self, name: str, *, categorical: bool = False, as_time: bool = False) -> Coded:
        """Numbers if every cell is one, days if every cell is a date, and categories if few are either.

        `categorical` allows a mixture, and leaves dates as text. With `as_time`, 20240105 is a date.
        """
        cells = self.cells(name)
        if not categorical and (found := self.dates(name, as_time=as_time)):
            self.notes.append(f"As a number, the date '{name}' counts days from 1970-01-01.")
            return self.one_reading(name, found)
        if is_numeric(cells):
            return Coded(self._finite(name, cells.to_numpy(float, na_value=np.nan)))
        codes, words = self.words(name, self._mark)
        is_number = np.array([_NUMBER[self._mark].fullmatch(word) is not None for word in words], bool)
        if is_number.all() and not isinstance(cells.dtype, pd.CategoricalDtype):
            numbers = np.array([self.number(word) for word in words])
            if categorical and (twins := pd.Series(words)[pd.Series(numbers).duplicated(keep=False)].tolist()):
                self.notes.append(f"In '{name}', spellings of one number were taken as one level: {some(twins)}.")
            return Coded(self._finite(name, recoded(codes, numbers)))
        if not (categorical or isinstance(cells.dtype, pd.CategoricalDtype)):
            self._require_plain_text(name, codes, words, is_number)
        return self._categories(name, codes, words)

    def numeric(self, name: str) -> Array:
        if (coded := self.covariate(name)).levels is not None:
            raise InputError(f"'{name}' must hold numbers, and has {some(coded.levels)}.")
        self.check_codes(name, coded)
        return coded.values

    def check_codes(self, name: str, coded: Coded) -> None:
        """Speak up if a value that is to be fitted as a number seems to be a code."""
        if coded.levels is not None or coded.dated:
            return
        values, labels, kept = coded.values[~np.isnan(coded.values)], self.labels(name), self._kept(name)
        if labels:
            values = np.unique(values)
            for value in labelled_codes(values, labels):
                if not kept & self._spellings(name, value):
                    raise refuse_labelled(name, value, labels[value], self.place(int(np.argmax(coded.values == value))))
            self.note_labels(name, values)
        for value in stray_codes(values):
            if value not in labels and level_key(value) not in kept:
                code, rows = number_text(value), np.flatnonzero(coded.values == value)
                self.notes.append(
                    f"'{name}' is {code}, far from its other values, on {len(rows):,} of the rows, first at "
                    f"{self.place(rows[0])}. It was fitted as it stands; if it means missing, say "
                    f"--missing {name}={code}."
                )

    def note_labels(self, name: str, values: Array) -> None:
        labels = self.labels(name)
        if found := [f"{number_text(value)} = {labels[value]}" for value in values.tolist() if value in labels]:
            self.notes.append(f"The codes of '{name}' are {', '.join(found)}.")

    def dates(self, name: str, *, as_time: bool = False) -> dict[str, Array]:
        """Each row's days under every reading that the column allows. There is none unless it holds dates."""
        cells = self.cells(name)
        if isinstance(cells.dtype, pd.CategoricalDtype) and not as_time:
            return {}
        if is_numeric(cells):
            if not (as_time or dates.months_as_typed(cells.dropna().iloc[:50].to_numpy(float))):
                return {}
            codes, values = pd.factorize(cells.to_numpy(float, na_value=np.nan))
            words = dates.months_as_typed(values) or [number_text(value) for value in values]
        else:
            codes, words = self.words(name)
            if words and all(re.fullmatch(r"\d\d?\.\d+", word) for word in words):
                words = dates.months_as_typed(np.array(words, float)) or []
        found = dates.readings(words, self.reading.dates, digits_only=as_time)
        return {order: recoded(codes, days) for order, days in found.items()}

    def one_reading(self, name: str, readings: dict[str, Array]) -> Coded:
        """The dates, if there is only one way to read them."""
        (order, days), *others = readings.items()
        row = int(np.nanargmax(np.abs(days - others[0][1]) if others else days))
        typed = cell_text(self.cells(name).iloc[row])
        if others:
            ways = " or ".join(f"--dates {order} ({dates.as_text(own[row])})" for order, own in readings.items())
            raise InputError(f"the date '{typed}' in '{name}' can be read in more than one way; say {ways}.")
        if order or not typed.startswith(dates.as_text(days[row])[:7]):
            self.notes.append(f"'{name}' holds dates: '{typed}' was read as {dates.as_text(days[row])}.")
        return Coded(days, dated=True)

    def words(self, name: str, mark: str = ".") -> tuple[Array, list[str]]:
        """Each row's position among the column's texts, -1 where it is missing, and those texts.

        A spreadsheet's column may mix typed text with stored numbers, which are written with the text's `mark`.
        """
        column = self.cells(name)
        codes, cells = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
        texts = [cell_text(cell).replace(".", mark) if isinstance(cell, float) else cell_text(cell) for cell in cells]
        blank = {text for text in texts if len(text) < 7 and _MISSING.fullmatch(text.casefold())}
        if blank - {""}:
            # A word that is kept for all columns is still no number.
            is_text = any(not _DRESSED_UP.fullmatch(text) for text in texts if text not in blank)
            kept = self._kept(name, everywhere=is_text)
            blank = {text for text in blank if level_key(text) not in kept}
        inner, words = pd.factorize(np.array([None if text in blank else text for text in texts], object))
        return np.append(inner, -1)[codes], list(words)

    def taken_as_missing(self, name: str) -> list[str]:
        """The words of a text column, such as NA, that could have been a level."""
        cells = self.cells(name)
        if is_numeric(cells) or all(_DRESSED_UP.fullmatch(word) for word in self.words(name)[1]):
            return []
        lost = cells[self.words(name)[0] < 0].dropna().unique()
        return [text for text in dict.fromkeys(map(cell_text, lost)) if text.isalpha()]

    def number(self, word: str) -> float:
        if not _NUMBER[self._mark].fullmatch(word):
            return np.nan
        return float(re.sub(rf"[^\d{self._mark}eE+-]", "", word).replace(",", "."))

    def _declared(self, by_column: dict[str, tuple[str, ...]], name: str) -> list[str]:
        return [code for own, codes in by_column.items() if simplified(own) == simplified(name) for code in codes]

    def _kept(self, name: str, *, everywhere: bool = True) -> set[str]:
        keep = self.reading.keep
        return set(map(level_key, [*self._declared(keep.by_column, name), *(keep.everywhere if everywhere else ())]))

    def _spellings(self, name: str, cell: Any) -> set[str]:
        """The keys by which a cell can be named: its text, its number, and its label."""
        text = cell_text(cell)
        keys = {level_key(text), level_key(re.sub(r"^(-?\d+),(\d{1,2})$", r"\1.\2", text))}
        if isinstance(cell, float) and np.float32(cell) == cell:  # Stata keeps 99.9 in single precision
            keys.add(level_key(str(np.float32(cell))))
        label = self.table.attrs.get("labels", {}).get(self.raw(name).name, {}).get(cell) if self._labelled else None
        return keys | {level_key(label)} if label else keys

    @cached_property
    def _labelled(self) -> bool:
        return bool(self.table.attrs.get("labels"))

    @cached_property
    def _mark(self) -> str:
        """The decimal mark, from the cells that can be read in only one way."""
        if self.reading.decimal:
            return self.reading.decimal
        evidence: dict[str, str] = {}
        doubtful = None
        for name in (name for name in self.used if self.has(name) and not is_numeric(self.raw(name))):
            if self.dates(name):
                continue
            typed = (cell for cell in self.cells(name).unique() if isinstance(cell, str) and re.search("[.,]", cell))
            for word in map(cell_text, typed):
                readings = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(word)]
                if len(readings) == 1:
                    evidence.setdefault(readings[0], f"'{word}' in '{name}'")
                elif readings and ("," in word or self.table.attrs.get("separator") == ";"):
                    doubtful = f"'{word}' in '{name}'"
        if len(evidence) > 1:
            raise InputError(
                f"the data have both decimal marks, as in {' and '.join(evidence.values())}; use one throughout."
            )
        if doubtful and not evidence:
            raise InputError(
                f"{doubtful} may have a decimal mark or a thousands separator; set `decimal` to '.' or ','."
            )
        return next(iter(evidence), ".")

    def _finite(self, name: str, values: Array) -> Array:
        if np.isinf(values).any():
            raise InputError(
                f"'{name}' is infinite at {self.place(int(np.isinf(values).argmax()))}; correct it or leave it empty."
            )
        return values

    def _require_plain_text(self, name: str, codes: Array, words: list[str], is_number: Array) -> None:
        """Numbers or dates with a slip among them, or with units, must not turn into categories unnoticed."""
        dressed = np.array([_DRESSED_UP.fullmatch(word) is not None for word in words])
        if (is_number | dressed)[codes[codes >= 0]].mean() > 0.5:
            is_date = [bool(dates.readings([word], None, digits_only=False)) for word in words]
            kind, sound = ("like dates", is_date) if sum(is_date) > is_number.sum() else ("numeric", is_number)
            odd = int(np.argmin(sound))
            if all(sound):
                raise InputError(f"'{name}' has dates with the day first and others with the month first; use one way.")
            raise InputError(
                f"'{name}' looks {kind} but has '{words[odd]}' at {self.place(int(np.argmax(codes == odd)))}. Correct "
                f"it, declare it with --missing, or write C({name}) to treat the column as categories."
            )
        if len(words) > MOST_CATEGORIES:
            raise InputError(
                f"'{name}' is text with {len(words)} different values; write C({name}) if they really are categories."
            )

    def _categories(self, name: str, codes: Array, words: list[str]) -> Coded:
        """Levels in their own order if they have one, else sorted. Spellings that differ only in case are one level."""
        if isinstance(self.raw(name).dtype, pd.CategoricalDtype):
            return Coded(np.where(codes < 0, np.nan, codes), words)
        frequency = Counter(dict(zip(words, np.bincount(codes[codes >= 0]).tolist(), strict=True)))
        spelling: dict[str, str] = {}
        for word in sorted(words, key=lambda word: (-frequency[word], word)):
            spelling.setdefault(comparable(word), word)
        if merged := [word for word in words if word not in spelling.values()]:
            # Genotypes such as AA, Aa and aa differ in nothing else.
            if len(spelling) == 1 or self._kept(name) & set(map(level_key, merged)):
                return Coded(recoded(codes, np.argsort(np.argsort(words))), sorted(words))
            self.notes.append(
                f"Values of '{name}' that differ only in letter case were taken as one. To keep them apart, say "
                f"--keep {name}={merged[0]}."
            )
        folded = sorted(spelling, key=natural)
        return Coded(
            recoded(codes, pd.Index(folded).get_indexer(list(map(comparable, words)))), [spelling[f] for f in folded]
        )


def _in_a_run(code: str, present: set[str]) -> bool:
    return code.isdecimal() and bool({str(int(code) - 1), str(int(code) + 1)} & present)


def position(kind: str, value: Any, words: Sequence[str], labels: Sequence[str | None] = ()) -> int:
    """Where `value` is among `words`, or else among their `labels`, however it is spelt."""
    if cell_text(value) in words:
        return words.index(cell_text(value))
    for choices in (words, labels):
        keys = [None if word is None else level_key(word) for word in choices]
        if level_key(cell_text(value)) in keys:
            return keys.index(level_key(cell_text(value)))
    raise unknown(kind, cell_text(value), [*words, *filter(None, labels)])


def is_numeric(raw: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(raw.dtype) and not isinstance(raw.dtype, pd.CategoricalDtype)


def cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    text = " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u2212", "-").replace("\u200b", "").split())
    return text[1:] if text.startswith("'") and LIKE_A_FORMULA.match(text) else text


def recoded(codes: Array, values: Array) -> Array:
    """`values[codes]`, and NaN where a code is negative or NaN."""
    return np.append(values.astype(float), np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


def natural(text: str) -> list[Any]:
    """A key that sorts "week 2" before "week 10"."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text.casefold())]


def some(words: Sequence[str]) -> str:
    return ", ".join(map(repr, words[:6])) + (", ..." if len(words) > 6 else "")
