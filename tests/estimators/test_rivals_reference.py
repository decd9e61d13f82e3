"""The rival methods against what R's packages gave. `reference/rivals/README.md` says which."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geesim

FOLDER = Path(__file__).parent / "reference" / "rivals"
EXPECTED = pd.read_csv(FOLDER / "expected.csv").query("not options.str.contains('morel')")
AS_OURS = {
    "glmm": {"method": "glmm"},
    "glmm-marginal": {"method": "glmm", "marginal": True},
    "mi-gee": {"method": "mi-gee", "imputations": 1000},
    "dr-gee": {"method": "dr-gee"},
    "wgee-gaps": {"method": "wgee"},
    "firth-gee": {"penalty": "firth"},
    "modified-poisson": {"family": "poisson"},
    "cluster-weighted": {"cluster_weights": "inverse-size"},
    "qif": {"method": "qif"},
}


def keywords(kind, text):
    stated = dict(part.split("=") for part in text.split("; "))
    options = {key: stated[key] for key in ("working", "dropout") if key in stated}
    if "imputation" in stated:
        options["imputation"] = stated["imputation"].replace("others", "history")
    if "cycles" in stated:
        options["cycles"] = int(stated["cycles"])
    if "missing" in stated:
        options["missed"] = stated["missing"]
    if "rho" in stated:
        options["matrix"] = np.where(np.eye(4), 1, float(stated["rho"])).tolist()
    if "dropout_visits" in stated:
        options["dropout"] = "I(visit == 4) * previous"
    if stated.get("covariance", "").startswith("known"):
        options["covariance"] = "known-weights"
    return options | AS_OURS[kind]


@pytest.mark.parametrize(
    "case", list(EXPECTED.groupby(["data", "formula", "family", "fit", "options"])), ids=lambda c: str(c[0])
)
def test_outside_programs_agree(case):
    (data, formula, family, kind, text), rows = case
    fit = geesim.fit(FOLDER / data, formula, cluster="id", time="visit", **{"family": family} | keywords(kind, text))
    ours, theirs = fit.table().loc[rows["parameter"], ["estimate", "se"]], rows[["estimate", "se"]].to_numpy()
    assert (np.abs(ours.to_numpy() - theirs) / rows[["se"]].to_numpy()).max() <= rows["tolerance"].iloc[0]
