"""What all estimating equations begin with: the collapsed data, and a rough fit under independence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.core.status import first_failure
from geesim.estimators.collapsed.clusters import Clusters, collapse, find_patterns
from geesim.estimators.equations.solver import Problem, Root, solve
from geesim.estimators.equations.terms import Equations, add_up
from geesim.estimators.fused import working
from geesim.estimators.mean import Margins, MeanModel
from geesim.estimators.working.exchangeable_sums import exchangeable_equations

ROUGH = 0.05


@dataclass(frozen=True)
class View:
    """What a method sees of the data. Methods with equal views share their collapsed data and their rough fit.

    Clusters are told apart by the `variables`, and by the members that were observed or, with `planned`, that were
    planned. With `classes`, members that are alike are summed. The rough fit may be `fused`.
    """

    mean: MeanModel
    variables: tuple[str, ...]
    planned: bool
    classes: bool
    fused: bool = False


def collapsed(batch: Batch, view: View) -> tuple[Clusters, ...]:
    mean, parts = view.mean, []
    for panel in batch.panels:
        patterns = find_patterns(panel, view.variables, planned=view.planned, merge=mean.family.categorical)
        y, categorical = mean.indicators(panel), mean.family.categorical
        parts.append(collapse(panel, patterns, mean.blocks, y, classes=view.classes, categorical=categorical))
    return tuple(parts)


def independence(margins: Sequence[Margins]) -> Equations:
    """GEE's sums when the members are taken as independent."""
    if margins[0].mu.shape[3] == 1:
        return exchangeable_equations(margins, np.zeros(len(margins[0].mu)))
    status = first_failure(*(margin.status for margin in margins))
    return add_up([margin.term(margin.independent) for margin in margins], len(margins[0].model.names), status)


def rough_fit(
    view: View,
    batch: Batch,
    clusters: Sequence[Clusters],
    *,
    basis: Array | None = None,
    failures: Array | None = None,
    tolerance: float = ROUGH,
) -> tuple[Root, Array]:
    """A fit, by default to a twentieth of a standard deviation, and the size of the data for `Problem`.

    It stays within the span of `basis`. A replicate that has one of the earlier `failures` is not fitted.
    """
    mean = view.mean

    def equations(beta: Array, rest: Sequence[Clusters]) -> Equations:
        return independence([mean.margins(beta, part) for part in rest])

    fused = working.independent(mean, clusters[0], batch) if view.fused and basis is None and not batch.exact else None
    sums = working.first_sums_of(mean, fused) if fused else None
    guess, safe, size, status = mean.first_guess(clusters, batch.replicates, sums)
    if basis is not None:
        guess = safe = safe @ basis @ np.linalg.pinv(basis)
    if failures is not None:
        status = first_failure(np.broadcast_to(failures, status.shape), status)
    start = Root(guess, status, np.zeros_like(status))
    if fused:
        return fused.solve(start, size, tolerance, safe), size
    return solve(Problem(equations, clusters, size, basis=basis), start, tolerance, safe), size


def shared_rough_fit(batch: Batch, view: View) -> tuple[Root, Array]:
    return rough_fit(view, batch, batch.once(collapsed, view))
