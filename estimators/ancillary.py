"""The ancillary models of the efficient estimator: what a subject's history says of its later residuals."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from geesim import linalg
from geesim.arrays import Array, join, ratio
from geesim.estimators.equations import normal_equations
from geesim.estimators.logistic import logistic
from geesim.estimators.risk import RiskSet


def expected_residuals(
    sets: Sequence[RiskSet],
    weighted_residuals: Array,
    weights: Array,
    covariates: Sequence[Array] | None,
    tolerance: float,
) -> list[Array]:
    """G_t of Perin (2009), (2.8), for the cells of each risk set: (R, M, T), zero before visit t.

    `weighted_residuals` and `weights` are Delta epsilon and Delta (R, N, T). With no `covariates`, G is each cell's
    weighted mean residual (section 2.2.5). Otherwise it is the product (2.14) of a linear and a logistic regression on
    the whole history and the cells' covariates (R, M, T, k).
    """
    panel = sets[0].panel
    observed, planned = (~np.isnan(panel.y)).astype(float), panel.by_record(panel.planned).astype(float)
    G = []
    for i, risk in enumerate(sets):
        t = risk.t
        sums = risk.total(weighted_residuals)
        expected = np.zeros_like(sums)
        if covariates is None:
            expected[..., t:] = ratio(sums, risk.total(weights))[..., t:]
        else:
            # w_(t-1) is the same throughout a cell, so dividing by it can follow the sum.
            sums = ratio(sums, risk.average(weights[..., t - 1])[..., None])
            seen, due = risk.total(observed), risk.total(planned)
            history = np.nan_to_num(risk.of_cells(panel.y[..., :t]))
            start = None
            for j in range(t, panel.size):
                H = join([np.ones((1, 1, 1)), history, covariates[i][:, :, j]], axis=2)
                moment, gram = normal_equations(H, H, seen[..., j], sums[..., j])
                tau, _ = linalg.solve(gram, moment[..., None], 1e-10)
                mean = tau[..., 0] @ H[0].T if len(H) == 1 else (H @ tau)[..., 0]
                reaches = logistic(H, seen[..., j], due[..., j], 1e3 * tolerance, start)
                # The next visit's model starts from this one, unless separation has driven it far out.
                start = reaches.coefficients * (np.abs(reaches.eta).max(axis=1, keepdims=True) < 5)
                expected[..., j] = mean * expit(reaches.eta) * (due[..., j] != 0)
        G.append(expected)
    return G
