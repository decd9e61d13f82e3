"""A copy of this process, for work that is worth a second core but not the start of a cluster."""

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def meanwhile(work: Callable[[], None]) -> Iterator[bool]:
    """Yields whether a copy has begun `work`. It fails in silence and ends with the block, so nothing may rely on it.

    Only a process with one thread can be copied safely, and only on Linux.
    """

    def in_silence() -> None:
        with suppress(BaseException):
            work()

    copy = None
    if sys.platform == "linux" and threading.active_count() == 1 and len(os.sched_getaffinity(0)) > 1:
        copy = multiprocessing.get_context("fork").Process(target=in_silence, daemon=True)
        # A daemon may have no child. Python warns of the threads of C libraries, which are idle.
        with suppress(OSError, AssertionError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            copy.start()
    try:
        yield bool(copy and copy.pid)
    finally:
        if copy and copy.pid:
            copy.kill()
            copy.join()
