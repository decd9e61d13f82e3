import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import textbook
from scipy.special import expit

import geesim
from geesim.core.batch import Batch
from geesim.estimators.dropout.nonignorable import offset
from geesim.estimators.large_sample import large_sample
from geesim.generators.laws.law import sequences
from support import ARM, AT_RANDOM, frame, log_or, method, process, simulate


def with_dropout_model(data):
    """statsmodels' fit of staying, each row's probability of staying, and each cluster's score."""
    data = data.assign(previous=data.groupby("cluster")["y"].shift(), stays=data["y"].notna() * 1.0)
    at_risk = data[data["previous"].notna()]
    model = smf.logit("stays ~ previous + arm", at_risk).fit(disp=False, tol=1e-12)
    scores = (
        at_risk[[]]
        .join(at_risk["cluster"])
        .assign(**dict(zip("abc", model.model.score_obs(model.params).T, strict=True)))
    )
    return (
        model,
        data.assign(stay=model.predict(at_risk)).fillna({"stay": 1.0}),
        scores.groupby("cluster").sum().to_numpy(),
    )


def projected(u, P):
    return u - P @ np.linalg.lstsq(P, u, rcond=None)[0]


def test_independence_is_statsmodels_with_weights():
    model, data, _ = with_dropout_model(frame(dropout=AT_RANDOM))
    seen = data.assign(w=1 / data.groupby("cluster")["stay"].cumprod()).dropna(subset="y")
    theirs = smf.gee("y ~ arm + visit", "cluster", seen, family=sm.families.Binomial(), weights=seen["w"]).fit(
        ctol=1e-11
    )
    ours = geesim.fit(
        data,
        "y ~ arm + visit",
        cluster="cluster",
        time="visit",
        method="wgee",
        dropout="previous + arm",
        covariance="known-weights",
    )
    np.testing.assert_allclose(ours.table()[["estimate", "se"]].T, [theirs.params, theirs.bse], atol=1e-7)
    np.testing.assert_allclose(ours.dropout_model()[["estimate", "se"]].T, [-model.params, model.bse], atol=1e-5)
    assert ours.diagnostics["max_weight"] == pytest.approx(seen["w"].max())


