"""How many workers one client can feed, from real Dask workers that replay a stored block after sleeping its time."""

import os
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
import pyarrow as pa
from tools import HERE, show

import geesim
from geesim.experiments.run import tasks
from geesim.experiments.run.plan import make_plan
from geesim.experiments.run.runner import complete, opened
from geesim.experiments.run.workers import Placement, Workers
from geesim.experiments.study.study import specifications
from geesim.results.parquet import Columns, Encoded

WORKERS, SECONDS, STORED = int(os.environ.get("WORKERS", "64")), 80, 50_000
WORKLOAD = HERE / "workloads" / "discrete.toml"


def stored_block() -> tuple[Encoded, float]:
    """A real file, and the seconds that a worker takes for each of its replicates, encoding included."""
    (specification,) = specifications(geesim.Study.load(WORKLOAD))
    task = [(specification, tasks.Piece(0, tuple(specification.settings.estimators), 0, STORED))]
    for _ in range(2):
        began = time.perf_counter()
        file = Columns({}, {0: {"scenario": 0}}).encode(tasks.work(task, tasks.signature()).blocks)
    return file, (time.perf_counter() - began) / STORED


def install_replay(file: Encoded, each: float, shared_disk: bool) -> None:
    """In a worker: a task sleeps its replicates' time, and returns as many bytes as they would fill."""

    def replay(pieces, _signature, target):
        ((_, piece),) = pieces
        time.sleep(piece.fits * each)
        content = np.resize(np.frombuffer(file.content, np.uint8), len(file.content) * piece.fits // STORED)
        listing = [[*fields[:2], piece.start, piece.stop, *fields[4:]] for fields in file.listing]
        replayed = Encoded(uuid.uuid4().hex, listing, pa.py_buffer(content))
        return tasks.Outcome([], [piece.fits * each], replayed.staged(target[1]) if shared_disk else replayed)

    tasks.work = replay


def many_workers() -> None:
    import cloudpickle

    cloudpickle.register_pickle_by_value(__import__(__name__))
    file, each = stored_block()
    replicates = min(int(WORKERS * SECONDS / each), 100_000_000)
    plan = make_plan(geesim.Study.load(WORKLOAD).replace(replicates=replicates))
    rows, work = [], replicates * each
    with Workers(Placement(workers=WORKERS)) as workers:
        workers.engage(np.inf)
        # The scheduler runs in this process, so its processor time is counted with the client's.
        began = time.process_time()
        time.sleep(20)
        idle = (time.process_time() - began) / 20
        for shared_disk in (True, False):
            workers.client.run(install_replay, file, each, shared_disk)
            with tempfile.TemporaryDirectory() as folder, opened(plan, Path(folder)) as (_, store):
                began, wall = time.process_time(), time.perf_counter()
                complete(plan, store, workers, quiet=True)
                used, wall = time.process_time() - began, time.perf_counter() - wall
            marginal = (used - idle * wall) / work
            # A scheduler hears at most 200 heartbeats a second, however many workers it has. With 64 it hears 32.
            fed = (1 - min(1, idle * 200 / 32)) / marginal
            stored = len(file.content) * replicates / STORED / wall / 1e6
            shares = f"{work / wall / WORKERS:.0%}", f"{stored:.0f}", f"{idle:.1%}"
            rows.append(["shared" if shared_disk else "not shared", *shares, f"{1000 * marginal:.2f}", f"{fed:,.0f}"])
    header = ["Disk", "Workers at work", "MB/s", "Client when idle", "Client's ms a worker-second", "Fed (projected)"]
    show(f"One client and {WORKERS} workers, on the discrete workload", header, rows)
