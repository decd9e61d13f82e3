"""Numbers that are really codes: those declared missing, those that look so, and those with a label."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.text import number_text

_USUAL_CODE = re.compile(r"-?(9+[5-9]?|8{2,}|7{2,}|6{3,})(\.9+)?|-[1-8]")
_MISSING_IN_WORDS = re.compile(
    r"miss|refus|know|\bn/?a\b|\bdk\b|no (answer|response|data|value)|skip|declin|unavailable|unrecorded|invalid|lost|"
    r"\bnot (recorded|applicable|asked|answered|available|done|measured|stated|assessed|collected|reported)|inapplic",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Declared:
    """The codes of `missing` or of `keep`: those for every column, and those for one, by its name."""

    everywhere: tuple[str, ...]
    by_column: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, given: Any) -> "Declared":
        """From a code, a list of codes or of texts "COLUMN=CODE", or a dict of codes by column."""
        if isinstance(given, Mapping):
            return cls((), {str(name): tuple(_listed(codes)) for name, codes in given.items()})
        everywhere, by_column = [], dict[str, tuple[str, ...]]()
        for item in _listed(given):
            name, equals, code = (part.strip() for part in item.partition("="))
            if equals and name:
                by_column[name] = (*by_column.get(name, ()), code)
            else:
                everywhere.append(item)
        return cls(tuple(everywhere), by_column)


def _listed(given: Any) -> list[str]:
    if isinstance(given, str):
        return [part.strip() for part in given.split(",")]
    return [] if given is None else [str(item) for item in (given if isinstance(given, Iterable) else [given])]


def stray_codes(values: Array) -> list[float]:
    """The `values` that are usual codes for missing, and lie far from all the others."""
    if not len(values) or not any(_USUAL_CODE.fullmatch(number_text(end)) for end in (values.min(), values.max())):
        return []
    values = np.unique(values)
    ends = np.unique(np.concatenate([values[:4], values[-4:]]))
    suspects = [value for value in ends.tolist() if _USUAL_CODE.fullmatch(number_text(value))]
    for count in range(len(suspects), 0, -1):  # 9 may be a code beside 0 and 1, but is a value beside 8
        farthest = sorted(suspects, key=lambda value: -abs(value - np.median(values)))[:count]
        if len(rest := values[~np.isin(values, farthest)]) < 2:
            continue
        gaps = [max(rest[0] - value, value - rest[-1]) for value in farthest]
        alone = [value <= -9 and rest[0] >= 0 for value in farthest]
        if all(gap > np.ptp(rest) or negative for gap, negative in zip(gaps, alone, strict=True)):
            return sorted(farthest)
    return []


def labelled_codes(values: Array, labels: Mapping[Any, str]) -> list[float]:
    """The distinct `values` whose label seems to mark a code, and not a point on the scale.

    The ends of a rating scale often have labels too. So a value counts only if its label says that it is missing, or
    if it is set apart from the others. Where all have labels, as doses of 0, 10 and 50 may, it must be a usual code.
    """
    has_label = np.isin(values, [key for key in labels if not isinstance(key, str)])
    partly, found = (~has_label).sum() > 1, []
    for value in values[has_label].tolist():
        scale = values[~has_label] if partly else values[values != value]
        apart = len(scale) > 1 and max(scale[0] - value, value - scale[-1]) > 1.5 * np.median(np.diff(scale))
        usual = _USUAL_CODE.fullmatch(number_text(value))
        if _MISSING_IN_WORDS.search(labels[value]) or (apart and (usual or (partly and value != 0))):
            found.append(value)
    return found


def refuse_labelled(name: str, value: float, label: str, where: str) -> InputError:
    code = number_text(value)
    return InputError(
        f"'{name}' has the value {code}, labelled '{label}', at {where}, and it would be fitted as a number. If it "
        f"means missing, say --missing {name}={code}; if it is a real value, say --keep {name}={code}."
    )
