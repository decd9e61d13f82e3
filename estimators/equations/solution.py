"""What a fit by estimating equations is given, what it finds at each step, and what it ends with."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.dropout.model import DropoutFit
from geesim.estimators.equations.terms import Equations, Term, add_up
from geesim.estimators.result import BatchResult

ByProducts = TypeVar("ByProducts")  # what else `evaluate` finds on its way


@dataclass(frozen=True)
class Evaluation(Generic[ByProducts]):
    """A method's estimating functions at one value of the parameters, as the terms of each panel."""

    terms: Sequence[Sequence[Term]]
    status: Array
    by_products: ByProducts
    diagnostics: dict[str, Array] = field(default_factory=dict)

    def added_up(self, size: int) -> Equations:
        return add_up([term for terms in self.terms for term in terms], size, self.status)


@dataclass(frozen=True)
class Inputs:
    """What stays fixed during one fit to a batch. `basis` (k, j) restricts the parameters to its span."""

    batch: Batch
    clusters: tuple[Clusters, ...]
    dropout: DropoutFit | None
    basis: Array | None
    covariances: Sequence[str]
    precision: float = 1e-8

    @property
    def tolerance(self) -> float:
        return 1e-12 if self.batch.exact else self.precision


@dataclass(frozen=True, kw_only=True)
class Solution(BatchResult, Generic[ByProducts]):
    """`step` (R, k) is the next step of Fisher scoring. It is zero at a root, and a score test measures it."""

    iterations: Array
    bread: Array
    step: Array
    dropout: DropoutFit | None
    by_products: ByProducts
