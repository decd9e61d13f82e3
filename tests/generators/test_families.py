"""Counts, measurements and random intercepts, against their exact margins, correlations and true values."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import geesim
from geesim import InfeasibleError, InputError
from support import ARM, chi_square_p, figures, frame, process, study

QUICK = {"report": False, "quiet": True, "workers": 1}
SLOPED = {"mean": "visit", "coefficients": {"Intercept": -1.5, "visit": 0.6}, "covariates": {}}
MEANS = np.exp(-1.5 + 0.6 * np.arange(1, 5))
MARGINS = {
    "gaussian": (2.0, lambda mu: stats.norm(mu, np.sqrt(2))),
    "poisson": (None, stats.poisson),
    "negative-binomial": (0.7, lambda mu: stats.nbinom(1 / 0.7, 1 / (1 + 0.7 * mu))),
    "gamma": (2.0, lambda mu: stats.gamma(0.5, scale=2 * mu)),
}
TIME = {"values": [0, 1, 2, 3]}


def of_family(family, **more):
    return {"family": family, "dispersion": MARGINS[family][0], "generator": "copula", "link": "log"} | more


def intercepts(random, **more):
    return {"generator": "random-intercept", "correlation": None, "random": random} | more


def wide(data):
    return data["y"].to_numpy().reshape(data["cluster"].nunique(), -1)


def assert_correlations(y, expected):
    z = (y - y.mean(axis=0)) / y.std(axis=0)
    for j, k in zip(*np.triu_indices(y.shape[1], 1), strict=True):
        influence = z[:, j] * z[:, k] - expected[j, k] / 2 * (z[:, j] ** 2 + z[:, k] ** 2)
        assert abs(influence.mean()) < 4 * influence.std() / np.sqrt(len(y))


@pytest.mark.parametrize("family", MARGINS)
def test_the_copula_has_its_margins_and_correlations(family):
    y = wide(frame(clusters=200_000, correlation={"structure": "ar1", "value": 0.5}, **SLOPED, **of_family(family)))
    for own, mu in zip(y.T, MEANS, strict=True):
        law = MARGINS[family][1](mu)
        if hasattr(law.dist, "pmf"):
            assert chi_square_p(np.bincount(own.astype(int), minlength=200), law.pmf(range(200))) > 0.001
        else:
            assert stats.kstest(own, law.cdf).pvalue > 0.001
    assert_correlations(y, 0.5 ** np.abs(np.subtract.outer(range(4), range(4))))


@pytest.mark.parametrize(
    ("family", "means", "rho"),
    [
        ("poisson", (0.2, 5), 0.5),
        ("poisson", (0.5, 0.5), 0.8),
        ("negative-binomial", (1, 4), -0.3),
        ("poisson", (900, 3), 0.4),
    ],
)
def test_the_calibration_of_counts_is_exact(family, means, rho):
    """By Hoeffding's identity, a covariance is the sum of the covariances of the indicators y > t."""
    stated = {"mean": "0 + C(visit)", "coefficients": {f"C(visit)[{j + 1}]": np.log(mu) for j, mu in enumerate(means)}}
    c = process(size=2, correlation={"value": rho}, **stated, **of_family(family)).law.latent[0, 0]
    laws = [MARGINS[family][1](mu) for mu in means]
    a, b = ((F := law.cdf(np.arange(1200)))[(F > 1e-9) & (F < 1 - 1e-9)] for law in laws)
    corners = stats.norm.ppf(np.stack(np.meshgrid(a, b), axis=2))
    both = stats.multivariate_normal.cdf(corners, cov=[[1, c], [c, 1]], abseps=1e-10)
    assert (both - np.outer(b, a)).sum() / laws[0].std() / laws[1].std() == pytest.approx(rho, abs=2e-5)


def test_the_copula_refuses_with_the_range_of_the_margins():
    u = (np.arange(1_000_000) + 0.5) / 1_000_000
    a, b = (np.searchsorted(stats.poisson.cdf(range(40), mu), u) for mu in (0.2, 5))
    stated = {"mean": "0 + C(visit)", "coefficients": {"C(visit)[1]": "log(0.2)", "C(visit)[2]": "log(5)"}}
    with pytest.raises(InfeasibleError, match="can run from") as refusal:
        process(size=2, correlation={"value": 0.8}, **stated, **of_family("poisson"))
    ends = [float(word.rstrip(".")) for word in str(refusal.value).split()[-3::2]]
    assert ends == pytest.approx([np.corrcoef(a, b[::-1])[0, 1], np.corrcoef(a, b)[0, 1]], abs=0.012)


