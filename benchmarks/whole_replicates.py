"""A whole replicate of each workload against a peer's fit alone."""

import tempfile
from typing import NamedTuple

from tools import ONE_CORE, against, command, median_seconds, milliseconds, peers, show, workload

import geesim
from geesim.core.allocator import tune_memory
from geesim.experiments.scenario.scenario import Scenario
from geesim.experiments.study.study import specifications


class Workload(NamedTuple):
    """The `replicates` were chosen to take about half a minute at the `floor`. Peers fit GEE with this `working`."""

    title: str
    replicates: int
    floor: int
    goal: int
    working: str = "exchangeable"


WORKLOADS = {
    "discrete": Workload("K = 1000, 4 visits, discrete, dropout", 1_000_000, 1200, 3000),
    "large-clusters": Workload("40 clusters of 30", 1_000_000, 500, 1000),
    "continuous": Workload("K = 200, 4 visits, a continuous covariate", 400_000, 150, 350),
    "autoregressive": Workload("the same with AR(1), 6 visits", 200_000, 100, 250, "ar1"),
    "weighted": Workload("the same with dropout and weighted GEE", 200_000, 80, 200),
    "alr": Workload("the same with ALR", 100_000, 30, 80),
    "thresholded": Workload("the same drawn by thresholded-normal", 50_000, 15, 50),
    "unequal": Workload("30 clusters of 20 to 80, a member's covariate, bc1", 50_000, 80, 200),
    "ordinal": Workload("ordinal, K = 100, 3 visits, a continuous covariate", 100_000, 50, 120),
}


def replicates() -> None:
    _table("A whole replicate against a peer's fit", is_quick=False)


def quick() -> None:
    _table("The same in short: a fiftieth of the replicates, and no start of a process", is_quick=True)


def _table(title: str, *, is_quick: bool) -> None:
    tune_memory()
    rows = []
    for name, own in WORKLOADS.items():
        study, count = geesim.Study.load(workload(name)), own.replicates // (50 if is_quick else 1)
        data, formula, ours = geesim.sample(study), "y ~ " + study.to_dict()["outcome"]["mean"], None
        if name != "ordinal":
            ours = geesim.fit(data, formula, cluster="cluster", time="visit", working=own.working).estimates
        before = peers(data, formula, ours, own.working, 0.3 if is_quick else 1.5)
        _run(study, 100)  # compiles, if this is the first run
        if is_quick:
            seconds = median_seconds(lambda study=study, count=count: _run(study, count), 1)
        else:
            seconds, _ = command(
                "run", workload(name), "--replicates", count, "--workers", 1, "--no-report", prefix=ONE_CORE
            )
        after = peers(data, formula, ours, own.working, 0.3 if is_quick else 1.5)  # a shared machine's speed drifts
        theirs = {peer: (before[peer] + after[peer]) / 2 for peer in before}
        fastest, each, draw = min(theirs.values()), seconds / count, _seconds_to_draw(study)
        ratio = against(fastest / each, own.floor, own.goal)
        figures = [f"{count:,}", f"{1e6 * each:.1f}", *ratio, f"{1e6 * draw:.1f}", f"{fastest / draw:,.0f}x"]
        rows.append([own.title, milliseconds(theirs), *figures])
    show(
        title,
        ["Workload", "Peers (ms)", "Replicates", "geesim (us)", "Ratio", "Floor", "Goal", "Draw (us)", "Limit"],
        rows,
    )


def _run(study: geesim.Study, count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        geesim.run(study, folder, replicates=count, workers=1, report=False, quiet=True)


def _seconds_to_draw(study: geesim.Study) -> float:
    scenario = Scenario(specifications(study)[0])
    return median_seconds(lambda: scenario.process.draw(1, 0, scenario.batch), 0.5) / scenario.batch
