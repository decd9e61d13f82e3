import csv
import html
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geesim
from geesim.experiments.report.description import design_section
from geesim.experiments.report.report import Report
from geesim.results.brief import brief
from geesim.results.findings import Findings
from geesim.results.interest import Interest
from geesim.results.manifest import Manifest
from geesim.results.page.explorer import explorer
from geesim.results.page.page import Section, write_page
from geesim.results.plots.figures import Plot
from geesim.results.sentences import Sentences
from geesim.results.store import Store
from geesim.results.tables import latex
from geesim.results.tables.digits import column, with_error
from geesim.results.tables.layouts import DEFAULT_MEASURES, summary_tables
from geesim.results.tables.table import Table
from geesim.results.view import View
from support import AT_RANDOM, TEMPLATE, snapshot, study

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
    for word in ("Findings", "Outcome", "Estimands", "Methods", "Measures", "diverged", "Seed", "numpy"):
        assert word in page
    assert page.count("</script>") == 2 and "</title><" not in page.replace("</title>\n", "")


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


@given(st.lists(st.tuples(st.floats(-1e4, 1e4), st.floats(1e-6, 1e3)), min_size=1, max_size=8))
def test_a_column_has_one_number_of_decimals_and_loses_nothing_that_matters(cells):
    texts = column(*zip(*cells, strict=True))
    assert len({len(part.partition(".")[2]) for text in texts for part in re.findall(r"[\d.]+", text)}) == 1
    for text, (value, mcse) in zip(texts, cells, strict=True):
        assert abs(float(text.split()[0]) - value) <= max(0.5 * mcse, 6e-4 * abs(value))


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """The study of `geesim new`, and what the terminal shows of it."""
    folder = tmp_path_factory.mktemp("first")
    return folder, geesim.run(TEMPLATE, folder, quiet=True, workers=1).attrs["text"]


def test_a_newcomer_is_told_what_the_study_found(first_run):
    folder, text = first_run
    found = pd.read_csv(folder / "findings.csv")
    assert list(found) == ["scenario", "K", "rho", "estimator", "parameter", "covariance", "finding", "value", "mcse"]
    assert set(found["estimator"] + " " + found["parameter"]) == {"Independence time"}
    assert set(found["finding"]) == {"biased", "undercovers"}
    page = html.unescape((folder / "report.html").read_text())
    for said in (" ".join(text.split()), page):
        assert "Independence is biased for time" in said and f"{found.query('value > 0')['value'].min():.1%}" in said
        assert "Nothing departs for Exchangeable or Weighted" in said and "efficiency against Weighted" in said
    assert len(text.splitlines()) < 30 and "MSE" in text and "Intercept" not in text
    places = [page.index(f">{name}</h2>") for name in ("Findings", "Plots", "Tables", "Design")]
    assert places == sorted(places) and "corr(y, y\u2032) = rho" in page and "K clusters of size 4" in page
    assert {path.stem for path in folder.glob("plots/*.png")} == {
        *(f"{kind}-time" for kind in ("factor", "spread", "zip", "power", "lollipop", "nested-loop")),
        *("factor-arm", "factor-arm-time"),
    }


def test_people_get_words_and_marks_and_programs_get_names(first_run):
    tables = first_run[0] / "tables"
    flagged = len(pd.read_csv(first_run[0] / "findings.csv"))
    for suffix, mark in (("md", "†"), ("tex", "\\dag")):
        text = (tables / f"summary-time.{suffix}").read_text()
        assert "Empirical SE" in text and "MSE" in text and text.count(mark) == flagged + 1  # and once in the note
    text = (tables / "summary-time.csv").read_text()
    assert text.startswith("K,rho,estimator,bias,empirical_se,model_se,mse,coverage,efficiency,used,failed\n")
    assert "†" not in text


def test_with_no_reference_the_report_compares_with_the_first_estimator_and_the_summary_does_not(tmp_path):
    both = {"A": {"method": "gee"}, "B": {"method": "gee", "working": "exchangeable"}}
    summary = geesim.run(study(both, dropout=AT_RANDOM), tmp_path, quiet=True, report=False)
    assert "efficiency" not in set(summary["measure"]) and "efficiency against A" in " ".join(
        summary.attrs["text"].split()
    )
    implied, stated = (geesim.report(tmp_path, "csv", reference=name).attrs["text"] for name in (None, "A"))
    assert implied == stated and "efficiency" in stated


