from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import textbook
from scipy.special import expit

import geesim
from geesim.core.families import FAMILIES
from support import AT_RANDOM, frame

FIXED = [[1, 0.3, 0.2, 0.1], [0.3, 1, 0.3, 0.2], [0.2, 0.3, 1, 0.3], [0.1, 0.2, 0.3, 1]]
STRUCTURES = [{"working": w} for w in ("independence", "exchangeable", "ar1", "unstructured")]
STRUCTURES += [{"working": "m-dependent", "lags": 2}, {"working": "fixed", "matrix": FIXED}]
LINKS = {
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "log": "Log",
    "identity": "Identity",
    "inverse": "InversePower",
}


def unbalanced(family):
    rng = np.random.default_rng(4)
    cluster = np.repeat(np.arange(90), np.append(rng.integers(1, 8, 89), 40))
    x, years = rng.uniform(-1, 1, len(cluster)), rng.uniform(1, 2, len(cluster))
    level = np.exp(0.3 * x + rng.normal(0, 0.3, 90)[cluster])
    draws = {
        "binomial": rng.random(len(x)) < 0.3 * level,
        "poisson": rng.poisson(3 * level * years),
        "gaussian": 5 * level + rng.normal(size=len(x)),
        "gamma": rng.gamma(4, level),
        "negative-binomial": rng.negative_binomial(2, 1 / (1 + 3 * level)),
    }
    return pd.DataFrame(
        {"cluster": cluster, "x": x, "g": np.array(list("abc"))[cluster % 3], "years": years, "y": draws[family] * 1.0}
    )


@pytest.mark.filterwarnings("ignore:The .* link function")
@pytest.mark.parametrize("working", ["independence", "exchangeable"])
@pytest.mark.parametrize(
    ("family", "link"),
    [(name, link) for name, family in FAMILIES.items() if name != "ordinal" for link in family.links],
)
def test_statsmodels_agrees(family, link, working):
    data, offset = unbalanced(family), (family, link) == ("poisson", "log")
    ours = geesim.fit(
        data,
        "y ~ x + g",
        cluster="cluster",
        family=family,
        link=link,
        working=working,
        covariance=["robust", "model", "bc2"],
        offset="log(years)" if offset else None,
        k=0.5 if family == "negative-binomial" else None,
    )
    model = smf.gee(
        "y ~ x + g",
        "cluster",
        data,
        family=getattr(sm.families, family.title().replace("-", ""))(
            getattr(sm.families.links, LINKS[link])(), **({"alpha": 0.5} if family == "negative-binomial" else {})
        ),
        cov_struct=getattr(sm.cov_struct, working.title())(),
        offset=np.log(data["years"]) if offset else None,
    )
    theirs = model.fit(maxiter=300, ctol=1e-11, cov_type="bias_reduced")
    names = list(theirs.params.index)
    np.testing.assert_allclose(ours.estimates[names], theirs.params, atol=1e-7)
    np.testing.assert_allclose(ours.covariance("robust").loc[names, names], theirs.cov_robust, atol=1e-8)
    np.testing.assert_allclose(ours.covariance("model").loc[names, names], theirs.cov_naive, atol=1e-8)
    if family in ("binomial", "poisson"):  # for the others statsmodels' leverage is off by the dispersion
        np.testing.assert_allclose(ours.covariance("bc2").loc[names, names], theirs.cov_robust_bc, atol=1e-8)


