"""Real schedulers, workers and kills, all on this machine's loopback."""

import contextlib
import json
import os
import random
import signal
import sys
import time

import psutil

from support import assert_same_replicates, files, run_in_a_hurry, start, stored, wait_until, write_study

DASK = [sys.executable, "-m", "dask"]


@contextlib.contextmanager
def started(*arguments, **options):
    process = start(*arguments, **options)
    try:
        yield process
    finally:
        kill(process)


def kill(process, number=signal.SIGKILL):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, number)
    if number == signal.SIGKILL:
        process.communicate()


def listening(process):
    """The addresses on which a process and its children listen."""
    found = set()
    for member in (parent := psutil.Process(process.pid), *parent.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            found |= {own.laddr.ip for own in member.net_connections() if own.status == psutil.CONN_LISTEN}
    return found


@contextlib.contextmanager
def scheduler(folder, *options):
    """Gives the process and its address."""
    note = folder / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    with started("scheduler", *loopback, "--scheduler-file", note, *options, program=DASK, cwd=folder) as process:
        wait_until(lambda: note.exists() and note.read_text().rstrip().endswith("}"))
        yield process, json.loads(note.read_text())["address"]


def worker(folder, address, *options, program=DASK):
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    return started("worker", address, "--nthreads", 1, "--no-nanny", *loopback, *options, program=program, cwd=folder)


def survives_kills(folder, kills, replicates):
    """SIGKILL a run with its workers at random moments, resume it each time, and compare it with an unbroken one."""
    path, rng = write_study(folder / "s.toml", replicates, plugin=True), random.Random(1)
    sizes = []
    for i in range(kills):
        before = len(files(folder / "broken"))
        with started("run", path, "--out", folder / "broken", "--workers", 1 + i % 2, "--no-report") as process:
            if i % 4 != 3:  # one kill in four falls during the start
                wait_until(lambda before=before: len(files(folder / "broken")) > before or process.poll() is not None)
            time.sleep(rng.uniform(0, 2.0 if i % 4 == 3 else 1.2))
            assert process.poll() is None, "the run was over before it could be killed"
        sizes.append(len(stored(folder / "broken")))
    assert sizes == sorted(sizes) and sizes[0] < sizes[-1]
    for name in ("broken", "whole"):
        run_in_a_hurry(path, folder / name)
    assert_same_replicates(folder / "broken", folder / "whole")
