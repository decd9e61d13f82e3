"""The mixed model and multiple imputation beside R's, and what a plug-in in R costs beyond R's own time."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from tools import HERE, median_seconds, show

import geesim


def per_replicate(options: dict, count: int) -> float:
    study = geesim.Study.load(HERE / "workloads" / "rivals.toml").replace(estimators={"Own": options}, replicates=count)

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            geesim.run(study, folder, workers=1, report=False, quiet=True)

    return median_seconds(run) / count


def rivals() -> None:
    data = geesim.sample(HERE / "workloads" / "rivals.toml")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        printed = subprocess.run(["Rscript", HERE / "rivals.R", path], capture_output=True, text=True, check=True)
        (path := Path(folder) / "idle.R").write_text(
            "fit <- function(data) list(parameter = 'a', estimate = 0, se = 1)"
        )
        idle = per_replicate({"method": "r", "function": f"{path}:fit"}, 3000)
    glmer, mice, *estimates = map(float, printed.stdout.split())
    ours = geesim.fit(data, "y ~ arm * time + x", cluster="cluster", method="glmm").table()[:5]
    assert np.abs((ours["estimate"] - estimates) / ours["se"]).max() < 0.01
    cases = [
        ("`glmm`", "lme4's `glmer`, 15 nodes", glmer, per_replicate({"method": "glmm"}, 500), 200),
        ("`mi-gee`, 20 imputations", "mice and geepack", mice, per_replicate({"method": "mi-gee"}, 300), 100),
    ]
    rows = [
        [name, peer, f"{1000 * theirs:.0f}", f"{1000 * own:.2f}", f"**{theirs / own:.0f}x**", f"{floor}x"]
        for name, peer, theirs, own, floor in cases
    ]
    show("Rival methods", ["Method", "Peer", "Peer (ms)", "geesim (ms)", "Ratio", "Floor"], rows)
    print(f"A whole replicate with a plug-in in R that does nothing: {1000 * idle:.2f} ms\n")
