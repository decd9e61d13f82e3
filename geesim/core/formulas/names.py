"""The names of coefficients, as users type them: `I(t^2)`, `I(t**2)` and `I(t ^ 2)` are one, and so are a:b and b:a."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator

from geesim.core.errors import InputError, unknown
from geesim.core.formulas.syntax import parse, show
from geesim.core.formulas.values import level_key
from geesim.core.text import comparable

_CLOSING = {"(": ")", "[": "]", "{": "}", "`": "`"}


def find_name(name: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `name` spells, if there is one."""
    choices = list(dict.fromkeys(names))
    if name in choices:
        return name
    alike = [choice for choice in choices if _spelling(choice) == _spelling(name)]
    return alike[0] if len(alike) == 1 else None


def choose_name(kind: str, name: str, names: Iterable[str]) -> str:
    choices = list(dict.fromkeys(names))
    if (found := find_name(name, choices)) is None:
        raise unknown(kind, name, choices)
    return found


def outside_brackets(text: str) -> Iterator[tuple[int, str]]:
    """The position and character of all that no bracket or backtick encloses."""
    awaited: list[str] = []
    for position, character in enumerate(text):
        if awaited and character == awaited[-1]:
            awaited.pop()
        elif character in _CLOSING and awaited[-1:] not in (["]"], ["`"]):  # a level's name may hold any bracket
            awaited.append(_CLOSING[character])
        elif not awaited:
            yield position, character


@functools.lru_cache(maxsize=16384)
def _spelling(name: str) -> tuple[tuple[str, str], ...]:
    cuts = [-1, *(position for position, character in outside_brackets(name) if character == ":"), len(name)]
    return tuple(sorted(_factor(name[start + 1 : stop].strip()) for start, stop in itertools.pairwise(cuts)))


def _factor(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.*\)|[^\[(]+)\[([A-Z]\.)?(.*)\]", text)
    head, level = (found[1], (found[2] or "") + level_key(found[3])) if found else (text, "")
    try:
        # A printed name drops brackets by Python's rules, so a typed one is printed and then read like one.
        head = show(parse(show(parse(head[1:-1] if head.startswith("{") else head))))
    except InputError:
        head = head.replace("`", "")
    return comparable(head.replace(" ", ""), case=True), level
