import numpy as np
import pytest
from scipy import stats

from geesim.core.truth import Meaning
from geesim.results import measures
from geesim.results.blocks import Block, gaps
from geesim.results.manifest import EstimatorEntry, ScenarioEntry
from geesim.results.summary import of_scenario

REASONS = ("converged", "diverged")


def every_measure(t, s, reference):
    truth = np.full((len(t), 1), 0.5)
    return measures.of_estimates(t, s, truth, [0.95, 0.8], [0.9], None) | measures.against_reference(
        t, reference, truth
    )


def test_the_definitions():
    t, s, reference = np.array([[0.1, 0.4, 0.8, 1.9], [0.2, 0.3, 0.2, 0.4], [0.3, 0.5, 0.6, 1.0]])
    expected = {
        "mean": 0.8,
        "bias": 0.3,
        "relative_bias": 0.6,
        "mse": 0.555,
        "rmse": 0.555**0.5,
        "empirical_se": t.std(ddof=1),
        "model_se": 0.0825**0.5,
        "se_error": 0.0825**0.5 / t.std(ddof=1) - 1,
        "variance_error": 0.0825 / t.var(ddof=1) - 1,
        "mean_se": 0.275,
        "se_bias": 0.275 - t.std(ddof=1),
        "median": 0.6,
        "quantile_90": np.quantile(t, 0.9),
        "coverage": 0.5,
        "coverage_80": 0.25,
        "interval_length": 2 * stats.norm.ppf(0.975) * 0.275,
        "interval_length_80": 2 * stats.norm.ppf(0.9) * 0.275,
        "rejection": 0.5,
        "rejection_80": 0.75,
        "variance_ratio": reference.var() / t.var(),
        "efficiency": 0.075 / 0.555,
    }
    found = every_measure(t[None], s[None], reference[None])
    assert {name: value[0] for name, (value, _) in found.items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    "noise", [stats.norm(), stats.laplace(), stats.t(9), stats.expon(-1)], ids=lambda law: law.dist.name
)
def test_each_error_is_the_spread_over_repeated_studies(noise):
    rng = np.random.default_rng(1)
    first, second = noise.rvs((2, 1500, 1000), random_state=rng)
    s = np.exp(0.1 * first + 0.2 * rng.normal(size=first.shape))
    for name, (value, mcse) in every_measure(0.7 + first, s, 0.5 + 0.7 * first + 0.4 * second).items():
        assert np.sqrt((mcse**2).mean()) == pytest.approx(value.std(), rel=0.08), name


def test_a_share_of_nothing_or_everything_still_has_an_error():
    value, mcse = measures.share(np.ones((1, 100), bool))
    assert value - measures.Z_95 * mcse == pytest.approx(stats.binomtest(100, 100).proportion_ci(method="wilson").low)


def summary(truth=1.0, df=None, **settings):
    """Two estimators over replicates 0 to 3. A fails on the first, and B on the last."""
    estimates = {"A": [np.nan, 1.0, 2.0, 6.0], "B": [5.0, 0.0, 3.0, np.nan]}
    se = np.ones((4, 1, 1))
    blocks = {
        label: Block(0, label, 0, ("b",), ("robust",), np.c_[t][:, None], se, None, 1 * np.isnan(np.c_[t]), REASONS)
        for label, t in estimates.items()
    }
    entry = EstimatorEntry(["b"], {"b": truth}, df, Meaning("logit", "b"))
    scenario = ScenarioEntry(0, {}, {"summary": settings}, 4, dict.fromkeys(blocks, entry), "")
    return {(row[0], row[3]): (row[4], *row[6:]) for row in of_scenario(scenario, blocks)}


def test_failures_are_counted_and_never_averaged():
    own, common = summary(reference="A"), summary(fits="common")
    assert own["A", "mean"] == (3.0, 3, 1)
    assert own["B", "efficiency"] == (0.5 / 2.5, 2, 2)
    assert common["A", "mean"] == (1.5, 2, 2)
    assert common["A", "failure_rate"] == own["A", "failure_rate"] == (0.25, 3, 1)


def test_t_quantiles_and_a_true_value_of_zero():
    assert summary(df=5)["A", "interval_length"][0] == pytest.approx(2 * stats.t.ppf(0.975, 5))
    assert np.isnan(summary(truth=0.0)["A", "relative_bias"][0])


def test_gaps():
    assert gaps((2, 20), [(10, 12), (0, 4), (11, 15), (30, 40)]) == [(4, 10), (15, 20)]
    assert gaps((5, 5), []) == []
