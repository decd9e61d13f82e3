"""Real data with gaps, odd units and text times, each against the same data in a plainer form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import geesim
from support import ARM, AT_RANDOM, DOSE, frame


def fit(data, formula, **options):
    fitted = geesim.fit(data, formula, cluster="cluster", time="visit", **options)
    assert fitted.converged
    return fitted


@pytest.mark.parametrize("visit", [1, 2])
@pytest.mark.parametrize("absent", [0.0, 0.1])
def test_an_outcome_without_its_covariate_still_serves_as_previous(visit, absent):
    data = frame(covariates={"arm": ARM, "z": DOSE})
    data["z"] = data["z"].where(data["visit"] != visit)
    data["y"] = data["y"].where(np.random.default_rng(0).random(len(data)) >= absent)
    theirs = smf.logit("y ~ arm + z + previous", data.assign(previous=data.groupby("cluster")["y"].shift()))
    ours = fit(data, "y ~ arm + z", method="transition")
    assert ours.counts["observations"] == len(theirs.endog)
    np.testing.assert_allclose(ours.estimates, theirs.fit(disp=False).params, atol=1e-6)


def measured(slope=0.5):
    """A Gaussian outcome, with dropout that depends on the previous one and on a cluster's x."""
    rng, K = np.random.default_rng(0), 300
    arm, x = np.arange(K)[:, None] % 2, rng.normal(size=(K, 1))
    y = x + rng.normal(size=(K, 4)) + 0.3 * arm
    stays = np.cumprod(np.c_[np.ones(K), rng.logistic(size=(K, 3)) > slope * (y[:, :3] + x) - 2], axis=1)
    columns = {"cluster": np.arange(K)[:, None], "visit": np.arange(1, 5), "arm": arm, "x": x}
    columns["y"] = np.where(stays, y, np.nan)
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


@pytest.mark.parametrize("method", ["wgee", "efficient"])
@pytest.mark.parametrize(("column", "shift"), [("x", 1e5), ("y", 1e6)])
def test_the_dropout_model_keeps_a_covariate_far_from_zero(method, column, shift):
    data, options = measured(), {"family": "gaussian", "method": method, "dropout": "previous + x"}
    near, far = (fit(d, "y ~ arm + visit", **options) for d in (data, data.assign(**{column: data[column] + shift})))
    np.testing.assert_allclose(far.table()[1:], near.table()[1:], atol=1e-5)
    np.testing.assert_allclose(far.dropout_model()[1:], near.dropout_model()[1:], atol=1e-5)
    slope = near.dropout_model()["estimate"]
    moved = slope["Intercept"] - shift * slope["x" if column == "x" else "previous"]
    assert far.dropout_model().loc["Intercept", "estimate"] == pytest.approx(moved, rel=1e-5)


@pytest.mark.parametrize("options", [{"method": "wgee", "current": 0.3}, {"method": "efficient"}], ids=str)
def test_so_do_its_interactions_and_the_ancillary_models(options):
    data = measured().assign(y=lambda d: np.sign(d["y"]).clip(0))
    near, far = (
        fit(d, "y ~ arm + visit + x", dropout="previous * x", **options) for d in (data, data.assign(x=data["x"] + 1e5))
    )
    np.testing.assert_allclose(far.table()[1:], near.table()[1:], atol=1e-4)


@pytest.mark.parametrize(("family", "shift", "unit"), [("gamma", 0, 1e6), ("gaussian", 0, 1e-7), ("gaussian", 1e6, 1)])
def test_iterating_does_not_depend_on_the_units(family, shift, unit):
    data = measured(0.1).assign(y=lambda d: np.exp(d["y"] / 3))
    options = {"family": family, "method": "efficient", "dropout": "previous", "iterate": True}
    plain, scaled = (fit(d, "y ~ arm + visit", **options) for d in (data, data.assign(y=shift + unit * data["y"])))
    back = unit if family == "gamma" else 1 / unit
    once = fit(data, "y ~ arm + visit", **options | {"iterate": False})
    assert np.abs(once.estimates - plain.estimates).max() > 1e-4
    np.testing.assert_allclose(back * scaled.estimates[1:], plain.estimates[1:], atol=2e-6)


def in_weeks():
    """Text times, and no rows for the visits after leaving."""
    data = frame(clusters=400, dropout=AT_RANDOM)
    return data.assign(week=data["visit"].map({1: "w0", 2: "w2", 3: "w4", 4: "w8"})).dropna()


@pytest.mark.parametrize("order", [1, 2])
def test_a_text_time_enters_a_transition_model(order):
    data = in_weeks()
    lags = {name: data.groupby("cluster")["y"].shift(i + 1) for i, name in enumerate(["previous", "previous2"][:order])}
    rows = data.assign(**lags).dropna()
    theirs = smf.logit(" + ".join(["y ~ week + arm", *lags]), rows).fit(disp=False)
    for time in ("week", "C(visit)"):
        ours = fit(data, f"y ~ {time} + arm", method="transition", order=order)
        np.testing.assert_allclose(ours.estimates, theirs.params, atol=1e-6)
        np.testing.assert_allclose(ours.predict(rows)["mean"], theirs.predict(rows), atol=1e-6)
        assert ours.score_tests().loc[time, "df"] == 3 - order


@pytest.mark.parametrize("method", ["wgee", "efficient"])
def test_a_text_time_enters_a_dropout_model(method):
    data = in_weeks()
    numbers = fit(data, "y ~ arm + C(visit)", method=method, dropout="previous + C(visit)")
    text = fit(data, "y ~ arm + week", method=method, dropout="previous + week")
    last = fit(data, "y ~ arm + visit", method=method, dropout="previous + visit", reference={"visit": 4})
    np.testing.assert_allclose(text.dropout_model(), numbers.dropout_model(), atol=1e-7)
    assert list(last.dropout_model().index[2:]) == ["visit[T.2]", "visit[T.3]"]
    for other in (text, last):
        np.testing.assert_allclose(other.table().loc["arm"], numbers.table().loc["arm"], atol=1e-6)


def test_covariates_filled_in_on_observed_rows_are_noted():
    data, options = measured(), {"family": "gaussian", "method": "wgee", "dropout": "previous"}
    whole, filled = (fit(d, "y ~ x", **options) for d in (data, data.assign(x=data["x"].where(data["visit"] == 1))))
    np.testing.assert_allclose(filled.table(), whole.table())
    assert not any("filled" in note for note in whole.notes)
    assert any(f"'x' was missing on {data['y'].count() - 300} rows" in note for note in filled.notes)
