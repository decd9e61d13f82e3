"""Formulas and rules in a study, as people write them."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import geesim
from geesim import InputError, StudyWarning
from geesim.core.formulas import Formula
from geesim.core.history import learn_with_outcomes
from support import ARM, AT_RANDOM, figures, process, stored, study

QUICK = {"workers": 1, "quiet": True, "report": False}
RANDOM = {"arm": {"levels": [0, 0, 1]}, "age": {"normal": [50, 10]}, "u": {"uniform": [1, 3]}, "b": {"bernoulli": 0.1}}


def column(text, **at):
    layout = process(covariates=RANDOM, size={"choices": [2, 4]}).layout
    return Formula.of_members(text, layout).design({n: np.array(x, float) for n, x in at.items()})[0][..., 1:]


def test_learnt_constants_are_those_of_the_law():
    assert column("scale(age)", age=[50, 60]).ravel() == pytest.approx([0, 1], abs=1e-12)
    assert column("scale(b)", b=[0]).item() == pytest.approx(-0.1 / 0.3)
    assert column("center(arm)", arm=[0]).item() == pytest.approx(-1 / 3)
    assert column("center(visit)", visit=[0]).item() == pytest.approx(-13 / 6)  # members 1, 2, 1, 2, 3, 4
    assert column("center(log(u) * b)", u=[1], b=[0]).item() == pytest.approx(-0.1 * (1.5 * np.log(3) - 1))
    stated = column("bs(u, knots=c(1.5, 2, 2.5), Boundary.knots=c(1, 3))", u=[1.2, 2.9])
    np.testing.assert_allclose(column("bs(u, df=6)", u=[1.2, 2.9]), stated, atol=1e-3)


def test_an_earlier_outcome_is_centred_at_its_mean():
    source = process(mean="1", coefficients={"Intercept": -2})
    centred = learn_with_outcomes("center(previous)", source.layout, ["previous"]).design({"previous": np.zeros(1)})[0]
    assert centred[0, 1] == pytest.approx(-1 / (1 + np.exp(2)))


@pytest.mark.parametrize("spline", ["bs(age, df=4)", "ns(age, 3)", "cr(age, df=3, constraints='center')"])
def test_a_spline_takes_any_value_that_is_drawn(tmp_path, spline):
    assert np.isfinite(column(spline, age=[-50, 150])).all()
    planned = study({"S": {"method": "gee", "mean": f"arm + visit + {spline}"}}, covariates=RANDOM, clusters=1000)
    bias = figures(geesim.run(planned, tmp_path, replicates=50, **QUICK), "bias").loc["arm"]
    assert bias["failed"] == 0 and abs(bias["value"]) < 4 * bias["mcse"]


@pytest.mark.parametrize(
    "changes",
    [
        {"mean": "I(u > median(u))", "coefficients": {"Intercept": 0, "I(u > median(u))": 0.1}},
        {"dropout": {"model": "I(u / u.max())"}},
        {"log_odds_ratio": {"model": "I(b - mean(b))", "coefficients": {}}},
        {"estimators": {"E": {"method": "gee", "mean": "I(u >= u.min())"}}},
        {"estimators": {"E": {"method": "gee", "mean": "offset(rank(u))"}}},
        {"estimators": {"E": {"method": "wgee", "dropout": "I(previous - mean(previous))"}}},
        {"estimators": {"E": {"method": "alr", "association": "I(lag(u) > mean(lag(u)))"}}},
        {"size": {"uniform": [2, 4]}, "estimators": {"E": {"method": "gee", "mean": "I(visit - mean(visit))"}}},
    ],
)
def test_a_statistic_that_differs_between_replicates_is_refused(changes):
    with pytest.raises(InputError, match=r"reads other rows.*from replicate to replicate"):
        geesim.sample(study(covariates=RANDOM, **changes))


def test_a_statistic_of_fixed_covariates_is_that_of_the_replicates_rows(tmp_path):
    mean = "I(arm - mean(arm)) + I((visit - mean(visit))^2) + I(visit > median(visit))"
    planned = study({"E": {"method": "gee", "mean": mean}}, size=[2, 5, 3], clusters=41)
    geesim.run(planned, tmp_path, replicates=2, **QUICK)
    fit = geesim.fit(geesim.sample(planned, 0, 1), f"y ~ {mean}", cluster="cluster")
    found = stored(tmp_path).query("replicate == 1").set_index("parameter")["estimate"]
    np.testing.assert_allclose(found[fit.estimates.index], fit.estimates, atol=1e-7)


def test_a_power_in_every_formula_and_name(tmp_path):
    def written(square):
        return study(
            {"E": {"method": "alr", "association": square.format("lag(visit)"), "dropout": square.format("visit")}},
            {
                "estimands": {"twice": {"contrast": {square.format("visit"): 2}}},
                "summary": {"parameters": [square.format("visit")]},
            },
            mean=square.format("visit"),
            coefficients={"Intercept": -0.5, square.format("visit"): 0.05},
            log_odds_ratio={
                "model": square.format("lag(visit)"),
                "coefficients": {"Intercept": 1, square.format("lag(visit)"): -0.05},
            },
            dropout={"model": square.format("visit"), "coefficients": {"Intercept": -3, square.format("visit"): 0.1}},
        )

    carets, stars = (geesim.limit(written(square)) for square in ("I({}^2)", "I({}**2)"))
    np.testing.assert_allclose(carets["value"], stars["value"], atol=1e-9)
    assert figures(carets, "mean")["value"].tolist() == pytest.approx([-0.5, 0.05, 1, -0.05, 0.1])
    geesim.run(written("I({}^2)"), tmp_path, replicates=5, **QUICK)
    assert geesim.report(tmp_path, "md").attrs["text"].count("### Parameter") == 1


def test_calendar_years_in_a_study(tmp_path):
    covariates = {"arm": ARM, "year": {"values": [2015, 2016, 2017, 2018]}}
    at_2017 = {"at": {"contrast": {"Intercept": 1, "year": 2017, "I(year^2)": 2017**2}, "estimators": ["far"]}}
    estimators = {"far": {"method": "gee", "mean": "arm + year + I(year^2)"}}
    estimators["near"] = {"method": "gee", "mean": "arm + I(year - 2017) + I((year - 2017)^2)"}
    planned = study(estimators, {"estimands": at_2017}, covariates=covariates)
    for table in (geesim.run(planned, tmp_path, replicates=20, **QUICK), geesim.limit(planned)):
        for measure in ("bias", "model_se"):
            far, near = (figures(table, measure, estimator=label)["value"] for label in estimators)
            assert far["at"] == pytest.approx(near["Intercept"], abs=1e-6)


def test_rules_that_name_no_level():
    def gridded(**top):
        return study(top={"grid": {"K": [20, 40], "c": ["é"]}} | top, clusters="$K")

    for rule, message in (({"K": 30}, "unknown level of K '30'"), ({"K": "20"}, "no quotes")):
        with pytest.raises(InputError, match=f"exclude: .*{message}"):
            geesim.sample(gridded(exclude=[rule]))
    with pytest.warns(StudyWarning, match="unknown level of K '30'"):
        assert len(geesim.sample(gridded(exclude=[{"K": [20, 30], "c": unicodedata.normalize("NFD", "é")}]))) == 160
    with pytest.raises(InputError, match=r"estimators\.B\.when"):
        geesim.sample(gridded(exclude=[{"K": 40}], estimators={"B": {"method": "gee", "when": {"K": 40}}}))


def test_a_level_beyond_64_bits(tmp_path):
    planned = study(top={"scenarios": [{"n": 1}, {"n": 2**70}]}, covariates={"arm": ARM, "n": {"levels": ["$n"]}})
    geesim.run(planned, tmp_path, replicates=2, **QUICK)
    assert set(geesim.replicates(tmp_path)["n"]) == {"1", str(2**70)}


@pytest.mark.parametrize("size", [{"poisson": 4}, [3, 3, 4]], ids=str)
def test_the_last_visit_of_unequal_sizes(cli, size):
    at_end = {"model": "previous", "coefficients": {"previous": 1.0}, "missing_at_end": 0.3}
    planned = study(size=size, clusters=2, dropout=at_end, generator="copula", covariates={"arm": {"normal": [0, 1]}})
    table = geesim.check(planned)
    assert np.isfinite(table.query("quantity.str.contains('missing|intercept')")["attained_max"]).all()
    assert "nan" not in str(table.attrs["notes"])
    if isinstance(size, list):  # two clusters never reach the third size
        assert table.query("quantity == 'missing' and visit == 3")["attained_max"].item() == pytest.approx(0.3)
    assert "among the clusters that are that large" in table.attrs["notes"][0][0]


def test_weights_on_complete_data_are_ones(tmp_path):
    estimators = {"GEE": {"method": "gee"}, "W": {"method": "wgee", "dropout": "previous"}}
    none = {"model": "previous", "coefficients": {"previous": 1}, "missing": 0}
    geesim.run(study(estimators, dropout=none), tmp_path, replicates=5, **QUICK)
    fits = stored(tmp_path).query("parameter == 'arm'").groupby("estimator")[["estimate", "se"]]
    np.testing.assert_allclose(fits.get_group("GEE"), fits.get_group("W"), atol=1e-6)


def test_efficiency_needs_one_estimand(tmp_path):
    estimators = {
        "Short": {"method": "gee", "mean": "visit"},
        "Same": {"method": "alr", "mean": "visit"},
        "Other": {"method": "gee", "mean": "visit + b"},
        "Conditional": {"method": "transition", "mean": "visit"},
    }
    planned = study(estimators, {"summary": {"reference": "Short"}}, covariates=RANDOM, dropout=AT_RANDOM)
    ratios = geesim.run(planned, tmp_path, replicates=10, **QUICK).query("measure == 'variance_ratio'")
    assert set(ratios["estimator"]) == {"Short", "Same"}


PLUG_INS = """
import pandas as pd
{more}
SCALE = {scale}

