"""A working correlation that is a formula over pairs, fitted by least squares to the products of Pearson residuals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, distinct, expand, gather, join
from geesim.core.batch import Layout
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.pair_models import PairModel
from geesim.core.pairs import PairMoments
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.clusters import Clusters, PairKinds
from geesim.estimators.collapsed.grouping import Grouping
from geesim.estimators.mean import Margins
from geesim.estimators.working import inverse
from geesim.estimators.working.moments import Products
from geesim.estimators.working.structures import Structure, WorkingSettings

MOST_KINDS = 500


class OverPairs(Structure):
    """As for an exchangeable correlation, the products are divided by the dispersion and by their number less p."""

    serial = False

    def __init__(self, options: WorkingSettings, layout: Layout) -> None:
        super().__init__(options, layout)
        if layout.levels > 2:
            raise InputError(
                "this working correlation is for one indicator; for an ordinal outcome use 'alr' or 'orth'."
            )
        self.layout, self._nested = layout, options.working == "nested"
        self.model = PairModel(
            layout, None if options.association else options.working, options.association, options.scale
        )
        self.names, self.variables = self.model.names, self.model.formula.variables

    def require_affordable(self, extents: Sequence[affordable.Extent]) -> None:
        affordable.require_few_pairs(extents)
        affordable.require_small_matrices(extents)

    def prepared(self, clusters: Clusters) -> Clusters:
        within = clusters.has_classes
        Z = self.model.formula.design(clusters.covariates, *pair_index(clusters.members.shape[2], within))
        R, G, P, q = Z.shape
        first, index = distinct([Z.reshape(-1, q)]) if P else (np.zeros(0, int), np.zeros(0, int))
        if len(first) <= MOST_KINDS or R == 1:
            return replace(
                clusters, pairs=PairKinds(Z.reshape(-1, q)[first][None, None], index.reshape(R, G, P), within)
            )
        return replace(clusters, pairs=PairKinds(Z.reshape(R, 1, -1, q), np.arange(G * P).reshape(1, G, P), within))

    def estimate(
        self, margins: Sequence[Margins], products: Products, dispersion: Array, p: int
    ) -> tuple[Array, Array]:
        tables, sums, counts = zip(*map(_products, margins), strict=True)
        total, pairs = join(sums, axis=1), join(counts, axis=1)
        number = pairs.sum(axis=1)
        scaled = total * (number / ((number - p) * dispersion))[:, None]
        alpha, found = self.model.least_squares(join(tables, axis=2), scaled, pairs)
        status = first_failure(flag(number <= p, Status.TOO_FEW_PAIRS), flag(~found, Status.NO_WORKING_CORRELATION))
        return alpha[..., None, None], np.broadcast_to(status, len(alpha))

    @cached_property
    def hierarchy(self) -> list[tuple[str, ...]] | None:
        """For a nested structure whose units lie one inside another, the covariates that mark out each inner level."""
        units, inner = self.layout.units, self.model.columns[1:]
        if not (self._nested and units) or (units.cohort and units.period and units.holders):
            return None
        if not inner or self.model.columns != ("cluster", *units.names[: len(inner)]):
            return None
        return [tuple(units.columns.get(name, name) for name in inner[: i + 1]) for i in range(len(inner))]

    def weights(self, alpha: Array, own: Margins, margins: Sequence[Margins]) -> tuple[Array, Array]:
        kinds, members = own.clusters.pairs, own.clusters.members
        assert kinds is not None
        index = kinds.index.reshape(len(kinds.index), -1)
        rho = self._at(alpha, kinds.Z)[:, 0]
        rho = expand(gather(rho, index), (len(alpha), index.shape[1])).reshape(len(alpha), *kinds.index.shape[1:])
        W, status = inverse.general(own.own, rho[..., None, None], members, own.D, own.sd, within=kinds.within)
        if kinds.within:  # class means do not show whether differences within a class have a positive variance
            first, second = pair_index(members.shape[2], within=True)
            invalid = (rho[..., first == second] > 1 - 1e-10) & (members > 1)
            status = first_failure(status, flag(invalid, Status.NOT_POSITIVE_DEFINITE))
        return W, status

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        """For the members of the largest cluster."""
        panel = max(self.layout.panels, key=lambda own: own.size)
        g = int(panel.planned[0].sum(axis=1).argmax())
        covariates = {name: (x := panel.covariates[name])[:, [g % x.shape[1]]] for name in self.variables}
        return self._at(alpha, self.model.formula.design(covariates, first, second))[:, 0, :, None, None]

    def by_pattern(self, alpha: Array, clusters: Clusters, first: Array, second: Array) -> Array:
        return self._at(alpha, self.model.formula.design(clusters.covariates, first, second))

    def truth(self, moments: PairMoments) -> dict[str, float]:
        return self.model.truth(moments)

    def _at(self, alpha: Array, Z: Array) -> Array:
        return self.model.correlation(self.model.predictor(np.nan_to_num(alpha[..., 0, 0]), Z)[0])[0]


def _products(margins: Margins) -> tuple[Array, Array, Array]:
    """The kinds of pair, and for each the sum of its products and their number (R, M). A pair has its later weight."""
    clusters, kinds = margins.clusters, margins.clusters.pairs
    assert kinds is not None
    spread, (j, k) = clusters.grouping.spread, pair_index(clusters.members.shape[2], kinds.within)
    m, sd = clusters.record_members, spread(margins.sd[..., 0])
    weight = 1.0 if clusters.weights is None else clusters.weights
    e = (clusters.totals[..., 0] - m * spread(margins.mu[..., 0])) / sd
    sums, counts = e[..., j] * (e * weight)[..., k], m[..., j] * (m * weight)[..., k]
    if kinds.within:
        squares = e**2 / np.maximum(m, 1) + clusters.scatter / sd**2
        sums[..., j == k], counts[..., j == k] = weight * (e**2 - squares) / 2, weight * m * (m - 1) / 2
    shape = (clusters.grouping.size, len(j))
    by_kind = Grouping(expand(kinds.index, (len(kinds.index), *shape)).reshape(len(kinds.index), -1), kinds.Z.shape[2])
    totals = (clusters.grouping.total(x, clusters.counts) for x in (sums, counts))
    sums, counts = (by_kind.total(expand(x, (len(x), *shape)).reshape(len(x), -1), np.ones((1, 1))) for x in totals)
    return kinds.Z, sums, counts
