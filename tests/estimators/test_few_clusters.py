"""Covariances, degrees of freedom and estimators for trials with few clusters."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import logit

import geesim
from geesim import InputError
from support import ARM, AT_RANDOM, figures, frame, study

TRIALS = Path(__file__).parent / "reference" / "trials"
EXPECTED = pd.read_csv(TRIALS / "expected.csv", dtype={"covariance": str, "df_method": str})
WEDGE, MEAN = pd.read_csv(TRIALS / "stepped_wedge.csv"), "y ~ C(period) + treated"
NESTED = {"working": "nested", "units": ["period"]}
FITS = {
    "independence": {},
    "exchangeable": {"working": "exchangeable"},
    "nested": NESTED,
    "prentice-nested": NESTED | {"method": "prentice"},
    "prentice-nested-maee": NESTED | {"method": "prentice", "adjustment": "mmee"},
}
QUICK = {"report": False, "quiet": True, "workers": 1}
CASES = EXPECTED.fillna({"covariance": "robust", "df_method": ""}).groupby(["data", "fit", "covariance", "df_method"])


@pytest.mark.parametrize("case", CASES.groups, ids=" ".join)
def test_outside_programs(case):
    (file, fit, covariance, df), rows = case, CASES.get_group(case)
    data = pd.read_csv(TRIALS / file).sample(frac=1, random_state=1)
    where = {"cluster": "cluster"} if "cluster" in data else {"cluster": "id", "time": "visit"}
    model = {"family": rows["family"].iloc[0], "covariance": covariance, "df": df or None}
    fitted = geesim.fit(data, rows["formula"].iloc[0], **where, **model, **FITS[fit])
    table, rho = fitted.table(), fitted.diagnostics | fitted.estimates.to_dict()
    for row in rows.itertuples():
        if np.isnan(row.se):
            name = "rho:period" if row.parameter == "within" else "rho:cluster"
            assert rho[name] == pytest.approx(row.estimate, abs=row.tolerance)
        else:
            own = table.loc[row.parameter]
            assert [own["estimate"], own["se"]] == pytest.approx([row.estimate, row.se], abs=row.tolerance * row.se)
            assert not df or own["df"] == pytest.approx(row.df, rel=row.tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {"working": "nested"},
        {"working": "decay"},
        {"association": "same(period) + lag(period)", "scale": "log"},
        {"working": "nested", "family": "gaussian"},
        {"working": "exchangeable", "family": "poisson"},
        {"working": "decay", "method": "maee"},
        {"working": "nested", "method": "alr"},
        {"association": "lag(period)", "method": "prentice", "scale": "log"},
    ],
    ids=str,
)
def test_classes_of_members_and_the_order_of_rows_change_nothing(options):
    """A covariate with a tiny jitter tells all members apart."""
    rng = np.random.default_rng(1)
    data = WEDGE.assign(y=WEDGE["y"] + rng.poisson(1, len(WEDGE))) if "family" in options else WEDGE
    apart = data.assign(treated=data["treated"] + 1e-11 * rng.random(len(data))).sample(frac=1, random_state=1)
    model = {"cluster": "cluster", "units": "period", "time": "period", "covariance": ["bc1"], "df": "satterthwaite"}
    first, second = (geesim.fit(rows, MEAN, **model, **options) for rows in (data, apart))
    assert first.converged
    np.testing.assert_allclose(second.table(), first.table(), atol=1e-6)
    assert second.diagnostics == pytest.approx(first.diagnostics, abs=1e-6)


def test_gee_with_a_decay_solves_its_two_equations():
    fitted = geesim.fit(WEDGE, MEAN, cluster="cluster", units="period", time="period", working="decay")
    value, decay, phi = (fitted.diagnostics[name] for name in ("rho", "rho:decay", "dispersion"))
    mu, score, parts = fitted.predict(WEDGE)["mean"].to_numpy(), 0, []
    X, sd = (
        sm.add_constant(pd.get_dummies(WEDGE["period"], dtype=float).assign(t=WEDGE["treated"])),
        np.sqrt(mu * (1 - mu)),
    )
    for own in WEDGE.groupby("cluster").indices.values():
        r, period = (WEDGE["y"].to_numpy() - mu)[own] / sd[own], WEDGE["period"].to_numpy()[own]
        lag = np.abs(np.subtract.outer(period, period))
        R = np.where(np.eye(len(own)), 1, value * decay**lag)
        score += (X.to_numpy()[own] * sd[own, None]).T @ np.linalg.solve(R, r)
        parts.append(np.stack([np.outer(r, r), lag])[:, *np.triu_indices(len(own), 1)])
    products, lag = np.hstack(parts)
    gap = products / phi * len(lag) / (len(lag) - 6) - value * decay**lag
    np.testing.assert_allclose([*score, gap @ decay**lag, gap @ (lag * decay**lag)], 0, atol=1e-4)
    assert fitted.working_correlation().iloc[0, [1, -1]].tolist() == pytest.approx([value, value * decay**4])


@pytest.mark.parametrize(("spelling", "formula"), [("exchangeable", "1"), ("nested", "same(period)")])
def test_a_structure_is_its_formula(spelling, formula):
    short, long = (
        geesim.fit(WEDGE, MEAN, cluster="cluster", units="period", **own).table()
        for own in ({"working": spelling}, {"association": formula})
    )
    np.testing.assert_allclose(short, long, atol=1e-7)


def test_weights_for_dropout_go_with_a_formula_too():
    data, weighted = frame(dropout=AT_RANDOM), {"method": "wgee", "dropout": "previous", "time": "visit"}
    short, long = (
        geesim.fit(data, "y ~ arm + visit", cluster="cluster", **weighted, **own).table()
        for own in ({"working": "exchangeable"}, {"association": "1"})
    )
    np.testing.assert_allclose(short, long, atol=1e-7)


def test_cluster_weights_are_those_of_a_weighted_regression():
    data = frame(size=[2, 5, 9], clusters=60, coefficients={"Intercept": -0.6, "arm": 0.4, "visit": 0.02})
    ours = geesim.fit(data, "y ~ arm + visit", cluster="cluster", cluster_weights="inverse-size")
    weights = 1 / data.groupby("cluster")["y"].transform("size")
    theirs = smf.gee("y ~ arm + visit", "cluster", data, family=sm.families.Binomial(), weights=weights).fit()
    np.testing.assert_allclose(ours.table()[["estimate", "se"]], np.c_[theirs.params, theirs.bse], atol=1e-6)


@pytest.mark.parametrize(
    ("covariance", "theirs"), [("model", "nonrobust"), ("robust", "HC0"), ("bc1", "HC2"), ("bc2", "HC3")]
)
def test_cluster_means_are_least_squares(covariance, theirs):
    data = frame(size=[5, 12], clusters=15, mean="arm", coefficients={"Intercept": -0.6, "arm": 0.4})
    ours = geesim.fit(data, "y ~ arm", cluster="cluster", method="cluster-means", covariance=covariance)
    means = data.groupby("cluster").agg(events=("y", "sum"), n=("y", "size"), arm=("arm", "first"))
    extreme = (means["events"] % means["n"] == 0) * 1
    found = smf.ols("z ~ arm", means.assign(z=logit((means["events"] + extreme / 2) / (means["n"] + extreme))))
    found = found.fit(cov_type=theirs, use_t=True)
    np.testing.assert_allclose(
        ours.table()[["estimate", "se", "p_value"]], np.c_[found.params, found.bse, found.pvalues]
    )
    assert ours.diagnostics["corrected"] == extreme.sum() > 0


@pytest.mark.parametrize(("scale", "link"), [("difference", lambda x: x), ("ratio", np.log), ("odds-ratio", logit)])
def test_an_averaged_effect_by_hand(scale, link):
    data = pd.read_csv(TRIALS / "longitudinal_binary.csv")
    fitted = geesim.fit(data, "y ~ arm * x + visit", cluster="id", covariance="md", df="K - p")

    def effect(beta):
        eta = [beta @ [1 + 0 * data["x"], a + 0 * data["x"], data["x"], data["visit"], a * data["x"]] for a in (0, 1)]
        return np.diff(link(stats.logistic.cdf(eta).mean(axis=1)))[0]

    beta = fitted.estimates[["Intercept", "arm", "x", "visit", "arm:x"]]
    gradient = np.array([effect(beta.to_numpy() + h) - effect(beta.to_numpy() - h) for h in 1e-6 * np.eye(5)]) / 2e-6
    estimate, se = (
        effect(beta.to_numpy()),
        np.sqrt(gradient @ fitted.covariance().loc[beta.index, beta.index] @ gradient),
    )
    found = fitted.effect("arm", scale, null=0.1, alternative="less").iloc[0]
    assert found[["estimate", "se", "p_value"]].tolist() == pytest.approx(
        [estimate, se, stats.t.cdf((estimate - 0.1) / se, 11)]
    )


def test_each_test_keeps_its_size_and_each_effect_its_coverage(tmp_path):
    """The null of `no_worse` is true, and its one-sided level is 2.5%."""
    gee = {"method": "gee", "working": "exchangeable"}
    estimators = {
        "fixed": gee
        | {"covariance": ["mackinnon", "mbn", "pan", "gosho", "wang-long", "average", "jackknife"], "df": "K-p"},
        "satterthwaite": gee | {"covariance": "bc1", "df": "satterthwaite"},
        "fay-graubard": gee | {"covariance": "bc3", "df": "fay-graubard"},
        "pan-wall": gee | {"covariance": "bc1", "df": "pan-wall"},
        "pairs": {"method": "prentice", "covariance": ["model", "mbn"], "df": "K-p"},
    }
    estimands = {scale: {"average": "arm", "scale": scale} for scale in ("difference", "ratio", "odds-ratio")}
    estimands["no_worse"] = {"contrast": {"arm": 1}, "null": 0.4, "alternative": "less"}
    planned = study(estimators, {"estimands": estimands, "replicates": 3000}, clusters=60)
    summary = geesim.run(planned, tmp_path, **QUICK)
    assert figures(summary, "rejection").loc["no_worse", "value"].between(0.013, 0.036).all()
    assert (
        figures(summary, "coverage").loc[["arm", "visit", "difference", "ratio"], "value"].between(0.935, 0.972).all()
    )
    limits = geesim.limit(planned)
    assert figures(limits, "bias")["value"].abs().max() < 1e-8
    assert figures(limits, "rejection").loc["no_worse", "value"].between(0.02, 0.026).all()


def test_power_follows_the_null_and_the_joint_test():
    top = {"estimands": {"arm": {"null": 0.9, "alternative": "less"}}, "tests": {"both": {"terms": ["arm", "visit"]}}}
    one_sided = geesim.power(study(top=top), "arm", mcse=0.01, quiet=True).iloc[0]
    se = figures(geesim.limit(study()), "empirical_se").at["arm", "value"]
    assert one_sided["limit_clusters"] == pytest.approx(200 * (2.8016 * se / 0.5) ** 2, rel=1e-3)
    assert one_sided["clusters"] == pytest.approx(one_sided["limit_clusters"], rel=0.1)
    V = geesim.fit(frame(clusters=100_000), "y ~ arm + visit", cluster="cluster", working="exchangeable").covariance()
    K = geesim.power(study(top=top), "both", mcse=0.01, quiet=True)["clusters"].item()
    centrality = K / 100_000 * np.linalg.solve(V.iloc[1:, 1:], [0.4, 0.1]) @ [0.4, 0.1]
    assert stats.ncx2.sf(stats.chi2.ppf(0.95, 2), 2, centrality) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"covariance": "pan"}, {"dropout": AT_RANDOM}, "every cluster must be observed at the same visits"),
        ({"covariance": "pan", "method": "alr"}, {}, "'pan' is not valid for 'alr'"),
        ({"covariance": ["kc", "bc1"]}, {}, "listed twice"),
        ({"covariance": "model", "df": "satterthwaite"}, {}, "not defined for the covariance 'model'"),
        ({"method": "wgee", "dropout": "1", "df": "fay-graubard"}, {}, "not defined for weighted equations"),
        ({"df": "satterthwait"}, {}, "did you mean 'satterthwaite'"),
        ({"df": "K - 200"}, {}, "must be at least 1"),
        ({"working": "nested"}, {}, "needs units within the clusters"),
        ({"method": "cluster-means"}, {}, "'visit' varies within a cluster"),
        ({"cluster_weights": "inverse-size", "working": "ar1"}, {}, "only under independence"),
        ({"covariance": "average"}, {"top": {"tests": {"t": {"terms": ["arm"]}}}}, "defines no matrix"),
        ({"method": "transition"}, {"top": {"estimands": {"rd": {"average": "arm"}}}}, "one marginal mean"),
        (
            {"mean": "arm + late"},
            {
                "covariates": {"arm": ARM, "late": {"formula": "arm * visit"}},
                "top": {"estimands": {"rd": {"average": "arm"}}},
            },
            "'late' is computed from 'arm'",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, changes, message):
    with pytest.raises(InputError, match=message):
        geesim.check(study({"E": {"method": "gee"} | options}, **changes))


def test_the_command_line(cli):
    model = ["fit", TRIALS / "stepped_wedge.csv", "--formula", MEAN, "--cluster", "cluster", "--units", "period"]
    asked = ["--effect", "treated", "--effect-scale", "ratio", "--test", "C(period)", "--null", "0.1"]
    status, out, _ = cli(*model, "--method", "maee", "--working", "nested", "--covariance", "kc", "--df", "K-2", *asked)
    assert status == 0 and all(
        word in out for word in ("rho:period", "log ratio, treated 1 against 0", "denominator_df")
    )
    assert "--units period" in cli(*model[:-2], "--time", "period")[2]


def test_cluster_means_are_judged_as_an_estimator_that_counts_clusters_alike(tmp_path):
    own = geesim.Study(
        name="sizes",
        replicates=300,
        design={
            "clusters": 100,
            "size": {"poisson": "exp(1 + u)"},
            "covariates": {"arm": {"levels": [0, 1]}, "u": {"bernoulli": 0.5, "hidden": True}},
        },
        outcome={
            "generator": "copula",
            "family": "gaussian",
            "mean": "arm * u",
            "coefficients": {"Intercept": 0, "arm": 0.6, "u": 0, "arm:u": 1},
            "correlation": {"value": 0.1},
        },
        estimators={"Means": {"method": "cluster-means"}},
    )
    rows = geesim.run(own, tmp_path, report=False, quiet=True).query("parameter == 'arm'").set_index("measure")
    assert rows.loc["mean", "value"] - rows.loc["bias", "value"] == pytest.approx(1.1, abs=0.01)


def test_a_period_that_no_cluster_has_is_pointed_out():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"cluster": np.arange(300) // 10, "period": np.arange(300) % 2 * 2 + 1})
    data["y"] = rng.normal(size=300) + rng.normal(size=30)[data["cluster"]]
    options = {"cluster": "cluster", "units": "period", "time": "period", "working": "decay", "family": "gaussian"}
    assert "one lag apart" in str(geesim.fit(data, "y ~ 1", **options))
    assert "one lag apart" not in str(geesim.fit(data, "y ~ 1", visits=[1, 2, 3], **options))
