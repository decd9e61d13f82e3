"""The exceptions of geesim. An unlucky replicate is never one of them: see `geesim.core.status`."""

import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

MOST_LISTED = 80


class GeesimError(Exception):
    """Base class of every error that geesim raises on purpose."""


class InputError(GeesimError, ValueError):
    """A mistake in a study, a data file or an option. The command line exits with status 2."""


class InfeasibleError(InputError):
    """No joint distribution of the chosen kind has the requested means and association."""


class RunError(GeesimError):
    """The input was sound but the work could not be finished. The command line exits with status 1."""


class StudyWarning(UserWarning):
    """Something that the user should know, and that does not stop the work."""


def unknown(kind: str, word: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among `choices`. It lists them, and points to one if `word` is a slip for it."""
    names = [str(choice) for choice in choices]
    meant = "np.pi" if word == "pi" and kind in ("column", "covariate") else _slip_for(str(word), names)
    hint = f"; did you mean '{meant}'?" if meant else "."
    listing = ", ".join(names[:MOST_LISTED]) + (", ..." if len(names) > MOST_LISTED else "")
    return InputError(f"unknown {kind} '{word}'{hint} " + (f"Choices: {listing}." if names else "There are none."))


def _slip_for(word: str, names: list[str]) -> str | None:
    """The one name that `word` mistypes or shortens. Another first letter or number, or a further word, is no slip."""

    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.casefold()))

    typed, edits = letters(word), {}
    for name in names:
        own = letters(name)
        if not (typed and own and typed[0] == own[0]) or re.findall(r"\d+", word) != re.findall(r"\d+", name):
            continue
        allowed = 1 if len(own) < 7 else 2
        if abs(len(typed) - len(own)) <= allowed and (count := _edits(typed, own)) <= allowed:
            edits[name] = count
        elif len(typed) >= 4 and own.startswith(typed):
            edits[name] = 3
    nearest = [name for name, count in edits.items() if count == min(edits.values())]
    return nearest[0] if len(nearest) == 1 else None


def _edits(a: str, b: str) -> int:
    """The fewest insertions, deletions, changes and swaps of neighbours that turn a into b."""
    cost = [[i + j if i * j == 0 else 0 for j in range(len(b) + 1)] for i in range(len(a) + 1)]
    for i, j in itertools.product(range(1, len(a) + 1), range(1, len(b) + 1)):
        cost[i][j] = min(cost[i - 1][j] + 1, cost[i][j - 1] + 1, cost[i - 1][j - 1] + (a[i - 1] != b[j - 1]))
        if i > 1 and j > 1 and a[i - 2 : i] == b[j - 2 : j][::-1]:
            cost[i][j] = min(cost[i][j], cost[i - 2][j - 2] + 1)
    return cost[-1][-1]


def choose(kind: str, word: str, choices: Iterable[str]) -> str:
    """`word`, after making sure that it is one of `choices`."""
    names = list(choices)
    if word not in names:
        raise unknown(kind, word, names)
    return word


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where a mistake was found, by putting `place` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from error.__cause__
