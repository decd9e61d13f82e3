import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import squareform
from scipy.special import expit, logit, ndtri

from geesim import InfeasibleError, InputError
from geesim.core.pairs import PairMoments
from geesim.generators.laws.law import moments_of, sequences
from support import DOSE, chi_square_p, log_or, ordinal, process

FLAT = {"mean": "arm", "coefficients": {"Intercept": -0.6, "arm": 0.4}}
AR1 = {"structure": "ar1", "value": 0.4}
MATRIX = [[1, 0.3, 0.1, -0.1], [0.3, 1, 0.2, 0.0], [0.1, 0.2, 1, 0.3], [-0.1, 0.0, 0.3, 1]]
LAWS = {
    "linear": {},
    "linear, ar1": {"correlation": AR1},
    "linear, matrix": {"correlation": {"structure": "unstructured", "value": MATRIX}},
    "linear, odds ratios": {
        "log_odds_ratio": {
            "model": "lag(visit) + arm",
            "coefficients": {"Intercept": 1.2, "lag(visit)": -0.2, "arm": 0.3},
        }
    },
    "moments": {
        "generator": "moments",
        "higher": {"3": 0.24, "4": 0.19},
        "mean": "1",
        "coefficients": {"Intercept": 0.0},
    },
    "bahadur": {"generator": "bahadur"},
    "bahadur, higher": {"generator": "bahadur", "higher": {"3": 0.05, "1,2,3,4": 0.1}},
    "thresholded": {"generator": "thresholded-normal", "correlation": AR1},
    "thresholded, 5": {"generator": "thresholded-normal", "size": 5},
    "beta-binomial": {"generator": "beta-binomial", **FLAT},
    "morel-neerchal": {"generator": "morel-neerchal", **FLAT},
    "madsen": {"generator": "madsen", "log_odds_ratio": log_or(), **FLAT},
    "gange, binary": {"generator": "gange"},
    "gange": ordinal(),
    "copula": ordinal(generator="copula", correlation=AR1),
}


@pytest.fixture(params=LAWS)
def law(request):
    return process(**LAWS[request.param]).law


def test_the_copulas_table_is_that_of_its_normals():
    """The table is scaled to the margins of its pairs, so only an outside integral can show that it is right."""
    law = process(**LAWS["copula"]).law
    normals = stats.multivariate_normal(cov=np.eye(3) + squareform(law.latent[0]), seed=1)
    edges = np.pad(ndtri(law.target.means[1]), ((0, 0), (1, 1)), constant_values=(-9, 9))
    levels = law.L - sequences(3, law.L)
    cells = [normals.cdf(edges[range(3), y + 1], lower_limit=edges[range(3), y]) for y in levels]
    np.testing.assert_allclose(law.table()[1], cells, atol=3e-5)


@pytest.mark.parametrize("name", [name for name in LAWS if name != "copula"])
def test_table_has_the_stated_moments(name):
    law = process(**LAWS[name]).law
    table = law.table()
    assert table.min() >= 0
    np.testing.assert_allclose(table.sum(axis=1), 1)
    wanted = law.target.means, law.target.joint
    for attained, requested in zip(moments_of(table, law.size, law.L), wanted, strict=True):
        np.testing.assert_allclose(attained, requested, atol=1e-10)


def test_draws_follow_the_whole_table(law):
    y = law.draw(np.random.default_rng(1), np.ones((1, 60_000), int))[0].astype(int)
    cell = y @ (law.L + 1) ** np.arange(law.size)[::-1]
    assert chi_square_p(np.bincount(cell, minlength=law.table().shape[1]), law.table()[1]) > 0.001


def test_conditional_linear_law_is_linear_in_the_past():
    law = process(**LAWS["linear, matrix"]).law
    table, mu = law.table()[0].reshape(8, 2), law.mu[0]
    V = np.array(MATRIX) * np.outer(law.sd[0], law.sd[0])
    regression = mu[3] + (sequences(3, 1) - mu[:3]) @ np.linalg.solve(V[:3, :3], V[:3, 3])
    np.testing.assert_allclose(table[:, 1] / table.sum(axis=1), regression)


