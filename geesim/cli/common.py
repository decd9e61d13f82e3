"""Arguments that several commands share, and printing."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY.toml", help="The study file.", show_default=False)]
Seed = Annotated[int | None, Option(metavar="S", help="In place of the study's own seed.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
TableOrCsv = Annotated[str, Option("--format", metavar="table|csv")]
Names = list[str] | None


def names(values: Sequence[str] | None) -> list[str]:
    """A list option may be repeated or hold commas. Commas inside brackets belong to a name."""
    return [name.strip() for value in values or () for name in re.split(r",(?![^\[(]*[\])])", value) if name.strip()]


def print_csv(frame: Any) -> None:
    from geesim.results.files import to_csv

    print(to_csv(frame), end="")
