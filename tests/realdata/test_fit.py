import io
import json
import runpy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import geesim
from geesim import InputError
from geesim.estimators.methods.prentice import Prentice
from geesim.experiments import published
from support import ARM, AT_RANDOM, DOSE, EXAMPLES, ROOT, SHARED, frame, ordinal

DEPRESSION, MODEL = geesim.datasets.load("depression"), "outcome ~ diagnose + treat * C(time)"
WHEEZE, CARDIA = ROOT / "geesim" / "datasets" / "wheeze16.csv", SHARED / "data" / "cardia_smoking.csv"
WEIGHTED = {"cluster": "cluster", "time": "visit", "method": "wgee", "working": "exchangeable", "dropout": "previous"}


@pytest.fixture(scope="module")
def both():
    theirs = smf.gee(MODEL, "id", DEPRESSION, family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable())
    return geesim.fit(DEPRESSION, MODEL, cluster="id", working="exchangeable"), theirs.fit(ctol=1e-11)


def test_contrasts_and_wald_tests(both):
    ours, theirs = both
    text = "treat + 2 * treat:C(time)[T.3] - diagnose"
    expected = theirs.t_test(text)
    np.testing.assert_allclose(ours.contrast(text).iloc[0, :2], [expected.effect.item(), expected.sd.item()])
    joint = theirs.wald_test("treat:C(time)[T.2] = 0, treat:C(time)[T.3] = 0", scalar=True)
    assert ours.wald("treat:C(time)").to_dict() == pytest.approx(
        {"chi_square": joint.statistic, "df": 2, "p_value": joint.pvalue}
    )
    assert ours.wald("diagnose = -1", "2 * diagnose = -2")["chi_square"] == pytest.approx(
        theirs.wald_test("diagnose = -1", scalar=True).statistic
    )
    for wrong, message in (("tret", "did you mean 'treat'"), ("treat * diagnose", "not linear"), ("3", "no parameter")):
        with pytest.raises(InputError, match=message):
            ours.contrast(wrong)


def test_a_wald_test_spans_mean_and_association():
    fit = geesim.fit(DEPRESSION, MODEL, cluster="id", method="alr", association="lag(time)")
    names = ["treat", "log_or:Intercept", "log_or:lag(time)"]
    expected = fit.estimates[names] @ np.linalg.solve(fit.covariance().loc[names, names], fit.estimates[names])
    assert fit.wald("treat", "association")[["chi_square", "df"]].tolist() == pytest.approx([expected, 3])
    assert fit.odds_ratios().at["log_or:Intercept", "estimate"] == pytest.approx(
        np.exp(fit.estimates["log_or:Intercept"])
    )


def test_predictions_and_their_weighted_average(both):
    ours, theirs = both
    strata = pd.DataFrame(
        {"diagnose": [0, 1, 0, 1], "treat": [1, 1, 1, 1], "time": [1, 1, 3, 3], "share": [3, 1, 3, 1]}
    )
    expected = theirs.get_prediction(strata).summary_frame()
    np.testing.assert_allclose(ours.predict(strata)[["mean", "se", "lower", "upper"]], expected, rtol=1e-6)
    X = np.array([[1, d, 1, 0, 1, 0, 1] for d in (0, 1)])
    mu = expit(X @ ours.estimates.to_numpy())
    gradient = np.array([0.75, 0.25]) * mu * (1 - mu) @ X
    average = ours.average(strata, weights="share", by="time").set_index("time").loc[3]
    assert average[["mean", "se"]].tolist() == pytest.approx(
        [mu @ [0.75, 0.25], np.sqrt(gradient @ ours.covariance() @ gradient)]
    )
    with pytest.raises(InputError, match="cannot be evaluated"):
        ours.predict(strata.assign(time=9))


def test_ordinal_predictions_and_qic():
    data = frame(**ordinal())
    fit = geesim.fit(data, "y ~ arm", cluster="cluster", family="ordinal")
    predicted = fit.predict(pd.DataFrame({"arm": [0, 1]}))
    cut1, cut2, arm = fit.estimates
    np.testing.assert_allclose(predicted["mean"], expit([cut1, cut2, cut1 + arm, cut2 + arm]))
    chances = np.diff(predicted["mean"].to_numpy().reshape(2, 2), prepend=0, append=1)
    assert fit.qic()["QICu"] == pytest.approx(-2 * np.log(chances[data["arm"], data["y"].astype(int) - 1]).sum() + 6)


