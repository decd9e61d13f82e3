"""R's formulas, weights and files. `reference/as_in_r.R` made the data and the fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geesim
from support import ARM, AT_RANDOM, DOSE, frame, ordinal

REFERENCE = Path(__file__).with_name("reference")
TRIAL, FITS = pd.read_csv(REFERENCE / "trial.csv"), pd.read_csv(REFERENCE / "as_in_r.csv")
NORMAL = {"cluster": "id", "family": "gaussian"}
FIXED = {"time": "t", "working": "fixed", "matrix": 0.3 + 0.7 * np.eye(4)}
OPTIONS = {"plain": NORMAL, "weighted": NORMAL | FIXED | {"case_weights": "w"}, "trials": {"cluster": "id"} | FIXED}
EVERY = ["robust", "bc1", "bc2", "bc3"]


@pytest.mark.parametrize(("kind", "formula"), FITS[["kind", "formula"]].drop_duplicates().to_numpy().tolist())
def test_the_fit_is_geepacks(kind, formula):
    ours = geesim.fit(REFERENCE / "trial.rds", formula, **OPTIONS[kind]).table()
    theirs = FITS[(FITS["kind"] == kind) & (FITS["formula"] == formula)]
    # R orders some interactions differently, so the two are matched by size.
    pairs = [table.sort_values("estimate")[["estimate", "se"]] for table in (ours, theirs)]
    np.testing.assert_allclose(*pairs, rtol=1e-6)


@pytest.mark.parametrize(("spline", "term"), [("ns", "ns(x, df = 4)"), ("bs", "bs(x, df = 5)")])
def test_a_spline_goes_on_as_rs_does(spline, term):
    beyond = pd.read_csv(REFERENCE / "beyond.csv")
    np.testing.assert_allclose(geesim.fit(TRIAL, f"y ~ {term}", **NORMAL).predict(beyond)["mean"], beyond[spline])


@pytest.mark.parametrize("name", ["trial.rds", "trial.RData", "trial.sas7bdat"])
def test_rs_and_sass_files(name):
    options = NORMAL | {"time": "date", "working": "ar1", "reference": {"treat.group": "high"}}
    found, clean = (geesim.fit(d, "y ~ treat.group + gappy + date", **options) for d in (REFERENCE / name, TRIAL))
    pd.testing.assert_frame_equal(found.table().sort_index(), clean.table().sort_index())
    assert found.counts["rows_dropped"] == 10


def test_havens_labels_name_levels():
    fit = geesim.fit(REFERENCE / "trial.rds", "y ~ relevel(factor(site), 'south')", **NORMAL)
    assert fit.estimates.iloc[1] == pytest.approx(-geesim.fit(TRIAL, "y ~ site", **NORMAL).estimates["site"])


@pytest.mark.parametrize(
    ("key", "text", "options"),
    [
        ("mean", "arm + {}", {}),
        ("mean", "arm + {}", {"method": "wgee", "dropout": "previous", "working": "exchangeable"}),
        ("offset", "{}", {}),
        ("dropout", "previous + {}", {"method": "wgee"}),
        ("association", "{}", {"method": "alr"}),
        ("auxiliary", "{}", {"method": "efficient", "dropout": "previous"}),
    ],
    ids=lambda value: value if isinstance(value, str) else value.get("method", "gee"),
)
def test_every_formula_takes_its_statistics_from_the_analysed_rows(key, text, options):
    data = frame(dropout=AT_RANDOM, covariates={"arm": ARM, "x": {"uniform": [0, 2]}}, clusters=300)
    data = data.assign(y=data["y"].mask((data["x"] > 1.5) & (data["visit"] > 2)))
    seen = data.dropna()["x"]
    data["by_hand"] = (data["x"] > seen.median()) + (data["x"] - seen.mean()) ** 2

    def fit(term):
        given = {"mean": "arm", key: text.format(term)}
        formula = f"y ~ {given.pop('mean')}"
        return geesim.fit(data, formula, cluster="cluster", time="visit", **options | given).table().to_numpy()

    np.testing.assert_allclose(fit("I((x > median(x)) + center(x)^2)"), fit("by_hand"), rtol=1e-7)


def test_a_transition_model_takes_its_statistics_from_the_modelled_rows():
    data = TRIAL.assign(lagged=TRIAL.groupby("id")["y"].shift()).dropna(subset="lagged")
    terms = "scale({0}) + I({0} > 3) + I(x > median(x)) + ns({0}, 2):t"
    ours = geesim.fit(TRIAL, "y ~ " + terms.format("previous"), time="t", method="transition", **NORMAL)
    np.testing.assert_allclose(ours.table(), geesim.fit(data, "y ~ " + terms.format("lagged"), **NORMAL).table())


@pytest.mark.parametrize(
    ("design", "options"),
    [({}, {"working": "exchangeable"}), ({}, {"method": "alr"}), (ordinal(size=4), {"family": "ordinal"})],
    ids=["gee", "alr", "ordinal"],
)
def test_a_cubic_in_calendar_years_is_the_centred_cubic(design, options):
    data = frame(covariates={"arm": ARM, "dose": DOSE}, **design)
    data = data.assign(t=data["visit"] + data["cluster"] % 5, year=lambda d: 2010 + d["t"])
    far, near = (
        geesim.fit(data, f"y ~ arm + {x} + I({x}^2) + I({x}^3)", cluster="cluster", covariance=EVERY[:3], **options)
        for x in ("year", "t")
    )
    for name in EVERY[:3]:
        rows = [fit.table(covariance=name).loc[["arm", f"I({x} ^ 3)"]] for fit, x in ((far, "year"), (near, "t"))]
        np.testing.assert_allclose(*rows, rtol=1e-4)
    np.testing.assert_allclose(far.predict(data[:8])[["mean", "se"]], near.predict(data[:8])[["mean", "se"]], rtol=1e-5)
    tests = [fit.wald(x, f"I({x}^2)", f"I({x}**3)") for fit, x in ((far, "year"), (near, "t"))]
    np.testing.assert_allclose(*tests, rtol=1e-4)
    np.testing.assert_allclose(far.score_tests().iloc[[0, 3]], near.score_tests().iloc[[0, 3]], rtol=1e-4)
    change = far.contrast(f"year + (2012^2 - 2011^2) * I(year^2) + {2012**3 - 2011**3} * I(year^3)")
    np.testing.assert_allclose(change, near.contrast("t + 3 * I(t^2) + 7 * I(t^3)"), rtol=1e-4)


def test_fay_and_graubards_correction_stays_in_the_users_coding():
    data = TRIAL.assign(year=2000 + TRIAL["t"] + TRIAL["id"] % 3)
    X, fit = np.c_[np.ones(160), data["year"]], geesim.fit(data, "y ~ year", covariance="bc3", **NORMAL)
    inverse, meat = np.linalg.inv(X.T @ X), 0
    for x, e in zip(X.reshape(40, 4, 2), (data["y"] - X @ fit.estimates).to_numpy().reshape(40, 4), strict=True):
        u = x.T @ e / np.sqrt(1 - np.minimum(0.75, np.diag(x.T @ x @ inverse)))
        meat += np.outer(u, u)
    np.testing.assert_allclose(fit.covariance(), inverse @ meat @ inverse, rtol=1e-5)


def test_a_sum_stored_in_single_precision_is_still_aliased():
    data = TRIAL.assign(age=(TRIAL["x"] + TRIAL["t"] / 12).astype(np.float32))
    with pytest.raises(geesim.InputError, match="'age' is aliased"):
        geesim.fit(data, "y ~ x + t + age", **NORMAL)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ t + x", {"family": "gaussian", "working": "ar1"}),
        ("hits ~ t", {"family": "poisson", "working": "exchangeable"}),
        ("grade ~ t", {"family": "ordinal", "working": "exchangeable"}),
        ("grade ~ t", {"family": "ordinal", "working": "ar1", "rescale": True}),
        ("good ~ t", {"method": "transition"}),
    ],
)
def test_the_unit_of_case_weights_is_immaterial(formula, options):
    data = TRIAL.assign(grade=np.digitize(TRIAL["y"], [2, 3.5]), good=TRIAL["y"] > 3, large=1e5 * TRIAL["w"], same=7)

    def fit(weights):
        found = geesim.fit(data, formula, cluster="id", time="t", case_weights=weights, covariance=EVERY, **options)
        assert found.converged
        return np.hstack([found.table(covariance=name) for name in EVERY])

    np.testing.assert_allclose(fit("same"), fit(None), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(fit("large"), fit("w"), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("family", ["binomial", "ordinal"])
def test_whole_weights_are_repeated_rows(family):
    data = TRIAL.assign(y=np.digitize(TRIAL["y"], [3] if family == "binomial" else [2, 3.5]), n=TRIAL["n"] - 3)
    options = {"cluster": "id", "family": family, "covariance": ["bc2", "model"]}
    weighted = geesim.fit(data, "y ~ t", case_weights="n", **options)
    repeated = geesim.fit(data.loc[data.index.repeat(data["n"])], "y ~ t", **options)
    for name in options["covariance"]:
        np.testing.assert_allclose(weighted.table(covariance=name), repeated.table(covariance=name), atol=1e-7)
    np.testing.assert_allclose(weighted.qic(), repeated.qic())
    assert f"{(data['n'] == 0).sum()} with 'n' = 0" in str(weighted)


def test_trials_are_rows_of_single_trials_under_independence():
    rows = TRIAL.loc[TRIAL.index.repeat(TRIAL["n"])]
    rows = rows.assign(hit=rows.groupby(level=0).cumcount() < rows["hits"])
    single = geesim.fit(rows, "hit ~ t + x", cluster="id")
    grouped = geesim.fit(TRIAL, "hits ~ t + x", trials="n", cluster="id")
    for ask in ("table", "qic", "score_tests", "hosmer_lemeshow"):
        np.testing.assert_allclose(getattr(grouped, ask)(), getattr(single, ask)(), rtol=1e-6)


def test_the_errors_of_weighted_trials_match_their_spread():
    rng, found = np.random.default_rng(3), []
    for _ in range(300):
        chance = 1 / (1 + np.exp(-0.2 * TRIAL["t"] - 0.7 * rng.normal(size=40).repeat(4)))
        data = TRIAL.assign(hits=rng.binomial(TRIAL["n"], chance))
        options = {"trials": "n", "case_weights": "w", "working": "exchangeable", "covariance": "bc1"}
        found.append(geesim.fit(data, "hits ~ t", cluster="id", **options).table().loc["t", ["estimate", "se"]])
    estimate, se = np.transpose(found)
    assert np.sqrt(np.mean(se**2)) / estimate.std(ddof=1) == pytest.approx(1, abs=3 / np.sqrt(600))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ t", {"trials": "hits"}, "no more events than trials"),
        ("hits/n ~ t", {}, "--trials n"),
        ("hits ~ t", {"trials": "n", "method": "alr"}, "neither case weights nor trials"),
        ("y ~ t", {"case_weights": "y", "family": "gaussian"}, "at least 0"),
        ("hits ~ t", {"family": "poisson", "dispersion": -1}, "dispersion"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(geesim.InputError, match=message):
        geesim.fit(TRIAL, formula, cluster="id", **options)


def test_a_column_that_r_scaled():
    scaled, ours = (geesim.fit(REFERENCE / "trial.rds", f"y ~ {x}", **NORMAL).table() for x in ("z", "scale(x)"))
    np.testing.assert_allclose(scaled, ours)
