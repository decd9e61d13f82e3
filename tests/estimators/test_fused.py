"""The fused kernels against the array code, replicate by replicate."""

import contextlib
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import geesim
from geesim.core.families import FAMILIES, LINKS
from geesim.core.status import Status
from geesim.estimators import METHODS
from geesim.estimators.dropout.model import DropoutModel
from geesim.estimators.fused import working
from geesim.estimators.fused.solving import Fused
from geesim.estimators.methods.alr import ALR
from geesim.experiments.scenario.scenario import Scenario
from geesim.experiments.study.study import specifications
from support import ARM, AT_RANDOM, DOSE, study

LEAVING = {"model": "previous", "coefficients": {"Intercept": -2.0, "previous": 0.2}}
GAPS = {"model": "1", "coefficients": {"Intercept": -1.0}}
ORDINAL = {"cutpoints": [-1.0, 0.0, 1.2], "coefficients": {"arm": 0.4, "x": 0.5}}
OUTCOMES = [
    *({"link": link} for link in ("logit", "probit", "cloglog", "log")),
    {"link": "identity", "coefficients": {"Intercept": 0.4, "arm": 0.2, "x": 0.2}},
    {"family": "gaussian"},
    {"family": "poisson", "offset": "0.3 * x"},
    {"family": "negative-binomial", "dispersion": 0.5},
    {"family": "gamma", "dispersion": 0.5},
    {"family": "gamma", "dispersion": 0.5, "link": "inverse", "coefficients": {"Intercept": 1.0, "arm": 0.2, "x": 0.3}},
]
DESIGNS = st.fixed_dictionaries(
    {
        "clusters": st.sampled_from([5, 12, 17, 48]),
        "size": st.sampled_from([2, 4, [1, 3, 5], {"uniform": [2, 6]}]),
        "x": st.sampled_from([DOSE, {"uniform": [-1, 1]}, {"bernoulli": 0.5}]),
    }
)
LOSSES = st.sampled_from([{}, {"dropout": LEAVING}, {"missed": GAPS}])
WEIGHTS = st.sampled_from(
    [
        ({"dropout": LEAVING}, {"dropout": "previous"}),
        ({"dropout": LEAVING}, {"dropout": "previous + x", "weights": "cluster"}),
        ({"dropout": LEAVING}, {"dropout": "true"}),
    ]
)


def two_ways(own, replicates=24):
    """One estimator's block by each path, and whether a kernel solved its own equations."""
    blocks, used = [], []
    for fused in (True, False):
        with (
            mock.patch.object(working, "FEW_RECORDS", 10**6),
            mock.patch.object(working, "MOST_PARAMETERS", 40 * fused),
            contextlib.nullcontext() if fused else mock.patch.object(DropoutModel, "_is_fused", return_value=False),
        ):
            try:
                scenario = Scenario(specifications(own)[0])
            except geesim.InputError:
                reject()
            with mock.patch.object(Fused, "at", autospec=True, side_effect=Fused.at) as spy:
                blocks += scenario.simulate(["A"], 0, replicates)
        used.append(spy.called)
    assert not used[1]
    return *blocks, used[0]


def require_equal(fused, plain, exceptions=1):
    """Rounding decides the fate of a fit on the very edge, such as one that wanders for 200 steps. One may differ."""
    both = ((fused.status == 0) & (plain.status == 0)).all(axis=1)
    pairs = ((fused.estimate, plain.estimate), (fused.se, plain.se))
    close = np.all([np.isclose(*own, rtol=2e-5, atol=1e-6, equal_nan=True).all(axis=(1, 2)) for own in pairs], axis=0)
    assert ((fused.status != plain.status).any(axis=1) | (both & ~close)).sum() <= exceptions


def check(options, design, exceptions=1, **changes):
    covariates = {"arm": ARM, "x": design["x"]}
    usual = {"generator": "copula", "mean": "arm + x", "coefficients": {"Intercept": -1.0, "arm": 0.4, "x": 0.3}}
    own = study(
        {"A": options}, None, clusters=design["clusters"], size=design["size"], covariates=covariates, **usual | changes
    )
    fused, plain, used = two_ways(own)
    assert used or design["x"] != DOSE or options["method"] == "efficient"
    require_equal(fused, plain, exceptions)


STRUCTURES = st.sampled_from(["independence", "exchangeable", "ar1", "m-dependent", "unstructured"])


