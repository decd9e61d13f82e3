"""Collapse a panel to what a model can see of it.

Clusters with equal covariates and the same members observed share a pattern, and with it their means, weights and
factorisations. Within a cluster, members that the model cannot tell apart form a class, of which only the total
matters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, distinct, expand, gather, side_by_side
from geesim.core.batch import Covariates, Panel
from geesim.core.classes import at_members, classify
from geesim.estimators.collapsed.grouping import Grouping


@dataclass(frozen=True)
class PairKinds:
    """The distinct rows Z (R, 1, M, q) of a design over pairs, and the `index` (R, G, P) of each pair's among them."""

    Z: Array
    index: Array
    within: bool


@dataclass(frozen=True)
class Clusters:
    """N records in G patterns of C classes, each outcome being L indicators.

    Attributes
    ----------
    covariates, offset : (R, G, C), for one member of each class.
    blocks : the columns of its design `X` (R, G, C, p), as `Formula.blocks` has them.
    members : (R, G, C), the members of each class that the working covariance spans.
    totals : (R, N, C, L), each record's sums of indicators.
    counts : (R, N), the clusters behind each record.
    weights : inverse probabilities, (R, N, C) by visit or (R, N, 1) by cluster, or None.
    classes : (R, G, n), the class of each member.
    squares : (R, N, C), each class's sum of squares about its mean, if it has several outcomes that are no indicators.
    pairs : for a working correlation that is a formula over pairs.
    """

    covariates: dict[str, Array]
    blocks: Sequence[Array]
    offset: Array | None
    members: Array
    grouping: Grouping
    totals: Array
    counts: Array
    weights: Array | None
    classes: Array
    squares: Array | None = None
    pairs: PairKinds | None = None

    @cached_property
    def X(self) -> Array:
        return side_by_side(
            self.blocks, (max(map(len, self.blocks), default=1), self.grouping.size, self.members.shape[2])
        )

    @cached_property
    def seen(self) -> Array:
        """(R, G, C), the weighted members of each pattern's clusters."""
        return (
            self.grouping.total(np.ones((1, 1, 1)) if self.weights is None else self.weights, self._counts)
            * self.members
        )

    @cached_property
    def events(self) -> Array:
        """(R, G, C, L), their weighted indicators."""
        return self.grouping.total(
            self.totals if self.weights is None else self.totals * self.weights[..., None], self._counts
        )

    @cached_property
    def overall(self) -> tuple[Array, Array]:
        """The sums (R,) of `seen` and (R, L) of `events`."""
        if self.weights is None or self._counts.size > 1:
            return self.seen.sum(axis=(1, 2)), np.einsum("rgcl->rl", self.events)
        return np.einsum("rnc,rnc->r", self.weights, self.members), np.einsum("rnc,rncl->rl", self.weights, self.totals)

    @cached_property
    def _counts(self) -> Array:
        return np.ones((1, 1)) if self.grouping.index is None and (self.counts == 1).all() else self.counts

    @cached_property
    def has_classes(self) -> bool:
        return bool(self.members.max() > 1)

    @cached_property
    def scatter(self) -> Array:
        """`squares`, which for one indicator follow from the totals."""
        totals = self.totals[..., 0]
        return totals - totals**2 / np.maximum(self.record_members, 1) if self.squares is None else self.squares

    @cached_property
    def record_members(self) -> Array:
        return self.grouping.spread(self.members)

    @cached_property
    def occupied(self) -> Array:
        """(R,), the clusters that have a member."""
        return (self.counts * self.grouping.spread(self.members @ np.ones(self.members.shape[2]) > 0)).sum(axis=1)

    @property
    def record_seen(self) -> Array:
        return self.record_members if self.weights is None else self.record_members * self.weights

    def record_residuals(self, mu: Array) -> Array:
        """(R, N, C, L): each record's weighted totals less their expectations."""
        expected = self.grouping.spread(self.members[..., None] * mu)
        residuals = self.totals - expected
        if self.weights is not None:
            residuals *= self.weights[..., None]
        return residuals

    def weighted(self, weights: Array | None) -> "Clusters":
        return self if weights is None else replace(self, weights=weights)


@dataclass(frozen=True)
class Patterns:
    """A panel's records, grouped by the covariates that a model reads and the members that it spans."""

    covariates: dict[str, Array]
    spanned: Array
    grouping: Grouping


