import contextlib
import pickle
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest
from distributed import Client, Future, Security
from distributed.comm import CommClosedError
from distributed.core import Status
from processes import kill, listening, scheduler, started, survives_kills, worker

import geesim
from geesim import InputError, RunError, StudyWarning
from geesim.experiments.run import summaries, tasks
from geesim.experiments.run.dispatch import Dispatch
from geesim.experiments.run.tasks import Cost, Outcome, Piece, Queue
from geesim.experiments.run.workers import Placement, Workers
from geesim.experiments.study.study import specifications
from geesim.results import summary
from geesim.results.store import Store
from support import assert_same_replicates, files, run_in_a_hurry, stored, study, wait_until, write_study

QUICK = {"report": False, "quiet": True}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A study with a plug-in, and its run on one worker."""
    folder = tmp_path_factory.mktemp("reference")
    path = write_study(folder / "s.toml", 300, plugin=True)
    run_in_a_hurry(path, folder / "run")
    return path, folder / "run"


@pytest.mark.parametrize("encrypted", [False, pytest.param(True, marks=pytest.mark.long)], ids=["tcp", "tls"])
def test_an_outside_cluster_loses_a_worker_and_gains_one(tmp_path, reference, encrypted):
    tls, elsewhere = [], tmp_path / "elsewhere"  # the workers' folder does not hold the plug-in
    elsewhere.mkdir()
    if encrypted:
        security = Security.temporary()
        for flag, text in (
            ("ca-file", security.tls_ca_file),
            ("cert", security.tls_client_cert),
            ("key", security.tls_client_key),
        ):
            (tmp_path / flag).write_text(text)
            tls += [f"--tls-{flag}", tmp_path / flag]
    with contextlib.ExitStack() as stack:
        _, address = stack.enter_context(scheduler(elsewhere, *tls))
        assert address.startswith("tls://" if encrypted else "tcp://")
        doomed, other = (stack.enter_context(worker(elsewhere, address, *tls)) for _ in range(2))
        run = stack.enter_context(
            started("run", reference[0], "--out", tmp_path / "out", "--scheduler", address, *tls, "--no-report")
        )
        wait_until(lambda: files(tmp_path / "out") or run.poll() is not None)
        assert run.poll() is None, run.stderr.read()
        kill(doomed)
        kill(other, signal.SIGSTOP)  # so that the run cannot end before the new worker has had a share
        joiner = stack.enter_context(worker(elsewhere, address, *tls))
        assert any("Registered to" in line for line in joiner.stderr)
        kill(other, signal.SIGCONT)
        assert run.wait(120) == 0, run.stderr.read()
    assert_same_replicates(tmp_path / "out", reference[1])


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 2), (signal.SIGTERM, 1)])
def test_a_signal_stops_the_run_and_keeps_its_work(tmp_path, reference, number, workers):
    path = write_study(tmp_path / "s.toml", 20_000, plugin=True)
    with started("run", path, "--out", tmp_path / "out", "--workers", workers) as run:
        wait_until(lambda: files(tmp_path / "out"))
        assert listening(run) == ({"127.0.0.1"} if workers > 1 else set())
        with pytest.raises(InputError, match="another geesim is writing"):
            geesim.run(path, tmp_path / "out")
        kill(run, number)
        _, error = run.communicate(timeout=20)
    assert run.returncode == 1 and "run the same command to resume" in error and "Traceback" not in error
    assert 0 < stored(tmp_path / "out")["replicate"].nunique() < 20_000


@pytest.mark.long
def test_kills_lose_nothing(tmp_path):
    survives_kills(tmp_path, kills=2, replicates=1200)


def test_a_script_needs_no_main_guard_and_two_workers_give_the_same_replicates(tmp_path, reference):
    script = f"import geesim\nprint('once')\ngeesim.run({str(reference[0])!r}, 'out', workers=2, report=False)\n"
    (tmp_path / "script.py").write_text(script)
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True, timeout=120) == "once\n"
    assert_same_replicates(tmp_path / "out", reference[1])


def test_work_that_kills_its_workers_is_a_hole_and_not_a_failed_fit(tmp_path):
    path = write_study(tmp_path / "s.toml", 3, plugin=True)
    path.write_text(path.read_text() + "when = { rho = 0.3 }\n")
    (tmp_path / "mine.py").write_text("import os\n\n\ndef share(data):\n    os._exit(9)\n")
    with started(
        "run",
        path,
        "--out",
        tmp_path / "out",
        "--workers",
        2,
        env={"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"},
    ) as run:
        _, error = run.communicate(timeout=150)
    assert run.returncode == 1 and "workers kept dying" in error and "rho = 0.3" in error
    assert set(stored(tmp_path / "out")["rho"]) == {0.1}


OLDER = "geesim.__version__ = geesim.core.version.VERSION = '0.1'"


def test_no_workers_other_versions_a_given_client_and_a_lost_scheduler(tmp_path, reference):
    small = write_study(tmp_path / "s.toml", 20)
    with scheduler(tmp_path) as (process, address):
        with pytest.raises(RunError, match="had no workers for 4 s"):
            geesim.run(small, tmp_path / "out", scheduler=address, wait=4, **QUICK)
        older = [sys.executable, "-c", f"import geesim, dask.__main__ as m; {OLDER}; m.main()"]
        with worker(tmp_path, address, program=older), pytest.raises(RunError, match=r"geesim 0\.1"):
            geesim.run(small, tmp_path / "out", scheduler=address, **QUICK)
        with worker(tmp_path, address), Client(address) as client:
            assert set(geesim.run(small, tmp_path / "out", client=client, **QUICK)["used"]) == {20}
            assert client.status == "running"
            client.close()
            with started("run", reference[0], "--out", tmp_path / "cut", "--scheduler", address) as run:
                wait_until(lambda: files(tmp_path / "cut"))
                kill(process)
                _, error = run.communicate(timeout=60)
    assert run.returncode == 1 and "scheduler was lost" in error and "Traceback" not in error


def test_an_unreachable_scheduler(cli, tmp_path):
    with socket.socket() as ours:  # bound, so that nothing else has the port, but not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        status, _, error = cli("run", write_study(tmp_path / "s.toml"), "--scheduler", address, "--wait", 1)
    assert status == 1 and f"no Dask scheduler answered at {address} within 1 s" in error
    assert cli("run", "s.toml", "--scheduler", address, "--workers", 2)[0] == 2


@pytest.fixture(scope="module")
def threads():
    """A client of one worker in this process."""
    with Client(
        processes=False,
        protocol="tcp://",
        n_workers=1,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        host="127.0.0.1",
    ) as client:
        yield client


@pytest.mark.parametrize(
    ("owner", "call"), [(Client, "get_versions"), (Client, "run_on_scheduler"), (Client, "submit"), (Future, "result")]
)
def test_the_scheduler_may_be_lost_during_any_call(threads, tmp_path, monkeypatch, owner, call):
    def cut(*_, **__):
        raise CommClosedError("Stream is closed")

    def closed(*_, **__):
        patch.setattr(threads, "status", "closed")
        raise RuntimeError("ConnectionPool is closed")

    for fault in (cut, closed):
        with monkeypatch.context() as patch, pytest.raises(RunError, match=r"scheduler was lost.*to resume"):
            patch.setattr(owner, call, fault)
            geesim.run(study(), tmp_path, client=threads, **QUICK)


@pytest.mark.parametrize("kind", [OSError, TimeoutError, CommClosedError])
def test_a_task_s_own_error_is_not_taken_for_a_lost_scheduler(threads, kind):
    def fail():
        raise kind("no disk")

    with Workers(Placement(client=threads)) as workers, Dispatch(workers) as flying:
        workers.engage(0)
        flying.submit(None, fail)
        with pytest.raises(RunError, match=f"a worker raised {kind.__name__}: no disk"):
            for _ in range(60):
                list(flying.finished())


def test_the_client_is_not_held_by_one_result_yet_a_slow_one_arrives(threads, monkeypatch):
    def in_five_seconds(future, timeout):
        waits.append(timeout)
        if timeout < 5:
            raise TimeoutError
        return fetch(future)

    waits, found, fetch = [], [], Future.result
    monkeypatch.setattr(Future, "result", in_five_seconds)
    with Workers(Placement(client=threads)) as workers, Dispatch(workers) as flying:
        workers.engage(0)
        flying.submit("note", abs, -3)
        wait_until(lambda: found.extend(flying.finished()) or found)
    assert found == [("note", 3)] and waits[0] <= 2 and max(waits) < 10


def test_a_paused_worker_ends_the_run_with_its_cause(threads, tmp_path):
    def set_status(name, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status[name]

    threads.run(set_status, "paused")
    try:
        with pytest.raises(RunError, match="for 1 s, since Dask has paused 1 worker for lack of memory"):
            geesim.run(study(), tmp_path, client=threads, wait=1, **QUICK)
    finally:
        threads.run(set_status, "running")


def test_a_task_that_hangs_is_told(threads, tmp_path):
    planned = study({"P": {"method": "python", "function": lambda data: time.sleep(4)}})
    with pytest.warns(StudyWarning, match="no block has been finished for 1 s: .*a plug-in that hangs"):
        geesim.run(planned, tmp_path, client=threads, wait=1, replicates=1, **QUICK)


@pytest.mark.parametrize("shared_disk", [True, False])
def test_workers_encode_and_summarise_a_large_run(threads, tmp_path, monkeypatch, shared_disk):
    def unseen(*_):
        raise FileNotFoundError

    planned = study(top={"grid": {"K": [100, 200]}, "replicates": 15_000}, clusters="$K")
    alone = geesim.run(planned, tmp_path / "alone", workers=1, **QUICK)
    monkeypatch.setattr(summaries, "WORTH_SHARING", 0)
    monkeypatch.setattr(tasks, "WORTH_A_FILE", 0)
    monkeypatch.setattr(summary, "part_of", None)  # so that the client can do neither
    monkeypatch.setattr(Store, "flush", lambda store: None)
    if not shared_disk:
        monkeypatch.setattr(summaries, "read_joined", unseen)
        monkeypatch.setattr(Store, "staging", lambda store: contextlib.nullcontext(tmp_path / "elsewhere"))
    pd.testing.assert_frame_equal(geesim.run(planned, tmp_path / "shared", client=threads, **QUICK), alone)
    assert not list((tmp_path / "shared").glob(".writing-*"))


def test_the_first_blocks_of_a_slow_scenario_are_short():
    """Here a fit takes 50 ms, twenty-five times the guess."""
    waiting = Queue([Piece(0, ("A",), 0, 1000)], [Cost(0.002, 250, 4)])
    while waiting:
        (piece,) = task = waiting.take()
        assert piece.fits * 0.05 <= 1.5
        waiting.learn(task, Outcome([], [piece.fits * 0.05]))
    assert tasks.length(500, 0, 1e6, 1e6) == 1 and tasks.length(500, 100, 1e6, 1e6) == 20


def test_a_new_process_can_use_settings_that_it_was_sent_and_never_parsed(reference):
    own = specifications(geesim.Study.load(reference[0]))[0].settings
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).plain())"
    assert (
        subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(own)).decode() == f"{own.plain()}\n"
    )
