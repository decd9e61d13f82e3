"""The public functions that make and join stored runs."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from geesim.core.errors import InputError, RunError, StudyWarning, located
from geesim.experiments import published
from geesim.experiments.report.carrying_out import carry_out, carry_out_published, write
from geesim.experiments.report.index import write_index
from geesim.experiments.report.report import Report
from geesim.experiments.run import merge as merging
from geesim.experiments.run.first_release import load_manifest, refuse_to_extend
from geesim.experiments.run.mcse_goal import Goal
from geesim.experiments.run.plan import Shard, make_plan, without_scenarios
from geesim.experiments.run.progress import compiling_told
from geesim.experiments.run.rehearsal import rehearsed
from geesim.experiments.run.workers import Placement, Workers
from geesim.experiments.study.study import StudyLike, as_study
from geesim.results.manifest import FILE

Folder = str | os.PathLike[str]


def run(
    study: StudyLike,
    out: Folder | None = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    shard: str | None = None,
    until_mcse: float | None = None,
    measure: str = "bias",
    parameter: str | None = None,
    max_replicates: int = 100_000,
    report: bool = True,
    quiet: bool = False,
    **where: Any,
) -> pd.DataFrame:
    """Run a study into the folder `out`, or resume it there, and return its summary.

    Parameters
    ----------
    study : Study or path
    out : path, optional
        By default runs/NAME. A stored run may gain replicates, grid levels and estimators, or change its summary.
        Any other change is refused.
    replicates, seed : int, optional
        In place of the study's own.
    shard : str, optional
        "I/N", to do only the I-th of N equal parts, for `merge`.
    until_mcse : float, optional
        Add replicates to each scenario until `measure` has at most this Monte Carlo error for every estimator.
    measure, parameter : str
        What `until_mcse` applies to; by default the bias of every parameter.
    max_replicates : int
        The most replicates that `until_mcse` may ask for.
    report : bool
        Whether to write the tables and the page as well as `summary.csv` and `findings.csv`.
    quiet : bool
        Whether to show no progress.
    **where
        One of `workers`, a number of local processes; `scheduler`, an address, with `tls` = (CA file, certificate, key)
        if it needs them; `cluster`, a cluster file; and `client`, a Dask Client. `wait` bounds the seconds in which
        no worker works. By default all cores are used, unless the study would be done before they had started.

    Returns
    -------
    DataFrame
        `scenario`, the factors, `estimator, parameter, covariance, measure, value, mcse, used, failed`.
        Its `attrs["text"]` holds the findings, as the command prints them.

    Raises
    ------
    InputError
        For a mistake, before any work is done.
    RunError
        If some work could not be finished. What was finished is stored, and the same call resumes.

    Examples
    --------
    With the `study` of `Study`'s example. The measures are those of Morris, White and Crowther (2019).

    >>> summary = geesim.run(study, "runs/small", report=False, quiet=True)
    >>> summary.query("parameter == 'arm' and measure == 'coverage'")["value"].round(2).tolist()
    [0.95, 0.96]
    """
    study = as_study(study, replicates=replicates, seed=seed)
    goal = None if until_mcse is None else Goal(until_mcse, measure, parameter, max_replicates)
    if goal and shard:
        raise InputError("a precision goal needs all of a scenario's replicates, so it cannot go with a shard.")
    part = Shard.parse(shard) if shard else None
    with Workers(Placement.of(where), study.name) as workers, compiling_told(study.name, quiet=quiet):
        folder = Path(out) if out is not None else default_folder(study.name)
        if (folder / FILE).exists():  # this comes first, since the misread formula may now be refused
            with located(str(folder)):
                refuse_to_extend(load_manifest(folder))
        plan = make_plan(study)
        if goal:
            goal.check(plan.manifest)
        made = carry_out(plan, folder, workers, part, goal, report=report, quiet=quiet)
    return made.summary.measures if part else made.outcome(table=report)


def reproduce(
    names: str | Sequence[str] = (),
    out: Folder = "runs",
    *,
    replicates: int | None = None,
    seed: int | None = None,
    shard: str | None = None,
    report: bool = True,
    quiet: bool = False,
    **where: Any,
) -> pd.DataFrame:
    """Run published studies, and compare them with print.

    Parameters
    ----------
    names : str or list of str
        Studies of `catalogue`; by default all.
    out : path
        Each study goes into `out`/NAME, and `out`/index.html leads to all that are there.
    replicates, seed, shard, report, quiet, **where
        As for `run`.

    Returns
    -------
    DataFrame
        The rows of each study's `comparison.csv`, after a column `study`.

    Examples
    --------
    >>> cells = geesim.reproduce("lecture-examples", report=False, quiet=True)
    >>> cells["verdict"].mode().tolist()
    ['agrees']
    """
    chosen = [
        published.find(name) for name in dict.fromkeys([names] if isinstance(names, str) else names or published.NAMES)
    ]
    part = Shard.parse(shard) if shard else None
    with Workers(Placement.of(where), "reproduce") as workers, compiling_told("reproduce", quiet=quiet):
        plans = {}
        for own in chosen:
            if study := own.study():
                plans[own.name] = make_plan(as_study(study, replicates=replicates, seed=seed), own.name)
            else:
                plans[own.name] = without_scenarios(own.name)
            if own is chosen[0] and len(chosen) > 1:  # while the others are checked
                workers.enter_context(rehearsed(plans[own.name].specifications, workers))
        comparisons = carry_out_published(plans, Path(out), workers, part, report=report, quiet=quiet)
    if report and not part:
        write_index(Path(out))
    if not comparisons:
        return pd.DataFrame(columns=["study"])
    table = pd.concat([comparisons[name].assign(study=name) for name in plans], ignore_index=True)
    ends = ["value", "status", "note", "ours", "mcse", "z", "verdict"]
    table = table[["study", *(name for name in table.columns if name not in ("study", *ends)), *ends]]
    return table.assign(value=pd.to_numeric(table["value"]))


def default_folder(name: str) -> Path:
    return Path("runs") / (re.sub(r"[^\w.-]+", "-", name).strip("-.") or "study")


def job_script(cluster: Folder, name: str = "study") -> str:
    """The script that a run would submit to the batch system, but for the scheduler's address.

    Parameters
    ----------
    cluster : path
        A cluster file.
    name : str
        The study's name, which goes into that of the jobs.

    Examples
    --------
    >>> _ = Path("slurm.toml").write_text('system = "slurm"')
    >>> "#SBATCH -J geesim-trial" in geesim.job_script("slurm.toml", "trial")
    True
    """
    from geesim.experiments.run.cluster_file import Jobs

    return Jobs.load(Path(cluster)).script(name)


def merge(folders: Sequence[Folder], out: Folder, *, report: bool = True) -> pd.DataFrame:
    """Join shards into one run, and return its summary.

    Shards of different studies are refused. If some are missing, the rest are merged and a `RunError` names them.

    Parameters
    ----------
    folders : list of path
        The shards, in any order and with any repeats.
    out : path
        The folder of the joined run.
    report : bool
        As for `run`.

    Examples
    --------
    With the `study` of `Study`'s example:

    >>> for i in (1, 2):
    ...     _ = geesim.run(study, f"part{i}", shard=f"{i}/2", quiet=True)
    >>> int(geesim.merge(["part1", "part2"], "whole", report=False)["used"].max())
    1000
    """
    if isinstance(folders, str | os.PathLike) or not folders:
        raise InputError("give the shards' folders as a list.")
    sources = [Path(folder) for folder in folders]
    if all(not (source / FILE).exists() and list(source.glob(f"*/{FILE}")) for source in sources):  # from `reproduce`
        names = sorted({found.parent.name for source in sources for found in source.glob(f"*/{FILE}")})
        parts = [
            merge([s / name for s in sources if (s / name).exists()], Path(out) / name, report=report) for name in names
        ]
        if report:
            write_index(Path(out))
        whole = pd.concat(parts, keys=names, names=["study", None]).reset_index(level=0).reset_index(drop=True)
        whole.attrs.clear()
        return whole
    store, missing = merging.merge(sources, Path(out))
    if missing:
        raise RunError(f"{missing}. The rest is merged into {out}; run what is lacking and merge again.")
    made = Report(store)
    for warning in made.warnings:
        warnings.warn(warning, StudyWarning, stacklevel=2)
    write(made, page=report)
    return made.outcome(table=report)
