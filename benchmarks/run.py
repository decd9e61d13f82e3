"""`make bench`: speed and memory, beside R and statsmodels in the same run. Name parts to run only those."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import platform
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from many_workers import many_workers
from rivals import rivals
from tools import HERE, against, command, median_seconds, milliseconds, peers, show, workload
from whole_replicates import quick, replicates

import geesim
from geesim.experiments import published

SEVEN = published.NAMES[:7]


def large_data(clusters: int, giant: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    cluster = np.append(np.repeat(np.arange(clusters), 4), np.full(giant, clusters))
    x = rng.normal(size=len(cluster))
    return pd.DataFrame(
        {
            "cluster": cluster,
            "x": x,
            "y": 1 * (0.5 * x + rng.normal(size=clusters + 1)[cluster] > rng.logistic(size=len(x))),
        }
    )


def one_fit() -> None:
    import tracemalloc

    def fit(data: pd.DataFrame) -> geesim.Fit:
        return geesim.fit(data, "y ~ x", cluster="cluster", working="exchangeable")

    cases = {
        "100,000 clusters of 4": (100_000,),
        "1,000,000 clusters of 4": (1_000_000,),
        "100,000 of 4, and one of 20,000": (100_000, 20_000),
    }
    rows, times = [], []
    for title, sizes in cases.items():
        data = large_data(*sizes)
        assert fit(data).converged
        times.append(median_seconds(lambda data=data: fit(data)))
        tracemalloc.start()
        fit(data)
        rows.append([title, f"{times[-1]:.3f}", f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f}"])
        tracemalloc.stop()
    theirs = peers(data := large_data(100_000), "y ~ x", fit(data).estimates)
    row = [
        rows[0][0],
        milliseconds(theirs),
        f"{1000 * times[0]:.0f}",
        *against(min(theirs.values()) / times[0], 10, 30),
    ]
    show("One fit to real data", ["Workload", "Peers (ms)", "geesim (ms)", "Ratio", "Floor", "Goal"], [row])
    show("How one fit grows", ["Data", "Seconds", "Peak memory of the fit (MB)"], rows)


def methods() -> None:
    estimators = {
        "GEE": {"method": "gee", "working": "exchangeable"},
        "ALR": {"method": "alr"},
        "ORTH": {"method": "orth"},
        "efficient": {"method": "efficient", "dropout": "previous"},
    }
    rows, leaving = [], geesim.Study.load(workload("discrete")).to_dict()["dropout"]
    for name, count in (("discrete", 20_000), ("continuous", 5_000)):
        times = []
        for label, options in estimators.items():
            study = geesim.Study.load(workload(name)).replace(
                estimators={label: options}, dropout=leaving, replicates=count
            )

            def run(study: geesim.Study = study) -> None:
                with tempfile.TemporaryDirectory() as folder:
                    geesim.run(study, folder, workers=1, report=False, quiet=True)

            times.append(median_seconds(run) / count)
        rows.append([f"{name} covariates, with dropout", *(f"{1000 * t:.3f} ({t / times[0]:.1f}x)" for t in times)])
    show("Other methods against our GEE (ms for a replicate)", ["Workload", *estimators], rows)


def first_run(*arguments: object) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return command(*arguments, env={"NUMBA_CACHE_DIR": cache})[0]


def studies() -> None:
    command("reproduce", "--replicates", 2, "--no-report", "--workers", 1)
    cases = {"the first seven; the floor is 80 and the goal 45": SEVEN, "all ten": ()}
    rows = [[title, f"{command('reproduce', *names)[0]:.0f}"] for title, names in cases.items()]
    rows.append(["all ten on a first run, which compiles", f"{first_run('reproduce'):.0f}"])
    show("`geesim reproduce` on two cores, with reports", ["Studies", "Seconds"], rows)


def start_up() -> None:
    template = HERE.parent / "experiments" / "study" / "template.toml"
    command("run", template, "--no-report")
    cases = {
        "geesim --help": ["--help"],
        "the study of `geesim new`, with its report; the floor is 4 and the goal 2": ["run", template],
        "the same with --no-report": ["run", template, "--no-report"],
        "the same with --no-report --workers 2, which starts Dask": ["run", template, "--no-report", "--workers", 2],
    }
    rows = [[title, f"{median_seconds(lambda a=a: command(*a), 10):.2f}"] for title, a in cases.items()]
    rows.append(["with its report on a first run, which compiles", f"{first_run('run', template):.1f}"])
    show("Small jobs", ["Command", "Seconds"], rows)


ORTH = """
import geesim, numpy as np, pandas as pd, sys
rng = np.random.default_rng(1)
cluster = np.repeat(np.arange(20), 500)
x = rng.normal(size=10_000) if sys.argv[1] == "continuous" else cluster % 2
y = 1 * (0.4 * rng.normal(size=20)[cluster] > rng.logistic(size=10_000))
data = pd.DataFrame({"cluster": cluster, "x": x, "y": y})
assert geesim.fit(data, "y ~ x", cluster="cluster", method="orth", covariance="bc2").converged
"""


def memory() -> None:
    rows = []
    for kind in ("discrete", "continuous"):
        seconds, peak = command(ORTH, kind)
        rows.append([f"ORTH with bc2, 20 clusters of 500, a {kind} covariate", f"{seconds:.1f}", f"{peak:.0f}"])
    with tempfile.TemporaryDirectory() as folder:
        for scenarios in (10, 100):
            text = workload("discrete").read_text().replace("clusters = 1000", 'clusters = "$K"')
            (path := Path(folder) / "many.toml").write_text(
                f"{text}\n[grid]\nK = {list(range(1000, 1000 + 2 * scenarios, 2))}\n"
            )
            seconds, peak = command("run", path, "--replicates", 100_000, "--workers", 2)
            rows.append(
                [
                    f"the client of {scenarios // 10} million fits over {scenarios} scenarios, with its report",
                    f"{seconds:.0f}",
                    f"{peak:.0f}",
                ]
            )
    show("Memory", ["Work", "Seconds", "Peak resident memory (MB)"], rows)


def scaling() -> None:
    count = 2_000_000
    one, two = (
        command("run", workload("continuous"), "--replicates", count, "--workers", n, "--no-report")[0] for n in (1, 2)
    )
    show(
        f"Two workers against one ({count:,} replicates)",
        ["One worker (s)", "Two workers (s)", "Ratio"],
        [[f"{one:.0f}", f"{two:.0f}", f"**{one / two:.2f}**"]],
    )


PARTS = {
    part.__name__: part
    for part in (replicates, one_fit, methods, rivals, studies, start_up, memory, scaling, many_workers)
}

if __name__ == "__main__":
    processor = (
        next(line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line)
        .split(":")[1]
        .strip()
    )
    print(
        f"{processor}, {len(os.sched_getaffinity(0))} cores, Python {platform.python_version()}, NumPy {np.__version__}"
    )
    for chosen in sys.argv[1:] or PARTS:
        (PARTS | {"quick": quick})[chosen]()
