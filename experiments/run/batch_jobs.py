"""Workers as batch jobs, through dask-jobqueue."""

import math
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from geesim.core.errors import InputError, RunError, located
from geesim.core.settings import Settings, read_toml

LOOPBACK = "127.0.0.1"
_SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}


class Jobs(Settings):
    """A cluster file."""

    system: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: Annotated[int, Field(ge=1, le=10_000)] = 4
    """The most jobs at one time."""
    cores: Annotated[int, Field(ge=1, le=1024)] = 1
    """For each job. Each core runs one worker process."""
    memory: str = "2GB"
    """For each job."""
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    """The network over which the nodes reach this machine. Without it, or `host`, only loopback is used."""
    host: str | None = None
    """This machine's name or address, for when the nodes' interfaces have other names."""
    tls: bool | None = None
    """Encrypt with one-off certificates. The default is true beyond loopback."""
    wait: Annotated[float, Field(gt=0)] = 3600.0
    """The seconds to wait for a job to start."""
    logs: str = "geesim-jobs"
    """A folder that the nodes share, for the jobs' output and the certificates."""
    python: str = sys.executable
    directives: list[str] = Field(default=[])
    """Further lines for the batch system, without their prefix."""
    prologue: list[str] = Field(default=[])
    """Shell commands to run before the workers start."""

    @field_validator("memory", "queue", "account", "interface", "host", "logs")
    @classmethod
    def _one_word(cls, value: str) -> str:
        # The batch systems do not agree on quoting, so whatever would need it is refused.
        value = re.sub(r"(?<=\d) (?=[A-Za-z]+$)", "", value)
        if not re.fullmatch(r"\w[\w.,:@+/-]*|[/.][\w.,:@+/-]*", value):
            raise ValueError(f"{value!r} goes into a job script, so it may hold only letters, digits and _.,:@+/-")
        return value

    @field_validator("walltime")
    @classmethod
    def _clock(cls, value: str) -> str:
        if not re.fullmatch(r"\d+:[0-5]\d:[0-5]\d", value) or _seconds(value) < 60:
            raise ValueError(f"{value!r} should be hours:minutes:seconds, such as '02:00:00', and at least a minute.")
        return value

    @field_validator("directives")
    @classmethod
    def _single_lines(cls, lines: list[str]) -> list[str]:
        if any(not line.isprintable() for line in lines):
            raise ValueError("each directive must be one line; shell commands belong in `prologue`.")
        return lines

    @classmethod
    def load(cls, path: Path) -> "Jobs":
        table = read_toml(path)
        with located(str(path)):
            jobs = cls.parse(table)
            if jobs.interface and jobs.host:
                raise InputError("give `interface` or `host`, not both.")
        return jobs

    @property
    def advice(self) -> str:
        reach = (
            ""
            if self.interface or self.host
            else " Other machines cannot reach it until you set `interface` or `host`."
        )
        return f"See the queue and the logs in {self.logs}, or raise `wait`.{reach}"

    def script(self, name: str) -> str:
        """The job script, as it would be submitted but for the scheduler's address and the certificates."""
        with self._input_errors():
            arguments = self._arguments(name) | {"log_directory": None}
            job = self._cluster_class().job_cls(scheduler="SCHEDULER-ADDRESS", name="WORKER", **arguments)
            return str(job.job_script())

    @contextmanager
    def start(self, name: str) -> Iterator[Any]:
        """A cluster that grows to `jobs` while there is work, and replaces each job that retires."""
        cluster_class = self._cluster_class()
        if not shutil.which(command := cluster_class.job_cls.submit_command.split()[0]):
            raise InputError(f"the command '{command}' is not on this machine; run on a login node, or try --dry-run.")
        scheduler = {"interface": self.interface} if self.interface else {"host": self.host or LOOPBACK}
        encrypted = self.tls if self.tls is not None else bool(self.interface or self.host)
        with self._input_errors():
            Path(self.logs).mkdir(parents=True, exist_ok=True)
            cluster = cluster_class(
                scheduler_options=scheduler | {"dashboard_address": f"{LOOPBACK}:0", "dashboard": False},
                security=encrypted or None,
                shared_temp_directory=str(Path(self.logs).resolve()),
                **self._arguments(name),
            )
        try:
            self._submit_first(cluster)
            cluster.adapt(minimum_jobs=1, maximum_jobs=self.jobs, target_duration="2s", wait_count=10)
            yield cluster
        finally:
            with suppress(Exception):
                cluster.close()

    def _submit_first(self, cluster: Any) -> None:
        """Adaptive scaling only logs a refused job, so the first is submitted here, where a refusal can be told."""

        async def submit() -> None:
            cluster.worker_spec.update(cluster.new_worker_spec())
            await cluster._correct_state()

        try:
            cluster.sync(submit)
        except (RuntimeError, ValueError) as error:
            said = " ".join(str(error).split("stderr:")[-1].split())
            raise RunError(f"the batch system refused the job: {said}. See the script with --dry-run.") from None

    def _arguments(self, name: str) -> dict[str, Any]:
        seconds = _seconds(self.walltime)
        # A job killed at its limit counts against the task that it held, so workers leave before that.
        margin = min(0.2 * seconds, 300)
        worker = [
            "--lifetime",
            f"{seconds - margin:.0f}s",
            "--lifetime-stagger",
            f"{margin / 4:.0f}s",
            "--no-dashboard",
        ]
        worker += ["--dashboard-address", f"{LOOPBACK}:0"] + (
            [] if self.interface or self.host else ["--host", LOOPBACK]
        )
        minutes = math.ceil(seconds / 60)
        arguments = {
            "job_name": "geesim-" + re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:40],
            "cores": self.cores,
            "processes": self.cores,
            "memory": self.memory,
            "walltime": f"{minutes // 60}:{minutes % 60:02d}" if self.system == "lsf" else self.walltime,
            "queue": self.queue,
            "project" if self.system in ("sge", "lsf") else "account": self.account,
            "interface": self.interface,
            "python": shlex.quote(self.python),
            "log_directory": self.logs,
            "worker_extra_args": worker,
            "job_extra_directives": self.directives,
            "job_script_prologue": self.prologue,
        }
        return arguments | ({"use_stdin": True} if self.system == "lsf" else {})

    def _cluster_class(self) -> Any:
        try:
            import dask_jobqueue
        except ImportError:
            raise InputError(
                "a cluster file needs dask-jobqueue; install geesim with its extra, as in `pip install '.[cluster]'`."
            ) from None
        return getattr(dask_jobqueue, _SYSTEMS[self.system])

    @contextmanager
    def _input_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(
                f"the cluster file cannot be used: {str(error.__cause__ or error).splitlines()[0]}"
            ) from None


def _seconds(walltime: str) -> int:
    hours, minutes, seconds = map(int, walltime.split(":"))
    return 3600 * hours + 60 * minutes + seconds
