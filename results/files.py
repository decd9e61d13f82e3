"""Writing files whole or not at all, and text that a spreadsheet will not run."""

import errno
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from geesim.core.errors import RunError
from geesim.core.text import LIKE_A_FORMULA

TEMPORARY = ".writing-"


def write_file(
    path: Path, content: str | bytes | memoryview, *, durable: bool = False, staging: Path | None = None
) -> None:
    """Readers see the old file or the new one, which is begun in the folder `staging`, by default its own.

    A `durable` file is on the disk before it gets its name.
    """
    temporary = (staging or path.parent) / f"{TEMPORARY}{os.getpid()}-{path.name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)
        raise _cannot("write", path, error) from None


def move_file(source: Path, path: Path) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        source.replace(path)
    except OSError as error:
        raise _cannot("write", path, error) from None


def remove_file(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot("replace", path, error) from None


def _cannot(verb: str, path: Path, error: OSError) -> RunError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        cause, cure = "the disk is full", "free some space"
    elif isinstance(error, PermissionError) and path.exists():  # Windows refuses this while a file is open
        cause, cure = "it is open in another program, such as Excel, or you may not change it", "close it"
    else:
        cause, cure = error.strerror or str(error), "mend that"
    return RunError(f"cannot {verb} {path}: {cause}. What is stored is safe; {cure} and run again to resume.")


def inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe, which `geesim fit` takes off."""
    if not isinstance(value, str) or not LIKE_A_FORMULA.match(value):
        return value
    try:
        float(value)
    except ValueError:
        return "'" + value
    return value


def to_csv(frame: pd.DataFrame) -> str:
    """`frame` as CSV at full precision, with its text made `inert`."""
    safe = frame.copy(deep=False)
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            changed = {value: inert(value) for value in frame[name].dropna().unique() if inert(value) != value}
            if changed:
                safe[name] = frame[name].astype(object).replace(changed)
    return str(safe.rename(columns=inert).to_csv(index=False, lineterminator="\n"))
