import random
import signal
import time

import pytest
from processes import kill, scheduler, started, survives_kills, worker

from support import files, stored, wait_until, write_study


def test_twenty_kills_lose_nothing(tmp_path):
    survives_kills(tmp_path, kills=20, replicates=4000)


@pytest.mark.parametrize("seed", range(10))
def test_a_scheduler_that_ends_at_any_moment_is_named_as_the_cause(tmp_path, seed):
    path, out = write_study(tmp_path / "s.toml", 50_000, plugin=True), tmp_path / "out"
    with (
        scheduler(tmp_path) as (process, address),
        worker(tmp_path, address),
        started("run", path, "--out", out, "--scheduler", address) as run,
    ):
        wait_until(lambda: files(out))
        time.sleep(random.Random(seed).uniform(0, 1))
        kill(process, (signal.SIGKILL, signal.SIGTERM)[seed % 2])
        _, error = run.communicate(timeout=90)
    assert run.returncode == 1 and "scheduler was lost" in error and "Traceback" not in error
    assert len(stored(out))
