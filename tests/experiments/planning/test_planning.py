"""`check`, `limit` and `power`."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri

import geesim
from geesim import InputError, StudyWarning
from support import ARM, AT_RANDOM, DOSE, figures, ordinal, study

FLAT = {"mean": "arm", "coefficients": {"Intercept": -0.6, "arm": 0.4}}


def test_check_gives_means_association_missing_and_cost(tmp_path):
    planned = study(size=2, dropout=AT_RANDOM, top={"replicates": 20_000}, **FLAT)
    table = geesim.check(planned).set_index("quantity")
    mu = expit([-0.6, -0.2])
    np.testing.assert_allclose(table.loc["mean", ["requested_min", "attained_max"]], [mu, mu])
    np.testing.assert_allclose(table.loc["correlation"].iloc[-4:].astype(float), 0.3)
    leaving = (mu * expit(-0.8) + (1 - mu) * expit(-2)).mean()
    np.testing.assert_allclose(table.loc["missing", "attained_min"], [0, leaving, leaving / 2])
    geesim.run(planned, tmp_path, report=False, quiet=True)
    size = sum(path.stat().st_size for path in tmp_path.glob("replicates/*")) / 1e6
    assert table.at["megabytes", "attained_max"] == pytest.approx(size, rel=0.3)
    assert table.at["seconds", "attained_max"] > 0


def test_check_shows_the_range_that_the_copula_attains():
    wide = ordinal(
        generator="copula", correlation={"value": 0.5}, covariates={"x": DOSE}, mean="x", coefficients={"x": 1.5}
    )
    row = geesim.check(study(**wide)).set_index("quantity").loc["correlation"]
    assert row["requested_min"] == 0.5
    assert row["attained_min"] < 0.45 and 0.49 < row["attained_max"] < 0.51


def test_limit_agrees_with_a_run_in_every_measure(tmp_path):
    estimators = {"GEE": {"method": "gee"}, "W": {"method": "wgee", "dropout": "previous", "working": "exchangeable"}}
    top = {
        "replicates": 3000,
        "summary": {"reference": "W", "levels": [0.95, 0.8]},
        "estimands": {"d": {"contrast": {"arm": 1, "visit": 2}}},
    }
    planned = study(estimators, top, clusters=3000, dropout=AT_RANDOM)
    limits, summary = geesim.limit(planned), geesim.run(planned, tmp_path, report=False, quiet=True)
    assert list(limits.columns) == list(summary.columns)
    both = limits.merge(summary, on=["estimator", "parameter", "covariance", "measure"], suffixes=("", "_run"))
    assert len(both) == len(limits) > 100
    # A mean standard error is so precise that its own small-sample bias shows.
    assert (np.abs(both["value"] - both["value_run"]) <= 4.5 * both["mcse_run"] + 0.003 * both["value"].abs()).all()


def test_limit_takes_large_exchangeable_clusters_by_their_totals():
    limits = geesim.limit(study(clusters=40, size=100, generator="beta-binomial", correlation={"value": 0.05}, **FLAT))
    mu = expit([-0.6, -0.2])
    variance = (1 + 99 * 0.05) / 2000 * (1 / (mu * (1 - mu))).sum()
    assert figures(limits, "empirical_se").at["arm", "value"] ** 2 == pytest.approx(variance, rel=1e-6)


def test_limit_says_why_there_is_none():
    with pytest.raises(InputError, match="'arm' is continuous"):
        geesim.limit(study(covariates={"arm": DOSE}))
    with pytest.warns(StudyWarning, match=r"scenario 1 \(n = 20\).*more than 8,192"):
        limits = geesim.limit(study(top={"grid": {"n": [3, 20]}}, size="$n", **FLAT))
    assert set(limits["scenario"]) == {0}


@pytest.mark.parametrize("generator", ["beta-binomial", "conditional-linear"], ids=["with a limit", "without"])
def test_power_matches_the_design_effect(generator):
    planned = study(
        top={"grid": {"K": [30, 60]}},
        clusters="$K",
        size=20,
        generator=generator,
        mean="arm",
        coefficients={"Intercept": -0.6, "arm": 0.25},
        correlation={"value": 0.05},
    )
    mu = expit([-0.6, -0.35])
    formula = 2 * (ndtri(0.975) + ndtri(0.8)) ** 2 * (mu * (1 - mu)).sum() / np.diff(mu)[0] ** 2 * (1 + 19 * 0.05) / 20
    (row,) = geesim.power(planned, "arm", quiet=True).to_dict("records")
    assert row["clusters"] == pytest.approx(formula, rel=0.05)
    assert 0.8 <= row["power"] < 0.82 and row["mcse"] < 0.0041
    assert np.isnan(row["limit_clusters"]) == (generator == "conditional-linear")


def test_power_refuses_a_null_effect_and_an_unknown_parameter():
    with pytest.raises(InputError, match="true value of 'arm' is 0"):
        geesim.power(study(covariates={"arm": ARM}, mean="arm", coefficients={"Intercept": 0, "arm": 0}), "arm")
    with pytest.raises(InputError, match="did you mean 'arm'"):
        geesim.power(study(), "arms")


def test_the_commands_print_csv(cli):
    cli("new")
    columns = {
        ("check",): "scenario K rho quantity",
        ("limit",): "scenario K rho estimator parameter covariance measure value mcse used failed",
        ("power", "--parameter", "arm:time", "--mcse", 0.03): "rho estimator clusters power mcse",
    }
    for (command, *options), expected in columns.items():
        status, out, _ = cli(command, "my-study.toml", *options, "--format", "csv")
        assert status == 0
        assert " ".join(pd.read_csv(io.StringIO(out)).columns).startswith(expected)
    assert "missing by visit" in cli("check", "my-study.toml")[1]
    assert "perin-dropout" in cli("list")[1]


@pytest.mark.filterwarnings("ignore:.*sizes follow")
def test_the_limit_and_the_search_are_for_one_design():
    flat = {"mean": "arm", "coefficients": {"Intercept": -0.6, "arm": 0.6}, "size": [2, 2, 10, 10]}
    few, many = (geesim.power(study(clusters=K, **flat), "arm", mcse=0.05, quiet=True) for K in (4, 400))
    assert few["limit_clusters"].item() == pytest.approx(many["limit_clusters"].item())
