"""What any estimator gives for a batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array, diagonal
from geesim.core.errors import InputError
from geesim.core.hypotheses import JointTest, wald
from geesim.core.status import REASONS, Status


@dataclass(frozen=True)
class Linear:
    """Linear combinations of the parameters, all (R, m). `df` is None where the method leaves that to the summary."""

    estimate: Array
    se: Array
    df: Array | None


@dataclass(frozen=True, kw_only=True)
class BatchResult:
    """One estimator's fits to R replicates. Every number of a replicate that failed is NaN.

    A fit to nearly collinear columns is made in other coordinates, `theta`. Ask `linear` and `joint` for combinations
    of the parameters, since in the user's own coordinates their variances would cancel to nothing.

    Attributes
    ----------
    theta : (R, k). The estimates are `conditioning` (k, k) times theta, or theta itself if that is None.
    V : for each covariance estimator, the covariance (R, k, k) of theta. Unless `complete`, only its diagonal is known.
    status : (R,), positions in `reasons`, of which 0 is "converged".
    diagnostics : by-products (R,) that have no standard error.
    degrees : for a covariance with degrees of freedom of its own, gives those (R, m) of the combinations (R, m, k) of
        theta.
    averaged : for a covariance that is no matrix, those whose standard errors it averages. `V` holds their mean.
    denominator : (R,), the degrees of freedom that make a joint test an F test.
    """

    parameters: tuple[str, ...]
    theta: Array
    V: dict[str, Array]
    status: Array
    diagnostics: dict[str, Array] = field(default_factory=dict)
    conditioning: Array | None = None
    reasons: tuple[str, ...] = REASONS
    complete: bool = True
    degrees: Mapping[str, Callable[[Array], Array]] = field(default_factory=dict)
    denominator: Array | None = None
    averaged: Mapping[str, Sequence[Array]] = field(default_factory=dict)

    @property
    def estimates(self) -> Array:
        return self.theta if self.conditioning is None else self.theta @ self.conditioning.T

    @cached_property
    def covariances(self) -> dict[str, Array]:
        """The full covariance (R, k, k) of the estimates, by each estimator of it."""
        self._require_complete()
        B = self.conditioning
        return self.V if B is None else {name: B @ V @ B.T for name, V in self.V.items()}

    def in_theta(self, L: Array) -> Array:
        """The weights on theta of the combinations L (m, k) of the estimates."""
        return L if self.conditioning is None else L @ self.conditioning

    def linear(self, name: str, L: Array | None = None) -> Linear:
        """L times the estimates, or the estimates themselves, under the covariance `name`."""
        if L is None and self.conditioning is None and name not in self.averaged:
            df = self.degrees[name](np.eye(len(self.parameters))[None]) if name in self.degrees else None
            return Linear(self.theta, np.sqrt(diagonal(self.V[name]).clip(0)), df)
        weights = self.in_theta(np.eye(len(self.parameters)) if L is None else L)
        return self.along(name, self.theta @ weights.T, weights[None])

    def along(self, name: str, estimate: Array, gradient: Array) -> Linear:
        """Functions of theta, given their `estimate` (R, m) and `gradient` (R, m, k), by the delta method."""
        self._require_complete()
        errors = [
            np.sqrt(((gradient @ V) * gradient).sum(axis=2).clip(0)) for V in self.averaged.get(name, [self.V[name]])
        ]
        return Linear(estimate, np.mean(errors, axis=0), self.degrees[name](gradient) if name in self.degrees else None)

    def joint(self, name: str, L: Array, constant: Array) -> JointTest:
        """Wald's test of L times the parameters plus `constant` = 0, under the covariance `name`."""
        self._require_complete()
        require_matrix(name)
        deviation = self.theta @ self.in_theta(L).T + constant
        return wald(L, deviation, self.V[name], self.conditioning, self.denominator)

    def status_under(self, name: str) -> Array:
        """(R,). A fit that has converged still fails under a covariance that does not exist for it."""
        lacking = self.complete & (self.status == 0) & ~np.isfinite(diagonal(self.V[name]).sum(axis=1))
        return np.where(lacking, int(Status.NO_STANDARD_ERROR), self.status)

    def _require_complete(self) -> None:
        if not self.complete:
            raise InputError("this estimator gives standard errors only, and no covariance between its parameters.")


def require_matrix(covariance: str) -> None:
    if covariance == "average":
        raise InputError("'average' is a mean of standard errors, and defines no matrix for this; use 'bc1' or 'bc2'.")
