"""Keeping batch jobs alive as Dask workers.

dask-jobqueue writes their scripts, but its clusters never replace a job of several workers (distributed's issue 9102)
and only log a job's failure. So the jobs are submitted, watched and cancelled here.
"""

import getpass
import itertools
import re
import shlex
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geesim.core.errors import InputError, RunError, StudyWarning
from geesim.experiments.run.cluster_file import LOOPBACK, Jobs

WORTH_A_JOB = 10.0  # seconds of work for each of its cores
RESTART_SECONDS = 10.0  # in which Dask restarts a worker that was killed
QUEUE_SECONDS = 15.0  # between two looks at the queue
PAUSE_SECONDS = 60.0  # without submissions, after one has failed
_LISTINGS = {"slurm": "squeue --noheader --format=%i -u", "pbs": "qstat -u", "sge": "qstat -u", "lsf": "bjobs -w -u"}


@dataclass
class Job:
    """`seen` is when one of its workers last was. `unlisted` counts the looks at the queue that did not find it."""

    name: str
    id: str
    ended: Path  # its script makes this file as it ends
    seen: float | None = None
    unlisted: int = 0


class Fleet:
    """The jobs of one run, whose workers connect to the scheduler at `address`. `private` is a folder of its own."""

    def __init__(self, jobs: Jobs, name: str, address: str, private: Path, certificates: Sequence[str]) -> None:
        self.settings, self.name, self.address = jobs, name, address
        self.private, self.certificates = private, certificates
        self.jobs: list[Job] = []
        self._numbers, self._began = itertools.count(1), time.time()
        self._looked, self._paused_until = time.monotonic(), 0.0

    def tend(self, workers: Collection[str], seconds_left: float) -> None:
        """Drop the jobs that are over, given the names of the `workers`, and submit as many as the work calls for."""
        now, present = time.monotonic(), {name.partition("-")[0] for name in workers}
        if now - self._looked > QUEUE_SECONDS:
            self._look_at_queue()
        for job in list(self.jobs):
            if job.name in present:
                job.seen = now
            elif job.ended.exists() or job.unlisted > 1 or (job.seen and now - job.seen > RESTART_SECONDS):
                self.jobs.remove(job)
                if job.seen:
                    self._cancel([job])
                else:
                    self._fail(f"the job {job.id} ended before its workers connected. {self._end_of_log(job)}", present)
        wanted = min(self.settings.jobs, 1 + int(seconds_left / (WORTH_A_JOB * self.settings.cores)))
        for _ in range(min(wanted - len(self.jobs), 10)):
            if now >= self._paused_until or not self.jobs:
                self._submit()

    def close(self) -> None:
        self._cancel(self.jobs)
        self.jobs = []

    def _submit(self) -> None:
        name = f"job{next(self._numbers)}"
        ended, path, job_class = self.private / f"{name}.ended", self.private / "job.sh", self.settings.job_class()
        script = self.settings.script(self.name, self.address, name, self.certificates, ended)
        path.write_text(script, encoding="utf-8")
        command = shlex.split(job_class.submit_command)
        # bsub reads the directives only of a script that comes on its standard input.
        done = _call(command, script) if self.settings.system == "lsf" else _call([*command, str(path)])
        if done.returncode or not (found := re.search(job_class.job_id_regexp, done.stdout)):
            said = " ".join(f"{done.stderr} {done.stdout}".split()).rstrip(".") or "it gave no reason"
            self._fail(f"the batch system refused the job: {said}. See the script with --dry-run.", self.jobs)
        else:
            self.jobs.append(Job(name, found["job_id"], ended))

    def _fail(self, message: str, others: Collection[Any]) -> None:
        """A bad node, or a limit on the number of jobs, need not end a run that `others` keep going."""
        if not others:
            raise RunError(message)
        warnings.warn(message, StudyWarning, stacklevel=2)
        self._paused_until = time.monotonic() + PAUSE_SECONDS

    def _look_at_queue(self) -> None:
        """A job that is killed, or that cannot write to the logs, leaves no sign but its absence."""
        self._looked = time.monotonic()
        if waiting := [job for job in self.jobs if job.seen is None]:
            listing = _call([*_LISTINGS[self.settings.system].split(), getpass.getuser()])
            listed = re.findall(r"(?m)^\s*(\d+)", listing.stdout)
            for job in waiting:
                job.unlisted = 0 if listing.returncode or job.id in listed else job.unlisted + 1

    def _cancel(self, jobs: Sequence[Job]) -> None:
        if ids := [job.id for job in jobs if not job.ended.exists()]:
            _call([*shlex.split(self.settings.job_class().cancel_command), *ids])

    def _end_of_log(self, job: Job) -> str:
        logs = [
            path
            for path in sorted(Path(self.settings.logs).iterdir(), reverse=True)  # the errors come last
            if re.search(rf"(?<!\d){job.id}(?!\d)", path.name) and path.is_file()
            if path.stat().st_mtime > self._began - 60
        ]
        lines = [line for path in logs for line in path.read_text("utf-8", "replace").splitlines() if line.strip()]
        if not lines:
            return f"It left no log in {self.settings.logs}, which the nodes must share. {self.settings.advice}"
        return f"Its log in {self.settings.logs} ends:\n" + "\n".join(f"  {line[:300]}" for line in lines[-12:])


def _call(command: list[str], given: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, input=given, capture_output=True, encoding="utf-8", errors="replace", timeout=120, check=False
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


@contextmanager
def launch(jobs: Jobs, name: str) -> Iterator[tuple[Any, Fleet]]:
    """A scheduler in this process, and a fleet for it that has no job yet."""
    from distributed import LocalCluster, Security

    if not shutil.which(command := jobs.job_class().submit_command.split()[0]):
        raise InputError(f"the command '{command}' is not on this machine; run on a login node, or try --dry-run.")
    with ExitStack() as stack:
        with jobs.input_errors():
            Path(jobs.logs).mkdir(parents=True, exist_ok=True)
            folder = tempfile.TemporaryDirectory(prefix=".run-", dir=jobs.logs, ignore_cleanup_errors=True)
            private = Path(stack.enter_context(folder)).resolve()
            security = Security.temporary() if jobs.encrypted else None
            cluster = LocalCluster(
                n_workers=0,
                **({"interface": jobs.interface} if jobs.interface else {"host": jobs.host or LOOPBACK}),
                protocol="tls://" if security else "tcp://",
                security=security,
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=False,
            )
        stack.callback(_close, cluster)
        fleet = Fleet(jobs, name, cluster.scheduler_address, private, list(_certificates(security, private)))
        stack.callback(fleet.close)
        yield cluster, fleet


def _close(cluster: Any) -> None:
    with suppress(Exception):
        cluster.close(timeout=10)


def _certificates(security: Any, folder: Path) -> Iterator[str]:
    """A worker's options for TLS. Only its owner can enter the `folder` that their files are written to."""
    for kind in ("ca_file", "cert", "key") if security else ():
        (path := folder / f"{kind}.pem").write_text(security.get_tls_config_for_role("worker")[kind], encoding="ascii")
        yield from (f"--tls-{kind.replace('_', '-')}", str(path))
