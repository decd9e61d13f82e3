"""Large-sample limits, from the same code that fits data.

An estimator is a smooth function of the counts of the records. At their expectations it gives its limit, and its
derivatives in the counts are its influence values. Differentiating the whole fit numerically is the delta method on all
the stacked equations, with every nuisance parameter included.
"""

from dataclasses import dataclass, replace

import numpy as np

from geesim.core.arrays import Array, diagonal
from geesim.core.batch import Batch, Panel
from geesim.estimators.fitter import Fitter
from geesim.estimators.result import BatchResult


@dataclass(frozen=True)
class Limits:
    """For each of S laws: the limits (S, k) of the parameters and then the diagnostics, and their true covariance.

    `centre` is the fit to the expected counts, and so holds the limit of each covariance estimator. Covariances are
    those of an estimate from that many clusters. The parameters are in the coordinates of `BatchResult.theta`.
    """

    values: Array
    covariance: Array
    centre: BatchResult

    @property
    def status(self) -> Array:
        return self.centre.status

    @property
    def variances(self) -> Array:
        return diagonal(self.covariance)


def large_sample(method: Fitter, panel: Panel, strata: Array) -> Limits:
    """Limits for a panel whose `counts` (S, N) are expectations under S laws.

    `strata` (N,) numbers the groups of records whose totals the design fixes; influence values are centred in each.
    """
    expected = panel.counts
    S, N = expected.shape
    centre = method.fit(Batch((panel,), S, exact=True))
    bare = type(method)(method.options.model_copy(update={"covariance": []}), method.layout)
    k = len(method.parameters) + len(method.diagnostics)

    # A record's share of the variance goes with the root of its probability, and so does the step.
    total = expected.sum(axis=1, keepdims=True)
    steps = np.minimum(1e-4 * np.sqrt(expected * total), 1e-2 * expected).ravel()
    influence = np.zeros((S * N, k))
    moved = np.flatnonzero(expected.ravel() > 1e-14 * total.max())
    for part in np.array_split(moved, max(1, len(moved) * N * panel.size // 200_000)):
        law, record = np.divmod(part, N)
        counts = np.tile(expected[law], (2, 1))
        counts[np.arange(2 * len(part)), np.tile(record, 2)] += np.concatenate([steps[part], -steps[part]])
        fits = bare.fit(Batch((replace(panel, counts=counts),), len(counts), exact=True))
        up, down = np.split(np.column_stack([fits.theta, *fits.diagnostics.values()]), 2)
        influence[part] = (up - down) / (2 * steps[part, None])

    influence = influence.reshape(S, N, k)
    for stratum in np.unique(strata):
        inside = strata == stratum
        share = expected[:, inside] / expected[:, inside].sum(axis=1, keepdims=True)
        influence[:, inside] -= share[:, None, :] @ influence[:, inside]
    covariance = np.swapaxes(influence * expected[..., None], 1, 2) @ influence
    values = np.column_stack([centre.theta, *centre.diagnostics.values()])
    return Limits(values, covariance, centre)
