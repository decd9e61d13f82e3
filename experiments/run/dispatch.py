"""Tasks on Dask: a bounded window of them is in flight, and each result is released once it has been taken."""

import queue
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Generic, TypeVar

from geesim.core import compiled
from geesim.core.allocator import tune_memory
from geesim.core.errors import GeesimError, RunError
from geesim.experiments.run.workers import COMPILATIONS, Workers

Note = TypeVar("Note")


class _Parcel:
    """Dask looks inside lists and dataclasses for futures, which is slow and finds none here."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], own_worker: bool) -> None:
        self.function, self.arguments, self.own_worker = function, arguments, own_worker


def _work(parcel: _Parcel) -> Any:
    if parcel.own_worker:
        tune_memory()
        if _tell_the_client not in compiled.listeners:
            compiled.listeners.append(_tell_the_client)
    return parcel.function(*parcel.arguments)


def _tell_the_client(busy: bool) -> None:
    from distributed import get_worker

    get_worker().log_event(COMPILATIONS, busy)


class Dispatch(Generic[Note]):
    """Each task is submitted with a note, which comes back with its result."""

    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self._flying: dict[str, tuple[Any, Note]] = {}
        self._finished: queue.SimpleQueue[str] = queue.SimpleQueue()
        # A result that is lost as it is fetched may need a new batch job, which this thread must be free to submit.
        # So the wait for one is short, and grows only as results prove slow to arrive.
        self._fetch_seconds = 2.0

    def __enter__(self) -> "Dispatch[Note]":
        self.workers.made_progress()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):
            for future, _note in self._flying.values():
                future.release()

    @property
    def notes(self) -> list[Note]:
        """Those of the tasks in flight."""
        return [note for _, note in self._flying.values()]

    @property
    def has_room(self) -> bool:
        return len(self._flying) < self.workers.window

    def __bool__(self) -> bool:
        return bool(self._flying)

    def submit(self, note: Note, function: Callable[..., Any], *arguments: Any) -> None:
        key, parcel = f"geesim-{uuid.uuid4().hex}", _Parcel(function, arguments, self.workers.are_ours)
        with self.workers.connection_errors():
            future = self.workers.client.submit(_work, parcel, key=key)
        self._flying[key] = future, note
        future.add_done_callback(self._put)

    def finished(self) -> Iterator[tuple[Note, Any]]:
        """A task that ends within half a second, if any does. Its result is None if its workers kept dying."""
        from distributed import KilledWorker

        try:
            key = self._finished.get(timeout=0.5)
        except queue.Empty:
            return
        future, note = self._flying[key]
        with self.workers.connection_errors():
            try:
                result = future.result(timeout=self._fetch_seconds)
            except KilledWorker:
                result = None
            except GeesimError:
                raise
            except Exception as error:
                if future.status == "error":  # the task's own, whatever its kind
                    name = type(error).__name__
                    raise RunError(f"a worker raised {name}: {error}. Try --workers 1 to see more.") from error
                if not isinstance(error, TimeoutError):
                    raise
                if future.status == "finished":  # else its worker died with the result, and it runs again elsewhere
                    self._fetch_seconds = min(2 * self._fetch_seconds, 600.0)
                future.add_done_callback(self._put)
                return
        self._flying.pop(key)[0].release()
        self.workers.made_progress()
        yield note, result

    def _put(self, future: Any) -> None:
        self._finished.put(future.key)
