"""Imputation, double robustness, weights for gaps, the penalty and QIF: identities and simulations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit

import geesim
from geesim import InputError
from geesim.core.arrays import diagonal, select
from geesim.core.batch import Batch
from geesim.core.status import Status
from geesim.estimators.large_sample import large_sample
from support import ARM, AT_RANDOM, DOSE, figures, frame, method, ordinal, process, simulate, stored, study

FIT = {"cluster": "cluster", "time": "visit"}
GAPS = {"model": "visit + arm", "coefficients": {"Intercept": -2.0, "visit": 0.3, "arm": 0.6}}
NORMAL = {"family": "gaussian", "generator": "copula", "dispersion": 2.0}
COUNTS = {"family": "poisson", "generator": "copula"}


def assert_sound(fits, truth):
    """No bias, and standard errors that match the spread."""
    R, spread = len(fits.status), fits.estimates.std(axis=0, ddof=1)
    assert not fits.status.any()
    assert (np.abs(fits.estimates.mean(axis=0) - truth) < 4 * spread / np.sqrt(R)).all()
    np.testing.assert_allclose(
        np.sqrt(diagonal(*fits.covariances.values()).mean(axis=0)), spread, rtol=4 / np.sqrt(2 * R)
    )


def test_either_right_model_removes_the_bias_of_dropout(tmp_path):
    def doubly(imputation, dropout):
        return {"method": "dr-gee", "imputation": imputation, "dropout": dropout}

    right = {
        "mi": {"method": "mi-gee", "imputation": "arm * previous", "imputations": 10},
        "both": doubly("arm * previous", "previous"),
        "weights": doubly("arm", "previous"),
        "imputation": doubly("arm * previous", "1"),
    }
    wrong = {
        "gee": {"method": "gee"},
        "mi0": {"method": "mi-gee", "imputation": "arm", "imputations": 5},
        "none": doubly("arm", "1"),
    }
    trial = study(
        right | wrong,
        {"replicates": 400},
        clusters=500,
        covariates={"arm": ARM, "time": {"values": [0, 1, 2, 3]}},
        mean="arm * time",
        coefficients={"Intercept": -0.5, "arm": 0, "time": 0.3, "arm:time": -0.3},
        correlation={"structure": "ar1", "value": 0.45},
        dropout={"model": "previous", "coefficients": {"Intercept": -2.2, "previous": 1.5}},
    )
    summary = geesim.run(trial, tmp_path, report=False, quiet=True, workers=1)
    for label in right | wrong:
        bias, coverage = (figures(summary, name, estimator=label).loc["time"] for name in ("bias", "coverage"))
        if label in right:
            assert abs(bias["value"]) < 3.5 * bias["mcse"] and abs(coverage["value"] - 0.95) < 0.038
        else:
            assert bias["value"] < -0.05 and coverage["value"] < 0.9


@pytest.mark.parametrize(
    "outcome", [{}, NORMAL, ordinal(coefficients={"arm": 0.4, "visit": 0.1})], ids=["binary", "normal", "ordinal"]
)
@pytest.mark.parametrize("lost", ["dropout", "missed"])
def test_imputation_has_no_bias_and_honest_errors(outcome, lost):
    mechanism = {"model": "previous", "coefficients": {"previous": 0.8}, "missing": 0.2}
    source = process(
        clusters=300, **{"size": 3} | outcome | {lost: mechanism if lost == "dropout" else GAPS | {"first": True}}
    )
    imputation = "arm + C(history)" if "cutpoints" in outcome else None
    fits = simulate(source, 200, method="mi-gee", imputations=5, cycles=4, imputation=imputation)
    assert_sound(fits, [-0.8, 0.5, 0.4, 0.1] if "cutpoints" in outcome else [-0.6, 0.4, 0.1])


def test_with_nothing_to_impute_it_is_gee_with_the_complete_degrees_of_freedom():
    data = frame(clusters=50)
    plain, imputed = (geesim.fit(data, "y ~ arm + visit", working="ar1", method=m, **FIT) for m in ("gee", "mi-gee"))
    np.testing.assert_allclose(imputed.table()[["estimate", "se"]], plain.table()[["estimate", "se"]], atol=1e-5)
    np.testing.assert_allclose(imputed.table()["df"], 47 * 48 / 50)


def test_imputations_follow_the_seed_and_not_the_order_of_rows():
    data = frame(dropout=AT_RANDOM, missed={"missing": 0.1}, size=[3, 4])
    first, shuffled, other = (
        geesim.fit(rows, "y ~ arm + visit", method="mi-gee", seed=seed, absent="unplanned", **FIT).estimates
        for rows, seed in ((data, 1), (data.sample(frac=1, random_state=0), 1), (data, 2))
    )
    assert first.equals(shuffled) and 0 < (first - other).abs().max() < 0.1


def test_a_replicates_imputations_do_not_depend_on_its_company(tmp_path):
    estimators, lost = {"MI": {"method": "mi-gee", "imputations": 3, "cycles": 2}}, {"missing": 0.01}
    for name, count in (("few", 3), ("many", 40)):
        own = study(estimators, {"replicates": count}, clusters=40, dropout=AT_RANDOM, missed=lost)
        geesim.run(own, tmp_path / name, report=False, quiet=True)
    few, many = (stored(tmp_path / name).query("replicate < 3")["estimate"] for name in ("few", "many"))
    np.testing.assert_allclose(few, many, atol=1e-7)


def test_a_visit_at_which_nobody_was_seen_cannot_be_imputed():
    data = frame().assign(y=lambda rows: rows["y"].where(rows["visit"] < 4))
    for options in ({"method": "mi-gee"}, {"method": "dr-gee", "dropout": "1"}):
        assert geesim.fit(data, "y ~ arm", **options, **FIT).status == "imputation-failed"


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from(["1", "previous"]))
def test_with_saturated_regressions_double_robustness_is_saturated_weighting(seed, dropout):
    data = frame(seed, clusters=600, size=2, dropout=AT_RANDOM)
    weighted = geesim.fit(data, "y ~ arm + visit", method="wgee", dropout="saturated", **FIT)
    doubly = geesim.fit(data, "y ~ arm + visit", method="dr-gee", dropout=dropout, imputation="arm * previous", **FIT)
    np.testing.assert_allclose(doubly.table(), weighted.table(), atol=1e-6)


@pytest.mark.parametrize("outcome", [NORMAL, COUNTS], ids=["normal", "count"])
def test_double_robustness_for_other_outcomes(outcome):
    source = process(
        clusters=1000, dropout={"model": "previous", "coefficients": {"previous": 0.4}, "missing": 0.2}, **outcome
    )
    assert_sound(simulate(source, 200, method="dr-gee", dropout="previous", working="exchangeable"), [-0.6, 0.4, 0.1])


@pytest.mark.parametrize("design", [{}, ordinal()], ids=["binary", "ordinal"])
def test_the_sandwich_for_gaps_is_the_true_variance(design):
    source = process(clusters=1000, missed=GAPS, **design)
    limits = large_sample(
        method(source, method="wgee", missed="visit + arm", working="exchangeable"), *source.expected()
    )
    k = len(limits.centre.parameters)
    np.testing.assert_allclose(limits.values[0, k - 2 : k], [0.4, 0.1], atol=1e-8)
    np.testing.assert_allclose(diagonal(limits.centre.V["robust"])[0], limits.variances[0, :k], rtol=1e-4)


def test_weights_for_gaps_undo_selection_on_a_covariate_outside_the_mean():
    source = process(
        clusters=500,
        covariates={"arm": ARM, "z": {"bernoulli": 0.5}},
        mean="z",
        coefficients={"Intercept": -1.0, "z": 2.0},
        missed={"model": "z", "coefficients": {"Intercept": -2.0, "z": 2.0}, "first": True},
    )
    assert simulate(source, 50, method="gee", mean="arm").estimates[:, 0].mean() < -0.15
    assert_sound(simulate(source, 600, method="wgee", mean="arm", missed="z", working="ar1"), [0, 0])


def test_the_model_for_gaps_is_shown_as_the_logit_of_missing():
    data = frame(missed=GAPS)
    table = geesim.fit(data, "y ~ visit", method="wgee", missed="1", **FIT).dropout_model()
    assert table["estimate"].item() == pytest.approx(logit(data.query("visit > 1")["y"].isna().mean()))


def test_the_penalty_adds_half_an_event_to_each_group_and_divergence_points_to_it():
    data = pd.DataFrame({"cluster": np.arange(40) // 2, "arm": np.arange(40) // 20, "y": 1 * (np.arange(40) < 7)})
    assert "penalty = 'firth'" in str(geesim.fit(data, "y ~ arm", cluster="cluster"))
    estimates = geesim.fit(data, "y ~ arm", cluster="cluster", penalty="firth").estimates
    np.testing.assert_allclose(estimates.cumsum(), logit(np.array([7.5, 0.5]) / 21), atol=1e-7)


def test_penalised_fits_of_rare_events_do_not_diverge():
    source = process(
        clusters=20, coefficients={"Intercept": -3.0, "arm": 0.4, "visit": 0.1}, correlation={"value": 0.1}
    )
    plain, firth = (simulate(source, 300, method="gee", penalty=penalty) for penalty in (None, "firth"))
    assert (plain.status != 0).mean() > 0.1 and not firth.status.any()


def test_qif_is_gee_under_independence_and_ignores_units():
    data = frame(covariates={"arm": ARM, "dose": DOSE}, **NORMAL)
    gee, qif = (
        geesim.fit(data, "y ~ arm + dose", family="gaussian", method=m, working="independence", **FIT)
        for m in ("gee", "qif")
    )
    np.testing.assert_allclose(qif.table(), gee.table(), atol=1e-8)
    small, large = (
        geesim.fit(
            data.assign(y=data["y"] * unit, dose=data["dose"] * unit),
            "y ~ dose",
            family="gaussian",
            method="qif",
            **FIT,
        )
        for unit in (1, 1e5)
    )
    assert large.estimates["dose"] == pytest.approx(small.estimates["dose"], abs=1e-6)
    assert large.diagnostics["Q"] == pytest.approx(small.diagnostics["Q"], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dr-gee"}, "needs a dropout model"),
        ({"method": "wgee", "missed": "previous"}, "use 'mi-gee'"),
        ({"method": "wgee", "missed": "arm", "dropout": "1"}, "goes with none of"),
        ({"method": "gee", "penalty": "firth", "link": "probit"}, "logit link"),
        ({"method": "mi-gee", "imputation": "age"}, "unknown covariate 'age'"),
        ({"method": "glmm", "link": "log"}, "takes the link logit"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        method(process(), **options)


def test_the_efficient_estimator_warns_of_few_completers():
    few, many = (
        geesim.fit(
            frame(clusters=K, dropout=AT_RANDOM), "y ~ arm + visit", method="efficient", dropout="previous", **FIT
        )
        for K in (100, 400)
    )
    assert "too short" in str(few) and "too short" not in str(many)


@pytest.mark.parametrize("options", [{"method": "mi-gee"}, {"method": "dr-gee", "dropout": "1"}], ids=str)
def test_a_group_that_nobody_saw_at_a_visit_is_not_imputed_from_the_others(options):
    data = frame().assign(y=lambda rows: rows["y"].mask((rows["visit"] == 4) & (rows["arm"] == 1)))
    assert geesim.fit(data, "y ~ arm * visit", **options, **FIT).status == "imputation-failed"


@pytest.mark.parametrize(
    "options", [{"method": "wgee", "missed": "z"}, {"method": "mi-gee", "imputation": "z + history"}], ids=str
)
def test_subjects_who_were_never_seen_count_towards_gaps(options):
    rng, z = np.random.default_rng(2), np.arange(8000) // 2 % 2
    y = np.where(rng.random(8000) > np.where(z, 0.6, 0.1), 2 * z + rng.normal(size=8000), np.nan)
    data = pd.DataFrame({"cluster": np.arange(8000) // 2, "visit": np.arange(8000) % 2, "z": z, "y": y})
    assert geesim.fit(data, "y ~ 1", family="gaussian", **options, **FIT).estimates.item() == pytest.approx(1, abs=0.06)


def test_an_earlier_outcome_brings_its_own_covariates_into_the_imputation():
    design = {
        "covariates": {"x": DOSE},
        "mean": "x",
        "coefficients": {"Intercept": 0, "x": 3},
        "correlation": {"value": 0.6},
    }
    source = process(clusters=300, dropout={"missing_at_end": 0.4}, **NORMAL | design)
    assert_sound(simulate(source, 200, method="mi-gee", working="exchangeable", imputations=5), [0, 3])


RARE = {
    "covariates": {"arm": ARM, "x": {"bernoulli": 0.3}},
    "mean": "arm + x",
    "coefficients": {"Intercept": -2.0, "arm": 0.4, "x": 0.3},
    "dropout": {"model": "previous", "coefficients": {"Intercept": -2.0, "previous": 0.2}},
}


def test_an_absurd_predicted_count_fails_and_no_fit_depends_on_its_company():
    source = process(clusters=50, family="poisson", generator="copula", **RARE)
    panel, estimator = source.draw(7, 0, 100)[0], method(source, method="dr-gee", dropout="previous")
    together = estimator.fit(Batch((panel,), 100))
    assert (together.status == Status.IMPUTATION_FAILED).any() and (together.status == 0).mean() > 0.7
    assert np.nanmax(together.estimates[:, 0]) < 3  # the truth is -2
    for r in range(30):
        alone = estimator.fit(Batch((select(panel, slice(r, r + 1)),), 1))
        np.testing.assert_allclose(alone.estimates[0], together.estimates[r], atol=1e-5)


def test_qif_gives_no_error_of_zero():
    common = {"coefficients": {"Intercept": -1.0, "arm": 0.4, "x": 0.3}}
    found = simulate(process(clusters=8, size=[1, 3, 5], **RARE | common), 2000, method="qif", working="ar1")
    assert np.nanmin(diagonal(found.covariances["robust"])) > 1e-8


def test_a_wild_prediction_is_told_and_the_logarithm_tames_it():
    counts = {"family": "negative-binomial", "dispersion": 0.7, "generator": "copula"}
    counts |= {"coefficients": {"Intercept": 1.0, "arm": 0.4, "x": 0.3}}
    told = {"arm + x + history": 0, "arm + x + log(history + 1)": 0}
    for replicate in range(12):
        data = frame(replicate, clusters=60, **RARE | counts)
        for model in told:
            options = {"method": "dr-gee", "dropout": "previous", "imputation": model}
            fit = geesim.fit(data, "y ~ arm + x", family="poisson", **options, **FIT)
            told[model] += any("times the largest outcome" in note for note in fit.notes)
    assert told["arm + x + history"] > told["arm + x + log(history + 1)"]


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        (NORMAL, {"working": "exchangeable"}),
        (NORMAL, {"method": "glmm"}),
        (
            {"family": "gamma", "dispersion": 0.5, "generator": "copula"},
            {"method": "dr-gee", "dropout": "previous", "link": "log"},
        ),
    ],
    ids=str,
)
def test_an_outcome_may_be_in_tiny_units(outcome, options):
    data = frame(dropout=AT_RANDOM if "dropout" in options else None, **outcome)
    usual, tiny = (
        geesim.fit(
            data.assign(y=data["y"] * unit), "y ~ arm + visit", family=outcome["family"], **options, **FIT
        ).table()
        for unit in (1, 1e-14)
    )
    scale = 1e-14 if outcome is NORMAL else 1
    np.testing.assert_allclose(tiny.loc["arm"][["estimate", "se"]] / scale, usual.loc["arm"][["estimate", "se"]], 1e-4)


@pytest.mark.parametrize("replicate", range(3))
def test_qif_ignores_the_origin_of_a_covariate(replicate):
    data = frame(replicate, covariates={"arm": ARM, "x": {"uniform": [-1, 1]}})
    fits = [
        geesim.fit(data.assign(t=data["visit"] + shift, x=data["x"] + shift), "y ~ arm + t + x", method="qif", **FIT)
        for shift in (0, 20, 2010)
    ]
    assert all(fit.converged for fit in fits)
    assert np.ptp([fit.estimates["arm"] for fit in fits]) < 1e-5


@pytest.mark.parametrize("outcome", [{}, COUNTS, ordinal()], ids=["binary", "count", "ordinal"])
def test_the_mixed_model_diverges_under_separation(outcome):
    data = frame(clusters=1000, **outcome).assign(site=lambda rows: (rows["cluster"] <= 2) * 1)
    data.loc[data["site"] == 1, "y"] = data["y"].min()
    family = outcome.get("family", "ordinal" if outcome else "binomial")
    assert geesim.fit(data, "y ~ arm + site", family=family, method="glmm", **FIT).status == "diverged"
