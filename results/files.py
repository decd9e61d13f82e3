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


def write_file(path: Path, content: str | bytes | memoryview, *, durable: bool = False) -> None:
    """Readers see the old file or the new one. A `durable` one is on the disk before it gets its name."""
    temporary = path.with_name(f"{TEMPORARY}{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause, cure = ("the disk is full", "free some space") if full else (error.strerror, "mend that")
        raise RunError(
            f"cannot write {path}: {cause}. What is stored is safe; {cure} and run again to resume."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)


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
