import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, os, sys
import geesim
from geesim.core import compiled
from geesim.experiments.run.plan import make_plan
from geesim.experiments.run.rehearsal import rehearsed
from geesim.experiments.run.workers import Placement, Workers
from geesim.experiments.scenario.scenario import Scenario

def fail(self, labels, start, stop):
    print(*labels, self.specification.number, stop - start, flush=True)
    raise RuntimeError

Scenario.simulate = fail
study = geesim.Study(**{
    "grid": {"K": [10, 20]},
    "design": {"clusters": "$K", "size": 3},
    "outcome": {"generator": "conditional-linear", "mean": "1", "coefficients": {"Intercept": 0.0},
                "correlation": {"structure": "exchangeable", "value": 0.2}},
    "estimators": {"A": {"method": "gee"}, "B": {"method": "alr"}},
})
plan = make_plan(study)
for cold, workers in ((1, 1), (1, None), (0, None)):
    compiled.made += ["kernel"] * cold
    with rehearsed(plan.specifications, Workers(Placement(workers))):
        copies = multiprocessing.active_children()
        for copy in copies:
            copy.join()
    print("copies", len(copies), flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs a second core and fork")
def test_a_first_run_is_rehearsed_from_the_other_end_in_silence_unless_held_to_one_core():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False)
    assert done.stderr == ""
    assert done.stdout.splitlines() == ["copies 0", "B A 1 1", "copies 1", "copies 0"]
