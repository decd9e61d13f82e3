"""The marginal coefficients that a random-intercept model implies (Hedeker, du Toit, Demirtas and Gibbons 2018)."""

from collections.abc import Sequence

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, expand, transpose
from geesim.core.batch import Panel
from geesim.core.intercepts import normal_nodes
from geesim.estimators.collapsed.grouping import Grouping
from geesim.estimators.mean import MeanModel


def marginalised(mean: MeanModel, panels: Sequence[Panel], beta: Array, sigma: Array) -> tuple[Array, Array]:
    """Least squares of the link of each planned row's marginal mean on its design, with a row for each cutpoint.

    Returns the coefficients (R, p), and their derivative (R, p, p + 1) in `beta` (R, p) and `sigma` (R,).
    """
    (R, p), (z, w) = beta.shape, normal_nodes(100)
    z, w = (x[w > 1e-11] for x in (z, w)) if mean.link.name != "log" else (z, w)
    sums = np.zeros((R, p, 2 * p + 2))
    for panel in panels:
        X, offset = mean.design(panel.covariates)
        weights = _rows_behind(panel, X.shape[1:3], R)
        L = max(mean.cuts, 1)
        cuts = np.broadcast_to(np.eye(L)[:, : mean.cuts], (*X.shape[:3], L, mean.cuts))
        X = np.concatenate([cuts, expand(X[:, :, :, None], (*X.shape[:3], L, X.shape[3]))], axis=4)
        shift = 0.0 if offset is None else offset[..., None]
        mu, slope = mean.link.inverse((linalg.predict(X, beta) + shift)[..., None] + sigma.reshape(R, 1, 1, 1, 1) * z)
        eta = mean.link.forward(mu @ w)
        on_eta, on_sigma = (slope @ v / mean.link.inverse(eta)[1] for v in (w, w * z))
        X = expand(X, (R, *X.shape[1:]))
        right = np.concatenate([X, X * on_eta[..., None], on_sigma[..., None], (eta - shift)[..., None]], axis=4)
        sums += transpose((X * weights[..., None, None]).reshape(R, -1, p)) @ right.reshape(R, -1, 2 * p + 2)
    solved = linalg.solve(sums[..., :p], sums[..., p:])[0]
    return solved[..., -1], solved[..., :-1]


def _rows_behind(panel: Panel, shape: tuple[int, ...], R: int) -> Array:
    """(R, G, n): the planned rows that each row of a design of this `shape` stands for."""
    rows = expand(panel.counts[..., None] * panel.by_record(panel.planned), (R, *panel.y.shape[1:]))
    rows = rows.sum(axis=tuple(axis for axis in (1, 2) if shape[axis - 1] == 1), keepdims=True)
    return Grouping(panel.pattern, shape[0]).total(rows, np.ones((1, 1))) if shape[0] > 1 else rows
