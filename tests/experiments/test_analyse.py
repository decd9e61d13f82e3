"""The complete data, the completers, and the last observation carried forward."""

import numpy as np
import pandas as pd
import pytest

import geesim
from geesim import InputError
from support import ARM, AT_RANDOM, DOSE, chi_square_p, figures, frame, ordinal, process, stored, study

UNSEEN = {"model": "current", "coefficients": {"Intercept": -2.0, "current": 1.0}}
DRAWS = {
    "multinomial": {"dropout": AT_RANDOM, "missed": {"missing": 0.1}},
    "unseen": {"dropout": UNSEEN, "size": [2, 4]},
    "ordinal": ordinal(dropout={"missing": 0.2}),
    "tallied": {"dropout": AT_RANDOM, "generator": "thresholded-normal", "size": [3, 4]},
    "by cluster": {"dropout": AT_RANDOM, "covariates": {"arm": DOSE}},
}


@pytest.mark.parametrize("name", DRAWS)
def test_the_complete_data_are_the_same_replicate_cluster_for_cluster(name):
    source = process(**DRAWS[name])
    seen, whole = (source.frame(source.rows(3, 104, source.draw(3, 104, 107, complete=c)[0], 2)) for c in (False, True))
    assert seen["y"].isna().any() and whole["y"].notna().all()
    pd.testing.assert_frame_equal(whole.assign(y=whole["y"].where(seen["y"].notna())), seen)


def test_what_a_multinomial_draw_hides_follows_the_law():
    source, plain = process(size=3, covariates={"arm": ARM}, dropout=UNSEEN), process(size=3)
    drawn, expected = source.draw(1, 0, 500, complete=True)[0], plain.expected()[0]
    counts, means = (
        np.bincount((p.pattern * 8 + p.y @ [4, 2, 1]).astype(int)[0], p.counts.sum(axis=0)) for p in (drawn, expected)
    )
    assert chi_square_p(counts, means / means.sum()) > 0.001


def test_asking_for_them_changes_no_other_estimator_and_matches_real_data(tmp_path):
    usual = {"method": "gee", "working": "ar1"}
    forms = {name: usual | {"analyse": name} for name in ("complete", "completers", "locf", "observed")}
    design = {"dropout": AT_RANDOM, "missed": {"missing": 0.1}}
    for name, estimators in (("all", forms), ("one", {"observed": usual})):
        geesim.run(study(estimators, {"replicates": 3}, **design), tmp_path / name, report=False, quiet=True)
    found = stored(tmp_path / "all")
    assert found.query("estimator == 'observed'")["estimate"].tolist() == stored(tmp_path / "one")["estimate"].tolist()
    data = frame(2, **design)
    by_hand = {
        "completers": data[data.groupby("cluster")["y"].transform("count") == 4],
        "locf": data.assign(y=data.groupby("cluster")["y"].ffill()),
    }
    for name, rows in by_hand.items():
        right = geesim.fit(rows, "y ~ arm + visit", cluster="cluster", **usual)
        real = geesim.fit(data.dropna(), "y ~ arm + visit", cluster="cluster", **forms[name])
        simulated = found[(found["estimator"] == name) & (found["replicate"] == 2)].set_index("parameter")
        np.testing.assert_allclose(real.table(), right.table(), atol=1e-8)
        np.testing.assert_allclose(simulated.loc[right.se.index, "se"], right.se, atol=1e-7)
        assert real.counts["observations"] == right.counts["observations"]


def test_their_limits_are_what_simulation_finds(tmp_path):
    forms = {name: {"method": "gee", "analyse": name} for name in ("complete", "completers", "locf")}
    own = study(forms, {"replicates": 1000}, clusters=2000, dropout=AT_RANDOM)
    limits, summary = geesim.limit(own), geesim.run(own, tmp_path, report=False, quiet=True, workers=1)
    assert figures(limits, "bias", estimator="complete")["value"].abs().max() < 1e-9
    for label in forms:
        for measure in ("bias", "empirical_se"):
            found = figures(summary, measure, estimator=label)
            assert (
                (figures(limits, measure, estimator=label)["value"] - found["value"]).abs() < 4 * found["mcse"]
            ).all()


def test_a_plug_in_gets_the_form_that_it_asks_for(tmp_path):
    def size(data):
        return pd.DataFrame(
            {"parameter": ["rows", "missing"], "estimate": [len(data), data["y"].isna().sum()], "se": 1}
        )

    forms = {name: {"method": "python", "function": size, "analyse": name} for name in ("complete", "completers")}
    geesim.run(study(forms, {"replicates": 1}, dropout=AT_RANDOM), tmp_path, report=False, quiet=True)
    completers = (frame(dropout=AT_RANDOM).groupby("cluster")["y"].count() == 4).sum()
    assert stored(tmp_path)["estimate"].tolist() == [0, 800, 0, 4 * completers]


def test_real_data_have_no_complete_form():
    with pytest.raises(InputError, match="say 'completers'"):
        geesim.fit(frame(), "y ~ arm", cluster="cluster", analyse="complete")