def test_a_large_study_fits_the_terminal_and_keeps_its_page_small(tmp_path):
    """Four scenarios are run, and their summary is repeated to make 500 with 12 parameters and 18 series."""
    covariances = ["robust", "model", "bc1"]
    methods = {f"Estimator {i}": {"method": "gee", "covariance": covariances} for i in range(2)}
    geesim.run(study(methods, {"grid": {"K": [6, 8, 10, 12]}}, clusters="$K"), tmp_path, quiet=True, report=False)
    report = Report(Store(tmp_path, Manifest.load(tmp_path)))
    rows = report.summary.shown.query("parameter == 'arm'")
    rows = rows[rows["measure"].isin([*DEFAULT_MEASURES, "mean_se", "failure_rate"])]
    rows = pd.concat(rows.assign(scenario=rows["scenario"] + 4 * i, K=rows["K"] + 8 * i) for i in range(125))
    rows = pd.concat(rows.assign(estimator=rows["estimator"] + more) for more in "abc")
    rows = pd.concat([rows.assign(parameter=f"x{i}") for i in range(12)], ignore_index=True)
    findings = Findings(rows, dict.fromkeys(range(500), 0.95))
    interest = Interest.of(findings.judged)
    views = [View(name, findings.judged[rows["parameter"] == name], findings.levels) for name in interest.order]
    tables = [summary_tables(view.rows, shown=view.usual)[0] for view in views[:3]]
    sentences = Sentences(findings, interest, dict.fromkeys(range(500), "Estimator 0a"))
    assert len(sentences.departures()) == 6
    assert len(brief(sentences.departures() * 9, sentences.conclusions(), tables[0]).splitlines()) <= 45
    figures = explorer(views[0].scenarios, views)
    pictures = {f"plot-{i}": bytes(200_000) for i in range(20)}
    plots = [Plot(name, "", (1, 1), print) for name in pictures]
    write_page(tmp_path / "large.html", "", [Section("", explorer=figures, plots=plots, tables=tables)], pictures)
    page = (tmp_path / "large.html").read_text()
    assert 3e6 < len(page.encode()) < 5e6 and "would make the page too large" in page and "plots/plot-19.png" in page


def test_the_design_gives_each_value_against_the_factors_that_fix_it(tmp_path):
    effect = [{"label": "none", "arm": 0.0}, {"label": "large", "arm": -0.8}]
    methods = {"A": {"method": "gee"}, "B": {"method": "alr", "when": {"K": 60}}}
    top = {"grid": {"K": [40, 60], "effect": effect}, "replicates": 2}
    coefficients = {"Intercept": -0.6, "arm": "$effect.arm", "visit": -0.1}
    geesim.run(study(methods, top, clusters="$K", coefficients=coefficients), tmp_path, quiet=True, report=False)
    report = Report(Store(tmp_path, Manifest.load(tmp_path)))
    section = design_section(report.store.manifest, report.summary, [])
    facts = {heading: text.replace("\u2212", "-").splitlines() for heading, text in section.facts}
    assert facts["Outcome"][0] == "logit P(y = 1) = -0.6 + \u03b2[arm] · arm - 0.1 · visit"
    assert facts["Methods"][1].endswith("[where K = 60]") and "where" not in facts["Methods"][0]
    factors, values = section.tables
    assert factors.body == [["K", "40, 60", "2"], ["effect", "none, large", "2"]]
    assert (values.header, values.body) == ([["effect", "\u03b2[arm]"]], [["none", "0"], ["large", "-0.8"]])


def test_common_fits_one_sided_tests_and_a_copula_are_told_as_they_are(tmp_path):
    methods = {"A": {"method": "gee"}, "B": {"method": "gee", "working": "unstructured"}}
    estimands = {"arm": {"null": 0.4, "alternative": "less"}, "sum": {"contrast": {"Intercept": 1.0, "arm": -2.0}}}
    top = {"summary": {"fits": "common", "levels": [0.9]}, "estimands": estimands}
    correlation = {"structure": "ar1", "value": -0.2}
    summary = geesim.run(
        study(methods, top, clusters=8, generator="copula", correlation=correlation), tmp_path, quiet=True
    )
    own = summary.query("parameter == 'arm' and measure == 'failure_rate'")["failed"].tolist()
    assert pd.read_csv(tmp_path / "tables" / "summary-arm.csv")["failed"].tolist() == own and own[0] < own[1]
    page = html.unescape((tmp_path / "report.html").read_text()).replace("\u2212", "-")
    for words in (
        "every estimator converged are used",
        "Intervals are at 90%",
        "(-0.2)^lag, but only at the covariates'",
    ):
        assert words in page
    assert "The test of arm = 0.4 is one-sided" in page and "sum = 1 · Intercept - 2 · arm" in page
    assert geesim.plot(tmp_path, "power", parameter="arm").axes[0].lines[-1].get_ydata()[0] == pytest.approx(0.05)


def test_a_script_that_latex_cannot_order_gets_a_warning():
    with pytest.warns(geesim.StudyWarning, match="polyglossia"):
        latex.document([Table("t", "\u05e9\u05dc\u05d5\u05dd", [["a"]], [["1"]], 0)])


@pytest.mark.parametrize("replicates", [1, 2])
def test_a_tiny_run_can_be_reported(tmp_path, replicates):
    geesim.run(study(), tmp_path, replicates=replicates, quiet=True)
    page = (tmp_path / "report.html").read_text()
    assert "Every fit converged" in page and "too few to tell" in page and "Nothing departs" not in page
