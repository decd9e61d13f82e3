import errno
import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import geesim
from geesim import InputError, RunError, StudyWarning
from geesim.experiments.run import tasks
from geesim.results.lock import lock
from support import (
    AT_RANDOM,
    EXAMPLES,
    assert_same_replicates,
    figures,
    files,
    snapshot,
    stored,
    study,
    write_study,
)

GEE, ALR = (
    {"GEE": {"method": "gee", "working": "exchangeable"}},
    {"ALR": {"method": "alr", "covariance": ["robust", "bc2"]}},
)
QUICK = {"report": False, "quiet": True, "workers": 1}


def graded(levels=(0.1, 0.3), estimators=GEE, **top):
    return study(estimators, {"grid": {"rho": levels}, **top}, clusters=50, correlation={"value": "$rho"})


@pytest.fixture
def fits_made(monkeypatch):
    """Counts the fits that are computed in this process."""
    made, work = [], tasks.work

    def counting(pieces, *more):
        made.extend(piece.fits for _, piece in pieces)
        return work(pieces, *more)

    monkeypatch.setattr(tasks, "work", counting)
    return made


def test_the_folder_holds_what_the_manual_says(tmp_path):
    summary = geesim.run(graded(estimators=GEE | ALR), tmp_path, quiet=True)
    table = pd.read_parquet(tmp_path / "replicates")
    assert list(table.columns) == [
        "scenario",
        "rho",
        "replicate",
        "estimator",
        "parameter",
        "covariance",
        "estimate",
        "se",
        "status",
        "degrees_of_freedom",
    ]
    assert len(table) == 2 * 200 * (4 + 2 * 4)
    assert table.loc[table["parameter"] == "rho", "se"].isna().all()
    assert len(geesim.replicates(tmp_path, 1)) == len(table) / 2
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "summary.csv"), summary, check_dtype=False)
    manifest = json.loads((tmp_path / "study.json").read_text())
    assert (
        manifest["format_version"] == 2 and manifest["random_streams"]["scheme"] == 1 and manifest["versions"]["numpy"]
    )
    assert {"report.html", "summary-arm.md", "summary-arm.tex", "zip-visit.png"} <= {
        path.name for path in tmp_path.rglob("*")
    }


def test_statsmodels_gives_the_stored_fit_of_a_printed_sample(cli):
    cli("new")
    cli("run", "my-study.toml", "--out", "out", "--replicates", 130, "--no-report")
    _, out, _ = cli("sample", "my-study.toml", "--scenario", 3, "--replicate", 117)
    assert out.startswith("cluster,visit,arm,time,y\n1,1,")
    model = smf.gee(
        "y ~ arm * time",
        "cluster",
        pd.read_csv(io.StringIO(out)).dropna(),
        family=sm.families.Binomial(),
        cov_struct=sm.cov_struct.Exchangeable(),
    )
    theirs = model.fit(ctol=1e-10)
    ours = (
        stored("out").query("scenario == 3 and replicate == 117 and estimator == 'Exchangeable'").set_index("parameter")
    )
    np.testing.assert_allclose(
        ours.loc[theirs.params.index, ["estimate", "se"]].T, [theirs.params, theirs.bse], atol=1e-7
    )


@pytest.mark.filterwarnings("ignore:the stored scenarios keep")
def test_only_new_work_is_done(tmp_path, fits_made):
    steps = [
        (graded(), 400),
        (graded(), 0),
        (graded(replicates=330), 260),
        (graded((0, 0.1, 0.3), replicates=330), 330),
        (graded((0, 0.1, 0.3), GEE | ALR, replicates=330), 990),
    ]
    for planned, expected in steps:
        fits_made.clear()
        summary = geesim.run(planned, tmp_path / "grown", **QUICK)
        assert sum(fits_made) == expected
    assert summary.drop_duplicates("scenario")["rho"].tolist() == [0.1, 0.3, 0]
    geesim.run(graded((0.1, 0.3, 0), GEE | ALR, replicates=330), tmp_path / "whole", **QUICK)
    assert_same_replicates(tmp_path / "grown", tmp_path / "whole")


def test_a_new_level_may_change_a_factors_type(tmp_path):
    for levels in ([0], [0, 0.25], [0, 0.25, {"label": "high", "value": 0.4}]):
        listed = [level if isinstance(level, dict) else {"label": level, "value": level} for level in levels]
        geesim.run(study(top={"grid": {"rho": listed}}, correlation={"value": "$rho.value"}), tmp_path, **QUICK)
        assert (
            stored(tmp_path)["rho"].astype(str).str.removesuffix(".0").unique().tolist()
            == ["0", "0.25", "high"][: len(levels)]
        )


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (graded(seed=2), "seed was 1 and is now 2"),
        (graded(replicates=100), "replicates was 200 and is now 100"),
        (graded([0.1]), r"scenario 1 \(rho = 0.3\) is no longer"),
        (graded(estimators=ALR), "estimators.GEE was set and is now unset"),
        (
            graded(estimators={"GEE": {"method": "gee", "working": "ar1"}}),
            "GEE.working was 'exchangeable' and is now 'ar1'",
        ),
        (graded(dropout=AT_RANDOM), "dropout was unset and is now set"),
    ],
)
def test_any_other_change_is_refused_and_touches_nothing(tmp_path, changed, message):
    geesim.run(graded(), tmp_path, **QUICK)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=message):
        geesim.run(changed, tmp_path, **QUICK)
    assert snapshot(tmp_path) == before


