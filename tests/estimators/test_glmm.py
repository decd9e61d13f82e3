"""The mixed model: its likelihood by brute force, its invariances, and simulations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import geesim
from geesim.core.arrays import diagonal
from geesim.core.batch import Batch
from support import ARM, AT_RANDOM, DOSE, figures, frame, method, process, simulate, study

MIXED = {"generator": "random-intercept", "random": {"cluster": 1.2}, "correlation": None}
FAMILIES = {
    "logit": {},
    "probit": {"link": "probit"},
    "cloglog": {"link": "cloglog"},
    "poisson": {"family": "poisson"},
    "gaussian": {"family": "gaussian", "dispersion": 2.25},
    "ordinal": {"cutpoints": [-0.8, 0.5], "coefficients": {"arm": 0.4, "visit": 0.1}},
}


@pytest.mark.parametrize("name", FAMILIES)
def test_no_bias_and_errors_that_match_the_spread(name):
    source, R = process(clusters=600, size=3, dropout={"missing": 0.1}, **MIXED | FAMILIES[name]), 150
    fits = simulate(source, R, method="glmm", link=FAMILIES[name].get("link"), covariance=["model", "robust"])
    truth = [*([-0.8, 0.5] if name == "ordinal" else [-0.6]), 0.4, 0.1, 1.2, *([1.5] if name == "gaussian" else [])]
    spread = fits.estimates.std(axis=0, ddof=1)
    assert not fits.status.any()
    assert (np.abs(fits.estimates.mean(axis=0) - truth) < 4 * spread / np.sqrt(R)).all()
    for V in fits.covariances.values():
        np.testing.assert_allclose(np.sqrt(diagonal(V).mean(axis=0)), spread, rtol=4 / np.sqrt(2 * R))


@pytest.mark.parametrize("sd", [0.8, 4.0])
def test_the_estimate_maximises_the_likelihood_and_its_errors_are_the_curvature(sd):
    data = frame(clusters=150, link="probit", **MIXED | {"random": {"cluster": sd}})
    fit = geesim.fit(data, "y ~ arm", cluster="cluster", method="glmm", link="probit")
    z, sign, arm = np.linspace(-8, 8, 1601), *(x.to_numpy().reshape(-1, 4, 1) for x in (2 * data["y"] - 1, data["arm"]))

    def likelihood(theta):
        return np.log(ndtr(sign * (theta[0] + theta[1] * arm + theta[2] * z)).prod(axis=1) @ np.exp(-(z**2) / 2)).sum()

    at, steps = fit.estimates.to_numpy(), 1e-3 * np.eye(3)

    def score(theta):
        return np.array([likelihood(theta + h) - likelihood(theta - h) for h in steps]) / 2e-3

    V = np.linalg.inv([(score(at - h) - score(at + h)) / 2e-3 for h in steps])
    assert np.abs(V @ score(at) / fit.se).max() < 0.005
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(V)), rtol=0.01)


@pytest.mark.parametrize("name", ["logit", "ordinal", "gaussian"])
@pytest.mark.parametrize("marginal", [False, True])
@settings(max_examples=2)
@given(st.integers(0, 1000))
def test_counts_rows_and_classes_change_nothing(name, marginal, seed):
    source = process(clusters=300, size=[2, 3], **MIXED | FAMILIES[name])
    panel, _ = source.draw(seed, 0, 3)
    together = method(source, method="glmm", mean="arm", marginal=marginal).fit(Batch((panel,), 3))
    rows = source.frame(source.rows(seed, 0, panel, 1)).sample(frac=1, random_state=seed)
    rows["arm"] += 1e-11 * np.arange(len(rows))
    alone = geesim.fit(
        rows, "y ~ arm", cluster="cluster", family=source.layout.family, method="glmm", marginal=marginal
    )
    np.testing.assert_allclose(alone.estimates, together.estimates[1], atol=1e-4)
    np.testing.assert_allclose(alone.covariance(), together.covariances["model"][1], atol=2e-4)


def test_a_variance_at_zero_is_a_converged_fit_that_equals_logistic_regression():
    data = frame(clusters=100, size=2, correlation={"value": -0.3})
    mixed = geesim.fit(data, "y ~ arm", cluster="cluster", method="glmm")
    plain = geesim.fit(data, "y ~ arm", cluster="cluster", covariance="model")
    assert (mixed.status, mixed.estimates["sd"], mixed.diagnostics["sd_at_zero"]) == ("converged", 0, 1)
    np.testing.assert_allclose(mixed.table().iloc[:2], plain.table(), atol=1e-4)
    assert "estimated as 0" in str(mixed)


def test_without_a_random_intercept_half_the_variances_are_zero_and_none_fails():
    for family in ("logit", "poisson", "gaussian"):
        source = process(
            clusters=100, covariates={"arm": DOSE}, **MIXED | FAMILIES[family] | {"random": {"cluster": 1e-6}}
        )
        fits = simulate(source, 200, method="glmm")
        assert not fits.status.any() and 0.4 < fits.diagnostics["sd_at_zero"].mean() < 0.75


def test_the_units_of_a_normal_outcome_do_not_matter():
    data = frame(**MIXED | FAMILIES["gaussian"])
    small, large = (
        geesim.fit(
            data.assign(y=unit * data["y"]), "y ~ arm", cluster="cluster", family="gaussian", method="glmm"
        ).table()
        for unit in (1e-4, 1e6)
    )
    np.testing.assert_allclose(small[["estimate", "se"]] * 1e10, large[["estimate", "se"]], rtol=1e-3)


@pytest.mark.parametrize("name", ["logit", "poisson", "ordinal"])
def test_each_kind_of_coefficient_is_judged_against_its_own_truth(name, tmp_path):
    estimators = {"Given": {"method": "glmm"}, "Marginal": {"method": "glmm", "marginal": True}}
    own = study(
        estimators,
        clusters=400,
        size=3,
        covariates={"arm": ARM},
        dropout=AT_RANDOM | {"coefficients": {"Intercept": -2, "previous": 0.2}},
        **MIXED | FAMILIES[name],
    )
    summary = geesim.run(own, tmp_path, report=False, quiet=True, workers=1)
    for label in estimators:
        bias = figures(summary, "bias", estimator=label)
        assert "sd" in bias.index and (bias["value"].abs() < 4 * bias["mcse"]).all()
        assert figures(summary, "coverage", estimator=label)["value"].min() > 0.89


def test_conditional_coefficients_have_no_truth_under_a_marginal_law(tmp_path):
    summary = geesim.run(study({"Mixed": {"method": "glmm"}}, {"replicates": 5}), tmp_path, report=False, quiet=True)
    assert "mean" in set(summary["measure"]) and "bias" not in set(summary["measure"])


def test_huge_counts_keep_their_errors_or_fail():
    rng, cluster = np.random.default_rng(1), np.arange(160) // 4
    data = pd.DataFrame({"cluster": cluster, "y": rng.poisson(np.exp(11 + 2.5 * rng.normal(size=40)[cluster]))})
    fit = geesim.fit(data, "y ~ 1", cluster="cluster", family="poisson", method="glmm")
    np.testing.assert_allclose(fit.se, fit.estimates["sd"] / np.sqrt([40, 80]), rtol=0.003)
    data["y"] = 1e5 * rng.normal(size=40)[cluster] + rng.normal(size=160)
    assert not geesim.fit(data, "y ~ 1", cluster="cluster", family="gaussian", method="glmm").converged
