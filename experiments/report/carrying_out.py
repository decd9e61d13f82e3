"""From a plan to its report: the work that the folder lacks, and then what is made from it."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from geesim.experiments.report.report import Report
from geesim.experiments.report.sections import write_report_page
from geesim.experiments.run.dispatch import Dispatch
from geesim.experiments.run.first_release import load_manifest
from geesim.experiments.run.mcse_goal import Goal
from geesim.experiments.run.plan import Plan, Shard
from geesim.experiments.run.rehearsal import rehearse, rehearsed
from geesim.experiments.run.runner import complete, opened
from geesim.experiments.run.summaries import on_workers
from geesim.experiments.run.workers import Workers
from geesim.results.store import Store


def carry_out(
    plan: Plan,
    folder: Path,
    workers: Workers,
    shard: Shard | None,
    goal: Goal | None = None,
    *,
    report: bool,
    quiet: bool,
    last: bool = True,
) -> Report:
    # The rehearsal begins first, so that it has no share in the folder's lock.
    with rehearsed(plan.specifications, workers), opened(plan, folder, shard) as (plan, store):
        complete(plan, store, workers, shard, quiet=quiet)
        if goal:
            goal.reach(plan, store, workers, quiet=quiet)
        parts = {} if shard else on_workers(store, workers)
        if last:
            workers.close()  # a batch job should not be held while the page is drawn
        made = Report(store, made=parts)
        if not shard:
            write(made, page=report)
        return made


def carry_out_published(
    plans: Mapping[str, Plan], out: Path, workers: Workers, shard: Shard | None, *, report: bool, quiet: bool
) -> dict[str, pd.DataFrame]:
    """Returns each study's comparison. A local worker writes one's report while the others go on to the next study."""
    comparisons = {}
    with Dispatch[str](workers) as reporting, Dispatch[None](workers) as rehearsing:
        for i, (name, plan) in enumerate(plans.items()):
            folder, last = out / name, name == list(plans)[-1]
            if workers.have_compiled and workers.would_be_local and not rehearsing:
                # On a first run, each worker compiles for another study. Else all would wait for the same kernel.
                for later in list(plans.values())[i:]:
                    rehearsing.submit(None, rehearse, later.specifications[-1:])
            if report and not (shard or last) and workers.would_be_local:
                with opened(plan, folder) as (whole, store):
                    complete(whole, store, workers, quiet=quiet)
                if workers.client is not None:
                    reporting.submit(name, _reported, folder.absolute())
                else:
                    comparisons[name] = _reported(folder)
                continue
            made = carry_out(plan, folder, workers, shard, report=report, quiet=quiet, last=last and not reporting)
            if made.reproduction and not shard:
                comparisons[name] = made.reproduction.comparison
        while reporting:
            workers.watch(0)
            for name, found in reporting.finished():
                comparisons[name] = _reported(out / name) if found is None else found
    return comparisons


def write(made: Report, *, page: bool) -> None:
    made.write(tables=page)
    if page:
        write_report_page(made)


def _reported(folder: Path) -> pd.DataFrame:
    write(made := Report(Store(folder, load_manifest(folder))), page=True)
    assert made.reproduction is not None
    return made.reproduction.comparison