def test_r_agrees():
    data = geesim.datasets.load("wheeze16").drop(index=[2, 7, 20, 21, 49])
    reference = pd.read_csv(Path(__file__).parent / "reference" / "clubsandwich.csv", comment="#")
    for (model, covariance), expected in reference.groupby(["model", "covariance"]):
        fixed = {"working": "fixed", "matrix": 0.25 + 0.75 * np.eye(4), "time": "age"}
        options = fixed if model == "correlated" else {"family": model}
        ours = geesim.fit(data, "wheeze ~ age + smoke", cluster="id", covariance=covariance, **options).table()
        np.testing.assert_allclose(ours[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-7)


def sas_correlation(residuals, working, lags=1, matrix=None):
    """From the Pearson residuals (K, 4), NaN where missing."""
    phi = np.nansum(residuals**2) / (np.isfinite(residuals).sum() - 3)
    products, lag = residuals[:, :, None] * residuals[:, None, :], np.abs(np.subtract.outer(range(4), range(4)))

    def moment(chosen):
        values = products[:, np.triu(chosen, 1)]
        return np.nansum(values) / ((np.isfinite(values).sum() - 3) * phi)

    def entry(j, k):
        own = np.outer(np.arange(4) == j, np.arange(4) == k)
        return {
            "independence": 0,
            "exchangeable": moment(lag > 0),
            "ar1": moment(lag == 1) ** lag[j, k],
            "m-dependent": moment(lag == lag[j, k]) * (lag[j, k] <= lags),
            "unstructured": moment(own | own.T),
            "fixed": matrix and matrix[j][k],
        }[working]

    return np.array([[1.0 if j == k else entry(j, k) for k in range(4)] for j in range(4)])


@pytest.mark.parametrize("options", STRUCTURES, ids=lambda options: options["working"])
def test_every_structure_solves_its_equation_across_gaps(options):
    data = frame(clusters=80, dropout=AT_RANDOM, missed={"missing": 0.2}, correlation={"value": 0.2})
    names = ["robust", "bc1", "bc2", "bc3"]
    fit = geesim.fit(data, "y ~ arm + visit", cluster="cluster", time="visit", covariance=names, **options)
    beta = fit.estimates.to_numpy()
    mu = expit(beta[0] + data[["arm", "visit"]].to_numpy() @ beta[1:])
    R = sas_correlation(((data["y"] - mu) / np.sqrt(mu * (1 - mu))).to_numpy().reshape(-1, 4), **options)
    np.testing.assert_allclose(fit.working_correlation(), R, atol=1e-9)
    pieces = []
    for X, y, visit in textbook.clusters(data):
        mu = expit(X @ beta)
        sd = np.sqrt(mu * (1 - mu))
        pieces.append((X * sd[:, None] ** 2, R[np.ix_(visit - 1, visit - 1)] * np.outer(sd, sd), y - mu))
    np.testing.assert_allclose(textbook.corrected_scores(pieces)[0].sum(axis=0), 0, atol=1e-6)
    for name in names:
        np.testing.assert_allclose(
            fit.covariance(name), textbook.sandwich(*textbook.corrected_scores(pieces, name)), rtol=1e-7
        )


@pytest.mark.parametrize(("scale", "shift"), [(1e-7, 0), (1e7, 0), (1, 2000)])
def test_the_units_of_a_covariate_do_not_matter(scale, shift):
    data = unbalanced("binomial")
    plain, moved = (
        geesim.fit(table, "y ~ x", cluster="cluster", working="exchangeable", covariance="bc1")
        for table in (data, data.assign(x=data["x"] * scale + shift))
    )
    np.testing.assert_allclose(
        moved.table().loc["x", ["estimate", "se"]] * scale, plain.table().loc["x", ["estimate", "se"]], rtol=1e-6
    )


@pytest.mark.parametrize("order", [1, 2])
def test_transition_model_is_a_regression_on_earlier_visits(order):
    data = frame(size=5, missed={"missing": 0.1})
    lags = {
        name: data.groupby("cluster")["y"].shift(lag)
        for lag, name in enumerate(["previous", "previous2"][:order], start=1)
    }
    theirs = smf.logit(f"y ~ arm + {' + '.join(lags)}", data.assign(**lags)).fit(disp=False)
    ours = geesim.fit(
        data.dropna(), "y ~ arm", cluster="cluster", time="visit", method="transition", order=order, covariance="model"
    )
    np.testing.assert_allclose(ours.table()[["estimate", "se"]].T, [theirs.params, theirs.bse], atol=1e-7)
    assert ours.counts["observations"] == theirs.nobs


@pytest.mark.parametrize("alone", range(2, 7))
def test_a_parameter_that_one_cluster_determines_has_no_standard_error(alone):
    data = frame(clusters=60, size=12, mean="1", coefficients={"Intercept": 0.0}).eval(
        f"site = 1 * (cluster != {alone})"
    )
    assert geesim.fit(data, "y ~ site", cluster="cluster", working="exchangeable").status == "no-standard-error"
