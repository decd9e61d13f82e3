"""Shared disks, Windows and notebooks, as far as Linux can stand in for them."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import psutil
import pytest

import geesim
from geesim import InputError, RunError
from geesim.results.lock import lock
from support import GEESIM, files, snapshot, study

QUICK = {"report": False, "quiet": True, "workers": 1}
KERNEL = """
from geesim.core.compiled import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21))
"""


@pytest.mark.long
def test_a_bad_cache_costs_a_compilation_and_is_mended(tmp_path):
    (tmp_path / "k.py").write_text(KERNEL)

    def call(*prefix, **more):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | more
        output = subprocess.check_output([*prefix, sys.executable, "k.py"], cwd=tmp_path, env=env, text=True)
        assert output.endswith("42\n")
        return output

    call("prlimit", "--fsize=0")  # as over a quota
    call()
    for damaged in ("*.nbi", "*.nbc"):
        (path,) = tmp_path.glob(f"cache/*/{damaged}")
        path.write_bytes(b"")
        call()
    assert "data loaded" in call(NUMBA_DEBUG_CACHE="1")
    call(NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.glob("cache/*/*.nbi"))) == 2  # another processor shares no file


def test_files_are_on_the_disk_before_they_are_named_and_are_begun_outside_the_replicates(tmp_path, monkeypatch):
    synced, named, fsync, replace = set(), {}, os.fsync, Path.replace
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.add(os.fstat(fd).st_ino), fsync(fd)))

    def noting(source, target):
        named[target] = source.parent, source.stat().st_ino in synced
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", noting)
    geesim.run(study(), tmp_path, **QUICK)
    assert {named[path] for path in (tmp_path / "study.json", *files(tmp_path))} == {(tmp_path, True)}


def test_without_flock_the_refusal_names_the_lock(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with lock(tmp_path), pytest.raises(InputError, match=rf"process {os.getpid()} on .*delete .*\.lock-held"):
        geesim.run(study(), tmp_path, **QUICK)
    assert len(geesim.run(study(), tmp_path, **QUICK))


@pytest.fixture
def windows(monkeypatch):
    """An open file can be neither replaced nor deleted."""

    def guarded(action):
        def act(path, *target, **options):
            if {str(own.resolve()) for own in (path, *target)} & {f.path for f in psutil.Process().open_files()}:
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return action(path, *target, **options)

        return act

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))


def test_no_parquet_file_is_open_when_it_is_rewritten(windows, tmp_path):
    source = Path(__file__).parent / "format-1"
    old = files(shutil.copytree(source / "run", tmp_path / "run"))
    geesim.run(source / "study.toml", tmp_path / "run", replicates=25, **QUICK)
    assert not set(old) & set(files(tmp_path / "run"))


@pytest.mark.parametrize("replicates", [20, 30])
def test_a_summary_that_is_open_in_excel(windows, tmp_path, replicates):
    geesim.run(study(), tmp_path, replicates=20, **QUICK)
    before = snapshot(tmp_path)
    with (tmp_path / "summary.csv").open(), pytest.raises(RunError, match=r"summary\.csv: it is open in another"):
        geesim.run(study(), tmp_path, replicates=replicates, **QUICK)
    assert snapshot(tmp_path) == before
    assert geesim.run(study(), tmp_path, replicates=replicates, **QUICK)["used"].max() == replicates


def test_redirected_output_is_utf_8_in_any_locale(tmp_path):
    arms = {"arm": {"levels": ["\u03b1", "\u03b2"]}}
    data = geesim.sample(study(covariates=arms, mean="1", coefficients={"Intercept": 0.0}))
    pd.DataFrame(data).to_csv(tmp_path / "d.csv")
    command = [*GEESIM, "fit", tmp_path / "d.csv", "--formula", "y ~ arm", "--cluster", "cluster", "--format", "csv"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True)
    assert "arm[T.\u03b2]" in done.stdout.decode() and "arm = \u03b1" in done.stderr.decode()


def test_a_notebook_without_widgets_gets_plain_lines(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        geesim.run(study(), tmp_path, report=False, workers=1)
    assert capsys.readouterr().err.startswith("trial: 200 of 200 fits in ")
