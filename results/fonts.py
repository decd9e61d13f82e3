"""Installed fonts for the letters that a plot's or a LaTeX table's usual font lacks."""

import contextlib
import functools
import re
import unicodedata

from matplotlib import font_manager, ft2font

USUAL = "DejaVu Sans"  # it comes with matplotlib, and has Latin, Greek, Cyrillic and more


def fonts_for(letters: str) -> tuple[dict[str, str], str]:
    """The letters that each of a few fonts should set, and those that no font on this machine has."""
    chosen, left = {}, set(letters)
    for name, path in _installed():
        if not left:
            break
        with contextlib.suppress(RuntimeError, OSError):  # a font that cannot be opened sets nothing
            font = ft2font.FT2Font(path)
            if own := {letter for letter in left if font.get_char_index(ord(letter))}:
                chosen[name], left = "".join(sorted(own)), left - own
    return chosen, "".join(sorted(left))


def shaped(letters: str) -> str:
    """The letters that run from right to left, or that change their form and order within a word."""
    return "".join(c for c in letters if unicodedata.bidirectional(c) in ("R", "AL") or "\u0900" <= c <= "\u109f")


@functools.cache
def _installed() -> list[tuple[str, str]]:
    """Upright fonts by name and file, the usual one first. Those installed since matplotlib last looked are added."""
    manager = font_manager.fontManager
    for path in sorted(set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}):
        with contextlib.suppress(RuntimeError, OSError, NotImplementedError):
            manager.addfont(path)
    entries = sorted(manager.ttflist, key=lambda e: (e.name != USUAL, e.weight not in (400, "normal"), e.name, e.fname))
    # "Last Resort" has a box for every letter. A name goes into LaTeX, so it must be plain.
    plain = (e for e in entries if e.style == "normal" and re.fullmatch(r"(?!Last ?Resort)[A-Za-z0-9][\w -]*", e.name))
    return [(entry.name, entry.fname) for entry in plain]