def test_a_new_estimator_is_refused_if_it_would_see_other_data(tmp_path):
    geesim.run(graded(), tmp_path, **QUICK)
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["scenarios"][0]["digest"] = "from another numpy"
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    geesim.run(graded(replicates=210), tmp_path, **QUICK)
    with pytest.raises(InputError, match="draws other data"):
        geesim.run(graded(estimators=GEE | ALR, replicates=210), tmp_path, **QUICK)


def test_a_second_writer_and_a_foreign_folder_are_refused(tmp_path):
    with lock(tmp_path / "held"), pytest.raises(InputError, match="another geesim is writing"):
        geesim.run(graded(), tmp_path / "held", **QUICK)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="which a run would replace"):
        geesim.run(graded(), tmp_path, **QUICK)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:], lambda b: b""]
)
def test_a_damaged_block_is_found_and_computed_again(tmp_path, damage):
    for folder in ("sound", "hurt"):
        for replicates in (100, 200):
            geesim.run(graded(replicates=replicates), tmp_path / folder, **QUICK)
    victim = files(tmp_path / "hurt")[0]
    victim.write_bytes(damage(victim.read_bytes()))
    with pytest.warns(StudyWarning, match="of 400 replicates are complete, and 1 of its files are damaged"):
        assert "| completed | requested |" in geesim.report(tmp_path / "hurt", "md").attrs["text"]
    with pytest.warns(StudyWarning, match="computed again"):
        geesim.run(graded(), tmp_path / "hurt", **QUICK)
    assert_same_replicates(tmp_path / "sound", tmp_path / "hurt")


def test_a_full_disk_is_a_clear_error_that_loses_nothing(tmp_path, monkeypatch):
    geesim.run(graded(), tmp_path, **QUICK)
    before = stored(tmp_path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="the disk is full"):
        patch.setattr(os, "fsync", full)
        geesim.run(graded(replicates=400), tmp_path, **QUICK)
    pd.testing.assert_frame_equal(stored(tmp_path), before)
    assert set(geesim.run(graded(replicates=400), tmp_path, **QUICK)["used"]) == {400}


def test_shards_are_balanced_and_merge_in_any_order(cli, tmp_path):
    write_study(tmp_path / "s.toml", replicates=101)
    cli("run", "s.toml", "--out", "whole", "--no-report")
    for i in (1, 2, 3):
        assert cli("run", "s.toml", "--shard", f"{i}/3", "--out", f"part{i}")[0] == 0
    assert np.ptp([len(stored(f"part{i}")) for i in (1, 2, 3)]) <= 3
    status, _, error = cli("merge", "part3", "part1", "--out", "joined")
    assert status == 1 and "shard 2/3 is missing" in error
    cli("run", "s.toml", "--shard", "1/2", "--out", "overlap")
    assert cli("merge", "overlap", "part2", "part1", "part2", "part3", "--out", "joined", "--no-report")[0] == 0
    assert_same_replicates("joined", "whole")
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{name}/summary.csv") for name in ("joined", "whole")))

    cli("run", "s.toml", "--shard", "2/3", "--out", "other", "--seed", 9)
    status, _, error = cli("merge", "part1", "other", "--out", "mixed")
    assert status == 2 and "different studies: seed was 1 and is now 9" in error
    assert not (tmp_path / "mixed").exists()
    assert cli("run", "s.toml", "--shard", "4/3")[0] == 2


def test_published_shards_merge_into_a_comparison(tmp_path):
    for i in (1, 2):
        geesim.reproduce("perin-ordinal", tmp_path / str(i), replicates=20, shard=f"{i}/2", **QUICK)
    geesim.merge([tmp_path / "1", tmp_path / "2"], tmp_path / "all", report=False)
    assert pd.read_csv(tmp_path / "all" / "perin-ordinal" / "comparison.csv")["ours"].notna().all()


