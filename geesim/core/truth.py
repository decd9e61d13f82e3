"""What a law can tell an estimator of its true values, and what makes two estimates comparable."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from geesim.core.arrays import Array
from geesim.core.families import Link
from geesim.core.formulas import Formula
from geesim.core.pairs import PairMoments

# A mean "given" this is that of a member drawn from a cluster that was itself drawn at random.
BY_CLUSTER = "that each cluster counts alike"
GIVEN_INTERCEPT = "the cluster's random intercept"


class Truth(Protocol):
    """A generating law, as far as true values go. Each answer is None where the law defines none."""

    def coefficients(self, formula: Formula, link: Link, given: str) -> tuple[Array, Array] | None:
        """The cutpoints and the other coefficients with which this model is the law's own mean.

        The mean is marginal unless it is `given` something more, such as "1 earlier outcome". An outcome that is not
        ordinal has the one cutpoint 0, and an ordinal one an intercept of 0.
        """

    def pairs(self, variables: Sequence[str]) -> PairMoments | None:
        """The moments of pairs, given these covariates."""

    def average(self, covariate: str, level: float) -> float | None:
        """The marginal mean of all members, were each to have this level of the covariate."""

    def standard_deviations(self) -> dict[str, float]:
        """The `sd` of the cluster's intercept and any `residual_sd`, for a law that has coefficients given it."""

    def stated_association(self) -> dict[str, float]:
        """The association's parameters under their usual names, for an estimator whose model is not known."""


@dataclass(frozen=True)
class Meaning:
    """What an estimator's parameters mean: the `scale` of its mean, that `mean`'s terms, and its `association`."""

    scale: str
    mean: str
    association: str = ""
