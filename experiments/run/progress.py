"""Progress on standard error, and stopping on a signal."""

import importlib.util
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from geesim.core import compiled

COMPILING = "compiling for this machine, which later runs need not do"


class Stopped(BaseException):
    """Ctrl-C or SIGTERM. It is no `Exception`, so that a plug-in cannot swallow it."""


class Signals:
    """Turns SIGINT and SIGTERM into `Stopped`, except while results are being put away."""

    def __init__(self) -> None:
        self._held, self._pending = False, False
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _handle(self, *_: object) -> None:
        self._pending = True
        self.check()

    def check(self) -> None:
        if self._pending and not self._held:
            raise Stopped

    @contextmanager
    def held(self) -> Iterator[None]:
        self._held = True
        try:
            yield
        finally:
            self._held = False


@contextmanager
def compiling_told(name: str, *, quiet: bool) -> Iterator[None]:
    """Say once, in a line of its own, that kernels are being compiled. A progress bar says it beside its title."""
    said = quiet

    def tell(busy: bool) -> None:
        nonlocal said
        if busy and not said:
            said = True
            print(f"{name}: {COMPILING}", file=sys.stderr, flush=True)

    with _telling(tell):
        yield


@contextmanager
def _telling(listener: Callable[[bool], None]) -> Iterator[None]:
    compiled.listeners.append(listener)
    try:
        yield
    finally:
        compiled.listeners.remove(listener)


@contextmanager
def progress_bar(name: str, total: int, *, quiet: bool, unit: str = "fits") -> Iterator[Callable[[int], None]]:
    """Gives a function that counts finished fits. A log, or a notebook without widgets, gets lines and no bar."""
    if quiet or not total:
        yield lambda fits: None
    elif importlib.util.find_spec("ipywidgets") if "ipykernel" in sys.modules else sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        title = progress.TextColumn("{task.description}", markup=False)
        columns = (
            title,
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            unit,
            progress.TimeRemainingColumn(elapsed_when_finished=True),
        )
        with progress.Progress(
            *columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False
        ) as bar:
            task = bar.add_task(name, total=total)
            with _telling(lambda busy: bar.update(task, description=f"{name} ({COMPILING})" if busy else name)):
                yield lambda fits: bar.advance(task, fits)
    else:
        began = shown = time.monotonic()
        done = 0

        def count(fits: int) -> None:
            nonlocal done, shown
            done, now = done + fits, time.monotonic()
            if (fits and done == total) or now - shown > max(10, 0.1 * (now - began)):
                shown = now
                print(f"{name}: {done:,} of {total:,} {unit} in {now - began:.1f} s", file=sys.stderr, flush=True)

        yield count
