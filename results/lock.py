"""Being the one writer of a run's folder."""

import errno
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from geesim.core.errors import InputError


@contextmanager
def lock(folder: Path) -> Iterator[None]:
    """The operating system frees the lock of a process that dies. Some shared disks have no such locks."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            if not _take(descriptor, folder):
                stack.enter_context(_marked(folder))
        except OSError as error:
            raise InputError(f"cannot write to {folder} ({error.strerror}); choose another --out.") from None
        yield


def _take(descriptor: int, folder: Path) -> bool:
    """Whether the disk has locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
            raise InputError(f"another geesim is writing to {folder}; wait for it, or choose another --out.") from None
        return False
    return True


@contextmanager
def _marked(folder: Path) -> Iterator[None]:
    """A file that exists for as long as we write. A kill leaves it behind."""
    mark = folder / ".lock-held"
    try:
        with mark.open("x", encoding="utf-8") as file:
            file.write(f"process {os.getpid()} on {socket.gethostname()}")
    except FileExistsError:
        raise InputError(
            f"{folder} is locked by {mark.read_text(encoding='utf-8') or 'another geesim'}, and its disk cannot tell "
            f"whether that is still running. If it is not, delete {mark} and run the same command again."
        ) from None
    try:
        yield
    finally:
        mark.unlink(missing_ok=True)
