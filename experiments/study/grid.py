"""Factors and their levels: from `[grid]` and `[[scenarios]]` to one filled-in table for each cell."""

import itertools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from geesim.core.errors import InputError, StudyWarning, choose, located, unknown
from geesim.core.text import comparable
from geesim.experiments.study.settings import MOST_SCENARIOS, StudySettings
from geesim.results import blocks, summary
from geesim.results.manifest import Label

Cell = dict[str, Any]

_NAME = re.compile(r"\$\$|\$([^\W\d]\w*(?:\.\w+)*)")
_TAKEN = {*blocks.COLUMNS, *summary.COLUMNS, "completed", "requested", "reason", "count", "attempted"}


def cells(study: StudySettings) -> list[Cell]:
    """Each listed scenario crossed with the grid, whose last factor changes fastest."""
    count = max(len(study.scenarios), 1) * math.prod(map(len, study.grid.values()))
    if count > MOST_SCENARIOS:
        raise InputError(f"grid: {count:,} scenarios exceed the limit of {MOST_SCENARIOS:,}; split the study.")
    listed = list(dict.fromkeys(name for scenario in study.scenarios for name in scenario))
    for name in (*listed, *study.grid):
        if name in _TAKEN or not name.isidentifier():
            why = "is a column of the results" if name in _TAKEN else "cannot follow a $"
            raise InputError(f"grid: the factor name '{name}' {why}; rename it, with letters, digits and _.")
        if name in listed and name in study.grid:
            raise InputError(f"the factor '{name}' is in both [grid] and [[scenarios]]; keep it in one.")
    crossed = [
        dict.fromkeys(listed) | scenario | dict(zip(study.grid, levels, strict=True))
        for scenario, levels in itertools.product(study.scenarios or [{}], itertools.product(*study.grid.values()))
    ]
    for rule in study.exclude:
        require_match("exclude", rule, crossed)
    found, seen = [], set()
    for cell in (cell for cell in crossed if not any(matches(rule, cell) for rule in study.exclude)):
        if (key := tuple(labels(cell).values())) in seen:
            raise InputError(f"grid: two scenarios have the labels {labels(cell)}; remove one, or label them apart.")
        seen.add(key)
        found.append(cell)
    if not found:
        raise InputError("exclude: no scenario is left; remove a rule.")
    return found


def labels(cell: Cell) -> dict[str, Label]:
    return {name: _label(name, level) for name, level in cell.items()}


def _label(name: str, level: Any) -> Label:
    if isinstance(level, dict):
        if "label" not in level:
            raise InputError(f"grid.{name}: a level that is a table needs a `label`; add one.")
        level = level["label"]
    if isinstance(level, float) and not math.isfinite(level):
        raise InputError(f"grid.{name}: {level} is no level; use finite numbers.")
    return level if isinstance(level, Label) else str(level)


def matches(rule: Any, cell: Cell) -> bool:
    """Whether, for each factor that `rule` names, the cell has the label given or one of those listed."""
    if not isinstance(rule, dict):
        raise InputError("should be a table of factors and labels, such as { K = [20, 40] }.")
    own = labels(cell)
    agree = [_key(own[choose("factor", name, own)]) in map(_key, _listed(wanted)) for name, wanted in rule.items()]
    return all(agree)


def require_match(place: str, rule: Any, cells: Sequence[Cell]) -> None:
    """Refuse a rule that names no scenario, and warn of a label in it that no scenario has."""
    with located(place):
        matched = any(matches(rule, cell) for cell in cells)
    for name, wanted in rule.items():
        levels = dict.fromkeys(_label(name, cell[name]) for cell in cells)
        for label in (label for label in _listed(wanted) if _key(label) not in map(_key, levels)):
            hint = " A number takes no quotes." if isinstance(label, str) and label in map(str, levels) else ""
            message = f"{place}: {unknown(f'level of {name}', label, levels)}{hint}"
            if not matched:
                raise InputError(message)
            warnings.warn(message, StudyWarning, stacklevel=2)
    if not matched:
        raise InputError(f"{place}: no scenario has {rule}; correct the rule, or remove it.")


def _listed(wanted: Any) -> list[Any]:
    return wanted if isinstance(wanted, list) else [wanted]


def _key(label: Any) -> Any:
    """Labels are equal if they differ only in the encoding of their accents, or in a computed number's last digit."""
    if isinstance(label, float):
        return float(f"{label:.14g}")
    return comparable(label, case=True) if isinstance(label, str) else label


def fill(node: Any, cell: Cell, used: set[str], path: str = "", depth: int = 0) -> Any:
    """`node` with each `$name` replaced by the cell's level, noting in `used` the factors that were read.

    A `$name` that is a whole string becomes the level itself; inside longer text it becomes text. `$$` is a dollar.
    """
    if isinstance(node, list):
        return [fill(item, cell, used, path, depth) for item in node]
    if isinstance(node, dict):
        inner = {key: f"{path}.{key}".lstrip(".") for key in node}
        return {str(fill(k, cell, used, path, depth)): fill(v, cell, used, inner[k], depth) for k, v in node.items()}
    if not isinstance(node, str) or "$" not in node:
        return node
    if depth > 8:
        raise InputError(f"{path}: '{node}' refers to itself; give it a value.")

    def value(match: re.Match[str]) -> Any:
        if match[1] is None:
            return "$"
        with located(path):
            level = _look_up(match[1], cell)
        used.add(match[1].split(".")[0])
        return fill(level, cell, used, path, depth + 1)

    def text(match: re.Match[str]) -> str:
        level = value(match)
        is_base = node[match.end() :].lstrip().startswith(("^", "**"))  # -0.3^2 would be negative
        return f"({level})" if is_base and isinstance(level, int | float) and level < 0 else str(level)

    return value(whole) if (whole := _NAME.fullmatch(node)) else _NAME.sub(text, node)


def _look_up(name: str, cell: Cell) -> Any:
    factor, *keys = name.split(".")
    if factor not in cell:
        raise InputError(f"${name} is not defined in [grid] or [[scenarios]]: {unknown('factor', factor, cell)}")
    level = cell[factor]
    if level is None:
        raise InputError(f"${name} has no value in this scenario; give '{factor}' one in its [[scenarios]] table.")
    for key in keys:
        if not isinstance(level, Mapping):
            raise InputError(f"${name} reads a key of a level that is no table; write ${factor}.")
        level = level[choose(f"key of ${factor}", key, level)]
    return (
        {key: item for key, item in level.items() if key != "label"} if isinstance(level, dict) and not keys else level
    )
