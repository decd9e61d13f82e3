"""Timing, pinning and peers, for the benchmarks."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
ONE_CORE = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))]


def workload(name: str) -> Path:
    return HERE / "workloads" / f"{name}.toml"


def against(ratio: float, floor: int, goal: int) -> list[str]:
    return [
        f"**{ratio:,.0f}x**",
        f"{floor:,}x {'met' if ratio >= floor else 'MISSED'}",
        f"{goal:,}x {'met' if ratio >= goal else 'missed'}",
    ]


def milliseconds(times: dict[str, float]) -> str:
    return ", ".join(f"{name} {1000 * seconds:,.1f}" for name, seconds in times.items())


def median_seconds(work: Callable[[], object], at_least: float = 2.0) -> float:
    """The median of at least two calls, the same rule as for R."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < at_least:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def command(
    *arguments: object, prefix: list[str] | None = None, env: dict[str, str] | None = None
) -> tuple[float, float]:
    """The wall seconds of a new Python process in an empty folder, and its own peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        peak = "import atexit; atexit.register(lambda: open('peak', 'w').write(open('/proc/self/status').read()))"
        first, *rest = map(str, arguments)
        script = first if "\n" in first else "import geesim.cli; geesim.cli.main()"
        line = [
            *(prefix or []),
            sys.executable,
            "-c",
            f"{peak}\n{script}",
            *(rest if "\n" in first else [first, *rest]),
        ]
        began = time.perf_counter()
        done = subprocess.run(
            line, cwd=folder, env=os.environ | (env or {}), capture_output=True, text=True, check=False
        )
        seconds = time.perf_counter() - began
        if done.returncode:
            raise RuntimeError(done.stderr)
        return seconds, int((Path(folder) / "peak").read_text().split("VmHWM:")[1].split()[0]) / 1024


def peers(
    data: pd.DataFrame, formula: str, ours: pd.Series | None, working: str = "exchangeable", seconds: float = 3
) -> dict[str, float]:
    """Each peer's seconds for one fit, after a check that it gets `ours`.

    With None, the fit is ordinal and only timed.
    """
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        line = [
            *ONE_CORE,
            "Rscript",
            HERE / "peers.R",
            path,
            formula,
            "ordinal" if ours is None else working,
            str(seconds),
        ]
        lines = [row.split() for row in subprocess.check_output(line, text=True).splitlines()]
    found = {name: (float(time), np.array(estimates, float)) for name, time, *estimates in lines}
    if ours is not None:
        if working == "exchangeable":
            found["statsmodels"] = _statsmodels(data.dropna(), formula, seconds)
        for name, (_, estimates) in found.items():
            # R's packages stop sooner, and geepack does not subtract p in its moment estimators.
            # Under AR(1) geepack fits every lag, and we the first.
            allowed = 1e-6 if name == "statsmodels" else 2e-3 if working == "exchangeable" else 1e-2
            np.testing.assert_allclose(estimates, ours, atol=allowed, err_msg=name)
    return {name: time for name, (time, _) in found.items()}


def _statsmodels(data: pd.DataFrame, formula: str, seconds: float) -> tuple[float, np.ndarray]:
    import statsmodels.api as sm

    fits = []

    def fit() -> None:
        fits.append(
            sm.GEE.from_formula(
                formula, "cluster", data, family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()
            ).fit()
        )

    if len(data) < 100_000:
        return median_seconds(fit, seconds / 2), fits[-1].params.to_numpy()
    began = time.perf_counter()
    fit()
    return time.perf_counter() - began, fits[-1].params.to_numpy()


def show(title: str, header: list[str], rows: list[list[object]]) -> None:
    print(f"\n### {title}\n", "| " + " | ".join(header) + " |", "|" + " --- |" * len(header), sep="\n")
    print(*("| " + " | ".join(map(str, row)) + " |" for row in rows), sep="\n", flush=True)