def test_strata_are_fitted_apart_and_averaged():
    table = geesim.fit_strata(DEPRESSION, "outcome ~ treat", cluster="id", strata="diagnose", shares={0: 1, 1: 3})
    treat = table[table["parameter"] == "treat"].set_index("stratum")
    mild, severe = (
        geesim.fit(rows, "outcome ~ treat", cluster="id").table().loc["treat"]
        for _, rows in DEPRESSION.groupby("diagnose")
    )
    assert treat.at["average", "estimate"] == pytest.approx(0.25 * mild["estimate"] + 0.75 * severe["estimate"])
    assert treat.at["average", "se"] == pytest.approx(np.hypot(0.25 * mild["se"], 0.75 * severe["se"]))
    with pytest.raises(InputError, match="varies within a cluster"):
        geesim.fit_strata(DEPRESSION, "outcome ~ treat", cluster="id", strata="time")


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {"method": "alr"}),
        ({"dropout": AT_RANDOM}, WEIGHTED),
        (ordinal(coefficients={"arm": 0.0, "visit": 0.1}), {"family": "ordinal"}),
    ],
    ids=["alr", "wgee", "ordinal"],
)
def test_a_score_test_is_near_the_wald_test_in_a_large_sample(design, options):
    data = frame(clusters=20_000, **{"coefficients": {"Intercept": -0.6, "arm": 0.03, "visit": 0.1}} | design)
    fit = geesim.fit(data, "y ~ arm + visit", **{"cluster": "cluster"} | options)
    assert fit.score_tests().at["arm", "chi_square"] == pytest.approx(fit.wald("arm")["chi_square"], rel=0.01)


def test_absent_rows_are_missed_visits_where_the_covariates_follow():
    data = frame(dropout=AT_RANDOM, covariates={"arm": ARM, "start": {"uniform": [20, 30]}, "x": DOSE})
    data = data.assign(age=data["start"] + 2 * data["visit"])
    full, short = (geesim.fit(rows, "y ~ arm + visit + age", **WEIGHTED) for rows in (data, data.dropna()))
    pd.testing.assert_frame_equal(full.table(), short.table())
    with pytest.raises(InputError, match="need 'x' at missed visits"):
        geesim.fit(data.dropna(), "y ~ x", **WEIGHTED)
    for options in ({"weights": "cluster"}, {"working": "independence"}):
        full, short = (geesim.fit(rows, "y ~ x", **WEIGHTED | options) for rows in (data, data.dropna()))
        pd.testing.assert_frame_equal(full.table(), short.table(), atol=1e-7)


def test_gaps_are_counted_and_dropped_only_on_request():
    data = frame(missed={"missing": 0.1})
    after = data["y"].notna() & data["y"].isna().groupby(data["cluster"]).cummax()
    with pytest.raises(InputError, match=f"{after.sum()} observations follow a missed visit"):
        geesim.fit(data, "y ~ arm", **WEIGHTED)
    dropped = geesim.fit(data, "y ~ arm", monotone=True, **WEIGHTED)
    assert dropped.counts["after_gap"] == after.sum()
    pd.testing.assert_frame_equal(dropped.table(), geesim.fit(data[~after], "y ~ arm", **WEIGHTED).table())


def test_missing_values_are_accounted_for():
    data = DEPRESSION.assign(
        treat=DEPRESSION["treat"].mask(DEPRESSION["id"] == 1), id=DEPRESSION["id"].mask(DEPRESSION.index == 9)
    )
    assert "4 rows and 1 clusters" in str(geesim.fit(data, MODEL, cluster="id"))


def test_the_order_of_rows_is_never_taken_for_visits():
    with pytest.raises(InputError, match="name their column with `time`"):
        geesim.fit(DEPRESSION, MODEL, cluster="id", working="ar1")


def test_a_saturated_dropout_model_shows_its_cells():
    data = frame(dropout=AT_RANDOM)
    cells = geesim.fit(data, "y ~ arm", **WEIGHTED | {"dropout": "saturated"}).dropout_model()
    wide = data.pivot(index=["cluster", "arm"], columns="visit", values="y").xs(1, level="arm")
    assert (
        cells.loc[2].query("arm == 1 and history == '1'")["leaving"].item() == wide.loc[wide[1] == 1, 2].isna().mean()
    )


