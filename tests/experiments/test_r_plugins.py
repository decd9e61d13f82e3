"""Estimators written in R. All but one of these tests need Rscript."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import geesim
from geesim import InputError
from support import AT_RANDOM, EXAMPLES, figures, frame, start, stored, study, wait_until, write_study

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed; `make test-r` installs it")


def run(tmp_path, source, replicates=4, options=None, **design):
    (tmp_path / "mine.R").write_text(source, encoding="utf-8")
    estimator = {"method": "r", "function": f"{tmp_path / 'mine.R'}:fit", **(options or {})}
    geesim.run(
        study({"R": estimator}, {"replicates": replicates}, **design),
        tmp_path / "run",
        report=False,
        quiet=True,
        workers=1,
    )
    return stored(tmp_path / "run")


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(int(pid))], capture_output=True, text=True, check=False)
    return state.stdout.strip()[:1] not in ("", "Z")


def test_a_missing_rscript_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="Rscript is not on the PATH"):
        run(tmp_path, "fit <- function(data) 'no Rscript'")
    assert not (tmp_path / "run").exists()


@needs_r
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("fit <- function(data) nosuchpackage::fit(data[, 1])", "package 'nosuchpackage' is missing"),
        ("fit <- function(data) { library(nosuchpackage) }", "package 'nosuchpackage' is missing"),
        ("fit <- function(data) {", "unexpected end of input"),
        ("fitt <- function(data) 1", "no function 'fit', only: fitt"),
    ],
)
def test_a_file_that_cannot_work_is_refused_before_any_work(tmp_path, source, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, source)
    assert not (tmp_path / "run").exists()


@needs_r
def test_r_gets_the_sample_and_its_names_are_matched(tmp_path):
    (tmp_path / "helper.R").write_text(
        "table_of <- function(s) data.frame(parameter = rownames(s), estimate = s[, 1], se = s[, 2])"
    )
    source = """
    source("helper.R")
    fit <- function(data, word) {
      stopifnot(word == 'a"; stop() # é', levels(data$arm) == c("placebo", "drüg"))
      print(data); message("noise"); warning("more noise")
      table_of(coef(summary(glm(y ~ factor(visit) * arm, binomial, data))))
    }"""
    design = {
        "covariates": {"arm": {"levels": ["placebo", "drüg"]}},
        "mean": "arm",
        "coefficients": {"Intercept": -0.5, "arm[T.drüg]": 0.3},
        "dropout": AT_RANDOM,
    }
    options = {"mean": "arm * C(visit)", "options": {"word": 'a"; stop() # é'}}
    found = run(tmp_path, source, options=options, **design).query("replicate == 3").set_index("parameter")
    ours = geesim.fit(frame(3, **design), "y ~ arm * C(visit)", cluster="cluster", covariance="model").table()
    np.testing.assert_allclose(found.loc[ours.index, ["estimate", "se"]], ours[["estimate", "se"]], atol=1e-4)


@needs_r
def test_an_error_a_crash_or_a_hang_costs_one_replicate_and_no_r_is_left(tmp_path):
    totals = [frame(r, clusters=5000)["y"].sum() for r in range(6)]
    source = f"""fit <- function(data) {{
      total <- sum(data$y)
      if (total == {totals[1]}) stop("too\\nbad")
      if (total == {totals[2]}) tools::pskill(Sys.getpid(), tools::SIGKILL)
      if (total == {totals[4]}) repeat {{}}
      data.frame(parameter = "pid", estimate = Sys.getpid(), se = 1, df = 7)
    }}"""
    found = run(tmp_path, source, 6, {"timeout": 2}, clusters=5000)
    assert found["status"].str[:24].tolist() == [
        "converged",
        "error: too bad",
        "error: R crashed or quit",
        "converged",
        "error: R gave no answer ",
        "converged",
    ]
    assert set(found["degrees_of_freedom"].dropna()) == {7}
    assert found["estimate"].nunique() == 3 and not any(map(is_alive, found["estimate"].dropna()))


@needs_r
def test_each_replicate_has_its_own_seed_and_a_changed_source_is_noticed(tmp_path):
    source = "fit <- function(data) data.frame(parameter = 'u', estimate = runif(1), se = 1)"
    run(tmp_path, source, 2)
    extended = run(tmp_path, source, 4)
    with pytest.raises(InputError, match="source of the plug-in"):
        run(tmp_path, source.replace("runif", "rnorm"), 6)
    shutil.rmtree(tmp_path / "run")
    assert extended["estimate"].nunique() == 4 and run(tmp_path, source, 4)["estimate"].equals(extended["estimate"])


@needs_r
@pytest.mark.long
def test_a_hung_r_ends_when_its_run_is_killed(tmp_path):
    (tmp_path / "mine.R").write_text(
        f"fit <- function(data) {{ cat(Sys.getpid(), file = '{tmp_path}/pid'); repeat {{}} }}"
    )
    write_study(tmp_path / "s.toml", extra='[estimators.R]\nmethod = "r"\nfunction = "mine.R:fit"\n')
    running, file = start("run", "s.toml", "--workers", "1", cwd=tmp_path), tmp_path / "pid"
    try:
        wait_until(lambda: file.exists() and file.read_text())
    finally:
        os.kill(running.pid, 9)
        running.communicate()
    wait_until(lambda: not is_alive(file.read_text()), 10)


@needs_r
@pytest.mark.long
def test_the_examples_agree_with_our_own_methods(tmp_path):
    if subprocess.run(
        ["Rscript", "-e", "stopifnot(c('geepack', 'lme4') %in% .packages(TRUE))"], check=False
    ).returncode:
        pytest.skip("geepack or lme4 is missing")
    summary = geesim.run(Path(EXAMPLES, "r", "study.toml"), tmp_path, replicates=4, report=False, quiet=True, workers=2)
    for ours, theirs in (("GEE", "geepack"), ("Mixed", "lme4")):
        for measure in ("bias", "model_se"):
            found = figures(summary, measure, estimator=theirs)["value"]
            assert len(found) == 4
            np.testing.assert_allclose(
                figures(summary, measure, estimator=ours)["value"][found.index], found, atol=2e-3
            )
