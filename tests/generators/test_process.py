import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import geesim
from geesim import InfeasibleError
from support import ARM, AT_RANDOM, DOSE, chi_square_p, frame, ordinal, process, study

NONIGNORABLE = {
    "model": "previous + current + arm",
    "coefficients": {"Intercept": -2, "previous": 0.5, "current": 1, "arm": 0.3},
}
MISSED = {"model": "current", "coefficients": {"Intercept": -2.0, "current": 0.5}}
AUXILIARY = {"given_outcomes": {"all": 0.1, "none": 0.5, "mixed": 0.3}}
FLAT = {"mean": "arm", "coefficients": {"Intercept": -0.6, "arm": 0.4}}
DESIGNS = {
    "at random": {"dropout": AT_RANDOM},
    "nonignorable": {"dropout": NONIGNORABLE},
    "gaps and dropout": {"dropout": NONIGNORABLE, "missed": MISSED},
    "dealt sizes": {"size": [1, 3, 4], "dropout": NONIGNORABLE},
    "random sizes": {"size": {"uniform": [1, 3]}, "missed": MISSED},
    "random covariates": {"size": 2, "covariates": {"arm": {"bernoulli": 0.3, "per": "observation"}}},
    "auxiliary": {
        "covariates": {"arm": ARM, "V": AUXILIARY},
        "dropout": {"model": "V", "coefficients": {"Intercept": -1, "V": 1}},
    },
    "ordinal": ordinal(
        dropout={
            "model": "C(previous)",
            "coefficients": {"Intercept": -2, "C(previous)[T.2]": 1, "C(previous)[T.3]": 0},
        }
    ),
    **{
        name: {"generator": name, "size": [2, 4], "dropout": AT_RANDOM, **FLAT}
        for name in ("bahadur", "thresholded-normal", "beta-binomial", "morel-neerchal", "madsen", "gange", "copula")
    },
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_listed_records_are_the_law_of_clusters_drawn_one_by_one(name):
    source = process(clusters=600, **DESIGNS[name])
    expected = source.expected()[0].counts[0]
    assert expected.sum() == pytest.approx(600)
    for source.multinomial in (True, False):
        counts = source.draw(3, 0, 100)[0].counts.sum(axis=0)
        assert chi_square_p(counts, expected / 600) > 0.001


def test_dropout_follows_its_model():
    data = frame(clusters=60_000, dropout=AT_RANDOM)
    wide = data.pivot(index="cluster", columns="visit", values="y")
    assert wide[1].notna().all()
    assert (wide.notna().astype(int).diff(axis=1).iloc[:, 1:] <= 0).all(axis=None)
    leaving = wide[3].isna().groupby(wide[2]).mean()
    np.testing.assert_allclose(leaving, expit([-2, -0.8]), atol=0.012)


@pytest.mark.parametrize("covariates", [{"arm": ARM}, {"arm": DOSE}])
@pytest.mark.parametrize("key", ["missing", "missing_at_end"])
def test_a_target_share_missing_is_met(covariates, key):
    data = frame(
        clusters=40_000, covariates=covariates, dropout={"model": "previous", "coefficients": {"previous": 1}, key: 0.3}
    )
    rows = data if key == "missing" else data[data["visit"] == 4]
    assert rows["y"].isna().mean() == pytest.approx(0.3, abs=0.008)


def test_covariates_have_their_laws():
    covariates = {
        "arm": ARM,
        "site": {"levels": ["a", "b", "c"]},
        "time": {"values": [0, 0.5, 2]},
        "age": {"normal": [50, 10]},
        "dose": DOSE,
        "V": AUXILIARY,
    }
    data = frame(clusters=12_000, size=[2, 3], covariates=covariates)
    assert list(data.columns) == ["cluster", "visit", *covariates, "y"]
    by_cluster = data.groupby("cluster")
    first = by_cluster.first().assign(size=by_cluster.size(), share=by_cluster["y"].mean())
    assert set(first.groupby(["arm", "site", "size"], observed=True).size()) == {1000}
    assert (by_cluster["age"].nunique() == 1).all() and (by_cluster["dose"].nunique() > 1).all()
    assert (data["time"] == np.array([0, 0.5, 2])[data["visit"] - 1]).all()
    assert (first["age"].mean(), first["age"].std()) == pytest.approx((50, 10), abs=0.3)
    np.testing.assert_allclose(
        first["V"].groupby(np.sign(first["share"]) + (first["share"] == 1)).mean(), [0.5, 0.3, 0.1], atol=0.025
    )


def test_poisson_sizes_are_never_zero():
    sizes = frame(clusters=20_000, size={"poisson": 2.0}, **FLAT).groupby("cluster").size()
    assert len(sizes) == 20_000
    assert sizes.mean() == pytest.approx(2 / (1 - np.exp(-2)), abs=0.04)


@pytest.mark.parametrize(
    "changes", [{}, {"size": 14}, {"covariates": {"arm": DOSE}}, {"size": {"poisson": 3.0}, **FLAT}]
)
def test_a_replicate_does_not_depend_on_its_company(changes):
    source = process(dropout=AT_RANDOM, correlation={"value": 0.1}, **changes)
    together, alone = source.draw(5, 40, 260)[0], source.draw(5, 207, 208)[0]
    tables = [
        source.frame(source.rows(5, start, panel, r)) for start, panel, r in ((40, together, 167), (207, alone, 0))
    ]
    pd.testing.assert_frame_equal(*tables)
    assert not tables[0].equals(source.frame(source.rows(5, 40, together, 166)))


def test_data_depend_on_the_values_and_not_on_how_they_are_written():
    plain = geesim.sample(study(covariates={"arm": ARM, "x": DOSE}), 0, 3)
    rewritten = study(
        {"ALR": {"method": "alr"}},
        {"grid": {"K": [50, 200]}, "name": "other"},
        clusters="$K",
        covariates={"x": {"per": "observation", "uniform": [-1.0, 1.0]}, "arm": {"levels": [0.0, 1.0]}},
        link="logit",
    )
    pd.testing.assert_frame_equal(geesim.sample(rewritten, 1, 3)[plain.columns], plain)
    assert not geesim.sample(rewritten, 1, 3, seed=2)["y"].equals(plain["y"])


def test_expanded_counts_are_shuffled():
    assert (
        abs(frame(clusters=4000).groupby("cluster")[["arm", "y"]].sum().corrwith(pd.Series(range(4001))).abs().max())
        < 0.06
    )


def test_bounded_covariates_are_checked_at_their_corners():
    with pytest.raises(InfeasibleError, match=r"for x = .*can run from"):
        process(covariates={"x": DOSE}, mean="x", coefficients={"Intercept": 0, "x": 1.0}, correlation={"value": 0.3})


def test_an_infeasible_draw_is_counted_and_not_redrawn(tmp_path):
    unbounded = study(
        clusters=300,
        size=2,
        covariates={"x": {"normal": [0, 1], "per": "observation"}},
        mean="x",
        coefficients={"Intercept": 0, "x": 0.4},
        correlation={"value": 0.36},
    )
    summary = geesim.run(unbounded, tmp_path, report=False, quiet=True)
    failed = geesim.replicates(tmp_path).query("status != 'converged'")
    assert set(failed["status"]) == {"infeasible-draw"} and failed["estimate"].isna().all()
    assert set(summary["failed"]) == {failed["replicate"].nunique()}
    with pytest.raises(InfeasibleError, match="has no data"):
        geesim.sample(unbounded, 0, int(failed["replicate"].iloc[0]))
