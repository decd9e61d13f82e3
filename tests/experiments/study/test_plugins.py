import numpy as np
import pandas as pd
import pytest

import geesim
from geesim import InputError
from support import AT_RANDOM, EXAMPLES, figures, ordinal, stored, study, write_study

QUICK = {"report": False, "quiet": True, "workers": 1}


def plugged(function, replicates=30, **options):
    return study(
        {"Mine": {"method": "python", "function": function, **options}}, {"replicates": replicates}, dropout=AT_RANDOM
    )


def test_the_examples(tmp_path):
    summary = geesim.run(EXAMPLES / "plugins" / "study.toml", tmp_path, replicates=40, **QUICK)
    arm = stored(tmp_path).query("parameter == 'arm'").pivot(index="replicate", columns="estimator", values="estimate")
    np.testing.assert_allclose(arm[["statsmodels", "Summaries"]].T, [arm["GEE"]] * 2, atol=1e-6)
    custom = figures(summary, "median_error", estimator="GEE").loc["arm"]
    assert custom["value"] == pytest.approx((arm["GEE"] - 0.5).abs().median()) and 0 < custom["mcse"] < 0.2
    assert figures(summary, "efficiency", estimator="Summaries").at["arm", "value"] == pytest.approx(1)


def test_a_plug_in_gets_the_printed_sample(tmp_path):
    def position_weighted(data, power):
        return pd.DataFrame(
            {"parameter": ["sum"], "estimate": [(data["y"] * data["cluster"] ** power).sum()], "se": [1.0]}
        )

    planned = plugged(position_weighted, options={"power": 2})
    geesim.run(planned, tmp_path, **QUICK)
    assert stored(tmp_path).at[17, "estimate"] == position_weighted(geesim.sample(planned, 0, 17), 2).at[0, "estimate"]


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_is_a_counted_failure_with_its_message(tmp_path, batched):
    def first_outcome(y, covariates=None):
        first = y[:, 0, 0] if batched else y["y"].to_numpy()[:1]
        if first.any():
            raise ValueError("the first\nis an event")
        return (
            {"arm": (first, first + 1)}
            if batched
            else pd.DataFrame({"parameter": ["arm"], "estimate": first, "se": 1.0})
        )

    planned = plugged(first_outcome, batched=batched)
    summary = geesim.run(planned, tmp_path, **QUICK)
    events = [bool(geesim.sample(planned, 0, r).at[0, "y"]) for r in range(30)]
    assert stored(tmp_path)["status"].tolist() == [
        "error: ValueError: the first is an event" if e else "converged" for e in events
    ]
    assert set(summary["failed"]) == {sum(events)}
    assert pd.read_csv(tmp_path / "failures.csv")["count"].tolist() == [sum(events)]


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (lambda data: 3, "error: TypeError: the function must return a DataFrame"),
        (lambda data: pd.DataFrame({"parameter": ["a"], "estimate": [np.inf], "se": [1]}), "no-estimate"),
    ],
)
def test_a_plug_in_that_always_fails_can_still_be_reported(tmp_path, function, status):
    summary = geesim.run(plugged(function), tmp_path, quiet=True)
    assert stored(tmp_path)["status"].str.startswith(status).all()
    assert figures(summary, "failure_rate")["value"].tolist() == [1.0]


def test_a_changed_source_is_refused_even_in_a_module_that_it_imports(tmp_path):
    path = write_study(tmp_path / "s.toml", replicates=2, plugin=True)
    (tmp_path / "mine.py").write_text("import helper_of_mine\n" + (tmp_path / "mine.py").read_text())
    (tmp_path / "helper_of_mine.py").write_text("A = 1")
    geesim.run(path, tmp_path / "out", **QUICK)
    (tmp_path / "helper_of_mine.py").write_text("A = 2")
    with pytest.raises(InputError, match=r"source of the plug-in mine\.py:share changed"):
        geesim.run(path, tmp_path / "out", **QUICK)


def test_a_batched_ordinal_generator(tmp_path):
    def independent(means, covariates, rng):
        return 1 + (rng.random(covariates["arm"].shape)[..., None] > means).sum(axis=-1)

    planned = study(**ordinal(generator="python", function=independent, batched=True, log_odds_ratio=None))
    bias = figures(geesim.run(planned, tmp_path, **QUICK), "bias")
    assert len(bias) == 4 and (bias["value"].abs() < 4 * bias["mcse"]).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda design, rng: design["mean"], "only the outcomes"),
        (lambda design, rng: [1], "returned the shape"),
        (lambda design, rng: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_generator_is_refused_before_the_run(tmp_path, function, message):
    with pytest.raises(InputError, match=message):
        geesim.run(study(generator="python", function=function), tmp_path / "out", **QUICK)
    assert not (tmp_path / "out").exists()
