"""Designs with units, schedules and further kinds of covariate, each tested by what it draws."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import geesim
from geesim import InfeasibleError, InputError
from geesim.generators.laws.regression import Regression
from support import ARM, figures

QUICK = {"report": False, "quiet": True, "workers": 1}
PERIOD = {"name": "period", "size": 4, "time": True}
WEDGE = {"treated": {"schedule": "stepped-wedge"}}
GAMMA = {"gamma": {"mean": 6, "cv": 0.5, "least": 2}}
DECAY = {"structure": "decay", "value": 0.15, "decay": 0.6}


def people(size):
    return {"name": "person", "size": size}


def trial(units, covariates=WEDGE, clusters=6000, top=None, **outcome):
    usual = {
        "generator": "conditional-linear",
        "clip": outcome.get("generator", "conditional-linear") == "conditional-linear",
        "mean": "treated",
        "coefficients": {"Intercept": "logit(0.4)", "treated": -0.3},
        "correlation": DECAY,
    }
    tables = {
        "design": {
            "clusters": clusters,
            "covariates": covariates,
            "units" if isinstance(units, list) else "size": units,
        },
        "outcome": {key: value for key, value in (usual | outcome).items() if value is not None},
        "estimators": {"GEE": {"method": "gee"}},
    }
    return geesim.Study(**tables | (top or {}))


def assert_moments(data, correlation):
    """Each kind of pair has its `correlation`, a function of the two members, within four errors by cluster."""
    mu = expit(logit(0.4) - 0.3 * data["treated"])
    data = data.assign(r=(data["y"] - mu) / np.sqrt(mu * (1 - mu)), place=np.arange(len(data)))
    pairs = data.merge(data, on="cluster", suffixes=("", "2")).query("place < place2")
    expected = pd.Series(correlation(pairs), pairs.index).round(9)
    kinds = [(data["cluster"], data["r"])]
    kinds += [(own["cluster"], own["r"] * own["r2"] - rho) for rho, own in pairs.groupby(expected)]
    assert len(kinds) > 2
    for cluster, gap in kinds:
        totals = gap.groupby(cluster).sum()
        assert abs(totals.sum()) < 4 * np.sqrt((totals**2).sum())


def lag(pairs):
    return (pairs["period"] - pairs["period2"]).abs()


def same(pairs, unit):
    return pairs[unit] == pairs[f"{unit}2"]


LAWS = {
    "cross-sectional decay": ([PERIOD, people(GAMMA)], DECAY, lambda p: 0.15 * 0.6 ** lag(p)),
    "cohort decay": (
        [people({"uniform": [3, 6]}), PERIOD],
        DECAY | {"decay": 0.4},
        lambda p: np.where(same(p, "person"), 1, 0.15) * 0.4 ** lag(p),
    ),
    "cohort ar1": (
        [people(5), PERIOD],
        {"structure": "ar1", "value": 0.5},
        lambda p: same(p, "person") * 0.5 ** lag(p),
    ),
    "block exchangeable": (
        [people(5), PERIOD],
        {"structure": "nested", "value": {"cluster": 0.03, "period": 0.1, "person": 0.3}},
        lambda p: np.select([same(p, "person"), same(p, "period")], [0.3, 0.1], 0.03),
    ),
    "three levels": (
        [{"name": "ward", "size": {"poisson": 1.5}}, PERIOD, people([2, 4])],
        {"structure": "nested", "value": {"cluster": 0.03, "ward": 0.1, "period": 0.2}},
        lambda p: np.select([same(p, "ward") & same(p, "period"), same(p, "ward")], [0.2, 0.1], 0.03),
    ),
    "formula": (
        [PERIOD, people(5)],
        {"model": "lag(period)", "coefficients": {"Intercept": "log(0.2)", "lag(period)": -0.5}, "scale": "log"},
        lambda p: 0.2 * np.exp(-0.5 * lag(p)),
    ),
}


@pytest.mark.parametrize("generator", ["conditional-linear", "thresholded-normal", "copula"])
@pytest.mark.parametrize("law", LAWS)
def test_the_moments_that_are_drawn(law, generator):
    units, correlation, expected = LAWS[law]
    assert_moments(geesim.sample(trial(units, clusters=3000, generator=generator, correlation=correlation)), expected)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(0, 1000))
def test_runs_are_the_members_own_regression(lengths, seed):
    rng, C = np.random.default_rng(seed), len(lengths)
    B = np.triu(rng.uniform(-0.05, 0.15, (C, C)))
    run = np.repeat(np.arange(C), lengths)
    R = np.where(np.eye(len(run)), 1, (B + np.triu(B, 1).T)[np.ix_(run, run)])
    regression = Regression.of(B[np.triu_indices(C)][None], np.array([lengths]), within=True)
    root = np.eye(len(run))
    regression.correlate(root, np.zeros(len(run), int))
    np.testing.assert_allclose(root.T, np.linalg.cholesky(R), atol=1e-10)
    np.testing.assert_allclose(regression.variances[0], np.diag(root) ** 2)


def test_runs_and_members_draw_the_same_data_and_have_the_same_bounds():
    from geesim.experiments.scenario.scenario import prepared
    from geesim.experiments.study.study import specifications

    (specification,) = specifications(
        trial([PERIOD, people(GAMMA)], clusters=30, clip=False, correlation=DECAY | {"value": 0.02})
    )
    process = prepared(specification).process
    rows = process.design.reference
    laws = [process.outcome.law(rows, in_runs=flag) for flag in (True, False)]
    assert laws[0].target.width == 5 < laws[1].target.width
    y = [law.draw(np.random.default_rng(1), np.arange(law.patterns)[None]) for law in laws]
    for first, second in (y, *([law.extremes[end][None] for law in laws] for end in (0, 1))):
        np.testing.assert_allclose(first[rows.planned], second[rows.planned], atol=1e-10)


def test_a_stepped_wedge_of_125_is_refused_with_remedies_that_work():
    large = {
        "units": [PERIOD | {"size": 5}, people(25)],
        "clusters": 12,
        "correlation": DECAY | {"value": 0.1, "decay": 0.9},
    }
    with pytest.raises(InfeasibleError, match="generator = 'thresholded-normal', or clip = true"):
        geesim.check(trial(**large, clip=False, coefficients={"Intercept": -2.0, "treated": -0.8}))
    for remedy in ({"generator": "thresholded-normal"}, {"clip": True}):
        assert len(geesim.sample(trial(**large, **remedy, coefficients={"Intercept": -2.0, "treated": -0.8}))) == 1500


def test_the_pilot_tells_what_clipping_did():
    stated = {"correlation": {"value": 0.35}, "mean": "visit", "coefficients": {"Intercept": -3.0, "visit": 0.2}}
    planned = trial(20, {}, 200_000, **stated)
    table, y = geesim.check(planned), geesim.sample(planned)["y"].to_numpy().reshape(-1, 20)
    mu = expit(-3 + 0.2 * np.arange(1, 21))
    means = table.query("quantity == 'mean'")
    assert (y.mean(axis=0) - mu).mean() == pytest.approx(
        (means["attained_max"] - means["requested_max"]).mean(), abs=0.004
    )
    rho = table.query("quantity == 'correlation'")["attained_max"].item()
    products = np.cov(((y - mu) / np.sqrt(mu * (1 - mu))).T)[np.triu_indices(20, 1)]
    assert rho == pytest.approx(products.mean(), abs=0.006) and rho < 0.34
    assert re.search(r"a share 0\.\d+ of the probabilities was clipped", table.attrs["notes"][0][0])


def test_gamma_and_informative_sizes():
    data = geesim.sample(trial([PERIOD, people(GAMMA)]))
    sizes, law = data.groupby(["cluster", "period"]).size(), stats.gamma(4, scale=1.5)
    assert [(sizes <= n).mean() for n in (1, 2, 6, 10)] == pytest.approx([0, *law.cdf([2.5, 6.5, 10.5])], abs=0.012)
    assert (data.groupby("cluster")["person"].diff().dropna() == 1).all() and (data["visit"] == data["period"]).all()
    covariates = {"treated": ARM, "u": {"bernoulli": 0.5}}
    data = geesim.sample(trial({"poisson": "exp(2 * u - 0.5)"}, covariates, correlation={"value": 0.1}))
    mean = np.exp([-0.5, 1.5])
    assert data.groupby(["u", "cluster"]).size().groupby("u").mean().tolist() == pytest.approx(
        mean / -np.expm1(-mean), rel=0.03
    )


def test_a_schedule_with_gaps_and_its_table(cli, tmp_path):
    (tmp_path / "s.toml").write_text("""
        estimators.G = { method = "gee", working = "nested" }
        [design]
        clusters = 9
        units = [{ name = "person", size = 2 }, { name = "period", size = 3, time = true }]
        covariates.treated = { schedule = [[0, nan, 1], [nan, 0, 0.5]], shares = [2, 1] }
        [outcome]
        generator = "gange"
        mean = "treated"
        coefficients = { Intercept = "1 / 4", treated = "-log(2)" }
        correlation = { structure = "nested", value = { cluster = 0.05, person = 0.2 } }
    """)
    assert re.search(r"1 +6 0 \. +1\n +2 +3 \. 0 0.5", cli("check", "s.toml")[1])
    data = pd.read_csv(io.StringIO(cli("sample", "s.toml")[1]))
    found = data.groupby(["sequence", "period", "treated"]).size().to_dict()
    assert found == {(1, 1, 0): 12, (1, 3, 1): 12, (2, 2, 0): 6, (2, 3, 0.5): 6}
    assert (
        cli("limit", "s.toml")[0]
        == cli("run", "s.toml", "--replicates", 20)[0]
        == cli("run", "s.toml", "--replicates", 1000, "--no-report")[0]
        == 0
    )
    assert "NaN" not in (tmp_path / "runs" / "s" / "study.json").read_text()


@pytest.mark.parametrize("units", [6, [people(6), PERIOD]], ids=["flat", "cohort"])
def test_the_kinds_of_covariate(units):
    per = "observation" if units == 6 else "person"
    covariates = {
        "site": {"levels": ["a", "b"], "shares": [2, 1]},
        "treated": {"levels": [0, 1], "shares": [1, 2], "per": per},
        "grade": {"categorical": {"low": 0.2, "high": 0.8}, "per": per},
        "e": {"normal": [0, 1], "per": "observation", "hidden": True},
        "x": {"formula": "2 * (grade == 'high') + e"},
    }
    data = geesim.sample(trial(units, covariates, correlation={"value": 0.1}))
    assert "e" not in data and (data["site"] == "a").mean() == pytest.approx(2 / 3)
    assert data.groupby("cluster")["treated"].mean().tolist() == pytest.approx([2 / 3] * 6000)
    assert data.groupby("cluster")["treated"].first().mean() == pytest.approx(2 / 3, abs=0.025)
    assert (data["grade"] == "low").mean() == pytest.approx(0.2, abs=0.01)
    np.testing.assert_allclose(
        data.groupby("grade", observed=True)["x"].agg(["mean", "std"]), [[0, 1], [2, 1]], atol=0.05
    )
    assert units == 6 or (data.groupby(["cluster", "person"])[["treated", "grade"]].nunique() == 1).all(axis=None)


def test_a_categorical_covariate_has_exact_limits():
    covariates = {"treated": ARM, "grade": {"categorical": {"low": 0.2, "mid": 0.3, "high": 0.5}}}
    stated = {"mean": "grade", "coefficients": {"Intercept": -1, "grade[T.mid]": 1, "grade[T.high]": 2}}
    top = {"estimators": {"G": {"method": "gee", "mean": "1"}}}
    limits = geesim.limit(trial(3, covariates, correlation={"value": 0.1}, top=top, **stated))
    assert expit(figures(limits, "mean")["value"].item()) == pytest.approx(expit([-1, 0, 1]) @ [0.2, 0.3, 0.5])


def test_dropout_runs_person_by_person():
    dropout = {"model": "previous", "coefficients": {"previous": 1.0}, "missing": 0.2}
    data = geesim.sample(trial([people({"uniform": [2, 5]}), PERIOD], top={"dropout": dropout}))
    y = data["y"].to_numpy().reshape(-1, 4)
    assert np.isnan(y).mean() == pytest.approx(0.2, abs=0.01) and not np.isnan(y[:, 0]).any()
    assert (np.diff(1 * np.isnan(y)) >= 0).all()
    leaving = [np.isnan(y[:, 1:])[y[:, :-1] == previous].mean() for previous in (0, 1)]
    assert np.diff(logit(leaving))[0] == pytest.approx(1, abs=0.1)
    assert data["y"].isna().groupby([data["cluster"], data["period"]]).nunique().max() == 2


def test_a_cluster_of_new_people_leaves_as_one():
    data = geesim.sample(trial([PERIOD, people(GAMMA)], top={"dropout": {"coefficients": {"Intercept": "logit(0.1)"}}}))
    gone = data["y"].isna().groupby([data["cluster"], data["period"]]).mean()
    assert set(gone) == {0, 1} and gone.groupby("period").mean().tolist() == pytest.approx(
        1 - 0.9 ** np.arange(4), abs=0.02
    )


@pytest.mark.parametrize(
    "law", ["cross-sectional decay", "cohort decay", "cohort ar1", "block exchangeable", "three levels"]
)
def test_estimators_find_the_structure_and_a_stored_fit_is_that_of_its_sample(tmp_path, law):
    units, correlation, _ = LAWS[law]
    estimators = {name: {"method": name, "working": correlation["structure"]} for name in ("gee", "maee")}
    planned = trial(units, clusters=90, correlation=correlation, top={"estimators": estimators, "replicates": 120})
    summary = geesim.run(planned, tmp_path, **QUICK)
    bias = figures(summary, "bias")
    assert len(bias) == len(figures(summary, "mean")) and not bias["failed"].any()
    assert (bias["value"].abs() < 4 * bias["mcse"] + 0.004).all()
    assert figures(summary, "se_error")["value"].abs().max() < 0.25
    grouping = [unit["name"] for unit in units if unit.get("time") or unit is not units[-1]]
    for options in estimators.values():
        fitted = geesim.fit(
            geesim.sample(planned, 0, 117), "y ~ treated", cluster="cluster", units=grouping, time="period", **options
        )
        stored = geesim.replicates(tmp_path).query("replicate == 117 and estimator == @options['method']")
        found = fitted.diagnostics | fitted.estimates.to_dict()
        assert [found[name] for name in stored["parameter"]] == pytest.approx(stored["estimate"].tolist(), abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"top": {"estimators": {"W": {"method": "wgee", "dropout": "1"}}}}, "weighting for dropout needs one member"),
        ({"top": {"estimators": {"G": {"method": "gee", "working": "ar1"}}}}, "use 'decay'"),
        ({"top": {"dropout": {"model": "previous", "missing": 0.1}}}, "each period has new people"),
        (
            {"correlation": {"structure": "nested", "value": {"cluster": 0.1, "person": 0.2}}},
            "unknown unit that two members",
        ),
        ({"correlation": {"structure": "nested", "value": 0.1}}, "goes with a `value` such as"),
        ({"covariates": {"treated": {"schedule": [[0, 1]]}}}, "needs 4 entries"),
        ({"covariates": WEDGE | {"a": {"formula": "b"}, "b": {"formula": "a"}}}, "computed from itself"),
        ({"covariates": WEDGE | {"a": {"formula": "period - mean(period)"}}}, "only its own row"),
        ({"covariates": WEDGE | {"a": {"bernoulli": 0.5, "per": "persn"}}}, "did you mean 'person'"),
        ({"units": [PERIOD, people({"poisson": "exp(person)"})]}, "unknown covariate 'person'"),
        ({"coefficients": {"Intercept": "logit(2)", "treated": 0}}, "Intercept: 'logit.2.' has no finite value"),
    ],
)
def test_a_mistake_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        geesim.check(trial(**{"units": [PERIOD, people(3)], "clusters": 12} | changes))