@given(st.floats(-0.3, 0.9), st.floats(-2, 2), st.floats(-0.8, 0.8))
def test_validity_is_what_listing_every_past_would_find(rho, intercept, slope):
    mu = expit(intercept + slope * np.arange(1, 5))
    sd = np.sqrt(mu * (1 - mu))
    V = np.outer(sd, sd) * (rho + (1 - rho) * np.eye(4))
    means = np.hstack([mu[j] + (sequences(j, 1) - mu[:j]) @ np.linalg.solve(V[:j, :j], V[:j, j]) for j in (1, 2, 3)])
    try:
        process(mean="visit", coefficients={"Intercept": intercept, "visit": slope}, correlation={"value": rho})
    except InfeasibleError:
        assert means.min() < 0 or means.max() > 1
    else:
        assert means.min() > -1e-9 and means.max() < 1 + 1e-9


def test_a_large_cluster_attains_its_correlation():
    source = process(clusters=400, size=300, correlation={"value": 0.05}, **FLAT)
    totals = source.draw(1, 0, 20)[0].y[:, :200].sum(axis=2)
    mu = expit(-0.6)
    assert totals.var() == pytest.approx(300 * mu * (1 - mu) * (1 + 299 * 0.05), rel=0.08)


def test_mixtures_have_the_textbook_totals():
    mu, rho, t = expit(-0.6), 0.3, np.arange(7)
    low = mu * (1 - rho**0.5)
    expected = {
        "beta-binomial": stats.betabinom.pmf(t, 6, mu * (1 / rho - 1), (1 - mu) * (1 / rho - 1)),
        "morel-neerchal": mu * stats.binom.pmf(t, 6, low + rho**0.5) + (1 - mu) * stats.binom.pmf(t, 6, low),
        "madsen": (1 - rho) * stats.binom.pmf(t, 6, mu) + rho * (mu * (t == 6) + (1 - mu) * (t == 0)),
    }
    for name, totals in expected.items():
        np.testing.assert_allclose(process(generator=name, size=6, **FLAT).law.totals(6)[0], totals)
        with pytest.raises(InputError, match="means that vary within a cluster"):
            process(generator=name)


def test_thresholded_table_is_the_normal_orthant():
    law = process(**LAWS["thresholded"]).law
    orthant = stats.multivariate_normal(cov=law.root[0].T @ law.root[0], seed=1).cdf(ndtri(law.target.means[0, :, 0]))
    assert law.table()[0, -1] == pytest.approx(orthant, abs=3e-5)


def chowdhury(structure, value=0.5, **more):
    coefficients = {"Intercept": -1.0, "arm": 1.0, "visit": 0.2}
    return process(
        generator="bahadur", coefficients=coefficients, correlation={"structure": structure, "value": value}, **more
    )


def has_bahadur_law(structure, rho):
    """Chowdhury and Sinha's design, by Bahadur's (1961) formula."""
    lag = squareform(np.abs(np.subtract.outer(range(4), range(4))))
    R = squareform(rho ** (lag if structure == "ar1" else np.ones(6)))
    mu = expit(np.add.outer([-1.0, 0.0], 0.2 * np.arange(1, 5)))[:, None]
    z = (sequences(4, 1) - mu) / np.sqrt(mu * (1 - mu))
    return (1 + ((z @ R) * z).sum(axis=2) / 2 >= 0).all()


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_bahadur_gives_its_largest_correlation_and_clips_only_on_request(structure):
    with pytest.raises(InfeasibleError, match=r"would have probability -0.00.* to (0\.\d+)\.$") as refusal:
        chowdhury(structure)
    bound = float(str(refusal.value).split()[-1].rstrip("."))
    assert has_bahadur_law(structure, bound) and not has_bahadur_law(structure, bound + 0.0011)
    chowdhury(structure, bound)
    asked, attained = (chowdhury(structure, clip=True).moments(attained=flag) for flag in (False, True))
    assert 0 < np.abs(attained.means - asked.means).max() < 0.0035
    assert 0 < np.abs(attained.on_scale("correlation") - asked.on_scale("correlation")).max() < 0.017


