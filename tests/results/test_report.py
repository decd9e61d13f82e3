import csv
import html
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import geesim
from geesim.results.plots import zip_intervals
from geesim.results.tables import with_error
from support import AT_RANDOM, snapshot, study

ODD = ["<b>&_%", "=1+1", "$$x^{ \\ | [a](b) ~#", "_\u03c1 \u4e2d"]


@pytest.fixture(scope="module")
def odd_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    levels = [{"label": label, "K": K} for label, K in zip(ODD, (8, 30, 50, 70), strict=True)]
    estimators = {ODD[0]: {"method": "gee"}, ODD[1]: {"method": "alr", "covariance": ["robust", "bc2"]}}
    top = {"name": "</title><script>", "grid": {"size": levels}, "summary": {"reference": ODD[0]}, "replicates": 60}
    geesim.run(study(estimators, top, clusters="$size.K", dropout=AT_RANDOM), folder, quiet=True, report=False)
    geesim.report(folder)
    return folder


def test_labels_stay_text_in_the_page_which_needs_no_other_file(odd_run):
    page = (odd_run / "report.html").read_text()
    assert "<b>" not in page and "<script>" not in page and html.escape(ODD[0]) in page
    assert not re.findall(r'(?:src|href)="(?!data:|#)', page)
    for word in ("Aims", "Data", "Estimands", "Methods", "Measures", "diverged", "Seed", "numpy"):
        assert word in page
    saved = {path.name for path in (odd_run / "plots").iterdir()}
    assert saved == {
        f"{kind}-visit.{suffix}" for kind in ("nested-loop", "lollipop", "zip", "power") for suffix in ("png", "pdf")
    }


def test_labels_stay_text_in_spreadsheets_and_markdown(odd_run):
    for path in odd_run.rglob("*.csv"):
        cells = {cell for row in csv.reader(io.StringIO(path.read_text())) for cell in row}
        assert "'=1+1" in cells
        assert not any(cell.startswith("=") for cell in cells)
    assert ODD[1] in set(pd.read_parquet(odd_run / "replicates")["size"])
    lines = [line for line in (odd_run / "tables" / "summary-arm.md").read_text().splitlines() if line.startswith("|")]
    assert len({len(re.findall(r"(?<!\\)\|", line)) for line in lines}) == 1
    assert "&lt;b&gt;&amp;\\_%" in lines[2]


@pytest.mark.parametrize("engine", ["pdflatex", "xelatex"])
def test_the_latex_compiles(odd_run, tmp_path, engine):
    if not shutil.which(engine):
        pytest.skip(f"needs {engine}")
    command = [engine, "-interaction=nonstopmode", "-halt-on-error", odd_run / "tables" / "all-tables.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0


def test_chosen_rows_columns_and_measures(cli, odd_run):
    before = snapshot(odd_run / "replicates") | {"summary": (odd_run / "summary.csv").read_text()}
    options = [
        "--rows",
        "estimator",
        "--columns",
        "size",
        "--measures",
        "mse",
        "--parameters",
        "arm",
        "--fits",
        "common",
    ]
    status, out, _ = cli("report", odd_run, "--format", "csv", *options)
    header, *rows = csv.reader(io.StringIO(out))
    assert status == 0
    assert header[:5] == ["estimator", "covariance", "<b>&_%, mse", "<b>&_%, used", "<b>&_%, failed"]
    assert len(rows) == 3 and len({row[3] for row in rows}) == 1
    assert snapshot(odd_run / "replicates") | {"summary": (odd_run / "summary.csv").read_text()} == before
    assert "\\toprule" in cli("report", odd_run, "--format", "latex")[1]
    assert cli("report", odd_run, "--measures", "bais")[0] == 2


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (0.94862, 0.00695, "0.949 (0.007)"),
        (0.94862, 0.0123, "0.949 (0.012)"),
        (1234.5, 56.0, "1230 (60)"),
        (-0.0001, 0.003, "0.000 (0.003)"),
        (1.0, 0.0, "1"),
        (np.nan, np.nan, ""),
    ],
)
def test_figures_keep_the_digits_that_their_error_supports(value, mcse, text):
    assert with_error(value, mcse) == text


def test_tied_estimates_leave_no_gap_in_the_zip_plot():
    _, centile, covers = zip_intervals(np.repeat([0.0, 1.0, 3.0], [50, 40, 10]), np.full(100, 1.96), 0.0)
    np.testing.assert_allclose(np.diff(centile), 1)
    assert covers.tolist() == [True] * 90 + [False] * 10


@pytest.mark.parametrize("replicates", [1, 2])
def test_a_tiny_run_can_be_reported(tmp_path, replicates):
    geesim.run(study(), tmp_path, replicates=replicates, quiet=True)
    assert "Every fit converged" in (tmp_path / "report.html").read_text()
