"""The cluster file, and the job script that follows from it."""

import importlib
import math
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from geesim.core.errors import InputError, located
from geesim.core.settings import Settings, read_toml

LOOPBACK = "127.0.0.1"
MEMORY_OF_A_CORE, LEAST_MEMORY_OF_A_CORE = 2_000_000_000, 500_000_000


class Jobs(Settings):
    """A cluster file."""

    system: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: Annotated[int, Field(ge=1, le=10_000)] = 4
    """The most jobs at one time."""
    cores: Annotated[int, Field(ge=1, le=1024)] = 1
    """For each job. Each core runs one worker process."""
    memory: str | None = None
    """For each job, with its unit; by default 2GB for each core."""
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
    parallel_environment: str = "smp"
    """For SGE: the site's name for several cores of one node."""
    memory_resource: str = "mem_free"
    """For SGE: the site's name for the memory of one core."""
    directives: list[str] = Field(default=[])
    """Further lines for the batch system, without their prefix."""
    prologue: list[str] = Field(default=[])
    """Shell commands to run before the workers start."""

    @field_validator(
        "memory", "queue", "account", "interface", "host", "logs", "parallel_environment", "memory_resource"
    )
    @classmethod
    def _one_word(cls, value: str) -> str:
        # The batch systems do not agree on quoting, so whatever would need it is refused.
        value = re.sub(r"(?<=\d) (?=[A-Za-z]+$)", "", value)
        if not re.fullmatch(r"\w[\w.,:@+/-]*|[/.][\w.,:@+/-]*", value):
            raise ValueError(f"{value!r} goes into a job script, so it may hold only letters, digits and _.,:@+/-")
        return value

    @field_validator("directives")
    @classmethod
    def _single_lines(cls, lines: list[str]) -> list[str]:
        if any(not line.isprintable() for line in lines):
            raise ValueError("each directive must be one line; shell commands belong in `prologue`.")
        return lines

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.interface and self.host:
            raise ValueError("give `interface` or `host`, not both.")
        if self.seconds < 60:
            raise ValueError(f"walltime: {self.walltime!r} is under a minute; write it as hours:minutes:seconds.")
        if self.bytes < LEAST_MEMORY_OF_A_CORE * self.cores:
            raise ValueError(
                f"memory: {self.memory} is for the whole job, and each of its workers needs at least 500MB; "
                f"with cores = {self.cores} ask for {self.cores / 2:g}GB or more."
            )
        return self

    @classmethod
    def load(cls, path: Path) -> "Jobs":
        table = read_toml(path)
        with located(str(path)):
            return cls.parse(table)

    @property
    def bytes(self) -> int:
        if self.memory is None:
            return MEMORY_OF_A_CORE * self.cores
        if not (found := re.fullmatch(r"(\d+\.?\d*)([KMGT])(I?)B?", self.memory.upper())):
            raise ValueError(f"memory: {self.memory!r} needs a number and a unit, as in '4000MB' or '8GB'.")
        return int(float(found[1]) * (1024 if found[3] else 1000) ** ("KMGT".index(found[2]) + 1))

    @property
    def seconds(self) -> int:
        """The wall time. Minutes alone, and minutes:seconds, are SLURM's; LSF would read the second as hours."""
        if found := re.fullmatch(r"(?:(\d+)-)?(\d+)(?::([0-5]?\d))?(?::([0-5]?\d))?", self.walltime):
            days, first, second, third = (int(part or 0) for part in found.groups())
            if found[1] or found[4]:
                return 86_400 * days + 3600 * first + 60 * second + third
            if self.system == "slurm":
                return 60 * first + second
        raise ValueError(f"walltime: {self.walltime!r} should be like '02:00:00' or, with days, '2-00:00:00'.")

    @property
    def margin(self) -> float:
        """A job killed at its limit counts against the task that it held, so workers leave this much earlier."""
        return min(0.2 * self.seconds, 300)

    @property
    def encrypted(self) -> bool:
        return bool(self.interface or self.host) if self.tls is None else self.tls

    @property
    def advice(self) -> str:
        reach = (
            ""
            if self.interface or self.host
            else " Other machines cannot reach it until you set `interface` or `host`."
        )
        return f"See the queue and the logs in {self.logs}, or raise `wait`.{reach}"

    def script(
        self,
        name: str,
        address: str = "SCHEDULER-ADDRESS",
        worker: str = "WORKER",
        certificates: Sequence[str] = (),
        ended: Path | None = None,
    ) -> str:
        """The script of a job for the study `name`, which makes the file `ended` as it ends."""
        options = ["--lifetime", f"{self.seconds - self.margin:.0f}s", "--lifetime-stagger", f"{self.margin / 4:.0f}s"]
        options += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *map(shlex.quote, certificates)]
        options += [] if self.interface or self.host else ["--host", LOOPBACK]
        # Dask would pause a worker until it had moved results to disk, and ours hold none that it could move.
        prologue = [f"export DASK_DISTRIBUTED__WORKER__MEMORY__{step}=False" for step in ("TARGET", "SPILL", "PAUSE")]
        if ended:
            prologue.append(f"trap {shlex.quote(f'touch {shlex.quote(str(ended))}')} EXIT")
        with self.input_errors():
            job = self.job_class()(
                scheduler=address,
                name=worker,
                job_name="geesim-" + re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:40],
                cores=self.cores,
                processes=self.cores,
                memory=f"{self.bytes}B",
                queue=self.queue,
                interface=self.interface,
                python=shlex.quote(self.python),
                log_directory=self.logs if ended else None,
                worker_extra_args=options,
                job_script_prologue=[*prologue, *self.prologue],
                **self._of_system(),
            )
            return str(job.job_script())

    def _of_system(self) -> dict[str, Any]:
        """What the batch systems each say in their own way."""
        (hours, rest), minutes = divmod(self.seconds, 3600), math.ceil(self.seconds / 60)
        clock, directives = f"{hours:02d}:{rest // 60:02d}:{rest % 60:02d}", []
        if self.system == "sge":  # dask-jobqueue asks SGE for neither cores nor memory
            given = " ".join(self.directives)
            if self.cores > 1 and "-pe" not in given.split():
                directives.append(f"-pe {self.parallel_environment} {self.cores}")
            if f"{self.memory_resource}=" not in given:
                directives.append(f"-l {self.memory_resource}={math.ceil(self.bytes / self.cores / 2**20)}M")
        return {
            "walltime": f"{minutes // 60}:{minutes % 60:02d}" if self.system == "lsf" else clock,
            "project" if self.system in ("sge", "lsf") else "account": self.account,
            "job_extra_directives": [*directives, *self.directives],
        }

    def job_class(self) -> Any:
        try:
            module = importlib.import_module(f"dask_jobqueue.{self.system}")
        except ImportError:
            raise InputError(
                "a cluster file needs dask-jobqueue; install geesim with its extra, as in `pip install '.[cluster]'`."
            ) from None
        return getattr(module, f"{self.system.upper()}Job")

    @contextmanager
    def input_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(
                f"the cluster file cannot be used: {str(error.__cause__ or error).splitlines()[0]}"
            ) from None