def test_the_command_prints_tables_csv_and_json(cli):
    model = ["fit", WHEEZE, "--formula", "wheeze ~ city + age + smoke", "--cluster", "id", "--time", "age"]
    printed = published.find("lecture-examples").printed().query("table == 'wheeze' and corstr == 'exchangeable'")
    printed = printed.set_index(["parameter", "measure"])["value"].astype(float).sort_index()  # SAS's output
    sas = [*model, "--working", "exchangeable", "--reference", "city=portage,smoke=2"]
    status, out, _ = cli(
        *sas, "--show", "qic,working,score-tests,odds-ratios,hosmer-lemeshow", "--test", "smoke", "--predict", WHEEZE
    )
    assert status == 0 and out.startswith("Status:    converged") and f"{printed['model', 'qic']:.4f}" in out
    table = pd.read_csv(io.StringIO(cli(*sas, "--format", "csv")[1]))
    assert list(table.columns) == ["parameter", "estimate", "se", "lower", "upper", "p_value"]
    assert table.loc[0, ["estimate", "se"]].tolist() == pytest.approx(
        printed["intercept"][["estimate", "se"]].tolist(), abs=5e-5
    )
    assert table.at[0, "upper"] == pytest.approx(
        table.at[0, "estimate"] + stats.norm.ppf(0.975) * table.at[0, "se"], rel=1e-14
    )
    content = json.loads(cli(*sas, "--format", "json", "--contrast", "smoke[T.0] - smoke[T.1]", "--average", WHEEZE)[1])
    assert content["status"] == "converged" and content["contrasts"][0]["estimate"] == pytest.approx(
        printed["smoke0", "estimate"] - printed["smoke1", "estimate"], abs=1e-4
    )

    status, out, _ = cli(*model, "--working", "unstructured", "--reference", "smoke=2")
    assert status == 1 and out.startswith("Status:    FAILED (not-positive-definite)") and "Estimates" not in out
    for wrong in (
        ["--working", "exchangable"],
        ["--workng", "ar1"],
        ["--option", "sclae=correlation"],
        ["--family", "normal"],
    ):
        assert cli(*model, *wrong)[0] == 2
    assert cli(*model, "--method", "orth", "--lambda", "0.1", "--option", "scale=fisher-z")[0] == 0


def test_the_command_sweeps_and_plots(cli, tmp_path):
    frame(dropout=AT_RANDOM).to_csv("d.csv", index=False)
    model = [
        "fit",
        "d.csv",
        "--formula",
        "y ~ arm + visit",
        "--cluster",
        "cluster",
        "--method",
        "wgee",
        "--dropout",
        "previous",
    ]
    status, out, _ = cli(*model, "--sensitivity=-1:1:1", "--plot", "s.png", "--format", "csv")
    change = pd.read_csv(io.StringIO(out)).query("parameter == 'change'")
    assert status == 0 and change["current"].tolist() == [-1, 0, 1] and change["estimate"].is_monotonic_increasing
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


needs_cardia = pytest.mark.skipif(not CARDIA.exists(), reason="the CARDIA data are not shipped")


@needs_cardia
def test_the_cardia_example(tmp_path, capsys):
    runpy.run_path(str(EXAMPLES / "cardia.py"))["main"](CARDIA, tmp_path / "s.png")
    out = capsys.readouterr().out
    assert "578 observations that follow a missed visit" in out
    printed = (-1.923, 0.389, -0.197, -0.809, -0.722)  # Chowdhury and Sinha's dropout model, Table 1
    assert all(f" {value} " in out for value in printed)
    assert (tmp_path / "s.png").exists()


@needs_cardia
@pytest.mark.parametrize(
    ("weighted", "age", "rho"), [(None, 0.320, 0.709), ("mean", 0.481, 0.706), ("both", 0.481, 0.727)]
)
def test_the_cardia_fits_that_chowdhury_and_sinha_quote(weighted, age, rho, monkeypatch):
    """Their section 4 comes out to its last digit if the middle term of (3.5) is multiplied by its divisor."""

    def mistyped(_, t):
        r = t.covariance / t.sd_product
        return t.sd_product**2 * (1 + (1 - 2 * t.a) * (1 - 2 * t.b) * t.sd_product * r - r**2)

    monkeypatch.setattr(Prentice, "variance", mistyped)
    data = pd.read_csv(CARDIA).assign(group=lambda d: d["race"] + d["sex"])
    options = {"dropout": "previous + group", "weighted": weighted} if weighted else {}
    formula = "smoker ~ I(age / 10) + year + education + group"
    fit = geesim.fit(data, formula, cluster="id", time="visit", method="prentice", monotone=True, **options)
    assert fit.estimates["I(age / 10)"] == pytest.approx(age, abs=0.0005)
    assert fit.estimates["rho"] == pytest.approx(rho, abs=0.0005)


def test_a_notebook_shows_a_fit_as_a_table_whose_labels_stay_text():
    data = geesim.datasets.load("six_cities").assign(
        smoke=lambda rows: rows["smoke"].map({0: "!", 1: "<i>" + "x" * 60})
    )
    fit = geesim.fit(data, "wheeze ~ age + smoke", cluster="id")
    page = fit._repr_html_()
    assert "<table" in page and "<i>" not in page and f"&lt;i&gt;{'x' * 60}]" in page
    assert all(f"<td>{value:.4f}</td>" in page for value in (*fit.estimates, *fit.se))
