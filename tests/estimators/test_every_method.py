"""For all methods: invariances, standard errors that match the spread, limits, and failure as a result."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import geesim
from geesim import InputError
from geesim.core.arrays import diagonal, select
from geesim.core.batch import Batch
from geesim.core.status import Status
from geesim.estimators import METHODS
from geesim.estimators.large_sample import large_sample
from support import ARM, AT_RANDOM, DOSE, figures, frame, log_or, method, ordinal, process, simulate, study

ORDER_FREE = [
    {"method": "gee", "working": "exchangeable"},
    {"method": "prentice", "scale": "fisher-z"},
    {"method": "maee"},
    {"method": "lipsitz"},
    {"method": "alr", "adjustment": "mmee-symmetric"},
    {"method": "orth"},
    {"method": "orth", "lambda_": "morel-neerchal"},
    {"method": "pairwise-likelihood", "scale": "correlation"},
    {"method": "gee2"},
]
UNWEIGHTED = [
    *ORDER_FREE,
    *({"method": "gee", "working": working} for working in ("independence", "ar1", "m-dependent", "unstructured")),
    {"method": "alr", "adjustment": "mmee"},
    {"method": "transition"},
    {"method": "gee", "working": "ar1", "penalty": "firth"},
    {"method": "qif", "working": "ar1"},
]
WEIGHTED = [
    {"method": "wgee", "working": "exchangeable", "dropout": "previous"},
    {"method": "wgee", "working": "unstructured", "dropout": "previous", "weights": "cluster"},
    {"method": "wgee", "dropout": "saturated"},
    {"method": "dr-gee", "working": "ar1", "dropout": "previous"},
    {"method": "dr-gee", "dropout": "saturated", "imputation": "arm"},
    {"method": "efficient", "dropout": "previous"},
    {"method": "efficient", "dropout": "previous", "iterate": True},
    {"method": "efficient", "dropout": "saturated"},
    {"method": "alr", "dropout": "previous"},
    {"method": "orth", "dropout": "previous", "weights": "observation"},
    {"method": "pairwise-likelihood", "dropout": "previous"},
    {"method": "gee2", "dropout": "previous"},
]
ORDINAL = [
    *({"method": "gee", "working": working} for working in ("independence", "exchangeable", "ar1", "unstructured")),
    {"method": "alr"},
    {"method": "orth"},
]
ORDINAL_WEIGHTED = [{"method": name, "dropout": "previous"} for name in ("wgee", "dr-gee", "alr", "orth")]
ORDINAL_LEAVING = {"model": "previous", "coefficients": {"Intercept": -2.5, "previous": 0.5}}
CASES = [
    *(
        (
            {
                "log_odds_ratio": log_or(),
                "size": [2, 4],
                "mean": "arm",
                "coefficients": {"Intercept": -0.6, "arm": 0.4},
            },
            o,
        )
        for o in UNWEIGHTED
    ),
    *(({"log_odds_ratio": log_or(), "size": [3, 4], "dropout": AT_RANDOM}, o) for o in WEIGHTED),
    *((ordinal(size=[2, 3]), o) for o in ORDINAL),
    *((ordinal(dropout=ORDINAL_LEAVING), o) for o in ORDINAL_WEIGHTED),
]
every_case = pytest.mark.parametrize(
    ("design", "options"),
    CASES,
    ids=[("ordinal " * ("cutpoints" in d)) + " ".join(map(str, o.values())) for d, o in CASES],
)


def test_the_cases_cover_every_method():
    """The other three have no limit to compare with, and tests of their own."""
    assert {options["method"] for _, options in CASES} == set(METHODS) - {"cluster-means", "mi-gee", "glmm"}


@every_case
def test_simulation_agrees_with_the_limit_and_the_standard_error_with_the_spread(design, options):
    source, R = process(clusters=3000, **design), 700
    fits = simulate(source, R, **options)
    k, limits = fits.estimates.shape[1], large_sample(method(source, **options), *source.expected())
    assert not fits.status.any()
    spread = fits.estimates.std(axis=0, ddof=1)
    assert np.all(np.abs(fits.estimates.mean(axis=0) - limits.values[0, :k]) < 4 * spread / np.sqrt(R))
    np.testing.assert_allclose(spread, np.sqrt(limits.variances[0, :k]), rtol=4 / np.sqrt(2 * R))
    se = np.sqrt(diagonal(fits.covariances["robust"]).mean(axis=0))
    np.testing.assert_allclose(se, spread, rtol=4 / np.sqrt(2 * R))
    np.testing.assert_allclose(se, np.sqrt(diagonal(limits.centre.V["robust"][0])), rtol=0.01)


@every_case
def test_counts_rows_and_company_change_nothing(design, options):
    """A replicate as counts in a batch, against the same replicate as shuffled rows of real data."""
    source, covariances = process(clusters=400, **design), ["robust", "bc1", "bc2", "bc3"]
    panel, _ = source.draw(7, 0, 5)
    together = method(source, covariance=covariances, **options).fit(Batch((panel,), 5))
    rows = source.frame(source.rows(7, 0, panel, 3)).sample(frac=1, random_state=1)
    formula, family = f"y ~ {source.settings.outcome.mean}", source.layout.family
    alone = geesim.fit(
        rows,
        formula,
        cluster="cluster",
        time="visit",
        family=family,
        covariance=covariances,
        absent="unplanned",
        **options,
    )
    assert alone.converged
    np.testing.assert_allclose(alone.estimates, together.estimates[3], atol=1e-6)
    for name in covariances:
        np.testing.assert_allclose(alone.covariance(name), together.covariances[name][3], atol=1e-7)


@pytest.mark.parametrize("options", [*UNWEIGHTED, *(o for o in WEIGHTED if o["dropout"] != "saturated")], ids=str)
@pytest.mark.parametrize("covariate", [DOSE, {"bernoulli": 0.5}], ids=["continuous", "discrete"])
def test_a_batch_of_rows_fits_each_replicate_on_its_own(options, covariate):
    source = process(
        clusters=500, size=[3, 9], covariates={"arm": covariate}, log_odds_ratio=log_or(0.5), dropout={"missing": 0.15}
    )
    assert not source.counted
    panel, estimator = source.draw(7, 0, 3)[0], method(source, covariance=["bc2"], **options)
    together, alone = estimator.fit(Batch((panel,), 3)), estimator.fit(Batch((select(panel, slice(1, 2)),), 1))
    assert not (together.status[1] or alone.status[0]) and np.isfinite(alone.covariances["bc2"]).all()
    np.testing.assert_allclose(together.estimates[1], alone.estimates[0], atol=1e-6)
    np.testing.assert_allclose(together.covariances["bc2"][1], alone.covariances["bc2"][0], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [*ORDER_FREE, *({"family": "ordinal", **o} for o in ORDINAL if o.get("working") in (None, "exchangeable"))],
    ids=str,
)
@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_neither_the_order_of_members_nor_their_classes_matter(options, seed):
    """A covariate with a tiny jitter tells all members apart, and so turns the collapsing off."""
    rng = np.random.default_rng(seed)
    design = ordinal(size=[1, 3, 6]) if "family" in options else {"size": [1, 3, 6], "log_odds_ratio": log_or(0.7)}
    data = frame(seed, clusters=120, **design).assign(x=lambda rows: rng.integers(2, size=len(rows)))
    changed = data.assign(x=data["x"] + 1e-11 * rng.random(len(data))).sample(frac=1, random_state=seed)
    first, second = (
        geesim.fit(rows, "y ~ arm + x", cluster="cluster", covariance="bc2", **options) for rows in (data, changed)
    )
    assert first.converged
    np.testing.assert_allclose(second.table(), first.table(), atol=1e-6)


def test_the_limit_of_independence_gee_under_dropout_by_hand():
    mu, rho, (stay_0, stay_1) = expit(-0.6), 0.3, expit([2.0, 0.8])
    given_1, given_0 = mu + rho * (1 - mu), mu * (1 - rho)
    seen = mu * stay_1 + (1 - mu) * stay_0
    pooled = (mu + mu * stay_1 * given_1 + (1 - mu) * stay_0 * given_0) / (1 + seen)
    design = {"size": 2, "covariates": {}, "mean": "1", "coefficients": {"Intercept": -0.6}, "dropout": AT_RANDOM}
    limits = geesim.limit(study({"GEE": {"method": "gee"}}, **design))
    assert figures(limits, "bias")["value"].item() == pytest.approx(logit(pooled) + 0.6, abs=1e-10)


def test_for_a_biased_estimator_the_sandwich_is_not_the_spread():
    source = process(clusters=3000, dropout=AT_RANDOM)
    limits = large_sample(method(source, method="lipsitz"), *source.expected())
    assert simulate(source, 3000, method="lipsitz").estimates[:, 3].var() == pytest.approx(
        limits.variances[0, 3], rel=0.1
    )
    assert limits.centre.V["robust"][0, 3, 3] > 1.25 * limits.variances[0, 3]


def pairs_of(*patterns):
    rows = [(i, j, y) for i, pattern in enumerate(patterns * 6) for j, y in enumerate(pattern)]
    return pd.DataFrame(rows, columns=["cluster", "visit", "y"]).assign(x=lambda d: d["cluster"] % len(patterns) == 0)


@pytest.mark.parametrize(
    ("data", "formula", "options", "status"),
    [
        (pairs_of((1, 1), (0, 1), (1, 0)), "y ~ x", {}, "diverged"),
        (pairs_of((0, 0), (0, 0)), "y ~ 1", {}, "diverged"),
        (pairs_of((1, 1), (0, 0)), "y ~ 1", {"method": "alr"}, "infinite-odds-ratio"),
        (pairs_of((1, 1), (0, 0)), "y ~ 1", {"working": "exchangeable"}, "not-positive-definite"),
        (
            pairs_of((0, 1), *[(1, 1), (0, 0)] * 9).assign(z=lambda d: d.x * (2 * d.visit - 1)),
            "y ~ offset(3 * z)",
            {"method": "prentice", "pair_variance": "reduced"},
            "out-of-range",
        ),
        (pairs_of((1, 1), (2, 2), (3, 3)), "y ~ 1", {"method": "orth", "family": "ordinal"}, "infinite-odds-ratio"),
        (pairs_of((1, 3), (3, 3), (1, 1)), "y ~ 1", {"family": "ordinal", "levels": [1, 2, 3]}, "empty-level"),
        (pairs_of((1, 0), (0, 1), (1, 1)), "y ~ I(cluster == 0)", {"covariance": "bc2"}, "no-standard-error"),
        (pairs_of((1, 0), (0, 1), (1, 1)), "y ~ I(cluster == 0)", {"covariance": "bc1"}, "no-standard-error"),
    ],
)
def test_a_fit_that_cannot_succeed_ends_with_its_reason(data, formula, options, status):
    fit = geesim.fit(data, formula, cluster="cluster", time="visit", **options)
    assert fit.status == status
    assert fit.estimates.isna().all()


def test_failures_leave_the_batch_without_harming_it():
    source = process(clusters=8, size=3, coefficients={"Intercept": -1.5, "arm": 0.4, "visit": 0.1})
    fits = simulate(source, 400, method="orth")
    failed = fits.status != 0
    assert {Status.DIVERGED, Status.INFINITE_ODDS_RATIO} <= set(fits.status) and not failed.all()
    assert np.isnan(fits.estimates[failed]).all()
    assert np.abs(fits.estimates[~failed]).max() < 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "qif", "covariance": ["model"]}, "covariance 'model' is not valid for 'qif'"),
        ({"method": "gee", "covariance": ["known-weights"]}, "'known-weights' is not valid for 'gee'"),
        ({"method": "wgee", "dropout": "previous", "covariance": ["model"]}, "'model' is not valid for 'wgee'"),
        ({"method": "gee", "dropout": "previous"}, "use method 'wgee'"),
        ({"method": "wgee"}, "needs a dropout model"),
        ({"method": "wgee", "dropout": "current"}, "cannot read `current`"),
        ({"method": "alr", "lambda_": 0.1}, "no option 'lambda'"),
        ({"method": "orth", "lambda_": 1.5}, "lambda must lie between"),
        ({"method": "gee2"}, "up to 12"),
        ({"method": "gee", "working": "fixed"}, "needs `matrix`"),
        ({"method": "gee", "mean": "arm + I(1 - arm)"}, "aliased"),
        ({"method": "efficient", "dropout": "saturated"}, "above the limit"),
    ],
)
def test_what_a_method_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        method(process(size=13, covariates={"arm": ARM}, correlation={"value": 0.1}), **options)
