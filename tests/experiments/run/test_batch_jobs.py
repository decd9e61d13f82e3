"""Cluster files, and batch jobs behind stand-ins for the batch system's commands."""

import contextlib
import os
import signal

import pytest

import geesim
from geesim import InputError, RunError
from geesim.experiments.run import batch_jobs
from support import EXAMPLES, assert_same_replicates, run_in_a_hurry, write_study

QUICK = {"report": False, "quiet": True}
# It runs the script at once, in a process group whose number is the job's, and the first job lives a few seconds.
SBATCH = """#!/bin/bash
copy=$(mktemp -p "$JOBS")
[ -s "$JOBS/ids" ] && life=600 || life=3
sed -E "s/--lifetime [0-9]+s --lifetime-stagger [0-9]+s/--lifetime ${life}s --lifetime-stagger 1s/" "$1" > "$copy"
log=$(sed -n 's/^#SBATCH -e //p' "$copy")
setsid bash -c 'exec bash "$0" > "${1/\\%J/$$}" 2>&1' "$copy" "$log" < /dev/null > /dev/null 2>&1 &
echo $! >> "$JOBS/ids"
echo "Submitted batch job $!"
"""
SCANCEL = '#!/bin/bash\nfor id in "$@"; do grep -qx "$id" "$JOBS/ids" && kill -KILL -- "-$id"; done\n'


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Gives a function that adds a command. The working folder has a space in its name."""
    commands, folder = tmp_path / "bin", tmp_path / "my work"
    commands.mkdir(), folder.mkdir()
    (ids := commands / "ids").touch()
    monkeypatch.setenv("PATH", f"{commands}:{os.environ['PATH']}")
    monkeypatch.setenv("JOBS", str(commands))
    monkeypatch.chdir(folder)

    def add(name, script):
        (commands / name).write_text(script)
        (commands / name).chmod(0o755)
        return ids

    add("sbatch", SBATCH), add("scancel", SCANCEL), add("squeue", '#!/bin/sh\ncat "$JOBS/ids"\n')
    yield add
    for job in ids.read_text().split():
        with contextlib.suppress(ProcessLookupError):
            os.killpg(int(job), signal.SIGKILL)


def cluster_file(folder, text, system="slurm"):
    (folder / "c.toml").write_text(f'system = "{system}"\n{text}')
    return folder / "c.toml"


@pytest.mark.long
def test_a_job_of_two_cores_retires_and_is_replaced(system, tmp_path):
    ids, path = system("scancel", SCANCEL), write_study(tmp_path / "s.toml", 600, plugin=True)
    geesim.run(path, "out", cluster=cluster_file(tmp_path, "jobs = 1\ncores = 2\ntls = true\nwait = 60"), **QUICK)
    assert len(ids.read_text().split()) >= 2
    run_in_a_hurry(path, "whole")
    assert_same_replicates("out", "whole")
    assert not list((tmp_path / "my work").glob("geesim-jobs/.run-*"))  # the keys are gone


@pytest.mark.parametrize("ending", ["exit 1", "kill -KILL $$"])
def test_a_job_that_dies_early_is_told_with_its_log(system, tmp_path, monkeypatch, ending):
    system("squeue", "#!/bin/sh\n")
    monkeypatch.setattr(batch_jobs, "QUEUE_SECONDS", 0.5)
    file = cluster_file(tmp_path, f'prologue = ["echo no module python/3.99 >&2", "{ending}"]')
    with pytest.raises(RunError, match=r"(?s)ended before its workers connected.*no module python/3.99"):
        geesim.run(write_study(tmp_path / "s.toml"), "out", cluster=file, wait=30, **QUICK)


def test_lsf_gets_its_script_on_standard_input_and_its_refusal_is_told(system, tmp_path):
    system("bsub", "#!/bin/sh\ngrep -q 'BSUB -q nowhere' && echo 'nowhere: No such queue.' >&2\nexit 255\n")
    file = cluster_file(tmp_path, 'queue = "nowhere"', "lsf")
    with pytest.raises(RunError, match="refused the job: nowhere: No such queue"):
        geesim.run(write_study(tmp_path / "s.toml"), "out", cluster=file, **QUICK)


@pytest.mark.parametrize(
    ("system", "text", "expected"),
    [
        ("slurm", "cores = 8", ["--mem=15G", "--memory-limit 1.86GiB"]),
        ("slurm", 'memory = "4000M"\nwalltime = "2-00:00:00"', ["--mem=4G", "-t 48:00:00"]),
        ("slurm", 'walltime = "1-12"', ["-t 36:00:00"]),
        ("slurm", 'walltime = "1-2:30"', ["-t 26:30:00"]),
        ("slurm", 'walltime = "90"', ["-t 01:30:00"]),
        ("slurm", 'walltime = "20:30"', ["-t 00:20:30"]),
        ("sge", 'cores = 4\nmemory = "8GiB"', ["#$ -pe smp 4", "#$ -l mem_free=2048M"]),
        ("sge", 'cores = 2\nparallel_environment = "omp"\nmemory_resource = "h_data"', ["-pe omp 2", "h_data="]),
    ],
)
def test_a_job_asks_for_what_its_workers_need(tmp_path, system, text, expected):
    script = geesim.job_script(cluster_file(tmp_path, text, system))
    assert all(part in script for part in expected)


@pytest.mark.parametrize(
    ("system", "text", "message"),
    [
        ("slurm", 'memory = "4000"', "needs a number and a unit"),
        ("slurm", 'memory = "2GB"\ncores = 8', "with cores = 8 ask for 4GB or more"),
        ("lsf", 'walltime = "2:00"', "should be like '02:00:00'"),
        ("slurm", 'walltime = "0:30"', "under a minute"),
        ("slurm", 'queue = "q\\nrm x"', "goes into a job script"),
    ],
)
def test_a_job_that_could_not_work_is_refused(tmp_path, system, text, message):
    with pytest.raises(InputError, match=message):
        geesim.job_script(cluster_file(tmp_path, text, system))


@pytest.mark.parametrize(
    ("system", "directive"),
    [
        ("slurm", "#SBATCH -t 02:00:00"),
        ("pbs", "walltime=02:00:00"),
        ("sge", "h_rt=02:00:00"),
        ("lsf", "#BSUB -W 2:00"),
    ],
)
def test_a_dry_run_prints_a_script_in_which_text_stays_text(cli, tmp_path, system, directive):
    (tmp_path / "c.toml").write_text(
        (EXAMPLES / "cluster" / "slurm.toml").read_text().replace('"slurm"', f'"{system}"')
    )
    path = write_study(tmp_path / "s.toml")
    path.write_text(path.read_text().replace('"small"', '"a\\n$(touch b); `c`"'))
    status, script, _ = cli("run", path, "--cluster", "c.toml", "--dry-run")
    assert status == 0 and directive in script
    assert "--lifetime 6900s" in script and "--nthreads 1" in script and "--host 127.0.0.1" in script
    assert "geesim-a_touch_b_c_" in script and "$(" not in script and "`" not in script
    assert {path.name for path in tmp_path.iterdir()} == {"c.toml", "s.toml"}
