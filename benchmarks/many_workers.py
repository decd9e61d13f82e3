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

WORKERS, SECONDS, STORED = int(os.environ.get("WORKERS", "64")), 200, 50_000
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
        fits = sum(piece.fits for _, piece in pieces)
        time.sleep(fits * each)
        content = np.resize(np.frombuffer(file.content, np.uint8), len(file.content) * fits // STORED)
        listing = [
            [piece.scenario, *piece.labels, piece.start, piece.stop, *file.listing[0][4:]] for _, piece in pieces
        ]
        replayed = Encoded(uuid.uuid4().hex, listing, pa.py_buffer(content))
        seconds = [piece.fits * each for _, piece in pieces]
        return tasks.Outcome([], seconds, replayed.staged(target[1]) if shared_disk else replayed)

    tasks.work = replay


def many_workers() -> None:
    import cloudpickle

    cloudpickle.register_pickle_by_value(__import__(__name__))
    file, each = stored_block()
    replicates = int(WORKERS * SECONDS / each) // 8
    study = geesim.Study.load(WORKLOAD)
    design = study.to_dict()["design"] | {"clusters": "$K"}
    plan = make_plan(study.replace(replicates=replicates, design=design, grid={"K": list(range(1000, 1016, 2))}))
    rows, work = [], 8 * replicates * each
    with Workers(Placement(workers=WORKERS)) as workers:
        workers.engage(np.inf)
        # The scheduler runs in this process, so its processor time is counted with the client's.
        began = time.process_time()
        time.sleep(20)
        idle = (time.process_time() - began) / 20
        for shared_disk in (True, False):
            workers.client.run(install_replay, file, each, shared_disk)
            wall, used, done = _timeline(plan, workers)
            # The middle of the run has tasks of their full length, as nearly all of a long run has.
            first, last = np.searchsorted(done, [0.3 * done[-1], 0.65 * done[-1]])
            cost = used[last] - used[first] - idle * (wall[last] - wall[first])
            marginal = cost / ((done[last] - done[first]) * each)
            # A scheduler hears at most 200 heartbeats a second, however many workers it has. With 64 it hears 32.
            fed = (1 - min(1, idle * 200 / 32)) / marginal
            figures = {
                "Disk": "shared" if shared_disk else "not shared",
                "Workers at work": f"{work / wall[-1] / WORKERS:.0%}",
                "MB/s": f"{len(file.content) * done[-1] / STORED / wall[-1] / 1e6:.0f}",
                "Client when idle": f"{idle:.1%}",
                "Block (s)": f"{(done[last] - done[first]) * each / (last - first):.0f}",
                "Client's ms for a block": f"{1000 * cost / (last - first):.0f}",
                "Workers fed (projected)": f"{fed:,.0f}",
            }
            rows.append(list(figures.values()))
    show(f"One client and {WORKERS} workers, on the discrete workload", list(figures), rows)


def _timeline(plan, workers) -> np.ndarray:
    """As each file is stored: the wall seconds, this process's processor seconds, and the replicates so far."""
    with tempfile.TemporaryDirectory() as folder, opened(plan, Path(folder)) as (_, store):
        marks, write = [(time.perf_counter(), time.process_time(), 0)], store.write

        def noted(file: Encoded) -> None:
            write(file)
            stored = sum(stop - start for _, _, start, stop, *_ in file.listing)
            marks.append((time.perf_counter(), time.process_time(), marks[-1][2] + stored))

        store.write = noted
        complete(plan, store, workers, quiet=True)
    return (np.array(marks) - marks[0]).T
