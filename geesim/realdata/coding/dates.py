"""Dates in their usual spellings, as days since 1 January 1970."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array

ORDERS = ("day-first", "month-first", "year-first")

_MONTHS = ["january", "february", "march", "april", "may", "june", "july"]
_MONTHS += ["august", "september", "october", "november", "december"]
_CLOCK = re.compile(
    r"(?:,?[ t:]+(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|(?P<sign>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?)$"
)
_YEAR, _ANY_YEAR, _GAP = r"(?P<year>(?:19|20)\d\d)", r"(?P<year>\d{4}|\d\d)", r"[-/., ]*"
_DAY, _NAME, _NUMBER = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})", r"(?P<month>\d{1,2})"
_PLAIN = [
    rf"(?P<year>\d{{4}})[-/.]{_NUMBER}[-/.]{_DAY}",
    rf"{_YEAR}[-/m]{_NUMBER}",
    rf"{_NUMBER}[-/.]{_YEAR}",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
    rf"{_NAME}{_GAP}{_YEAR}",
    rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
]
_DIGITS_ONLY = rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?"
_BY_ORDER = {
    "day-first": rf"{_DAY}(?:[-/]|\. ?){_NUMBER}(?:[-/]|\. ?){_ANY_YEAR}",
    "month-first": rf"{_NUMBER}[-/.]{_DAY}[-/.]{_ANY_YEAR}",
    "year-first": rf"(?P<year>\d\d)[-/.]{_NUMBER}[-/.]{_DAY}",
}


def readings(words: Sequence[str], stated: str | None, *, digits_only: bool) -> dict[str, Array]:
    """The days under each order of day, month and year that makes a date of every word.

    The key is "" where the order makes no difference. Unless an order is `stated`, dots mean the day first, and the
    year comes first only between hyphens. `digits_only` allows 20240105 and 202401.
    """
    found = {}
    for order in [stated] if stated else ORDERS:
        patterns = [*_PLAIN, _BY_ORDER[order], *([_DIGITS_ONLY] if digits_only else [])]
        days = []
        for word in words:
            if (day := _days(word.casefold(), patterns)) is None:
                break
            days.append(day)
        if days and len(days) == len(words):
            found[order] = np.array(days)
    if len(found) > 1 and not all("-" in word for word in words):
        found.pop("year-first", None)
    if "day-first" in found and all(word.count(".") >= 2 for word in words):
        found.pop("month-first", None)
    if len(found) > 1 and all(np.array_equal(days, next(iter(found.values()))) for days in found.values()):
        return {"": next(iter(found.values()))}
    return found


def months_as_typed(values: Array) -> list[str] | None:
    """Numbers such as 11.2023 and 1.2024, which a spreadsheet made of months, as they were typed; else None."""
    years = np.round(values % 1 * 10_000, 6)
    plausible = (values >= 1) & (values < 13) & (years % 1 == 0) & (years >= 1900) & (years < 2100)
    if len(values) < 2 or not plausible.all() or not (years % 10).any() or np.ptp(years) > 60:
        return None
    return [f"{value:.4f}" for value in values]


def as_text(days: float) -> str:
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(days * 86_400))
    return moment.isoformat(sep=" ").removesuffix(" 00:00:00")


def _days(word: str, patterns: Sequence[str]) -> float | None:
    hours = 0.0
    if clock := _CLOCK.search(word):
        word, part = word[: clock.start()], {key: value or "0" for key, value in clock.groupdict().items()}
        hours = int(part["h"]) % 12 + 12 * (part["half"] == "pm") if clock["half"] else int(part["h"])
        hours += int(part["m"]) / 60 + float(part["s"]) / 3600
        hours -= (int(part["zh"]) + int(part["zm"]) / 60) * (-1 if part["sign"] == "-" else 1)
    if (found := next(filter(None, (re.fullmatch(pattern, word) for pattern in patterns)), None)) is None:
        return None
    year, month, day = int(found["year"]), found["month"], int(found.groupdict().get("day") or 1)
    if len(found["year"]) == 2:
        year += 2000 if 2000 + year <= datetime.date.today().year + 1 else 1900
    named = [number for number, name in enumerate(_MONTHS, start=1) if name.startswith(month)]
    try:
        date = datetime.date(year, named[0] if named else int(month), day)
    except ValueError:
        return None
    return (date - datetime.date(1970, 1, 1)).days + hours / 24
