"""Pairwise likelihood."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.status import first_failure
from geesim.estimators.association.counts import Paired
from geesim.estimators.association.model import AssociationSettings
from geesim.estimators.collapsed.grouping import Grouping
from geesim.estimators.equations.solution import Evaluation, Inputs
from geesim.estimators.equations.terms import Term
from geesim.estimators.pair_method import AssociationMethod, PairsAt

# Whether the scores for beta and for alpha are divided by n - 1.
_DIVIDED = {"kuk-nott": (True, False), "le-cessie": (True, True), "unweighted": (False, False)}


class PairwiseSettings(AssociationSettings):
    form: Literal["kuk-nott", "le-cessie", "unweighted"] = "kuk-nott"
    """Which of a cluster's scores are divided by n - 1: those for the mean, all, or none."""


class PairwiseLikelihood(AssociationMethod):
    """Sums the scores of each pair's 2 x 2 table (Qaqish, Zink and Preisser 2012, section 1).

    Le Cessie and van Houwelingen (1994) divide a cluster's scores by n - 1, and Kuk and Nott (2000) only those for
    beta. A cluster of one has no pair; in every form it adds its own Bernoulli score.

    A pair's score is that of GEE on its two members, plus T / v times the derivative of p11 that is left over.
    """

    summary = "pairwise likelihood: Kuk-Nott, le Cessie-van Houwelingen or unweighted"

    options: PairwiseSettings

    def check(self) -> None:
        if self.by_observation:
            raise InputError("a pairwise likelihood takes cluster weights only; set weights = 'cluster'.")
        super().check()

    def evaluate(self, theta: Array, data: Sequence[Paired], inputs: Inputs) -> Evaluation[Sequence[PairsAt]]:
        fitted = [self.pairs_at(theta, paired) for paired in data]
        return Evaluation([self._terms(f) for f in fitted], first_failure(*(f.status for f in fitted)), fitted)

    def _terms(self, f: PairsAt) -> list[Term]:
        tables, paired, (j, k) = f.tables, f.paired, f.paired.index
        members, D = paired.clusters.members, f.margins.D[:, :, :, 0]
        n = members.sum(axis=2)[..., None, None]
        for_beta, for_alpha = (
            1 / np.maximum(n - 1, 1) if divided else np.ones_like(n) for divided in _DIVIDED[self.options.form]
        )

        # Each member collects, from all its pairs, its row of the inverse 2 x 2 covariance times D.
        variance, covariance = f.margins.variance, tables.covariance[..., 0]
        weight = paired.pairs[..., None] / (variance[:, :, j] * variance[:, :, k] - covariance**2)
        W = (n == 1) * D / variance
        for own, other in ((j, k), (k, j)) if len(j) else ():
            rows = weight * (variance[:, :, other] * D[:, :, own] - covariance * D[:, :, other])
            by_class = Grouping(own[None], D.shape[2]).total(rows.reshape(-1, *rows.shape[2:]), np.ones((1, 1)))
            W += by_class.reshape(D.shape) / np.maximum(members, 1)[..., None]
        mean = f.margins.term((for_beta * W)[:, :, :, None])
        if not len(j):
            return [mean]

        slopes = tables.regression
        derivative = np.concatenate([f.along_beta(slopes), f.along_alpha(tables.slope)], axis=-1)
        share = np.where(np.arange(len(self.parameters)) < self.p, for_beta, for_alpha)[:, :, :, None, None]
        return [mean, f.term(share * derivative / tables.v[..., None], derivative, slopes, 0, 0)]
