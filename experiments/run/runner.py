"""Running a plan into a folder. Workers return arrays; only this process writes."""

import queue
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from geesim.core.allocator import keep_freed_memory
from geesim.core.errors import GeesimError, InputError, RunError, StudyWarning, located
from geesim.experiments.run import tasks
from geesim.experiments.run.first_release import is_first_release, load_manifest, refuse_to_extend
from geesim.experiments.run.plan import Plan, Shard, extend, missing_work
from geesim.experiments.run.progress import Signals, Stopped, progress_bar
from geesim.experiments.run.tasks import Outcome, Piece, Queue
from geesim.experiments.run.workers import Workers
from geesim.experiments.study.study import Specification
from geesim.results.manifest import FILE
from geesim.results.store import Store, lock

# What is made from the replicates, and would mislead if it outlived a change to them.
DERIVED = ("summary.csv", "failures.csv", "comparison.csv", "report.html")


def discard_derived(folder: Path) -> None:
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)


@contextmanager
def opened(plan: Plan, folder: Path, shard: Shard | None = None) -> Iterator[tuple[Plan, Store]]:
    """Lock the folder, and join `plan` to the run that it holds. Nothing is changed unless they fit together."""
    with lock(folder):
        shards = {"count": shard.count, "held": [shard.index]} if shard else None
        stored = None
        if (folder / FILE).exists():
            stored = load_manifest(folder)
            with located(str(folder)):
                if not is_first_release(plan.manifest):  # as it is when the first release's own shards are merged
                    refuse_to_extend(stored)
                plan = extend(stored, plan)
            if shard and stored.shards and stored.shards["count"] == shard.count:
                shards = {"count": shard.count, "held": sorted({shard.index, *stored.shards["held"]})}
        elif taken := [name for name in (*DERIVED, "replicates", "tables") if (folder / name).exists()]:
            raise InputError(
                f"{folder} has no {FILE} but holds {taken[0]}, which a run would replace; choose another --out."
            )
        plan = replace(plan, manifest=replace(plan.manifest, shards=shards))
        if stored and stored.fingerprint != plan.manifest.fingerprint:
            discard_derived(folder)
        if plan.manifest != stored:
            plan.manifest.save(folder)
        store = Store(folder, plan.manifest)
        if store.damaged:
            names = ", ".join(path.name for path in store.damaged[:3])
            warnings.warn(f"damaged blocks will be computed again: {names}", StudyWarning, stacklevel=2)
        store.mend()
        yield plan, store


def complete(plan: Plan, store: Store, workers: Workers, shard: Shard | None = None, *, quiet: bool = False) -> None:
    """Do the work that the store lacks. Whatever happens, finished blocks are kept."""
    pieces = missing_work(store, shard)
    if not pieces:
        return
    discard_derived(store.folder)
    waiting = Queue(pieces, plan.costs)
    lost: list[Piece] = []
    with (
        Signals() as signals,
        progress_bar(plan.manifest.name, sum(piece.fits for piece in pieces), quiet=quiet) as count,
    ):

        def keep(task: Sequence[Piece], outcome: Outcome) -> None:
            with signals.held():
                store.add(outcome.blocks)
            waiting.learn(task, outcome)
            count(sum(piece.fits for piece in task))
            signals.check()

        try:
            while waiting and not workers.engage(waiting.seconds):
                task = waiting.take()
                keep(task, tasks.work(_arguments(plan, task), tasks.signature()))
            if waiting:
                lost = _on_dask(plan, waiting, workers, keep, lambda: keep([], Outcome([], [])))
        except Stopped:
            raise RunError(
                f"stopped. The finished replicates are in {store.folder}; run the same command to resume."
            ) from None
        finally:
            with signals.held():
                store.flush()
    if lost:
        where = f"replicates {lost[0].start} to {lost[0].stop - 1} of {plan.manifest.scenarios[lost[0].scenario]}"
        raise RunError(
            f"workers kept dying on {sum(piece.fits for piece in lost):,} fits, among them {where}. "
            "The rest is stored; check the workers' memory and any plug-in, then run the same command to fill the hole."
        )


def _arguments(plan: Plan, task: Sequence[Piece]) -> list[tuple[Specification, Piece]]:
    return [(plan.specifications[piece.scenario], piece) for piece in task]


class _Parcel:
    """Dask looks inside lists and dataclasses for futures, which is slow and finds none here."""

    def __init__(self, arguments: list[tuple[Specification, Piece]], own_worker: bool) -> None:
        self.arguments, self.signature, self.own_worker = arguments, tasks.signature(), own_worker


def _work(parcel: _Parcel) -> Outcome:
    if parcel.own_worker:
        keep_freed_memory()
    return tasks.work(parcel.arguments, parcel.signature)


def _on_dask(
    plan: Plan,
    waiting: Queue,
    workers: Workers,
    keep: Callable[[Sequence[Piece], Outcome], None],
    idle: Callable[[], None],
) -> list[Piece]:
    """Keep a bounded window of tasks in flight, and release each result once it is kept. Returns the pieces lost."""
    from distributed import KilledWorker

    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    flying: dict[str, tuple[Any, list[Piece]]] = {}
    blamed: set[int] = set()
    lost: list[Piece] = []
    try:
        while waiting or flying:
            workers.watch()
            while waiting and len(flying) < workers.window:
                # Tasks shrink towards the end, so that the workers finish together.
                task = waiting.take(
                    tasks.SECONDS
                    if len(waiting.pieces) > 200
                    else min(tasks.SECONDS, max(0.25, waiting.seconds / workers.window))
                )
                key = f"geesim-{uuid.uuid4().hex}"
                with workers.connection_errors():
                    future = workers.client.submit(_work, _Parcel(_arguments(plan, task), workers.are_ours), key=key)
                flying[key] = future, task
                future.add_done_callback(lambda done: finished.put(done.key))
            try:
                key = finished.get(timeout=0.5)
            except queue.Empty:
                idle()
                continue
            future, task = flying[key]
            try:
                outcome = future.result(timeout=2 if future.status != "finished" else 60)
            except TimeoutError:  # its worker died with the result, and the task runs again elsewhere
                future.add_done_callback(lambda done: finished.put(done.key))
                continue
            except KilledWorker:  # the task may have been a bystander, so each scenario has one more chance
                scenarios = {piece.scenario for piece in task}
                (lost if scenarios <= blamed else waiting.pieces).extend(task)
                blamed |= scenarios
            except GeesimError:
                raise
            except Exception as error:
                if future.status == "cancelled":
                    raise RunError(
                        "the Dask scheduler was lost, or dropped the work. Run the same command to resume."
                    ) from None
                raise RunError(
                    f"a worker raised {type(error).__name__}: {error}. Try --workers 1 to see more."
                ) from error
            else:
                keep(task, outcome)
            flying.pop(key)[0].release()
    finally:
        with suppress(Exception):
            for future, _ in flying.values():
                future.release()
    return lost
