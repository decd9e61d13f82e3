"""Every published study at its printed size, on its own seed and on others."""

import pytest

import geesim
from geesim.experiments import published


@pytest.mark.parametrize("seed", [None, 1, 2, 3])
@pytest.mark.parametrize("name", published.NAMES)
def test_the_figures_with_no_known_fault_agree(tmp_path, name, seed):
    found = geesim.reproduce(name, tmp_path, seed=seed, report=False, quiet=True)
    ok = found.query("status == 'ok' and verdict != 'not computed'")
    print(f"{name}, seed {seed}: {(ok['verdict'] == 'agrees').sum()} of {len(ok)}")
    assert (ok["verdict"] == "agrees").mean() >= 0.98
    if name == "lee-ordinal":
        coverage = found.query("measure == 'coverage' and level == '95' and estimator != 'ar1'")["ours"]
        assert coverage.between(0.915, 0.98).all()