def share(data):
    return pd.DataFrame({{"parameter": ["share"], "estimate": [SCALE * data.y.mean()], "se": [1.0]}})

def widest(estimate, se, truth):
    return {measure}
"""


def test_a_changed_summary_or_measure_summarises_again(tmp_path, monkeypatch):
    def run(measure, scale=1, more="", **summary):
        (tmp_path / "mine.py").write_text(PLUG_INS.format(measure=measure, scale=scale, more=more))
        top = {"summary": {"measures": {"widest": "mine.py:widest"}} | summary}
        planned = study({"Mine": {"method": "python", "function": "mine.py:share"}}, top)
        return geesim.run(planned, "out", replicates=4, **QUICK)

    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="widest raised NameError"):
        run("np.max(se)")
    first = stored("out")
    mended = run("helper(se)", more="import numpy as np\ndef helper(x):\n    return np.max(x)", levels=[0.9, 0.5])
    assert figures(mended, "widest")["value"].item() == 1 and "rejection_50" in set(mended["measure"])
    pd.testing.assert_frame_equal(stored("out"), first)
    with pytest.raises(InputError, match="source of the plug-in mine"):
        run("se.max()", scale=2)


NOTEBOOK = """
import numpy as np, pandas as pd
OPTIONS = {{"shift": {shift}}}
class Scaler:
    def __call__(self, x):
        return {factor} * x
