"""Where tasks run: in this process, on a local Dask cluster, on a given scheduler, or in batch jobs."""

import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from geesim.core import compiled
from geesim.core.errors import GeesimError, InputError, RunError, StudyWarning, choose
from geesim.experiments.run.batch_jobs import Fleet, launch
from geesim.experiments.run.cluster_file import Jobs
from geesim.experiments.run.roll_call import RollCall, roll_call
from geesim.experiments.study.r_session import KEEPER

# With the default number of workers, a study with less work left than this is not worth the start of a cluster.
WORTH_A_CLUSTER = 6.0
CONNECT_SECONDS = 15.0
WAIT_SECONDS = 30.0
MOST_WORKERS = 1024
COMPILATIONS = "geesim-compiling"  # the topic under which our workers say that they are compiling

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A scheduler of ours shares its process with the client, so its monitors are kept quiet.
_RESTRAINED: dict[str, Any] = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.scheduler.work-stealing-interval": "1s",
    "distributed.scheduler.http.routes": [],
}


@dataclass(frozen=True)
class Placement:
    """At most one of a number of local `workers`, a `scheduler` address, a `cluster` file and a Dask `client`.

    `wait` bounds the seconds in which no worker works. `tls` holds the CA file, the certificate and the key.
    """

    workers: int | None = None
    scheduler: str | None = None
    cluster: str | os.PathLike[str] | None = None
    client: Any = None
    wait: float | None = None
    tls: tuple[str | None, str | None, str | None] = (None, None, None)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Placement":
        names = [field.name for field in fields(cls)]
        return cls(**{choose("option", key, names): value for key, value in keywords.items() if value is not None})

    def __post_init__(self) -> None:
        given = [name for name in ("workers", "scheduler", "cluster", "client") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run; give only one.")
        if self.workers is not None and not 1 <= self.workers <= MOST_WORKERS:
            raise InputError(f"workers must be from 1 to {MOST_WORKERS}, not {self.workers}.")
        if any(self.tls) and not self.scheduler:
            raise InputError("the TLS files are for a scheduler; add its tls:// address.")
        for file in filter(None, self.tls):
            if not Path(file).is_file():
                raise InputError(f"the TLS file {file} does not exist; check the path.")


def available_cores() -> int:
    from dask.system import cpu_count

    return int(cpu_count())


class Workers(ExitStack):
    """Connects when the work first calls for it, and stays connected for as many studies as it is given."""

    def __init__(self, placement: Placement, name: str = "geesim") -> None:
        super().__init__()
        self.callback(KEEPER.close)  # the R process of this one's own plug-ins
        self.placement, self.name = placement, name
        self.client: Any = None
        self.have_compiled = False
        self.patience = placement.wait if placement.wait is not None else WAIT_SECONDS
        self.advice = "Start some with `dask worker`, or allow longer with --wait."
        self.roll = RollCall()
        self._jobs = Jobs.load(Path(placement.cluster)) if placement.cluster else None
        self._fleet: Fleet | None = None
        self._called = self._progressed = self._worked = -1.0

    def engage(self, seconds_left: float) -> bool:
        """Whether tasks go to Dask, given the work that is left."""
        placement = self.placement
        if self.client is None:
            if placement.client is not None or placement.scheduler or placement.cluster:
                self._connect()
            elif (placement.workers or (available_cores() if seconds_left > WORTH_A_CLUSTER else 1)) > 1:
                self._start_local(placement.workers or available_cores())
            if self.client is not None and self.are_ours:
                self.client.subscribe_topic(COMPILATIONS, self._hear_of_compiling)
        return self.client is not None

    def _hear_of_compiling(self, event: tuple[float, bool]) -> None:
        self.have_compiled = True
        compiled.announce(bool(event[1]))

    @property
    def are_ours(self) -> bool:
        """Whether geesim started them."""
        return self.placement.client is None and not self.placement.scheduler

    @property
    def would_be_local(self) -> bool:
        return self.are_ours and not self._jobs

    @property
    def window(self) -> int:
        """The tasks to keep in flight."""
        return 2 * self.roll.threads + 1

    @property
    def longest_task(self) -> float:
        """In seconds. A job that retires drops the task that it holds."""
        return self._jobs.seconds / 30 if self._jobs else float("inf")

    def made_progress(self) -> None:
        self._progressed = self._worked = time.monotonic()

    def watch(self, seconds_left: float) -> None:
        """Call the roll about once a second, tend the batch jobs, and tell why if nothing is getting done."""
        if time.monotonic() - self._called < 1:
            return
        with self.connection_errors():
            if self.client.status != "running":
                raise OSError("the connection closed")
            before, self.roll = self.roll, self.client.run_on_scheduler(roll_call)
        if self._fleet:
            self._fleet.tend(self.roll.names, seconds_left)
        # One look may fall between two tasks, so only a second one shows that nothing is being done.
        was_idle = self._called > 0 and not before.busy
        self._called = now = time.monotonic()
        if self.roll.busy:
            self._worked = now
            if not before.names:  # the time in the queue is not held against the first workers
                self._progressed = now
        if was_idle and not self.roll.busy and now - self._worked >= self.patience:
            why, advice = self.roll.why_idle(self.patience), "" if self.roll.names else f" {self.advice}"
            raise RunError(f"the scheduler at {self.client.scheduler.address} {why}{advice}")
        if self.roll.busy and now - self._progressed >= max(self.patience, 2):
            self._progressed = now
            warnings.warn(self.roll.why_slow(self.patience), StudyWarning, stacklevel=2)

    @contextmanager
    def connection_errors(self) -> Iterator[None]:
        """Surrounds each call to the client, which fails in many ways once its scheduler has gone."""
        try:
            yield
        except GeesimError:
            raise
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise RunError(
                "the Dask scheduler was lost, or dropped the work. Run the same command to resume."
            ) from error

    def _connect(self) -> None:
        placement = self.placement
        if placement.client is None:
            self.enter_context(_quiet())
        if placement.client is not None:
            self.client = placement.client
        elif self._jobs:
            import dask
            from distributed import Client

            self.enter_context(dask.config.set(_RESTRAINED))
            cluster, self._fleet = self.enter_context(launch(self._jobs, self.name))
            self.client = self.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
            self.patience = self._jobs.wait if placement.wait is None else placement.wait
            self.advice = self._jobs.advice
        else:
            self.client = self.enter_context(_reach(placement))
        with self.connection_errors():
            _require_same_versions(self.client)

    def _start_local(self, count: int) -> None:
        import dask
        from distributed import Client, LocalCluster

        settings: dict[str, Any] = _RESTRAINED | {
            "distributed.nanny.pre-spawn-environ": _ONE_THREAD | {"MALLOC_TRIM_THRESHOLD_": str(2**27)},
            "distributed.worker.http.routes": [],
            "distributed.scheduler.worker-ttl": None,
        }
        for context in (_quiet(), _environment_restored(), _main_hidden(), dask.config.set(settings)):
            self.enter_context(context)
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        self.callback(_close, cluster)
        self.client = self.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        self.client.run(_ignore_interrupts)
        self.advice = "They may be dying as they start; try --workers 1 to see why."


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the whole process group, and is the client's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _close(cluster: Any) -> None:
    """Tasks are pure, so workers are killed and not waited for."""
    from distributed.core import Status

    for nanny in cluster.workers.values():
        nanny.status = Status.closing_gracefully  # or the nanny would start another
        if nanny.pid:
            with suppress(OSError):
                os.kill(nanny.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    with suppress(Exception):
        cluster.close(timeout=5)


def _reach(placement: Placement) -> Any:
    from distributed import Client, Security

    ca_file, certificate, key = placement.tls
    seconds = min(CONNECT_SECONDS, placement.wait or CONNECT_SECONDS)
    try:
        given = {"tls_ca_file": ca_file, "tls_client_cert": certificate, "tls_client_key": key}
        security = Security(**{name: file for name, file in given.items() if file})
        if str(placement.scheduler).startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
            raise InputError(
                "a tls:// scheduler needs --tls-ca-file, --tls-cert and --tls-key, or Dask's own settings."
            )
        return Client(placement.scheduler, timeout=seconds, security=security, set_as_default=False)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"'{placement.scheduler}' is no scheduler address ({error}); write tcp://HOST:PORT.") from None
    except Exception as error:
        cause = str(error.__cause__ or error).splitlines()[0] if str(error.__cause__ or error) else "no answer"
        raise RunError(
            f"no Dask scheduler answered at {placement.scheduler} within {seconds:g} s ({cause}). "
            "Check the address, and for TLS the certificates."
        ) from None


def _require_same_versions(client: Any) -> None:
    """The scheduler unpacks tasks too. Workers that join later are checked by each task."""
    found = client.get_versions(packages=["geesim"])
    ours = found["client"]["packages"]
    for role, theirs in {
        "the scheduler": found["scheduler"],
        **{f"the worker {a}": v for a, v in found["workers"].items()},
    }.items():
        for package in ("geesim", "python", "distributed", "numpy"):
            here, there = (str(side.get(package)) for side in (ours, theirs["packages"]))
            if (
                here.split(".")[: 2 if package == "python" else None]
                != there.split(".")[: 2 if package == "python" else None]
            ):
                has = f"no {package}" if there == "None" else f"{package} {there}"
                raise RunError(f"{role} has {has}, and this machine has {here}; install the same versions on both.")


@contextmanager
def _quiet() -> Iterator[None]:
    """What matters among Dask's messages is told by the runner, in plain words."""
    import distributed

    families = ("distributed", "tornado", "asyncio", "dask_jobqueue", "bokeh")
    names = {*families, *(name for name in logging.root.manager.loggerDict if name.startswith(families))}
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables in this process, to be inherited."""
    before = dict(os.environ)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, which would fail in its "bootstrapping phase".

    Tasks need nothing from the script, and multiprocessing leaves alone a main module whose spec is named __main__.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