@pytest.mark.parametrize("family", ["gaussian", "negative-binomial"])
def test_weights_mend_dropout_at_random(tmp_path, family):
    dropout = {"model": "previous", "coefficients": {"previous": 0.25 if family != "gaussian" else 0.5}, "missing": 0.2}
    estimators = {
        "plain": {"method": "gee"},
        "weighted": {"method": "wgee", "working": "exchangeable", "dropout": "previous"},
        "efficient": {"method": "efficient", "dropout": "previous"},
        "transition": {"method": "transition"},
    }
    outcome = of_family(family, link=None, dispersion=0.2 if family != "gaussian" else 1.0, correlation={"value": 0.5})
    covariates = {"arm": ARM, "weeks": {"uniform": [1, 2], "per": "observation"}}
    planned = study(
        estimators,
        {"replicates": 500},
        clusters=800,
        covariates=covariates,
        offset="log(weeks)",
        dropout=dropout,
        **outcome,
    )
    summary = geesim.run(planned, tmp_path, **QUICK)
    assert not figures(summary, "failure_rate")["value"].any()
    bias = figures(summary, "bias").loc[["Intercept", "arm", "visit"]].set_index("estimator", append=True)
    z = (bias["value"] / bias["mcse"]).abs().unstack()
    assert z.at["visit", "plain"] > 10 and z[["weighted", "efficient"]].max(axis=None) < 4
    assert figures(summary, "coverage", estimator="weighted")["value"].between(0.92, 0.98).all()
    assert geesim.check(planned).query("quantity == 'missing'")["attained_max"].iloc[-1] == pytest.approx(0.2)


def test_the_marginal_truth_by_adaptive_integration():
    coefficients = {"Intercept": -1.0, "arm": 0.0, "time": 0.5, "arm:time": -0.5}
    planned = study(
        {"G": {"method": "gee"}},
        covariates={"arm": ARM, "time": TIME},
        mean="arm * time",
        coefficients=coefficients,
        **intercepts({"cluster": 2.0}),
    )
    table = geesim.check(planned)
    found = table.set_index("quantity")["attained_max"].filter(like="marginal coefficient").to_numpy()
    X = np.array([[1, arm, t, arm * t] for arm in (0, 1) for t in range(4)])
    mu = [
        integrate.quad(lambda z, e=e: expit(e + 2 * z) * stats.norm.pdf(z), -12, 12)[0]
        for e in X @ [*coefficients.values()]
    ]
    np.testing.assert_allclose(X.T @ (mu - expit(X @ found)), 0, atol=1e-8)
    assert found == pytest.approx([-0.60827, -0.00079, 0.30401, -0.30401], abs=1e-5)
    assert figures(geesim.limit(planned), "bias")["value"].abs().max() < 1e-7
    assert "limit of independence GEE" in table.attrs["notes"][0][0]


CASES = {
    "binomial": {},
    "cloglog": {"link": "cloglog"},
    "ordinal": {"cutpoints": [-0.8, 0.5], "coefficients": {"arm": 0.4, "visit": 0.1}},
    **{family: {"family": family, "dispersion": dispersion} for family, (dispersion, _) in MARGINS.items()},
}


@pytest.mark.parametrize("kind", ["conditional", "marginal"])
@pytest.mark.parametrize("case", CASES)
def test_a_large_sample_has_the_true_values_and_the_correlation_that_check_shows(tmp_path, case, kind):
    outcome = intercepts({"cluster": 0.6, "person": 0.5, "period": 0.3}, coefficients_are=kind, **CASES[case])
    units = [{"name": "person", "size": 2}, {"name": "period", "size": 2, "time": True}]
    planned = study({"G": {"method": "gee"}}, {"replicates": 1}, **outcome)
    planned = planned.replace(design={"clusters": 100_000, "units": units, "covariates": {"arm": ARM}})
    bias = figures(geesim.run(planned, tmp_path, **QUICK), "bias")["value"]
    fits, data = geesim.replicates(tmp_path).set_index("parameter"), geesim.sample(planned)
    assert (bias.abs() < 4 * fits["se"]).all()
    assert kind == "conditional" or (fits["estimate"] - bias)["arm"] == pytest.approx(0.4)
    rho = [np.corrcoef(wide(own).T)[np.triu_indices(4, 1)] for _, own in data.groupby("arm")]
    shown = geesim.check(planned).query("quantity == 'correlation'")[["attained_min", "attained_max"]]
    assert [np.min(rho), np.max(rho)] == pytest.approx(shown.iloc[0].tolist(), abs=0.03)


