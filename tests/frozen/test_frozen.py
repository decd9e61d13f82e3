import json

import numpy as np
import pytest
from frozen_studies import RECORD, STUDIES, digests, fits, truths

import geesim

FROZEN = json.loads(RECORD.read_text())
OTHERWISE = {"tie": FROZEN.pop("tie, without AVX-512")}


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_study_keeps_its_data_fits_and_truths(name, tmp_path):
    # NumPy's exp has other last bits with AVX-512, so the first release drew a tie in either of two ways.
    data, other = digests(name), OTHERWISE.get(name)
    frozen = other if other and other["data"] == data else FROZEN[name]
    assert data == frozen["data"]
    found = fits(name, tmp_path)
    assert list(found) == list(frozen["fits"])
    for key, (statuses, *numbers) in frozen["fits"].items():
        assert found[key][0] == statuses, key
        # The solver stops at steps of 1e-8, and the efficient estimator's cycles at 1e-6.
        np.testing.assert_allclose(np.array(found[key][1:], float), np.array(numbers, float), 1e-7, 1e-7, err_msg=key)
    for label, values in truths(tmp_path).items():
        assert values == pytest.approx(frozen["truths"][label], abs=1e-9), label


def test_every_generator_and_method_is_frozen():
    offered = geesim.catalogue().groupby("kind")["name"].apply(set)
    assert offered["generator"] <= {study["outcome"]["generator"] for study in STUDIES.values()}
    converged = {
        STUDIES[name]["estimators"][key.split(" | ")[0]]["method"]
        for name, entry in FROZEN.items()
        for key, (statuses, *_) in entry["fits"].items()
        if "converged" in statuses
    }
    assert offered["method"] <= converged
