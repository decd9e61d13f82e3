"""The ancillary models of the efficient estimator: what a subject's history says of its later residuals."""

from collections.abc import Sequence

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, expand, join, ratio, transpose
from geesim.estimators.dropout.logistic import conditioned, least_squares_sums, logistic
from geesim.estimators.dropout.risk_sets import RiskSet, onward_totals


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
            history, later = np.nan_to_num(risk.of_cells(panel.y[..., :t])), covariates[i][:, :, t:]
            due = risk.trials[..., None] if planned.all() else risk.total(planned[..., t:])
            expected[..., t:] = _regressions(history, later, sums, seen, expand(due, seen.shape), 1e4 * tolerance)
        G.append(expected)
    return G


def _regressions(history: Array, covariates: Array, sums: Array, seen: Array, due: Array, tolerance: float) -> Array:
    """(2.14) for J later visits at once, each as if it were a replicate of its own. The last three are (R, M, J)."""
    R, M, J = sums.shape
    if len(history) == len(covariates) == 1 and (covariates == covariates[:, :, :1]).all():
        H = join([np.ones((1, 1, 1)), history, covariates[:, :, 0]], axis=2)
    else:
        H = join([np.ones((R, J, M, 1)), history[:, None], np.swapaxes(covariates, 1, 2)], axis=3).reshape(R * J, M, -1)
    sums, seen, due = (transpose(values).reshape(R * J, M) for values in (sums, seen, due))
    H, _ = conditioned(H, due != 0)
    moment, gram = least_squares_sums(H, seen, sums)
    mean = linalg.predict(H, linalg.solve(gram, moment[..., None], 1e-10)[0][..., 0])
    return transpose((mean * logistic(H, seen, due, tolerance).probability * (due != 0)).reshape(R, J, M))
