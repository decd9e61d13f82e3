"""The committed tree, installed into a new environment and run far from the checkout."""

import re
import subprocess
import sys

import pytest

from support import ROOT


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_reproduces_a_study(tmp_path, source):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    run(sys.executable, "-m", "venv", "env")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("git", "clone", "--quiet", ROOT, "clone")
        run("env/bin/pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", "wheels", "./clone")
        (requirement,) = (tmp_path / "wheels").iterdir()
    run("env/bin/pip", "install", "--quiet", requirement)
    assert not list(tmp_path.glob("env/lib/*/site-packages/results"))
    agree, judged = re.search(r"(\d+) of (\d+) ", run("env/bin/geesim", "reproduce", "perin-dropout")).groups()
    assert (int(agree), int(judged)) == (343, 352)  # as in the README
    assert "280 of 280" in run("env/bin/geesim", "reproduce", "lecture-examples")
    run("env/bin/geesim", "new")
    run("env/bin/geesim", "run", "my-study.toml", "--replicates", "50")
    if source == "wheel":  # Python started in a clone finds the clone's own geesim first
        script = "import geesim; print(geesim.sample('../my-study.toml').shape[0], geesim.__file__)"
        found = subprocess.check_output([tmp_path / "env/bin/python", "-c", script], cwd=tmp_path / "clone", text=True)
        assert int(found.split()[0]) > 0 and "clone" in found
