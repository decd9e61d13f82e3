"""Real data with gaps, odd units and text times, each against the same data in a plainer form."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import geesim
from support import ARM, DOSE, frame


def fit(data, formula, **options):
    fitted = geesim.fit(data, formula, cluster="cluster", time="visit", **options)
    assert fitted.converged
    return fitted


@pytest.mark.parametrize("visit", [1, 2])
@pytest.mark.parametrize("absent", [0.0, 0.1])
def test_an_outcome_without_its_covariate_still_serves_as_previous(visit, absent):
    data = frame(covariates={"arm": ARM, "z": DOSE})
    data["z"] = data["z"].where(data["visit"] != visit)
    data["y"] = data["y"].where(np.random.default_rng(0).random(len(data)) >= absent)
    theirs = smf.logit("y ~ arm + z + previous", data.assign(previous=data.groupby("cluster")["y"].shift()))
    ours = fit(data, "y ~ arm + z", method="transition")
    assert ours.counts["observations"] == len(theirs.endog)
    np.testing.assert_allclose(ours.estimates, theirs.fit(disp=False).params, atol=1e-6)
