"""The `[summary]` table of a study file."""

from typing import Annotated, Literal

from pydantic import Field

from geesim.core.settings import Settings

Level = Annotated[float, Field(gt=0, lt=1)]


class SummarySettings(Settings):
    reference: str | None = None
    """The estimator that efficiencies refer to."""
    levels: Annotated[list[Level], Field(min_length=1)] = Field(default=[0.95])
    """Confidence levels. The first gives `coverage`, and a further 0.9 gives `coverage_90`."""
    df: Annotated[float, Field(gt=0)] | str | None = None
    """Degrees of freedom for t intervals: a number, or an expression in the clusters K and the mean's parameters p."""
    quantiles: list[Level] = Field(default=[])
    """Quantiles of the estimates to report, besides the median."""
    fits: Literal["own", "common"] = "own"
    """Summarise each estimator's own converged fits, or only the replicates in which all converged."""
    parameters: list[str] = Field(default=[])
    """The parameters that the report shows."""
    measures: dict[str, str] = Field(default={})
    """Further measures, each a plug-in "file.py:name"."""
