"""Second-order GEE."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.association.counts import Paired
from geesim.estimators.equations.solution import Evaluation, Inputs
from geesim.estimators.equations.terms import Term
from geesim.estimators.pair_method import AssociationMethod, PairsAt
from geesim.estimators.working import inverse

LARGEST_CLUSTER = 12


class GEE2(AssociationMethod):
    """One equation for beta and alpha, on the outcomes and their products (Qaqish, Zink and Preisser 2012, (1)).

    The working third and fourth moments are those at which the three- and four-way logistic contrasts are zero (Liang,
    Zeger and Qaqish 1992). Unlike in the other methods, a wrong association model biases beta.
    """

    summary = f"second-order GEE, for clusters of up to {LARGEST_CLUSTER}"
    has_score_tests = False

    def check(self) -> None:
        if self.layout.largest > LARGEST_CLUSTER:
            raise InputError(f"GEE2 allows clusters of up to {LARGEST_CLUSTER}, not {self.layout.largest}; use 'orth'.")
        if self.layout.units and self.layout.records is not None and self.layout.panels[0].planned.shape[1] > 1:
            raise InputError("GEE2 needs a bound on the clusters' size, which these units do not give; use 'orth'.")
        if self.by_observation:
            raise InputError("GEE2 takes cluster weights only; set weights = 'cluster'.")
        super().check()

    @property
    def by_visit(self) -> bool:
        return True

    @property
    def blocks(self) -> list[slice]:
        return [slice(0, len(self.parameters))]

    @property
    def footprint(self) -> int:
        return super().footprint + self.width**4

    def evaluate(self, theta: Array, data: Sequence[Paired], inputs: Inputs) -> Evaluation[Sequence[PairsAt]]:
        fitted = [self.pairs_at(theta, paired) for paired in data]
        terms, statuses = zip(*map(self._terms, fitted), strict=True)
        return Evaluation(list(terms), first_failure(*(f.status for f in fitted), *statuses), fitted)

    def _terms(self, f: PairsAt) -> tuple[list[Term], Array]:
        n, raw = f.margins.mu.shape[2], (0.0, 0.0)
        of_products = np.concatenate([f.along_beta(raw), f.along_alpha(f.tables.slope)], axis=-1)
        of_means = np.pad(f.margins.D[:, :, :, 0], ((0, 0), (0, 0), (0, 0), (0, len(self.association.names))))
        present = np.concatenate([f.paired.clusters.members, f.paired.pairs], axis=2) > 0
        D = np.concatenate([of_means, of_products[:, :, :, 0, 0]], axis=2) * present[..., None]

        moments, exists = working_moments(f.margins.mu[..., 0], f.tables.p11[..., 0, 0])
        size = D.shape[2]
        mean = moments[..., 1 : size + 1]
        covariance = moments[..., _unions(n)] - mean[..., :, None] * mean[..., None, :]
        covariance = np.where(present[..., :, None] & present[..., None, :], covariance, np.eye(size))
        W, status = inverse.dense(covariance, D)
        terms = [f.margins.term(W[:, :, :n, None])]
        if n > 1:
            terms.append(f.term(W[:, :, n:], of_products, raw, 0, 0))
        return terms, first_failure(flag(~exists, Status.OUT_OF_RANGE), status)


@functools.cache
def _subsets(n: int) -> dict[tuple[int, ...], int]:
    """The sets of up to four members, numbered by size and then in order."""
    sets = itertools.chain.from_iterable(itertools.combinations(range(n), size) for size in range(5))
    return {members: i for i, members in enumerate(sets)}


@functools.cache
def _unions(n: int) -> Array:
    """For two outcomes or products of two, the number of the set whose moment is the mean of their product."""
    small = [members for members in _subsets(n) if 1 <= len(members) <= 2]
    return np.array([[_subsets(n)[tuple(sorted({*a, *b}))] for b in small] for a in small])


@functools.cache
def _lower_moments(n: int, size: int) -> tuple[Array, Array, Array]:
    """For sets of `size` members: their proper subsets, the map from those moments to cells, and the cells' signs."""
    cells = np.array(list(itertools.product((0, 1), repeat=size)))
    subsets = [[_subsets(n)[tuple(np.compress(cell, s))] for cell in cells[:-1]] for s in _subsets(n) if len(s) == size]
    contains = (cells[:, None] >= cells[None]).all(axis=2)
    moebius = contains * (-1.0) ** (cells.sum(axis=1)[:, None] - cells.sum(axis=1))
    return np.array(subsets), moebius[:-1], moebius[-1]


def working_moments(mu: Array, p11: Array) -> tuple[Array, Array]:
    """Product moments (R, G, sets), in the order of `_subsets`, and whether they exist (R, G).

    Given the lower moments of a set, each of its cells is a constant plus or minus its top moment. The contrast, the
    signed sum of the cells' logarithms, rises from minus to plus infinity over the range in which all are positive.
    """
    n = mu.shape[2]
    moments, exists = np.concatenate([np.ones_like(mu[..., :1]), mu, p11], axis=2), np.ones(mu.shape[:2], bool)
    for size in range(3, min(n, 4) + 1):
        subsets, moebius, sign = _lower_moments(n, size)
        base = moments[..., subsets] @ moebius
        low, high = (-base[..., sign > 0]).max(axis=-1), base[..., sign < 0].min(axis=-1)
        exists &= (low < high).all(axis=2)
        position = np.zeros_like(low)  # on the logit scale of the range, where the contrast is nearly linear
        for _ in range(60):
            share = 1 / (1 + np.exp(-position))
            cells = base + sign * (low + (high - low) * share)[..., None]
            step = np.log(cells) @ sign / ((1 / cells).sum(axis=-1) * (high - low) * share * (1 - share))
            position -= np.nan_to_num(step).clip(-2, 2)
            if not (np.abs(step) > 1e-8).any():
                break
        moments = np.concatenate([moments, low + (high - low) / (1 + np.exp(-position))], axis=2)
    return moments, exists