@pytest.mark.parametrize("weights", ["observation", "cluster"])
def test_weighted_equation_and_sandwich(weights):
    _, data, P = with_dropout_model(frame(dropout=AT_RANDOM))
    options = {"method": "wgee", "working": "ar1", "dropout": "previous + arm", "weights": weights}
    fit = geesim.fit(data, "y ~ arm + visit", cluster="cluster", time="visit", **options)
    R, u, bread = fit.working_correlation().to_numpy(), [], 0
    for _, rows in data.groupby("cluster"):
        X, seen, stay = (
            np.column_stack([np.ones(4), rows[["arm", "visit"]]]),
            rows["y"].notna().to_numpy(),
            rows["stay"].to_numpy(),
        )
        mu = expit(X @ fit.estimates.to_numpy())
        sd, e = np.sqrt(mu * (1 - mu)), np.nan_to_num(rows["y"] - mu)
        span, delta = np.ones(4, bool), seen / np.cumprod(stay)
        if weights == "cluster":
            span, delta = seen, np.full(4, 1 / (stay[seen].prod() * (1 if seen.all() else 1 - stay[seen.sum()])))
        D = (X * sd[:, None] ** 2)[span]
        left = D.T @ np.linalg.inv((R * np.outer(sd, sd))[np.ix_(span, span)]) * delta[span]
        u.append(left @ e[span])
        bread += left @ D
    np.testing.assert_allclose(np.sum(u, axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(fit.covariance(), textbook.sandwich(projected(np.array(u), P), bread), rtol=1e-6)


def test_weights_are_one_when_nobody_leaves():
    data = frame()
    plain, weighted = (
        geesim.fit(data, "y ~ arm + visit", cluster="cluster", time="visit", working="exchangeable", **options)
        for options in ({}, {"method": "wgee", "dropout": "previous"})
    )
    np.testing.assert_allclose(weighted.table(), plain.table(), atol=1e-7)
    assert weighted.dropout_model()["estimate"].isna().all()


def enumerated_optimum(source, T):
    """A for each arm and the efficiency bound, from (2.8) summed over every sequence and time of leaving."""
    y, information, matrices = sequences(T, 1).astype(float), 0, []
    stay = np.column_stack([np.ones(len(y)), expit(2.0 - 1.2 * y[:, :-1])])
    w = 1 / np.cumprod(stay, axis=1)
    for arm, table in enumerate(source.law.table()):
        mu, A = table @ y, 0
        for s, last in itertools.product(range(len(y)), range(1, T + 1)):
            R = np.arange(T) < last
            U = R * w[s] * (y[s] - mu)
            for t in range(1, T):
                alike = (y[:, :t] == y[s, :t]).all(axis=1)
                G = (table[alike] @ (y[alike] - mu) / table[alike].sum()) * (np.arange(T) >= t)
                U = U - (R[t] - stay[s, t] * R[t - 1]) * w[s, t] * G
            A = A + table[s] * stay[s, :last].prod() * (1 - stay[s, last] if last < T else 1) * np.outer(U, U)
        D = np.column_stack([np.ones(T), np.full(T, arm), np.arange(1, T + 1)]) * (mu * (1 - mu))[:, None]
        information += 100 * D.T @ np.linalg.solve(A, D)
        matrices.append(A)
    return np.array(matrices), np.linalg.inv(information)


@pytest.mark.parametrize(
    ("T", "options"),
    [
        (4, {"dropout": "saturated"}),
        (4, {"dropout": "previous", "ancillary": "saturated"}),
        (4, {"dropout": "previous", "ancillary": "saturated", "iterate": True}),
    ],
)
def test_matrix_a_is_the_enumerated_one_and_the_bound_is_reached(T, options):
    source = process(size=T, generator="gange", log_odds_ratio=log_or(2.0), dropout=AT_RANDOM)
    A, bound = enumerated_optimum(source, T)
    efficient, (panel, strata) = method(source, method="efficient", **options), source.expected()
    np.testing.assert_allclose(efficient.fit(Batch((panel,), 1, exact=True)).by_products.A[0], A, atol=1e-9)
    limits = large_sample(efficient, panel, strata)
    np.testing.assert_allclose(limits.values[0, :3], [-0.6, 0.4, 0.1], atol=1e-9)
    np.testing.assert_allclose(limits.centre.V["robust"][0], bound, rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(limits.covariance[0, :3, :3], bound, rtol=1e-4, atol=1e-8)
    weighted = large_sample(method(source, method="wgee", working="exchangeable", dropout="previous"), panel, strata)
    assert weighted.variances[0, 2] > 1.02 * bound[2, 2]


def test_the_regressions_give_the_enumerated_a_when_they_are_saturated():
    """With two visits and means that follow the arm alone in one history, (2.13) to (2.15) can fit exactly."""
    source = process(size=2, coefficients={"Intercept": -0.6, "arm": 0.0, "visit": 0.3}, dropout=AT_RANDOM)
    fits = method(source, method="efficient", dropout="previous").fit(Batch((source.expected()[0],), 1, exact=True))
    A, bound = enumerated_optimum(source, 2)
    np.testing.assert_allclose(fits.by_products.A[0], A, atol=1e-9)
    np.testing.assert_allclose(fits.covariances["robust"][0], bound, rtol=1e-6, atol=1e-10)


def test_the_linear_ancillary_models_come_near_the_bound():
    source = process(size=5, correlation={"value": 0.6}, dropout=AT_RANDOM)
    limits = large_sample(method(source, method="efficient", dropout="previous"), *source.expected())
    ratio = np.diag(enumerated_optimum(source, 5)[1]) / limits.variances[0, :3]
    assert ratio.min() > 0.99 and ratio.max() < 1 + 1e-4


@pytest.mark.parametrize("size", [{"poisson": 2}, [2] * 30 + [3] * 10 + [4] * 9 + [6]], ids=["poisson", "listed"])
def test_the_efficient_estimator_holds_when_few_are_due_at_the_last_visits(size):
    coefficients = {"Intercept": -0.5, "arm": 0.4}
    source = process(size=size, clusters=500, dropout=AT_RANDOM, mean="arm", coefficients=coefficients)
    efficient = simulate(source, 40, method="efficient", dropout="previous")
    weighted = simulate(source, 40, method="wgee", working="exchangeable", dropout="previous")
    assert not efficient.status.any() and efficient.diagnostics["pooled_A"].any()
    assert np.abs(efficient.estimates - weighted.estimates).max() < 0.15


@pytest.mark.parametrize("name", ["wgee", "efficient"])
@pytest.mark.parametrize("size", [[2, 3], {"uniform": [2, 3]}], ids=["listed", "drawn"])
def test_saturated_cells_ignore_the_visits_that_do_not_exist(name, size):
    source = process(
        clusters=1000,
        size=size,
        covariates={"o": {"bernoulli": 0.4, "per": "observation"}},
        mean="o",
        coefficients={"Intercept": -0.5, "o": 0.3},
        dropout=AT_RANDOM,
    )
    (panel, _), options = source.draw(1, 0, 2), {"method": name, "dropout": "saturated"}
    simulated = method(source, **options).fit(Batch((panel,), 2))
    data = source.frame(source.rows(1, 0, panel, 1))
    real = geesim.fit(data, "y ~ o", cluster="cluster", time="visit", absent="unplanned", **options)
    assert real.converged
    np.testing.assert_allclose(simulated.estimates[1], real.estimates, atol=1e-7)
    np.testing.assert_allclose(simulated.covariances["robust"][1], real.covariance(), atol=1e-8)


def test_an_auxiliary_covariate_removes_bias_and_adds_precision():
    covariates = {"arm": ARM, "V": {"given_outcomes": {"all": 0.05, "none": 0.9, "mixed": 0.4}}}

    def limits(leaving, **options):
        source = process(
            covariates=covariates, dropout={"model": "V", "coefficients": {"Intercept": -1.5, "V": leaving}}
        )
        return large_sample(method(source, method="efficient", **options), *source.expected())

    assert abs(limits(1.0, dropout="previous").values[0, 2] - 0.1) > 0.01
    assert limits(1.0, dropout="previous + V").values[0, 2] == pytest.approx(0.1, abs=1e-8)
    assert limits(0.0, dropout="1", auxiliary="V").variances[0, 2] < 0.99 * limits(0.0, dropout="1").variances[0, 2]


def test_the_offset_has_the_corrected_sign():
    staying = 0.7 * expit(2.0) + 0.3 * expit(2.0 - 0.5)
    assert offset(np.array(2.0), np.array(0.3), -0.5) == pytest.approx(np.log(staying / (1 - staying)) - 2.0)


@pytest.mark.parametrize("name", ["wgee", "efficient"])
def test_the_true_sensitivity_parameter_removes_the_bias(name):
    leaving = {"model": "previous + current", "coefficients": {"Intercept": -2.0, "previous": 0.5, "current": 1.0}}
    source, truth = process(clusters=1500, dropout=leaving), np.array([-0.6, 0.4, 0.1])
    wrong, right = (
        simulate(source, 500, method=name, dropout="C(visit) + previous + arm", current=c) for c in (0.0, 1.0)
    )
    spread = right.estimates.std(axis=0)
    assert (wrong.estimates.mean(axis=0) - truth)[2] < -2 * spread[2]
    assert np.all(np.abs(right.estimates.mean(axis=0) - truth) < 4 * spread / np.sqrt(500))
    np.testing.assert_allclose(np.sqrt(np.diag(right.covariances["robust"].mean(axis=0))), spread, rtol=0.12)
    limits = large_sample(
        method(source, method=name, dropout="C(visit) + previous + arm", current=1.0), *source.expected()
    )
    np.testing.assert_allclose(np.diag(limits.centre.V["robust"][0]), limits.variances[0, :3], rtol=0.01)


@pytest.mark.parametrize("weights", ["cluster", "observation"])
@pytest.mark.parametrize("name", ["alr", "orth", "lipsitz"])
def test_weights_remove_the_bias_of_the_odds_ratio(name, weights):
    heavy = {"model": "previous", "coefficients": {"Intercept": -2.0, "previous": 2.2}}
    source = process(
        clusters=2000,
        log_odds_ratio={"model": "lag(visit)", "coefficients": {"Intercept": 2.5, "lag(visit)": -0.5}},
        dropout=heavy,
    )
    truth, errors = np.array([-0.6, 0.4, 0.1, 2.5, -0.5]), []
    for options in ({}, {"dropout": "previous", "weights": weights}):
        estimates = simulate(source, 300, method=name, association="lag(visit)", **options).estimates
        errors.append(np.abs(np.nanmean(estimates, axis=0) - truth) / (np.nanstd(estimates, axis=0) / np.sqrt(300)))
    assert errors[0].max() > 10
    assert errors[1].max() < 4


def test_true_weights_are_unbiased_under_nonignorable_dropout_only_when_both_equations_have_them():
    leaving = {"model": "previous + current", "coefficients": {"Intercept": -2.0, "previous": 2.0, "current": 0.5}}
    source = process(dropout=leaving)
    both, mean = (
        large_sample(method(source, method="prentice", dropout="true", weighted=w), *source.expected())
        for w in ("both", "mean")
    )
    np.testing.assert_allclose(both.values[0, :4], [-0.6, 0.4, 0.1, 0.3], atol=1e-9)
    np.testing.assert_allclose(mean.values[0, :3], [-0.6, 0.4, 0.1], atol=1e-9)
    assert abs(mean.values[0, 3] - 0.3) > 0.01


def with_a_site_of_one(**outcome):
    """The subject stays once and then leaves, so that its score for the site cancels."""
    data = frame(clusters=40, dropout=AT_RANDOM, **outcome)
    seen = data.groupby("cluster")["y"].count()
    return data.assign(alone=(data["cluster"] == seen.index[seen == 3][0]) * 1, rest=lambda own: 1 - own["alone"])


@pytest.mark.parametrize("name", ["wgee", "efficient", "alr", "prentice"])
def test_a_dropout_coefficient_that_rests_on_one_subject_may_be_coded_either_way(name):
    alone, rest = (
        geesim.fit(with_a_site_of_one(), "y ~ arm", cluster="cluster", time="visit", method=name, dropout=site).table()
        for site in ("alone", "rest")
    )
    assert np.isfinite(rest["se"]).all()
    np.testing.assert_allclose(alone[["estimate", "se"]], rest[["estimate", "se"]], atol=1e-6)


def test_a_score_that_cancels_takes_no_variance_away():
    data = with_a_site_of_one(family="gaussian", generator="copula")
    ours = geesim.fit(data, "y ~ 1", cluster="cluster", time="visit", family="gaussian", method="wgee", dropout="alone")
    at_risk = data[data.groupby("cluster")["y"].shift().notna()].assign(stays=lambda own: own["y"].notna())
    stay = at_risk.groupby("alone")["stays"].transform("mean").reindex(data.index)
    w = data["y"].notna() / stay.fillna(1.0).groupby(data["cluster"]).cumprod()
    mean = (w * data["y"]).sum() / w.sum()
    u, P = (own.groupby(data["cluster"]).sum().to_numpy() for own in (w * (data["y"] - mean), data["y"].notna() - stay))
    se = np.linalg.norm(projected(u, P[:, None])) / w.sum()
    np.testing.assert_allclose(ours.table()[["estimate", "se"]], [[mean, se]], atol=1e-8)