@pytest.mark.parametrize("weights", [None, "inverse-size"])
def test_a_hidden_covariate_that_decides_the_size_too(tmp_path, weights):
    covariates = {"arm": ARM, "u": {"normal": [0, 1], "hidden": True}}
    stated = {"mean": "arm + u", "coefficients": {"Intercept": -0.5, "arm": 0.8, "u": 1.0}}
    estimators = {"G": {"method": "gee"} | ({"cluster_weights": weights} if weights else {})}
    planned = study(
        estimators,
        {"replicates": 100},
        clusters=1500,
        size={"poisson": "exp(1 + u / 2)"},
        covariates=covariates,
        **stated,
        **intercepts({"cluster": 0.3}),
    )
    summary = geesim.run(planned, tmp_path, **QUICK)
    bias = figures(summary, "bias")
    assert (bias["value"].abs() < 4 * bias["mcse"]).all()
    assert (figures(summary, "mean").at["Intercept", "value"] < -0.3) == bool(weights)


def test_another_variance_function_and_an_inherited_offset(tmp_path):
    estimators = {"own": {"method": "gee", "mean": "arm"}, "k": {"method": "gee", "family": "negative-binomial"}}
    counts = of_family(
        "negative-binomial", offset="log(visit)", mean="arm", coefficients={"Intercept": 0.0, "arm": 0.4}
    )
    planned = study(estimators, {"replicates": 2}, **counts)
    geesim.run(planned, tmp_path, **QUICK)
    data, stored = geesim.sample(planned), geesim.replicates(tmp_path).query("replicate == 0").set_index("estimator")
    import statsmodels.api as sm

    for label, family in (("own", sm.families.Poisson()), ("k", sm.families.NegativeBinomial(alpha=0.7))):
        theirs = sm.GEE.from_formula("y ~ arm", "cluster", data, family=family, offset=np.log(data["visit"])).fit()
        np.testing.assert_allclose(stored.loc[label, ["estimate", "se"]], np.c_[theirs.params, theirs.bse], atol=1e-6)
    real = geesim.fit(data, "y ~ arm", cluster="cluster", family="negative-binomial", k=0.7, offset="log(visit)")
    np.testing.assert_allclose(real.estimates, theirs.params, atol=1e-6)


def test_plug_ins_sample_and_power_take_a_measurement(tmp_path, cli):
    def average(data):
        return pd.DataFrame({"parameter": ["Intercept"], "estimate": data["y"].mean(), "se": data["y"].sem()})

    def draw(design, rng):
        return design["mean"] + rng.normal(size=len(design))

    flat = {
        "family": "gaussian",
        "mean": "1",
        "coefficients": {"Intercept": 0.1},
        "generator": "python",
        "correlation": None,
    }
    planned = study({"P": {"method": "python", "function": average}}, function=draw, clusters=25, **flat)
    assert figures(geesim.run(planned, tmp_path / "a", **QUICK), "empirical_se")["value"].item() == pytest.approx(
        0.1, rel=0.15
    )
    assert "." in cli("sample", tmp_path / "a")[1].splitlines()[1]
    trial = study(mean="arm", coefficients={"Intercept": 0.0, "arm": 0.3}, **of_family("gaussian", link=None))
    formula = 4 * 2.8016**2 * 2 * (1 + 3 * 0.3) / 4 / 0.3**2
    assert geesim.power(trial, "arm", mcse=0.01, quiet=True)["clusters"].item() == pytest.approx(formula, rel=0.08)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"family": "poisson"}, "makes no poisson outcomes; use 'copula' or 'random-intercept'"),
        ({"family": "gamma", "generator": "copula"}, "`dispersion` is needed"),
        (of_family("poisson", link="identity"), "gives a mean of -0.5"),
        (intercepts({"person": 1.0}), "unknown unit 'person'"),
        (intercepts({"cluster": 1.0}, link="log"), "out of its range"),
        (of_family("gaussian") | {"estimators": {"P": {"method": "gee", "family": "poisson"}}}, "does not allow"),
    ],
)
def test_a_mistake_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        geesim.check(study(**changes))
