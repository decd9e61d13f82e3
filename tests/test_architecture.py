import ast
import doctest
import subprocess
import sys

import pytest

import geesim
from support import ROOT

LAYERS = ("generators", "estimators", "experiments", "results", "analysis", "cli", "designing", "running")
MAY_IMPORT = {
    "generators/*.py": {"generators"},
    "estimators/*.py": {"estimators"},
    "results/*.py": {"results"},
    "experiments/*.py": {"experiments", "generators", "estimators", "results"},
    "experiments/published/*.py": {"experiments", "generators", "estimators", "results", "analysis"},
    "geesim/analysis/*.py": {"analysis", "estimators", "results"},
    "geesim/[!_]*.py": set(),
}


def layers_imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "geesim" and name[1:] and name[1] in LAYERS)


@pytest.mark.parametrize("pattern", MAY_IMPORT)
def test_imports_point_one_way(pattern):
    paths = [path for path in ROOT.glob(pattern) if path.stem not in ("designing", "running")]
    assert paths
    for path in paths:
        assert set(layers_imported(path)) <= MAY_IMPORT[pattern], path


def test_help_imports_nothing_heavy():
    script = "import sys, geesim.cli; print({'numpy', 'pandas', 'dask', 'matplotlib', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_public_name_is_there_and_documented():
    reference = (ROOT / "docs" / "python.md").read_text()
    for name in geesim.__all__:
        assert getattr(geesim, name).__doc__
        assert name in reference


@pytest.mark.parametrize("name", ["Study", "fit"])
def test_docstring_examples(name):
    (example,) = [t for t in doctest.DocTestFinder().find(getattr(geesim, name), name) if t.examples]
    assert doctest.DocTestRunner().run(example).failed == 0
