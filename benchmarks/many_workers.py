"""How many workers one client can feed, from real Dask workers that replay a stored block after sleeping its time."""

import os
import tempfile
import time
import uuid

import numpy as np
import pyarrow as pa
from tools import HERE, show

import geesim
from geesim.experiments.run import tasks
from geesim.experiments.run.workers import Placement, Workers
from geesim.experiments.study.study import specifications
from geesim.results.parquet import Columns, Encoded

WORKERS, SECONDS, STORED = int(os.environ.get("WORKERS", "64")), 100, 50_000
WORKLOAD = HERE / "workloads" / "discrete.toml"


def stored_block() -> tuple[Encoded, float]:
    """A real file, and the seconds that a worker takes for each of its replicates, encoding included."""
    (specification,) = specifications(geesim.Study.load(WORKLOAD))
    task = [(specification, tasks.Piece(0, tuple(specification.settings.estimators), 0, STORED))]
    for _ in range(2):
        began = time.perf_counter()
        outcome = tasks.work(task, tasks.signature(), Columns({}, {0: {"scenario": 0}}))
    return outcome.file, (time.perf_counter() - began) / STORED


def install_replay(file: Encoded, each: float) -> None:
    """In a worker: a task sleeps its replicates' time, and returns as many bytes as they would fill."""

    def replay(pieces, *_):
        ((_, piece),) = pieces
        time.sleep(piece.fits * each)
        content = np.resize(np.frombuffer(file.content, np.uint8), len(file.content) * piece.fits // STORED)
        listing = [[*fields[:2], piece.start, piece.stop, *fields[4:]] for fields in file.listing]
        return tasks.Outcome([], [piece.fits * each], Encoded(uuid.uuid4().hex, listing, pa.py_buffer(content)))

    tasks.work = replay


def many_workers() -> None:
    import cloudpickle

    cloudpickle.register_pickle_by_value(__import__(__name__))
    file, each = stored_block()
    replicates = min(int(WORKERS * SECONDS / each), 100_000_000)
    with Workers(Placement(workers=WORKERS)) as workers, tempfile.TemporaryDirectory() as folder:
        workers.engage(np.inf)
        workers.client.run(install_replay, file, each)
        # The scheduler runs in this process, so its processor time is counted with the client's.
        began = time.process_time()
        time.sleep(20)
        idle = (time.process_time() - began) / 20
        began, wall = time.process_time(), time.perf_counter()
        geesim.run(WORKLOAD, folder, replicates=replicates, shard="1/1", client=workers.client, quiet=True)
        used, wall = time.process_time() - began, time.perf_counter() - wall
    work = replicates * each
    marginal = (used - idle * wall) / work
    # A scheduler hears at most 200 heartbeats a second, however many workers it has. With 64 it hears 32.
    projected = (1 - min(1, idle * 200 / 32)) / marginal
    figures = {
        "Workers": WORKERS,
        "Their share of the time at work": f"{work / wall / WORKERS:.0%}",
        "Stored (MB/s)": f"{len(file.content) * replicates / STORED / wall / 1e6:.0f}",
        "Client's core when idle": f"{idle:.1%}",
        "Client's ms for a worker's second": f"{1000 * marginal:.2f}",
        "Workers fed (projected)": f"**{projected:,.0f}**",
    }
    show("One client and many workers, on the discrete workload", list(figures), [list(figures.values())])
