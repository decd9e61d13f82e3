"""The state of a Dask cluster's workers, and what it means for a run that is getting nothing done."""

import time
from dataclasses import dataclass
from typing import Any

from geesim.core.text import counted

SILENT_SECONDS = 3.0


@dataclass(frozen=True)
class RollCall:
    """The workers' `names`, and the `threads` of those that take tasks.

    Of the workers, some are `paused`, some are running and `busy`, and some of the busy ones have long been `silent`.
    """

    names: tuple[str, ...] = ()
    threads: int = 0
    paused: int = 0
    busy: int = 0
    silent: int = 0

    def why_idle(self, seconds: float) -> str:
        """Why nothing has been done for so long, when no worker is busy."""
        if not self.names:
            return f"had no workers for {seconds:g} s."
        if self.paused:
            return (
                f"has done nothing for {seconds:g} s, since Dask has paused {counted(self.paused, 'worker')} for lack "
                "of memory. Give each worker more, and run the same command to resume."
            )
        state = "it gives its workers no task" if self.threads else "its workers are starting or retiring"
        return f"has done nothing for {seconds:g} s: {state}. Restart them, and run the same command to resume."

    def why_slow(self, seconds: float) -> str:
        if self.silent:
            cause = f"{counted(self.silent, 'busy worker')} stopped answering, as a frozen process or a lost node would"
        else:
            cause = "the workers are busy with very slow fits, a plug-in that hangs, or someone else's tasks"
        return f"no block has been finished for {seconds:g} s: {cause}. Still waiting; Ctrl-C keeps what is done."


def roll_call(dask_scheduler: Any) -> RollCall:
    """This runs in the scheduler."""
    workers = list(dask_scheduler.workers.values())
    running = [worker for worker in workers if worker.status.name == "running"]
    busy = [worker for worker in running if worker.processing]
    patience = SILENT_SECONDS + len(workers) / 20  # heartbeats are rarer in a larger cluster
    return RollCall(
        tuple(str(worker.name) for worker in workers),
        sum(worker.nthreads for worker in running),
        sum(worker.status.name == "paused" for worker in workers),
        len(busy),
        sum(time.time() - worker.last_seen > patience for worker in busy),
    )
