"""The ancillary models of the efficient estimator: what a subject's history says of its later residuals."""

from collections.abc import Sequence

import numpy as np

from geesim import linalg
from geesim.arrays import Array, join, ratio
from geesim.estimators.equations import normal_equations
from geesim.estimators.logistic import logistic
from geesim.estimators.risk import RiskSet, onward_totals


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
    planned = panel.by_record(panel.planned).astype(float)
    divisors = onward_totals(sets, weights if covariates is None else (~np.isnan(panel.y)).astype(float))
    G = []
    for i, (risk, sums, seen) in enumerate(zip(sets, onward_totals(sets, weighted_residuals), divisors, strict=True)):
        t = risk.t
        expected = np.zeros((*sums.shape[:2], panel.size))
        if covariates is None:
            expected[..., t:] = ratio(sums, seen)
        else:
            # w_(t-1) is the same throughout a cell, so dividing by it can follow the sum.
            sums = sums * ratio(np.ones(1), risk.average(weights[..., t - 1]))[..., None]
            history, start = np.nan_to_num(risk.of_cells(panel.y[..., :t])), None
            for j in range(t, panel.size):
                H = join([np.ones((1, 1, 1)), history, covariates[i][:, :, j]], axis=2)
                due = risk.trials if planned[..., j].all() else risk.total(planned[..., j])
                there = np.ascontiguousarray(seen[..., j - t])
                moment, gram = normal_equations(H, H, there, sums[..., j - t])
                tau, _ = linalg.solve(gram, moment[..., None], 1e-10)
                mean = linalg.predict(H, tau[..., 0])
                reaches = logistic(H, there, due, 1e4 * tolerance, start)
                # The next visit's model starts from this one, unless separation has driven it far out.
                start = reaches.coefficients * (np.abs(reaches.eta).max(axis=1, keepdims=True) < 5)
                expected[..., j] = mean * reaches.probability * (due != 0)
        G.append(expected)
    return G
