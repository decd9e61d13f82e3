"""Runs that geesim 1.0 stored, with and without a formula that it misread."""

import runpy
import shutil
import warnings
from pathlib import Path

import pytest

import geesim
from support import assert_same_replicates, snapshot

STORED = Path(__file__).with_name("misread")
STUDIES = runpy.run_path(str(STORED / "record.py"))["STUDIES"]
QUICK = {"workers": 1, "quiet": True, "report": False}


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("caret", "outcome.mean.*exclusive or"),
        ("lost-square", r"write I\(t\^2\)"),
        ("median", r"np.median\(x\) reads other rows"),
        ("centre", r"the column center\(x\)"),
        ("overflow", r"the column I\(n \*\* 3 / 1e\+18\)"),
    ],
)
def test_a_misread_run_reports_with_a_warning_and_is_never_extended(tmp_path, name, fault):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    with pytest.warns(geesim.StudyWarning, match=f"misread this study.*{fault}"):
        assert len(geesim.report(folder, "md"))
    with pytest.warns(geesim.StudyWarning, match="misread"):
        assert geesim.replicates(folder)["replicate"].max() == 2
    before = snapshot(folder)
    with pytest.raises(geesim.InputError, match=f"{fault}.*another --out"):
        geesim.run(STUDIES[name], folder, replicates=5, **QUICK)
    assert snapshot(folder) == before


def test_the_page_says_so_and_a_merge_does_not_mix(tmp_path):
    old = shutil.copytree(STORED / "centre", tmp_path / "old")
    with pytest.warns(geesim.StudyWarning, match="misread"):
        geesim.merge([old], tmp_path / "copy")
    assert "misread this study" in (tmp_path / "copy" / "report.html").read_text(encoding="utf-8")
    geesim.run(STUDIES["centre"], tmp_path / "new", **QUICK)
    with pytest.raises(geesim.InputError, match="different releases"):
        geesim.merge([tmp_path / "new", old], tmp_path / "both")


def test_a_run_that_was_read_rightly_is_extended_in_silence(tmp_path):
    folder = shutil.copytree(STORED / "sound", tmp_path / "old")
    with warnings.catch_warnings():
        warnings.simplefilter("error", geesim.StudyWarning)
        efficiencies = geesim.report(folder, "md").query("measure == 'variance_ratio'")
        geesim.run(STUDIES["sound"], folder, replicates=6, **QUICK)
    assert set(efficiencies["estimator"]) == {"GEE"}
    geesim.run(STUDIES["sound"], tmp_path / "new", replicates=6, **QUICK)
    assert_same_replicates(folder, tmp_path / "new")