def test_an_impossible_pair_is_named_with_its_range():
    coefficients = {"Intercept": logit(0.1), "x": -logit(0.1)}
    with pytest.raises(
        InfeasibleError, match=r"0.6 between visits 1 and 2 is impossible for means 0.1 and 0.5.*0\.333"
    ):
        process(
            size=2,
            covariates={"x": {"values": [0, 1]}},
            mean="x",
            coefficients=coefficients,
            correlation={"value": 0.6},
        )


def test_the_printed_moments_of_distribution_b_are_refused():
    printed = {"1,2,3": 0.18, "1,2,4": 0.18, "1,3,4": 0.19, "2,3,4": 0.19, "4": 0.11}
    coefficients = {"Intercept": -0.7 - 0.2 / 3, "visit": 0.2 / 3}
    with pytest.raises(InfeasibleError, match="would have probability -"):
        process(
            generator="moments", higher=printed, mean="visit", coefficients=coefficients, correlation={"value": 0.6}
        )


def test_gange_attains_global_odds_ratios_for_continuous_covariates():
    association = {"model": "lag(visit)", "coefficients": {"Intercept": 3.0, "lag(visit)": -0.5}}
    law = process(
        **ordinal(
            covariates={"x": DOSE},
            mean="x",
            coefficients={"x": 1.0},
            cutpoints=[-1, 0, 1.2],
            log_odds_ratio=association,
        )
    ).law
    attained = PairMoments({}, law.target.planned, *moments_of(law.table(), 3, 3)).on_scale("log-odds-ratio")
    assert np.abs(attained - np.array([2.5, 2.0, 2.5])[:, None, None]).max() < 1e-8


def test_gange_has_no_three_way_interaction():
    logs = np.log(process(generator="gange", size=3).law.table()[0])
    assert logs @ [(-1) ** sum(cell) for cell in itertools.product((0, 1), repeat=3)] == pytest.approx(0, abs=1e-9)


def test_gange_refuses_incompatible_pairs_and_large_tables():
    coefficients = {"pair(visit)[1,2]": 4.0, "pair(visit)[1,3]": 4.0, "pair(visit)[2,3]": -4.0}
    with pytest.raises(InfeasibleError, match="incompatible"):
        process(**ordinal(log_odds_ratio={"model": "0 + pair(visit)", "coefficients": coefficients}))
    with pytest.raises(InputError, match=r"3\^12 cells.*'copula'"):
        process(**ordinal(size=12))


@pytest.mark.parametrize("scores", [0.25, 0.5, 0.7])
def test_copula_is_calibrated_to_the_scores_at_the_mean_covariates(scores):
    lee = {
        "generator": "copula",
        "cutpoints": [-1, 0, 0.5],
        "covariates": {"x": DOSE},
        "mean": "x",
        "coefficients": {"x": -0.1},
    }
    latent, mu = process(correlation={"value": scores}, **lee).law.latent[0, 0], expit(lee["cutpoints"])
    normals = stats.multivariate_normal(cov=[[1, latent], [latent, 1]], seed=1)
    covariance = normals.cdf(list(itertools.product(ndtri(mu), repeat=2))).sum() - mu.sum() ** 2
    assert covariance / (np.minimum.outer(mu, mu).sum() - mu.sum() ** 2) == pytest.approx(scores, abs=1e-4)
    np.testing.assert_allclose(process(correlation={"value": scores, "latent": True}, **lee).law.latent, scores)
