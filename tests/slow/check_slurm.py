"""A real one-node SLURM. It needs root, listens on loopback only, and keeps all its files in a temporary folder."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from processes import listening, started

import geesim
from support import EXAMPLES, GEESIM, assert_same_replicates, wait_until, write_study

CONFIGURATION = """
ClusterName=geesim
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def slurm_says(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


@pytest.fixture(scope="module")
def slurm():
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="geesim-slurm-")))
        folder.chmod(0o755)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, ports=(free_port(), free_port())))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
        files = [
            f"--{kind}={folder}/munge.{end}"
            for kind, end in (("socket", "socket"), ("key-file", "key"), ("pid-file", "pid"), ("seed-file", "seed"))
        ]
        stack.enter_context(started("--foreground", "--force", *files, program=["munged"]))
        wait_until((folder / "munge.socket").exists, 20)
        # SLURM binds to the address of the machine's own name, so each daemon gets the name localhost.
        renamed = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@" >/dev/null 2>&1', "sh"]
        daemons = [stack.enter_context(started(name, "-D", program=renamed)) for name in ("slurmctld", "slurmd")]
        try:
            wait_until(lambda: slurm_says("sinfo", "--noheader", "--format=%t") == "idle", 40)
        except AssertionError:
            pytest.fail("SLURM did not start:\n" + "\n".join(log.read_text() for log in folder.glob("*.log")))
        assert [listening(daemon) for daemon in daemons] == [{"127.0.0.1"}] * 2
        yield
        slurm_says("scancel", "--partition=main")
        wait_until(lambda: not slurm_says("squeue", "--noheader"))


def reference(folder, replicates):
    path = write_study(folder / "study.toml", replicates, plugin=True)
    geesim.run(path, folder / "whole", workers=1, report=False, quiet=True)
    return path


@pytest.mark.parametrize("tls", [False, True])
def test_a_run_through_a_cluster_file(slurm, tmp_path, tls):
    """With TLS there is one job of two cores, and the study outlasts it, so it must retire and be replaced."""
    path = reference(tmp_path, 7000 if tls else 300)
    (tmp_path / "c.toml").write_text(
        f'system = "slurm"\njobs = {2 - tls}\ncores = {1 + tls}\n'
        f'walltime = "00:01:00"\nwait = 120\ntls = {str(tls).lower()}\n'
    )
    subprocess.run([*GEESIM, "run", path, "--cluster", "c.toml", "--out", "out"], cwd=tmp_path, check=True, timeout=400)
    assert_same_replicates(tmp_path / "out", tmp_path / "whole")
    logs = [log.read_text() for log in (tmp_path / "geesim-jobs").glob("*.err")]
    assert len(logs) >= (2 if tls else 1) and not any("DUE TO TIME LIMIT" in log for log in logs)
    wait_until(lambda: not slurm_says("squeue", "--noheader"))


def test_a_refused_job_is_told_at_once(slurm, tmp_path):
    (tmp_path / "c.toml").write_text(f'system = "slurm"\nqueue = "nowhere"\nlogs = "{tmp_path}"\n')
    with pytest.raises(geesim.RunError, match=r"refused the job.*partition"):
        geesim.run(write_study(tmp_path / "s.toml"), tmp_path / "out", cluster=tmp_path / "c.toml")


def test_a_job_that_dies_before_it_connects_is_told_with_its_log(slurm, tmp_path):
    (tmp_path / "c.toml").write_text(f'system = "slurm"\npython = "/no/python"\nlogs = "{tmp_path}"\nwait = 60\n')
    with pytest.raises(geesim.RunError, match=r"(?s)ended before its workers connected.*/no/python"):
        geesim.run(write_study(tmp_path / "s.toml"), tmp_path / "out", cluster=tmp_path / "c.toml")


def test_an_array_job(slurm, tmp_path):
    path = reference(tmp_path, 100)
    subprocess.run(
        ["sbatch", "--wait", "--array=1-3", EXAMPLES / "cluster" / "array.sbatch", path],
        cwd=tmp_path,
        check=True,
        timeout=300,
    )
    geesim.merge(list((tmp_path / "shards").iterdir()), tmp_path / "out")
    assert_same_replicates(tmp_path / "out", tmp_path / "whole")
