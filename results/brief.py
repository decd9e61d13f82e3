"""What a terminal shows of a run: the findings and one table, on one screen."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace

from geesim.results.tables.table import FLAG, Table, printable
from geesim.results.words import shorten

WIDTH = 100
MOST_LINES = 44  # a run's own notes and its last line take the rest of 50
FEWEST_ROWS, ITEM_LINES = 6, 8


def brief(departures: Sequence[str], conclusions: Sequence[str], table: Table | None) -> str:
    """What does not fit is left to the page, and counted."""
    ending = [line for text in conclusions for line in _item(text)]
    foot = _wrapped(table.note, 3) if table else []
    room = MOST_LINES - 2 - len(ending) - (len(foot) + 4 + min(len(table.body), FEWEST_ROWS) if table else 0)
    lines = ["Findings"]
    for i, text in enumerate(departures):
        if len(item := _item(text)) > room:
            lines.append(f"- Findings for {len(departures) - i:,} more estimators are in findings.csv.")
            break
        lines, room = lines + item, room - len(item)
    lines += ending
    if table:
        rows = _excerpt(table, MOST_LINES - len(lines) - len(foot) - 3)
        part = f" ({len(rows.body)} of {len(table.body):,} rows)" if len(rows.body) < len(table.body) else ""
        lines += ["", shorten(printable(table.title), WIDTH - 25) + part, *rows.to_lines(), *foot]
    return "\n".join(lines)


def _excerpt(table: Table, most: int) -> Table:
    """Whole scenarios where they fit, those with the most findings first, in their own order."""
    groups: dict[int, list[int]] = {}
    for i, scenario in enumerate(table.scenarios or range(len(table.body))):
        groups.setdefault(scenario, []).append(i)
    flags = [sum(cell.startswith(FLAG) for cell in row[table.stub :]) for row in table.body]
    kept: list[int] = []
    for group in sorted(groups.values(), key=lambda rows: -sum(flags[i] for i in rows)):
        if kept and len(kept) + len(group) > most:
            break
        kept += sorted(group, key=lambda i: -flags[i])[:most]
    body = [[shorten(cell, 30) for cell in table.body[i]] for i in sorted(kept)]
    return replace(table, body=body, scenarios=())


def _item(text: str) -> list[str]:
    """A long one loses its last sentences."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", text)
    for count in range(len(sentences), 0, -1):
        kept = " ".join(sentences[:count]) + " findings.csv has more." * (count < len(sentences))
        if len(lines := _wrapped(kept, ITEM_LINES + 1, "- ")) <= ITEM_LINES:
            break
    return lines


def _wrapped(text: str, most: int, bullet: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, bullet, " " * len(bullet), break_on_hyphens=False, max_lines=most)
    return wrapper.wrap(printable(text))
