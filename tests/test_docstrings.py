"""Every public function, and every member of `Fit` and `Study`, names its arguments and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import geesim

# The classes' own examples make the objects that the others use, and `run` the folder that `report` reads.
FIRST = {"Study": geesim.Study, "Fit": geesim.Fit, "run": geesim.run}
FUNCTIONS = {name: item for name in geesim.__all__ if inspect.isfunction(item := getattr(geesim, name))}
MEMBERS = {f"Fit.{name}": getattr(geesim.Fit, name) for name in vars(geesim.Fit) if not name.startswith("_")}
MEMBERS |= {f"Study.{name}": getattr(geesim.Study, name) for name in ("load", "replace", "to_dict")}
PUBLIC = FIRST | FUNCTIONS | MEMBERS | {"datasets.load": geesim.datasets.load}


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if callable(item) and name != "Fit"])
def test_each_argument_is_named(name):
    section = inspect.getdoc(PUBLIC[name]).partition("Parameters\n----------\n")[2].split("\n\n")[0]
    headings = [line.partition(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    named = {word for heading in headings for word in re.findall(r"\w+", heading)}
    assert named == set(inspect.signature(PUBLIC[name]).parameters) - {"self"}


def test_each_method_of_a_fit_cites_its_source():
    statistical = set(MEMBERS) - {"Fit.converged", "Fit.se", "Fit.summary"}
    assert not [n for n in statistical if n.startswith("Fit") and not re.search(r"\b(19|20)\d\d\b", MEMBERS[n].__doc__)]


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, runner = {"geesim": geesim, "pd": pd, "Path": Path}, doctest.DocTestRunner()
    for name, item in PUBLIC.items():
        example = doctest.DocTestParser().get_doctest(inspect.getdoc(item), names, name, None, 0)
        assert example.examples, name
        runner.run(example, clear_globs=False)
        names = example.globs | names  # a later example does not replace what the others rely on
    assert runner.failures == 0
