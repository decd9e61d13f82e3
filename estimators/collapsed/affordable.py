"""Fits that would take minutes and gigabytes for one data set, refused before they start.

Each limit is on work that grows faster than the data. Work in proportion to the observations is always allowed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from geesim.core.arrays import distinct, expand
from geesim.core.batch import Layout
from geesim.core.classes import classify
from geesim.core.errors import InputError
from geesim.core.formulas.formula import require_room

MOST_PAIRS = 8_000_000
MOST_CUBED = 40_000_000_000
MOST_LEVERAGES = 50_000_000


@dataclass(frozen=True)
class Extent:
    """One panel as a model sees it: `records` in about so many `patterns`, each of `width` indicators."""

    records: int
    patterns: int
    width: int
    size: int


def extents(layout: Layout, variables: Sequence[str], *, classes: bool) -> list[Extent]:
    found = []
    for panel in layout.panels:
        known = [panel.covariates[name] for name in variables if name in panel.covariates]
        records, listed = layout.records or panel.y.shape[1], panel.y.shape[1]
        grouped = classify(known, panel.size) if classes and len(known) == len(variables) else None
        width = (grouped[1].shape[2] if grouped else panel.size) * (layout.levels - 1)
        patterns = records
        if width > 12:  # below that nothing is refused, and the count is not worth its time
            kinds = len(distinct([expand(x, (1, listed, x.shape[2]))[0] for x in (*known, panel.planned)])[0])
            pilot = layout.records is not None and bool(set(variables) & set(layout.continuous))
            patterns = records if pilot else min(kinds, records)
        found.append(Extent(records, patterns, width, panel.size))
    return found


def require_few_pairs(parts: Sequence[Extent], parameters: int = 1) -> None:
    """For a method that holds a table for each pair, and the derivatives of these `parameters` in each pattern."""
    pairs = sum(part.width**2 // 2 * max(part.records, part.patterns * parameters // 4) for part in parts)
    if pairs > max(MOST_PAIRS, 30 * _observations(parts)):
        raise InputError(
            f"this model tells apart {pairs:,} pairs of members, above the limit of {MOST_PAIRS:,}. Use 'gee', which "
            "needs no pairs, or give the members' covariates fewer distinct values. If the times are each cluster's "
            "own, number the visits."
        )


def require_small_matrices(parts: Sequence[Extent]) -> None:
    """For a working covariance that must be factorised for each pattern."""
    if sum(part.patterns * part.width**3 for part in parts) > max(MOST_CUBED, 5000 * _observations(parts)):
        widest = max(parts, key=lambda part: part.width)
        raise InputError(
            f"this model needs {widest.patterns:,} working matrices of order {widest.width:,}, and the limit for their "
            f"number times that order cubed is {MOST_CUBED:.0e}. Use working = 'independence' or, unless the outcome "
            "is ordinal, 'exchangeable' or 'ar1'."
        )


def require_few_parameters(parts: Sequence[Extent], text: str, parameters: int, *, leverages: bool) -> None:
    """`leverages` says that a covariance needs a matrix of the parameters' order for each cluster."""
    require_room(text, sum(part.patterns * part.width for part in parts), parameters)
    clusters = sum(part.records for part in parts)
    if leverages and clusters * parameters**2 > max(MOST_LEVERAGES, 200 * _observations(parts)):
        raise InputError(
            f"a small-sample correction for {clusters:,} clusters and {parameters:,} parameters is too large: the "
            f"limit for the clusters times the parameters squared is {MOST_LEVERAGES:,}. Use the covariance 'robust'."
        )


def _observations(parts: Sequence[Extent]) -> int:
    return sum(part.records * part.size for part in parts)