@settings(max_examples=60)
@given(DESIGNS, st.sampled_from(OUTCOMES), LOSSES, STRUCTURES)
def test_gee(design, outcome, loss, structure):
    check({"method": "gee", "working": structure, "covariance": ["robust", "model", "bc2"]}, design, **outcome, **loss)


@given(DESIGNS, st.sampled_from([*OUTCOMES[:2], *OUTCOMES[5:7], ORDINAL]), WEIGHTS, STRUCTURES)
def test_weighted_gee(design, outcome, weights, structure):
    options = {"method": "wgee", "working": structure, "covariance": ["robust", "bc1"], **weights[1]}
    check(options, design, **outcome, **weights[0])


@settings(max_examples=30)
@given(DESIGNS, LOSSES, STRUCTURES, st.sampled_from([{}, {"form": "printed"}, {"rescale": True}, {"rescale": False}]))
def test_ordinal_gee(design, loss, structure, form):
    options = {"method": "gee", "working": structure, "covariance": ["robust", "bc3"], **form}
    check(options, design, **ORDINAL, **loss, link="probit" if loss else "logit")


PAIR_METHODS = [
    {"method": "alr", "covariance": ["robust", "bc2", "heagerty-zeger"]},
    {"method": "alr", "association": "lag(visit) + arm"},
    {"method": "alr", "scale": "correlation"},
    {"method": "orth"},
    {"method": "orth", "lambda": 0.1, "association": "lag(x)"},
    {"method": "prentice", "working": "ar1", "covariance": ["robust", "bc1"]},
    {"method": "prentice", "scale": "fisher-z", "pair_variance": "reduced"},
    {"method": "prentice", "scale": "log", "cross_block": False},
    {"method": "lipsitz"},
]


@settings(max_examples=50)
@given(
    DESIGNS,
    st.sampled_from(PAIR_METHODS),
    st.sampled_from(OUTCOMES[:2]),
    WEIGHTS | LOSSES.map(lambda own: (own, {})),
    st.booleans(),
)
def test_pair_methods(design, options, outcome, weights, both):
    weighted = {"weighted": "mean"} if weights[1] and not both else {}
    check(options | weights[1] | weighted, design, **outcome, **weights[0])


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({"method": "gee", "working": "fixed", "matrix": (0.3 + 0.7 * np.eye(4)).tolist()}, {"missed": GAPS}),
        ({"method": "gee", "family": "poisson", "link": "log", "working": "ar1", "df": "satterthwaite"}, {}),
        ({"method": "gee", "cluster_weights": "inverse-size"}, {"dropout": AT_RANDOM}),
        ({"method": "gee", "working": "exchangeable", "covariance": ["pan", "mbn"]}, {}),
        ({"method": "gee", "working": ["independence", "ar1"], "choose": "qic"}, {}),
        ({"method": "wgee", "working": "exchangeable", "missed": "arm"}, {"missed": GAPS}),
        ({"method": "wgee", "working": "ar1", "dropout": "previous", "current": 0.5}, {"dropout": AT_RANDOM}),
        ({"method": "dr-gee", "working": "exchangeable", "dropout": "previous"}, {"dropout": AT_RANDOM}),
        ({"method": "mi-gee", "working": "exchangeable", "imputations": 3}, {"dropout": AT_RANDOM}),
        ({"method": "efficient", "dropout": "previous + x"}, {"dropout": AT_RANDOM}),
        ({"method": "transition"}, {"missed": GAPS}),
    ],
)
def test_what_builds_on_gee(options, loss):
    check(options, {"clusters": 40, "size": 4, "x": DOSE}, **loss)


@pytest.mark.parametrize("sizes", [[3, 4], [{"uniform": [1, 3]}, {"uniform": [2, 4]}], [2, {"uniform": [1, 3]}, 3]])
@pytest.mark.parametrize("clusters", [6, 20])
def test_nested_units(sizes, clusters):
    units = [{"name": name, "size": size} for name, size in zip(("ward", "room", "bed"), sizes, strict=False)]
    own = study(
        {"A": {"method": "gee", "working": "nested", "covariance": ["robust", "bc2"]}},
        generator="random-intercept",
        correlation=None,
        random={"cluster": 0.6, "ward": 0.6},
        mean="arm + x",
        coefficients={"Intercept": -0.5, "arm": 0.4, "x": 0.3},
        missed={"model": "1", "coefficients": {"Intercept": -2.0}},
    )
    fused, plain, used = two_ways(
        own.replace(design={"clusters": clusters, "units": units, "covariates": {"arm": ARM, "x": DOSE}}), 60
    )
    assert used and (fused.status == 0).any()
    require_equal(fused, plain)


