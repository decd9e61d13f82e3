"""The committed tree, installed into a new environment and run far from the checkout."""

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
    assert "of 331 ok cells agree" in run("env/bin/geesim", "reproduce", "perin-dropout", "--replicates", "100")
    assert "276 of 276" in run("env/bin/geesim", "reproduce", "lecture-examples")
    run("env/bin/geesim", "new")
    run("env/bin/geesim", "run", "my-study.toml", "--replicates", "50")