def find_patterns(panel: Panel, variables: Sequence[str], *, planned: bool, merge: bool = True) -> Patterns:
    """Group records by `variables` and by the members observed, or with `planned` by the members planned."""
    covariates = {name: panel.covariates[name] for name in variables}
    spanned = panel.by_record(panel.planned) if planned else panel.observed
    records = panel.y.shape[1]
    between = [values for values in covariates.values() if values.shape[1] > 1]
    # Covariates drawn afresh for each replicate are continuous: no two clusters share them.
    if merge and all(len(values) == 1 for values in between) and not _mostly_distinct(between, panel):
        kind = distinct([values[0] for values in between])[1][None] if between else np.zeros((1, 1), int)
        kind = panel.by_record(kind)
        spanned = spanned[:1, :1] if spanned.all() else spanned
        shape = (max(len(kind), len(spanned)), records)
        kind, masks = (expand(a, shape + a.shape[2:]) for a in (kind, spanned))
        keys = [kind.ravel()] if spanned.shape[1] == 1 else [kind.ravel(), _packed(masks)]
        first, index = distinct(keys)
        if len(first) < records:
            replicate, record = np.divmod(first, records)
            source = record if panel.pattern is None else panel.pattern[replicate % len(panel.pattern), record]
            covariates = {name: gather(values, source[None]) for name, values in covariates.items()}
            return Patterns(covariates, masks[replicate, record][None], Grouping(index.reshape(shape), len(first)))
    covariates = {name: panel.by_record(values) for name, values in covariates.items()}
    if len(spanned) > 1 and spanned.all():
        spanned = spanned[:1]
    spanned = expand(spanned, (len(spanned), records, panel.size))
    return Patterns(covariates, spanned, Grouping(None, records))


def _mostly_distinct(between: Sequence[Array], panel: Panel) -> bool:
    """Whether the first thousand clusters of real data show that a search for equal ones is not worth its time."""
    if panel.pattern is not None or not between or between[0].shape[1] < 2000:
        return False
    return len(distinct([values[0, :1000] for values in between])[0]) > 900


def _packed(masks: Array) -> Array:
    """Masks (R, N, n) as a few numbers for each record."""
    flat = masks.reshape(-1, masks.shape[2])
    if flat.shape[1] <= 52:
        return flat @ 2.0 ** np.arange(flat.shape[1])
    return np.packbits(flat, axis=1)


def collapse(
    panel: Panel,
    patterns: Patterns,
    design: Callable[[Covariates], tuple[list[Array], Array | None]],
    indicators: Array,
    *,
    classes: bool,
    categorical: bool,
) -> Clusters:
    """Total the `indicators` (R, N, n, L) by pattern and, with `classes`, by class of members."""
    covariates, grouping = patterns.covariates, patterns.grouping
    members, totals = patterns.spanned.astype(float, order="C"), indicators
    of_member, squares = np.arange(panel.size)[None, None], None
    if classes and (found := classify(list(covariates.values()), panel.size)):
        of_member, representative = found
        covariates = {name: at_members(values, representative) for name, values in covariates.items()}
        members = _by_class(members[..., None], of_member, representative.shape[2])[..., 0]
        totals = _by_class(indicators, grouping.spread(of_member), representative.shape[2])
        if not categorical:
            own = expand(grouping.spread(of_member), panel.y.shape)
            means = totals[..., 0] / np.maximum(grouping.spread(members), 1)
            deviations = np.nan_to_num(panel.y - np.take_along_axis(means, own, axis=2))[..., None]
            squares = _by_class(deviations**2, own, representative.shape[2])[..., 0]
    blocks, offset = design(covariates)
    # A pattern that a replicate does not hold must not make its fit fail.
    if not panel.counts.all() or len(grouping.positions) > 1:
        occurs = grouping.total(np.ones((1, 1)), panel.counts)[..., None] != 0
        members = members if occurs.all() else members * occurs
    return Clusters(covariates, blocks, offset, members, grouping, totals, panel.counts, None, of_member, squares)


def _by_class(values: Array, of_member: Array, width: int) -> Array:
    """Sums of `values` (R, N, n, L) over the members of each class, as (R, N, C, L)."""
    leading = np.broadcast_shapes(values.shape[:2], of_member.shape[:2])
    size, L = values.shape[2:]
    values = expand(values, (*leading, size, L)).reshape(-1, size, L)
    if of_member.shape[:2] != (1, 1):
        of_member = expand(of_member, (*leading, size))
    elif L == 1:
        return (values[..., 0] @ np.eye(width)[of_member[0, 0]]).reshape(*leading, width, 1)
    sums = Grouping(of_member.reshape(-1, size), width).total(values, np.ones((1, size)))
    return sums.reshape(*leading, width, L)
