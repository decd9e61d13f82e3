"""Cluster sizes, the units within clusters, and covariates."""

from geesim.generators.design.flat import Design, Patterns, Rows
from geesim.generators.design.nested import NestedDesign
from geesim.generators.design.sizes import is_informative
from geesim.generators.settings import DesignSettings

__all__ = ["Design", "Patterns", "Rows", "design_of"]


def design_of(settings: DesignSettings) -> Design:
    """The flat design, if a member's place in its cluster is its visit and is all that its covariates depend on."""
    (unit, *inner), covariates = settings.hierarchy, settings.covariates.values()
    allocated = any(own.levels and own.per != "cluster" for own in covariates)
    gaps = any(None in row for own in covariates if isinstance(own.schedule, list) for row in own.schedule)
    return NestedDesign(settings) if inner or allocated or gaps or is_informative(unit.size) else Design(settings)
