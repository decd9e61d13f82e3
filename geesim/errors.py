"""The exceptions of geesim. An unlucky replicate is never one of them: see `geesim.status`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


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
    """The error for a name that is not among `choices`, with the nearest one when there is one."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    nearest = get_close_matches(str(word).casefold(), folded, n=1)
    hint = f"did you mean '{folded[nearest[0]]}'?" if nearest else "check the spelling."
    listing = ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
    return InputError(f"unknown {kind} '{word}'; {hint} " + (f"Choices: {listing}." if names else "There are none."))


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
        raise type(error)(f"{place}: {error}") from error.__cause__
