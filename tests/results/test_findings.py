import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geesim
from geesim.results import measures
from geesim.results.findings import Findings
from support import AT_RANDOM, study


def summary_of(t, s, failed=0):
    """Each row of the estimates t (cells, n) is a scenario, and the truth is 0."""
    cells, n = t.shape
    found = measures.of_estimates(t, np.broadcast_to(s, t.shape), np.zeros((cells, 1)), [0.95], [], None)
    failed = np.broadcast_to(failed, cells)
    found["failure_rate"] = (failed / (n + failed), np.zeros(cells))
    names = ["bias", "coverage", "mean_se", "failure_rate"]
    value, mcse = (np.concatenate([found[name][i] for name in names]) for i in (0, 1))
    labels = {"scenario": np.tile(np.arange(cells), 4), "estimator": "A", "parameter": "x", "covariance": "robust"}
    rest = {"measure": np.repeat(names, cells), "value": value, "mcse": mcse, "used": n, "failed": np.tile(failed, 4)}
    return Findings(pd.DataFrame(labels | rest), dict.fromkeys(range(cells), 0.95))


@pytest.mark.parametrize(("cells", "n", "studies"), [(1, 1000, 400), (20, 30, 300), (300, 200, 200)])
def test_estimators_at_the_very_margins_are_flagged_in_under_5_percent_of_studies(cells, n, studies):
    rng = np.random.default_rng(1)
    s = np.sqrt(stats.ncx2.ppf(0.9375, 1, 0.2**2)) / 1.959964  # with a bias of 0.2 SEs, this covers 93.75%
    found = [summary_of(rng.normal(0.2, 1, (cells, n)), s, rng.binomial(n, 0.02, cells)) for _ in range(studies)]
    assert np.mean([len(own.flagged) > 0 for own in found]) < 0.05


def test_a_sound_estimator_is_seldom_flagged_over_seeds(tmp_path):
    methods = {"Weighted": {"method": "wgee", "working": "exchangeable", "dropout": "previous"}}
    sound = study(methods, {"grid": {"K": [200, 300, 400, 500]}, "replicates": 500}, clusters="$K", dropout=AT_RANDOM)
    flagged = 0
    for seed in range(40):
        geesim.run(sound, tmp_path / str(seed), seed=seed, report=False, quiet=True, workers=1)
        flagged += len(pd.read_csv(tmp_path / str(seed) / "findings.csv")) > 0
    assert flagged / 40 < 0.05


def test_each_kind_is_found_and_a_departure_that_is_certain_but_slight_is_not():
    t = np.random.default_rng(2).normal([[0.1], [-0.3], [0], [0], [0], [0]], 1, (6, 40_000))
    found = summary_of(
        t, np.array([[1], [1.03], [0.85], [1.2], [1], [0.98]]), np.array([0, 0, 0, 0, 2000, 400])
    ).frame()
    assert dict(zip(found["scenario"], found["finding"], strict=True)) == {
        1: "biased",
        2: "undercovers",
        3: "overcovers",
        4: "fails",
    }


def test_the_stated_reach_is_where_findings_begin():
    t = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[None]
    own = summary_of(t, 1.0)
    bias, coverage = own.smallest_bias(1000), own.highest_coverage(1000, 0.95)
    assert [len(summary_of(t + bias + step, 1.05).flagged) for step in (-0.002, 0.002)] == [0, 1]
    for extra, flagged in ((0, 1), (1, 0)):
        s = np.where(np.arange(1000) < round(1000 * coverage) + extra, 10.0, 1e-9)
        assert len(summary_of(t, s).flagged) == flagged


def test_a_working_correlation_is_judged_only_when_listed_and_a_factor_keeps_the_name_finding(tmp_path):
    def found(folder, **summary):
        top = {"grid": {"finding": [8], "text": [0.3]}, "replicates": 1000, "summary": summary}
        correlation = {"structure": "exchangeable", "value": "$text"}
        geesim.run(
            study(top=top, clusters="$finding", size=8, correlation=correlation), folder, quiet=True, report=False
        )
        assert "Coverage" in geesim.report(folder, "md", rows="text", parameters="arm").attrs["text"]
        return pd.read_csv(folder / "findings.csv")

    assert "rho" not in set(found(tmp_path / "a")["parameter"])
    rho = found(tmp_path / "b", parameters=["rho"]).query("parameter == 'rho'")
    assert (rho["finding"].iloc[0], rho["finding_"].iloc[0]) == (8, "biased")


def test_what_has_no_true_value_is_not_called_sound(tmp_path):
    text = geesim.run(study({"T": {"method": "transition"}}), tmp_path, quiet=True, report=False).attrs["text"]
    assert "not judged" in text and "Nothing departs" not in text


def test_an_estimator_that_always_fails_is_a_finding(tmp_path):
    no_events = study(clusters=10, coefficients={"Intercept": -14.0, "arm": 0.0, "visit": 0.0})
    assert "GEE often fails: 100.0%" in geesim.run(no_events, tmp_path, quiet=True).attrs["text"]
    assert set(pd.read_csv(tmp_path / "findings.csv")["finding"]) == {"fails"}