def test_the_comparison_meets_failures_of_every_common_kind():
    reasons = set()
    for options in ({"method": "gee", "working": "unstructured"}, {"method": "alr"}, {"method": "prentice"}):
        own = study(
            {"A": options},
            clusters=6,
            size=3,
            covariates={"arm": ARM, "x": DOSE},
            mean="arm + x",
            dropout=AT_RANDOM,
            coefficients={"Intercept": -0.6, "arm": 0.4, "x": 0.1},
        )
        fused, plain, _ = two_ways(own, 200)
        assert (fused.status == plain.status).mean() >= 0.98
        reasons |= {Status(status).label for status in fused.status[fused.status == plain.status]}
    assert reasons >= {"diverged", "not-positive-definite", "too-few-pairs", "out-of-range", "infinite-odds-ratio"}


def test_a_subclass_with_other_equations_is_not_fused(monkeypatch):
    class Flat(ALR):
        def variance(self, tables):
            return np.ones_like(tables.v)

    monkeypatch.setitem(METHODS, "alr", Flat)
    assert not two_ways(study({"A": {"method": "alr"}}, size=3))[2]


@pytest.mark.parametrize(
    ("outcome", "intercept"),
    [({"link": "log"}, -0.7), ({"link": "identity"}, 0.52), ({"link": "identity", "family": "poisson"}, 0.5)],
    ids=str,
)
def test_a_fit_that_stops_at_the_edge_of_the_range_has_not_converged(outcome, intercept):
    x = {"uniform": [-1, 1], "per": "observation"}
    stated = {"generator": "copula", "mean": "x", "coefficients": {"Intercept": intercept, "x": 0.45}} | outcome
    own = study({"A": {"method": "gee"}}, None, clusters=20, size=3, covariates={"x": x}, **stated)
    fused, plain, used = two_ways(own, 200)
    assert used and (fused.status == Status.OUT_OF_RANGE).any()
    require_equal(fused, plain)
    panel, _ = Scenario(specifications(own)[0]).process.draw(own.to_dict()["seed"], 0, 200)
    for r in np.flatnonzero(fused.status[:, 0] == 0):
        X, y = np.stack([np.ones(60), panel.covariates["x"][r].ravel()], axis=1), panel.y[r].ravel()
        mu, slope = LINKS[outcome["link"]].inverse(X @ fused.estimate[r].ravel())
        variance = FAMILIES[outcome.get("family", "binomial")].variance(mu)
        assert np.abs(X.T @ (slope * (y - mu) / variance)).max() < 1e-3


@pytest.mark.parametrize(
    ("options", "clusters", "changes"),
    [
        (
            {"method": "wgee", "dropout": "previous + x", "weights": "cluster"},
            12,
            {"family": "poisson", "offset": "0.3 * x", "dropout": LEAVING},
        ),
        ({"method": "alr", "association": "lag(visit) + arm"}, 17, {"link": "cloglog"}),
    ],
    ids=["a dropout score that cancels", "a pattern that only other replicates hold"],
)
def test_small_samples_in_which_no_replicate_may_differ(options, clusters, changes):
    check(options, {"clusters": clusters, "size": [1, 3, 5], "x": {"bernoulli": 0.5}}, exceptions=0, **changes)


def test_a_correlation_that_stops_at_its_bound_has_not_converged():
    stated = {"generator": "copula", "mean": "x", "coefficients": {"Intercept": -1.0, "x": 0.3}}
    estimator = {"method": "alr", "scale": "correlation"}
    own = study({"A": estimator}, None, clusters=10, size=3, covariates={"x": DOSE}, **stated)
    x = Scenario(specifications(own)[0]).process.draw(own.to_dict()["seed"], 0, 600)[0].covariates["x"]
    j, k = np.triu_indices(3, 1)
    for found in two_ways(own, 600)[:2]:
        intercept, slope, rho = found.estimate[:, 0].T[..., None, None]
        eta = intercept + slope * x
        lowest, highest = (
            -np.exp(-np.abs(eta[..., j] + eta[..., k]) / 2),
            np.exp(-np.abs(eta[..., j] - eta[..., k]) / 2),
        )
        assert (found.status == Status.OUT_OF_RANGE).any()
        assert np.nanmin(np.minimum(1 - rho / lowest, 1 - rho / highest)) > 1e-6