def test_replicates_are_added_until_the_error_is_small_enough(tmp_path):
    planned = study(top={"grid": {"K": [40, 400]}}, clusters="$K")
    summary = geesim.run(planned, tmp_path / "a", until_mcse=0.012, **QUICK)
    assert figures(summary, "bias").drop("rho")["mcse"].max() <= 0.012
    assert summary.groupby("K")["used"].max()[400] == 200 < summary.groupby("K")["used"].max()[40]
    geesim.run(planned, tmp_path / "b", until_mcse=0.012, **QUICK | {"workers": 2})
    assert_same_replicates(tmp_path / "a", tmp_path / "b")
    with pytest.warns(StudyWarning, match="at the cap of 500"):
        capped = geesim.run(
            planned, tmp_path / "c", until_mcse=1e-4, measure="coverage", parameter="arm", max_replicates=500, **QUICK
        )
    assert set(capped["used"]) == {500}
    with pytest.raises(InputError, match="did you mean 'coverage'"):
        geesim.run(planned, tmp_path / "d", until_mcse=0.01, measure="cover")


def test_a_run_of_format_version_1_opens_reports_and_extends(tmp_path):
    source = Path(__file__).parent / "format-1"
    folder = Path(shutil.copytree(source / "run", tmp_path / "run"))
    before, expected = stored(folder), pd.read_csv(folder / "summary.csv")
    pd.testing.assert_frame_equal(geesim.report(folder), expected, check_dtype=False)
    planned = geesim.Study.load(source / "study.toml")
    again = planned.to_dict()["estimators"]
    geesim.run(planned.replace(estimators=again | {"Again": again["GEE"]}, replicates=30), folder, **QUICK)
    assert json.loads((folder / "study.json").read_text())["format_version"] == 2
    assert len({tuple(pd.read_parquet(path).columns) for path in files(folder)}) == 1
    after = stored(folder)
    assert after.pop("degrees_of_freedom").isna().all()
    pd.testing.assert_frame_equal(after.query("replicate < 20 and estimator != 'Again'").reset_index(drop=True), before)
    # The new estimator is the old one, so it shows that today's code draws the stored replicates' data.
    np.testing.assert_allclose(
        *(after.loc[after["estimator"] == label, "estimate"] for label in ("GEE", "Again")), atol=1e-7
    )


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "study.json").write_text('{"format_version": 3}')
    with pytest.raises(InputError, match="upgrade"):
        geesim.report(tmp_path)


def test_model_4_9_of_the_dissertation(tmp_path):
    bias = figures(
        geesim.run(EXAMPLES / "three-outcomes.toml", tmp_path, replicates=40, **QUICK), "bias", estimator="ORTH"
    )
    assert sum(name.startswith("log_or:") for name in bias.index) == 5
    assert (bias["value"].abs() < 4 * bias["mcse"]).all() and not bias["failed"].any()


@pytest.mark.parametrize(("name", "replicates"), [("dropout", None), ("few-clusters", None), ("ordinal", 100)])
def test_the_example_studies_run_as_they_are(tmp_path, name, replicates):
    summary = geesim.run(EXAMPLES / f"{name}.toml", tmp_path, replicates=replicates, **QUICK)
    assert figures(summary, "failure_rate")["value"].max() < 0.02
    sound = {
        "dropout": "patients == 800 and estimator != 'Unweighted' and parameter != 'rho'",
        "few-clusters": "schools == 30 and covariance == 'bc1' and parameter == 'programme'",
        "ordinal": "parameter == 'dose'",
    }
    for measure, aim in (("bias", 0), ("coverage", 0.95)):
        rows = figures(summary.query(sound[name]), measure)
        assert ((rows["value"] - aim).abs() < 4 * rows["mcse"]).all()


def test_a_run_that_gained_a_level_gives_its_own_samples(tmp_path):
    geesim.run(graded([0.2, 0.3], replicates=2), tmp_path, **QUICK)
    with pytest.warns(StudyWarning, match="keep their numbers"):
        geesim.run(graded([0.1, 0.2, 0.3], replicates=2), tmp_path, **QUICK)
    for number, rho in enumerate([0.2, 0.3, 0.1]):
        pd.testing.assert_frame_equal(geesim.sample(tmp_path, number), geesim.sample(graded([rho])))


def test_a_product_is_the_same_parameter_in_either_order(tmp_path):
    estimators = {"A": {"method": "gee", "mean": "arm * visit"}, "B": {"method": "gee", "mean": "visit * arm"}}
    top = {"summary": {"reference": "A"}, "estimands": {"twice": {"contrast": {"visit : arm": 2}}}, "replicates": 20}
    for table in (geesim.run(study(estimators, top), tmp_path, **QUICK), geesim.limit(study(estimators, top))):
        efficiency = figures(table, "efficiency", estimator="B")["value"]
        assert efficiency[["visit:arm", "twice"]].tolist() == pytest.approx([1, 1])


def test_a_measure_may_change_what_it_is_given(tmp_path):
    def shifted(t, s, truth):
        t -= 100
        return t.mean()

    top = {"summary": {"measures": {"shifted": shifted, "plain": lambda t, s, truth: t.mean()}}, "replicates": 10}
    summary = geesim.run(study(top=top), tmp_path, **QUICK)
    assert figures(summary, "plain").at["arm", "value"] == pytest.approx(figures(summary, "mean").at["arm", "value"])
