"""What the cells of a column mean: numbers, categories, visits or outcomes. Whatever is ambiguous is asked about."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geesim.analysis.reading import simplified
from geesim.arrays import Array
from geesim.errors import InputError, choose, unknown

MOST_CATEGORIES = 200
MOST_LEVELS = 31

_MISSING = {"", ".", "na", "n/a", "nan", "null", "#n/a", "<na>"}
_ANSWERS = ({"yes": 1, "no": 0}, {"y": 1, "n": 0}, {"true": 1, "false": 0}, {"t": 1, "f": 0})
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0} '\u202f]\d{{3}})+"
_NUMBER = {
    mark: re.compile(rf"(?:{_GROUPED.format(other)}|[+-]?\d+|[+-]?(?=[{mark}]\d))(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}
_DRESSED_UP = re.compile(r"\W*[\d.,]+\W*|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*")


@dataclass(frozen=True)
class Coded:
    """A column as numbers, NaN where missing. For categories they count into `levels`."""

    values: Array
    levels: list[str] | None = None


@dataclass
class Columns:
    """The columns of a table, found by name whatever their letter case and spacing.

    `notes` gathers what was assumed.
    """

    table: pd.DataFrame
    used: Sequence[str]
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.notes += self.table.attrs.get("notes", [])
        if self.decimal is not None:
            choose("decimal mark", self.decimal, _NUMBER)

    def has(self, name: str) -> bool:
        return any(simplified(own) == simplified(name) for own in self.table.columns)

    def raw(self, name: str) -> pd.Series:
        found = [i for i, own in enumerate(self.table.columns) if own == name]
        found = found or [i for i, own in enumerate(self.table.columns) if simplified(own) == simplified(name)]
        if not found:
            raise unknown("column", name, filter(None, map(str, self.table.columns)))
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are called '{name}'; rename or remove all but one.")
        return self.table.iloc[:, found[0]]

    def place(self, position: int) -> str:
        index = self.table.index
        return f"{index.name if index.name in ('line', 'row') else 'row'} {index[position]}"

    def labels(self, name: str) -> dict[Any, str]:
        """What a Stata or SPSS file says its codes stand for."""
        return dict(self.table.attrs.get("labels", {}).get(self.raw(name).name, {}))

    def identifiers(self, name: str) -> tuple[Array, Any]:
        """Each row's number among the distinct values, -1 where missing, and those values."""
        if _is_numeric(raw := self.raw(name)):
            return pd.factorize(raw)
        return self._words(name)

    def covariate(self, name: str, *, categorical: bool = False) -> Coded:
        """Numbers if every cell is one, and categories if few are. `categorical` allows a mixture."""
        raw = self.raw(name)
        if _is_numeric(raw):
            return Coded(self._finite(name, raw.to_numpy(float, na_value=np.nan)))
        codes, words = self._words(name, self._mark)
        numbers = np.array([self._number(word) for word in words])
        is_number = np.array([_NUMBER[self._mark].fullmatch(word) is not None for word in words], bool)
        if is_number.all() and not isinstance(raw.dtype, pd.CategoricalDtype):
            return Coded(self._finite(name, np.append(numbers, np.nan)[codes]))
        if not (categorical or isinstance(raw.dtype, pd.CategoricalDtype)):
            self._require_plain_text(name, codes, words, is_number)
        return self._categories(name, codes, words)

    def visits(self, name: str, *, ordered: bool) -> Coded:
        """Each row's rank among the distinct times. With `ordered`, text must show its order, as "week 2" does."""
        raw = self.raw(name)
        coded = self.covariate(name, categorical=True)
        if coded.levels is None:
            ranks, times = pd.factorize(coded.values, sort=True)
            return Coded(np.where(ranks < 0, np.nan, ranks), [f"{time:.10g}" for time in times])
        if isinstance(raw.dtype, pd.CategoricalDtype) and raw.cat.ordered:
            return coded
        shapes = {re.sub(r"\d+", "0", level.casefold()) for level in coded.levels}
        dated = all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", level) for level in coded.levels)
        if ordered and not (dated or (len(shapes) == 1 and min(shapes).count("0") == 1 and "-0" not in min(shapes))):
            raise InputError(
                f"the order of the times in '{name}' cannot be told from {_some(coded.levels)}; "
                "recode them as numbers, or as dates like 2024-01-31."
            )
        order = sorted(range(len(coded.levels)), key=lambda i: _natural((coded.levels or [])[i]))
        return Coded(_recoded(coded.values, np.argsort(order)), [coded.levels[i] for i in order])

    def binary(self, name: str, event: Any) -> tuple[Array, str]:
        """0 and 1, and what the event is."""
        coded, labels = self.covariate(name, categorical=True), self.labels(name)
        codes, values = pd.factorize(coded.values, sort=True)
        words = [coded.levels[int(v)] if coded.levels else f"{v:g}" for v in values]
        named = [labels.get(value, word) for value, word in zip(values, words, strict=True)]
        answers = {word: meaning for answers in _ANSWERS[:3] for word, meaning in answers.items()} | {"1": 1, "0": 0}
        for shown in (named, words) if event is None else ():
            folded = {word.casefold() for word in shown}
            if meanings := next((m for m in (answers, _ANSWERS[3]) if folded <= set(m)), None):
                is_event = [meanings[word.casefold()] for word in shown]
                return _recoded(codes, np.array(is_event)), next(
                    (w for w, e in zip(named, is_event, strict=True) if e), "1"
                )
        if len(words) > 2:
            rare = self.place(int(np.argmax(codes == np.bincount(codes[codes >= 0]).argmin())))
            raise InputError(
                f"the outcome '{name}' is not binary: it has the values {_some(words)} (see {rare}). "
                "Recode it as 0 and 1, or set the family to poisson for counts, ordinal for levels, or gaussian."
            )
        if event is None:
            raise InputError(
                f"the outcome '{name}' has the values {_some(named)}; say which is the event with `event`."
            )
        position = _position(f"value of '{name}'", event, named if _text(event) not in words else words)
        return _recoded(codes, np.arange(len(words)) == position), named[position]

    def ordinal(self, name: str, levels: Sequence[Any] | None) -> Coded:
        """1, 2, ... and the levels, lowest first."""
        raw, coded = self.raw(name), self.covariate(name, categorical=True)
        codes, values = pd.factorize(coded.values, sort=True)
        words = [coded.levels[int(v)] if coded.levels else _text(v) for v in values]
        if levels is None and isinstance(raw.dtype, pd.CategoricalDtype) and raw.cat.ordered:
            levels = list(raw.cat.categories)
        if levels is None and coded.levels:
            raise InputError(
                f"the outcome '{name}' is text ({_some(words)}); give its order, lowest first, with `levels`."
            )
        order = words if levels is None else [_text(level) for level in levels]
        if not set(words) & set(order):
            words = [self.labels(name).get(value, word) for value, word in zip(values, words, strict=True)]
        if not 2 <= len(order) <= MOST_LEVELS or len(set(order)) < len(order):
            raise InputError(
                f"an ordinal outcome has 2 to {MOST_LEVELS} distinct levels, and '{name}' has {len(order)}."
            )
        return Coded(
            _recoded(codes, np.array([1 + _position(f"level of '{name}'", word, order) for word in words])), order
        )

    def numeric(self, name: str) -> Array:
        if (coded := self.covariate(name)).levels is not None:
            raise InputError(f"'{name}' must hold numbers, and has {_some(coded.levels)}.")
        return coded.values

    def _words(self, name: str, mark: str = ".") -> tuple[Array, list[str]]:
        """A spreadsheet's column may mix typed text with stored numbers, which are written with the text's `mark`."""
        codes, cells = pd.factorize(self.raw(name), sort=isinstance(self.raw(name).dtype, pd.CategoricalDtype))
        texts = [_text(cell).replace(".", mark) if isinstance(cell, float) else _text(cell) for cell in cells]
        inner, words = pd.factorize(np.array([None if text.casefold() in _MISSING else text for text in texts], object))
        return np.append(inner, -1)[codes], list(words)

    @cached_property
    def _mark(self) -> str:
        """The decimal mark, from the cells that can be read in only one way."""
        if self.decimal:
            return self.decimal
        evidence: dict[str, str] = {}
        doubtful = None
        for name in (name for name in self.used if self.has(name) and not _is_numeric(self.raw(name))):
            typed = (cell for cell in self.raw(name).unique() if isinstance(cell, str) and ("." in cell or "," in cell))
            for word in map(_text, typed):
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

    def _number(self, word: str) -> float:
        if not _NUMBER[self._mark].fullmatch(word):
            return np.nan
        return float(re.sub(rf"[^\d{self._mark}eE+-]", "", word).replace(",", "."))

    def _finite(self, name: str, values: Array) -> Array:
        if np.isinf(values).any():
            raise InputError(
                f"'{name}' is infinite at {self.place(int(np.isinf(values).argmax()))}; correct it or leave it empty."
            )
        return values

    def _require_plain_text(self, name: str, codes: Array, words: list[str], is_number: Array) -> None:
        """Numbers with a slip among them, or with units, must not turn into categories unnoticed."""
        dressed = np.array([_DRESSED_UP.fullmatch(word) is not None for word in words])
        if (is_number | dressed)[codes[codes >= 0]].mean() > 0.5:
            odd = int(np.argmin(is_number))
            raise InputError(
                f"'{name}' looks numeric but has '{words[odd]}' at {self.place(int(np.argmax(codes == odd)))}. "
                f"Make it a plain number or leave it empty, or write C({name}) to treat the column as categories."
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
            spelling.setdefault(word.casefold(), word)
        if len(spelling) < len(words):
            self.notes.append(f"Values of '{name}' that differ only in letter case were taken as one.")
        folded = sorted(spelling, key=_natural)
        return Coded(
            _recoded(codes, pd.Index(folded).get_indexer([w.casefold() for w in words])), [spelling[f] for f in folded]
        )


def with_reference(name: str, coded: Coded, reference: Any) -> Coded:
    """The column as categories, with `reference` first."""
    codes, values = pd.factorize(coded.values, sort=True)
    levels = [coded.levels[int(value)] if coded.levels else _text(value) for value in values]
    first = _position(f"level of '{name}'", reference, levels)
    order = [first, *(i for i in range(len(levels)) if i != first)]
    return Coded(_recoded(codes, np.argsort(order)), [levels[i] for i in order])


def in_levels(name: str, coded: Coded, levels: Sequence[Any]) -> Array:
    """The codes of new data in the `levels` of the data that were fitted."""
    codes, values = pd.factorize(coded.values)
    words = [coded.levels[int(value)] if coded.levels else value for value in values]
    return _recoded(codes, np.array([_position(f"level of '{name}'", word, list(levels)) for word in words]))


def _is_numeric(raw: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(raw.dtype) and not isinstance(raw.dtype, pd.CategoricalDtype)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return " ".join(str(cell).replace("\u2212", "-").replace("\u200b", "").split())


def _position(kind: str, value: Any, words: list[str]) -> int:
    folded = [word.casefold() for word in words]
    if _text(value) in words:
        return words.index(_text(value))
    if _text(value).casefold() not in folded:
        raise unknown(kind, _text(value), words)
    return folded.index(_text(value).casefold())


def _recoded(codes: Array, values: Array) -> Array:
    """`values[codes]`, and NaN where a code is negative or NaN."""
    return np.append(values.astype(float), np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


def _natural(text: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text.casefold())]


def _some(words: Sequence[str]) -> str:
    return ", ".join(map(repr, words[:6])) + (", ..." if len(words) > 6 else "")
