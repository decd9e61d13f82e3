"""The commands that make, join and read stored runs."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import geesim
from geesim.cli.common import Names, Quiet, Seed, StudyFile, names
from geesim.core.errors import InputError

Replicates = Annotated[int | None, Option(metavar="N", help="In place of the study's own number.")]
ShardOption = Annotated[str | None, Option(metavar="I/N", help="Do only the I-th of N equal parts, from 1.")]
WorkerCount = Annotated[
    int | None, Option(metavar="N", help="Local processes; by default the cores, if they are worth starting.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="An existing Dask scheduler, tcp:// or tls://.")]
ClusterFile = Annotated[Path | None, Option(metavar="FILE", help="A cluster file, for SLURM, PBS, SGE or LSF.")]
DryRun = Annotated[bool, Option("--dry-run", help="With --cluster: print the job script and stop.")]
Wait = Annotated[float | None, Option(metavar="SECONDS", help="How long to go on while no worker works.")]
Pem = Annotated[str | None, Option(metavar="FILE", help="For a tls:// scheduler.")]
NoReport = Annotated[
    bool, Option("--no-report", help="Write summary.csv and findings.csv but no tables, plots or page.")
]


def run(
    study: StudyFile,
    out: Annotated[Path | None, Option(metavar="DIR", help="The run's folder; by default runs/NAME.")] = None,
    replicates: Replicates = None,
    seed: Seed = None,
    until_mcse: Annotated[
        float | None, Option(metavar="X", help="Add replicates until --measure is this precise.")
    ] = None,
    measure: Annotated[str, Option(help="For --until-mcse.")] = "bias",
    parameter: Annotated[str | None, Option(help="For --until-mcse; by default all.")] = None,
    max_replicates: Annotated[int, Option(metavar="N", help="The cap for --until-mcse.")] = 100_000,
    shard: ShardOption = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    cluster: ClusterFile = None,
    dry_run: DryRun = False,
    wait: Wait = None,
    tls_ca_file: Pem = None,
    tls_cert: Pem = None,
    tls_key: Pem = None,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Run a study, or resume it."""
    from geesim.api.running import default_folder

    loaded = geesim.Study.load(study)
    if dry_run:
        return _print_script(cluster, loaded.name)
    folder = out or default_folder(loaded.name)
    goal: dict[str, Any] = {
        "until_mcse": until_mcse,
        "measure": measure,
        "parameter": parameter,
        "max_replicates": max_replicates,
    }
    where: dict[str, Any] = {
        "workers": workers,
        "scheduler": scheduler,
        "cluster": cluster,
        "wait": wait,
        "tls": (tls_ca_file, tls_cert, tls_key),
    }
    summary = geesim.run(
        loaded,
        folder,
        replicates=replicates,
        seed=seed,
        shard=shard,
        report=not no_report,
        quiet=quiet,
        **goal,
        **where,
    )
    if shard:
        print(f"Shard {shard} is in {folder}. Join the shards with geesim merge.")
    else:
        _print_outcome(summary, folder)
    return None


def reproduce(
    studies: Annotated[
        Names, Argument(metavar="[NAME]...", help="By default all; see geesim list.", show_default=False)
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Each study goes into DIR/NAME.")] = Path("runs"),
    replicates: Replicates = None,
    seed: Seed = None,
    shard: ShardOption = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    cluster: ClusterFile = None,
    dry_run: DryRun = False,
    wait: Wait = None,
    tls_ca_file: Pem = None,
    tls_cert: Pem = None,
    tls_key: Pem = None,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Rerun published studies, and compare them with print."""
    if dry_run:
        return _print_script(cluster, "reproduce")
    from geesim.experiments.published import find

    where: dict[str, Any] = {
        "workers": workers,
        "scheduler": scheduler,
        "cluster": cluster,
        "wait": wait,
        "tls": (tls_ca_file, tls_cert, tls_key),
    }
    found = geesim.reproduce(
        studies or (), out, replicates=replicates, seed=seed, shard=shard, report=not no_report, quiet=quiet, **where
    )
    for name, comparison in found.groupby("study", sort=False):
        print(f"{name}: {find(name).tally(comparison)}")
    page = out / "NAME" / "comparison.csv" if no_report else out / "index.html"
    print(f"Shard {shard} is in {out}. Join the shards with geesim merge." if shard else f"See {page}")
    return None


def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The shards, in any order.", show_default=False)],
    out: Annotated[Path, Option(metavar="DIR", help="The joined run.")],
    no_report: NoReport = False,
) -> None:
    """Join shards into one run."""
    summary = geesim.merge(folders, out, report=not no_report)
    _print_outcome(summary, out)


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's folder.", show_default=False)],
    format: Annotated[
        str, Option(metavar="html|md|latex|csv", help="html writes the page and plots; the others print.")
    ] = "html",
    rows: Annotated[Names, Option(metavar="A,B", help="Factors, estimator, covariance, parameter or measure.")] = None,
    columns: Annotated[Names, Option(metavar="A,B", help="Likewise.")] = None,
    measures: Annotated[Names, Option(metavar="A,B", help="Such as bias,coverage.")] = None,
    parameters: Annotated[Names, Option(metavar="A,B")] = None,
    fits: Annotated[
        str | None, Option(metavar="own|common", help="Each estimator's converged fits, or those of all.")
    ] = None,
    reference: Annotated[str | None, Option(metavar="LABEL", help="The estimator that efficiencies refer to.")] = None,
    level: Annotated[list[float] | None, Option(help="A confidence level; repeat it for more.")] = None,
) -> None:
    """Make tables, plots and a page from a run's stored replicates."""
    layout = {
        "rows": names(rows),
        "columns": names(columns),
        "measures": names(measures),
        "parameters": names(parameters),
    }
    summary = geesim.report(folder, format, **layout, fits=fits, reference=reference, levels=level or None)
    print(f"See {folder / 'report.html'}" if format == "html" else summary.attrs["text"].rstrip("\n"))


def _print_script(cluster: Path | None, name: str) -> None:
    if cluster is None:
        raise InputError(
            "--dry-run prints a batch job's script, so it needs --cluster; to validate a study use geesim check."
        )
    print(geesim.job_script(cluster, name))


def _print_outcome(summary: Any, folder: Path) -> None:
    if text := summary.attrs.get("text"):
        print(text, end="\n\n", flush=True)
    rates = summary[summary["measure"] == "failure_rate"].drop_duplicates(["scenario", "estimator"])
    if failed := int(rates["failed"].sum()):
        total = failed + int(rates["used"].sum())
        print(
            f"Note: {failed:,} of {total:,} fits failed; the reasons are in {folder / 'failures.csv'}.", file=sys.stderr
        )
    pages = (folder / name for name in ("report.html", "index.html"))
    print(f"See {next((page for page in pages if page.exists()), folder)}")
