"""The one R process that a Python process keeps for its plug-ins. `r_worker.R` is the other end."""

import atexit
import contextlib
import hashlib
import json
import math
import os
import select
import shutil
import signal
import struct
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.errors import InputError

LOADING_SECONDS = 300.0
IDLE_SECONDS = 5.0
# It waits for this process to close its input, which even a kill does, and then ends R and whatever R started.
_LIFELINE = 'read _; kill -9 -"$0"; rm -rf "$1"'


class StoppedError(Exception):
    """R ended, or gave no answer in time."""


class Session:
    def __init__(self) -> None:
        if os.name != "posix":
            raise InputError("plug-ins in R need Linux or macOS; on Windows, run geesim under WSL.")
        if not (program := shutil.which("Rscript")):
            raise InputError("Rscript is not on the PATH; install R, or add its folder to the PATH.")
        (theirs_in, requests), (self._answers, theirs_out) = os.pipe(), os.pipe()
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
        scratch = tempfile.mkdtemp(prefix="geesim-r-")
        self.process = subprocess.Popen(
            [program, str(Path(__file__).with_name("r_worker.R")), str(theirs_in), str(theirs_out)],
            stdin=subprocess.DEVNULL,
            pass_fds=(theirs_in, theirs_out),
            env=os.environ | {"TMPDIR": scratch},
            **quiet,
        )
        self._lifeline = subprocess.Popen(
            ["/bin/sh", "-c", _LIFELINE, str(self.process.pid), scratch], stdin=subprocess.PIPE, **quiet
        )
        os.close(theirs_in)
        os.close(theirs_out)
        self._requests, self._unread, self.loaded = os.fdopen(requests, "wb"), b"", set[str]()

    def ask(self, function: str, numbers: Sequence[Array] = (), **arguments: Any) -> None:
        call = f"{function}({', '.join(f'{key} = {_literal(value)}' for key, value in arguments.items())})".encode()
        with contextlib.suppress(BrokenPipeError):  # `answer` will find that R has ended
            self._requests.write(struct.pack("i", len(call)) + call + b"".join(part.tobytes() for part in numbers))
            self._requests.flush()

    def answer(self, seconds: float) -> list[str]:
        deadline = time.monotonic() + seconds
        while b"\n" not in self._unread:
            ready = select.select([self._answers], [], [], 0.2)[0]
            self._unread += (more := os.read(self._answers, 1 << 16) if ready else b"")
            if not more and (ready or self.process.poll() is not None):
                raise StoppedError("R crashed or quit")
            if not more and time.monotonic() > deadline:
                raise StoppedError(f"R gave no answer in {seconds:g} s; if it needs longer, raise `timeout`")
        line, _, self._unread = self._unread.partition(b"\n")
        return line.decode(errors="replace").split("\t")

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self._lifeline.communicate()
        self.process.wait()
        with contextlib.suppress(OSError):
            self._requests.close()
        os.close(self._answers)


class _Keeper:
    """Starts R when it is needed, and ends it after a fault or when it has been idle."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._session: Session | None = None
        self._timer: threading.Timer | None = None

    @contextlib.contextmanager
    def session(self) -> Iterator[Session]:
        with self._lock:
            if self._timer:
                self._timer.cancel()
            if self._session and self._session.process.poll() is not None:
                self.close()
            self._session = self._session or Session()
            try:
                yield self._session
            except BaseException:
                self.close()
                raise
            self._timer = threading.Timer(IDLE_SECONDS, self.close)
            self._timer.daemon = True
            self._timer.start()

    def close(self) -> None:
        with self._lock:
            if self._session:
                self._session.close()
                self._session = None


KEEPER = _Keeper()
atexit.register(KEEPER.close)


@dataclass(frozen=True)
class RFunction:
    """The function `name` of the file `main`, which is one of the `sources`."""

    name: str
    main: str
    sources: Mapping[str, str]

    def check(self) -> None:
        with KEEPER.session() as session:
            self._load(session)

    def __call__(
        self, tables: Sequence[Mapping[str, Array]], seeds: Sequence[int], seconds: float, **common: Any
    ) -> list[list[str]]:
        """R's answer for each table. One on which R stops gets an error, and a new R takes the rest."""
        answers: list[list[str]] = []
        while rest := tables[len(answers) :]:
            try:
                with KEEPER.session() as session:
                    session.ask(
                        "fit",
                        [np.array(list(table.values()), float) for table in rest],
                        id=self._load(session),
                        columns=list(rest[0]),
                        sizes=[len(table["y"]) for table in rest],
                        seeds=seeds[len(answers) :],
                        **common,
                    )
                    for _ in rest:
                        answers.append(session.answer(seconds))
            except StoppedError as reason:
                answers.append(["error", str(reason)])
        return answers

    def _load(self, session: Session) -> str:
        identity = hashlib.sha256(json.dumps([self.name, self.main, self.sources]).encode()).hexdigest()[:16]
        if identity not in session.loaded:
            session.ask("load", id=identity, name=self.name, main=self.main, sources=self.sources)
            try:
                verdict, *message = session.answer(LOADING_SECONDS)
            except StoppedError as reason:
                verdict, message = "error", [str(reason).partition(";")[0]]
            if verdict != "ok":
                raise InputError(f"the plug-in {self.main} could not be loaded: {' '.join(message).strip()}.")
            session.loaded.add(identity)
        return identity


def _literal(value: Any) -> str:
    """R's spelling of a value. Text is given by its bytes, so nothing in it can be read as code."""
    if isinstance(value, str):
        return f"`Encoding<-`(rawToChar(as.raw(c({','.join(map(str, value.encode()))}))), 'UTF-8')"
    if isinstance(value, Mapping):
        return f"structure(list({', '.join(map(_literal, value.values()))}), names = {_literal(list(value))})"
    if isinstance(value, list | tuple):
        flat = not any(isinstance(item, Mapping | list | tuple) for item in value)
        alike = len({(isinstance(item, str), isinstance(item, bool)) for item in value}) <= 1
        return f"{'c' if flat and alike else 'list'}({', '.join(map(_literal, value))})"
    if isinstance(value, bool):
        return str(value).upper()
    return repr(value) if math.isfinite(value) else {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}[repr(value)]