def helper(y):
    return Scaler()(y.{statistic}()) + OPTIONS["shift"]
def unused():
    return {unused}
def mine(data):
    return pd.DataFrame({{"parameter": ["m"], "estimate": [helper(data.y)], "se": [1.0]}})
"""


@pytest.mark.parametrize("change", [{"statistic": "std"}, {"shift": 1}, {"factor": 2}, {"unused": 2}], ids=str)
def test_a_changed_helper_of_a_notebook_counts(tmp_path, change):
    def run(replicates, **changes):
        cells = {"__name__": "__main__"}
        exec(NOTEBOOK.format(**{"statistic": "mean", "shift": 0, "factor": 1, "unused": 1} | changes), cells)
        planned = study({"Mine": {"method": "python", "function": cells["mine"]}})
        return geesim.run(planned, tmp_path, replicates=replicates, **QUICK)

    run(2)
    if "unused" in change:
        assert run(3, **change)["used"].max() == 3
    else:
        with pytest.raises(InputError, match="something that it uses"):
            run(3, **change)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": 2000, "estimators": {"E": {"method": "alr", "mean": "x"}}}, "pairs of members"),
        ({"size": 2000, "estimators": {"E": {"method": "gee", "working": "m-dependent"}}}, "working matrices"),
        ({"size": 17, "generator": "bahadur"}, "cells in all"),
        ({"size": 61, "estimators": {"E": {"method": "efficient", "dropout": "previous"}}}, "allows 60 visits"),
    ],
)
def test_what_would_take_gigabytes_is_refused(changes, message):
    usual = {"generator": "copula", "mean": "x", "coefficients": {"Intercept": 0, "x": 0.1}, "clusters": 20}
    with pytest.raises(InputError, match=message):
        geesim.sample(study(covariates={"x": {"uniform": [0, 1], "per": "observation"}}, **usual | changes))


def test_a_negative_level_keeps_its_sign_under_a_power():
    stated = {"mean": "arm + offset($a^2 * visit)", "coefficients": {"Intercept": -0.6, "arm": 0.4}}
    limits = geesim.limit(
        study({"G": {"method": "gee", "mean": "arm + visit"}}, {"grid": {"a": [-0.3, 0.3]}}, **stated)
    )
    assert figures(limits, "mean").loc["visit", "value"].tolist() == pytest.approx([0.09, 0.09])


@pytest.mark.parametrize(("clusters", "size"), [(40_000, [3, 3, 3, 6]), (13_000, 3)])
def test_the_share_missing_is_met_whichever_clusters_the_pilot_would_take(clusters, size):
    dropout = {"model": "previous + arm", "coefficients": {"previous": 1.0, "arm": 2.5}, "missing": 0.3}
    covariates = {"arm": {"levels": [0, 1]}, "x": {"normal": [0, 1]}}
    data = geesim.sample(study(clusters=clusters, size=size, covariates=covariates, dropout=dropout))
    assert data["y"].isna().mean() == pytest.approx(0.3, abs=0.012)
