"""Running a plan into a folder. Only this process adds to its replicates."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from geesim.core.errors import InputError, RunError, StudyWarning, located
from geesim.experiments.run import tasks
from geesim.experiments.run.dispatch import Dispatch
from geesim.experiments.run.first_release import is_first_release, load_manifest, refuse_to_extend
from geesim.experiments.run.plan import Plan, Shard, extend, missing_work
from geesim.experiments.run.progress import Signals, Stopped, progress_bar
from geesim.experiments.run.tasks import Outcome, Piece, Queue
from geesim.experiments.run.workers import Workers
from geesim.experiments.study.study import Specification
from geesim.results.files import remove_file
from geesim.results.lock import lock
from geesim.results.manifest import FILE
from geesim.results.store import Store

# What is made from the replicates, and would mislead if it outlived a change to them.
DERIVED = ("summary.csv", "failures.csv", "findings.csv", "comparison.csv", "report.html")


def discard_derived(folder: Path) -> None:
    for name in DERIVED:
        remove_file(folder / name)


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
                if outcome.file:
                    store.write(outcome.file)
            waiting.learn(task, outcome)
            count(sum(piece.fits for piece in task))
            signals.check()

        try:
            while waiting and not workers.engage(waiting.seconds):
                task = waiting.take()
                keep(task, tasks.work(_arguments(plan, task), tasks.signature()))
            if waiting:
                lost = _on_dask(plan, store, waiting, workers, keep)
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


def _on_dask(
    plan: Plan, store: Store, waiting: Queue, workers: Workers, keep: Callable[[Sequence[Piece], Outcome], None]
) -> list[Piece]:
    """Returns the pieces that were lost."""
    blamed: set[int] = set()
    lost: list[Piece] = []
    began, counted, left = time.monotonic(), -1.0, 0.0
    with Dispatch[list[Piece]](workers) as flying, store.staging() as staging:
        while waiting or flying:
            if (now := time.monotonic()) - counted > 0.25:
                counted, left = now, waiting.seconds
            workers.watch(left)
            seconds = tasks.length(workers.roll.threads, now - began, left / workers.window, workers.longest_task)
            while waiting and flying.has_room:
                task = waiting.take(seconds)
                columns = store.columns([piece.scenario for piece in task])
                flying.submit(task, tasks.work, _arguments(plan, task), tasks.signature(), (columns, staging))
            for task, outcome in flying.finished():
                if outcome:
                    keep(task, outcome)
                else:  # the task may have been a bystander, so each scenario has one more chance
                    scenarios = {piece.scenario for piece in task}
                    (lost if scenarios <= blamed else waiting.pieces).extend(task)
                    blamed |= scenarios
            keep([], Outcome([], []))  # blocks that have waited long enough are written, and a signal is noticed
    return lost
