"""Quadratic inference functions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from geesim.core.arrays import Array, diagonal, transpose
from geesim.core.errors import InputError
from geesim.core.families import FAMILIES
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.sandwich import CORRECTIONS, Contributions, outer_sum
from geesim.estimators.equations.solution import Evaluation, Inputs
from geesim.estimators.equations.solver import Problem
from geesim.estimators.equations.start import independence
from geesim.estimators.equations.terms import add_up
from geesim.estimators.fitter import Needs
from geesim.estimators.mean import Margins
from geesim.estimators.method import Method
from geesim.estimators.settings import EquationSettings

CUTOFF = 1.5e-8  # of the pseudo-inverse, as in R's qif


class QIFSettings(EquationSettings):
    working: Literal["independence", "exchangeable", "ar1"] = "exchangeable"
    """The working correlation whose inverse the basis matrices span."""


class QIF(Method[Sequence[Clusters], None]):
    """Solves G' C^+ sum g = 0 (Qu, Lindsay and Li 2000), where g = (Z' r, Z' M r), C = sum g g' and G = -E dg/dbeta.

    r holds a cluster's Pearson residuals and Z = D / sd. M has ones beside the diagonal for AR(1), and everywhere off
    it if exchangeable. The sandwich of these equations is the paper's (G' C^+ G)^-1.
    """

    summary = "quadratic inference functions"
    families = tuple(name for name in FAMILIES if name != "ordinal")
    covariances = ("robust", *CORRECTIONS)
    estimated_degrees = {}  # noqa: RUF012
    has_score_tests = False
    rough = ("Q",)

    options: QIFSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs = super().needs(options)
        if options.working != "ar1":
            return needs
        return replace(needs, order=True, schedule=True, positional="'qif' with working = 'ar1'")

    def check(self) -> None:
        super().check()
        if self.options.working != "independence" and (K := self.layout.clusters) and 2 * self.p >= K:
            raise InputError(
                f"'qif' estimates the covariance of {2 * self.p} equations, and {K} clusters are too few; use 'gee'."
            )

    @property
    def by_visit(self) -> bool:
        return self.options.working == "ar1"

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return ("Q",)

    @property
    def footprint(self) -> int:
        return 3 * super().footprint

    def prepare(self, inputs: Inputs) -> Sequence[Clusters]:
        return inputs.clusters

    def problem(self, data: Sequence[Clusters], inputs: Inputs, size: Array) -> Problem[Sequence[Clusters]]:
        """C holds the dispersion, so the size of the data must not."""
        observations = sum((part.seen.sum(axis=(1, 2)) for part in data), np.zeros(len(size)))
        return super().problem(data, inputs, observations)

    def evaluate(self, theta: Array, data: Sequence[Clusters], inputs: Inputs) -> Evaluation[None]:
        margins = [self.mean.margins(theta, part) for part in data]
        # C may be nearly singular, so it is formed in a coding that adds no ill condition of its own: Z' Z = I.
        information = independence(margins).bread
        coding = _whitening(
            information, np.nan_to_num(diagonal(information) ** -0.5, posinf=0.0)[:, None] * np.eye(self.p)
        )
        extended = [margin.term(self._basis(margin, coding)) for margin in margins]
        status, k = first_failure(*(margin.status for margin in margins)), extended[0].W.shape[3]
        sums, panels = add_up(extended, k, status), [Contributions(term.clusters, [term], k) for term in extended]
        C, G = (
            np.sum([outer_sum(own.scores, own.scores, own.counts) for own in panels], axis=0),
            sums.bread[..., : self.p],
        )
        inverse = _pseudo_inverse(C, self.p)
        combination = inverse @ G
        # With few clusters some beta may put an element of g at zero in every one. Its variance then seems to be zero.
        dispersion = diagonal(C)[:, : self.p].max(axis=1, keepdims=True)
        seems_exact = (G * combination).sum(axis=1) * dispersion > 1e10 * diagonal(information)
        status = first_failure(status, flag(seems_exact, Status.SINGULAR))
        terms = [[replace(term, W=term.W @ combination[:, None])] for term in extended]
        return Evaluation(terms, status, None, {"Q": np.einsum("ri,rij,rj->r", sums.score, inverse, sums.score)})

    def _basis(self, margins: Margins, coding: Array) -> Array:
        """(R, G, C, 1, 2p), the weights of y - mu in g."""
        sd, members = margins.sd[..., None], margins.clusters.members[..., None, None]
        Z = ((margins.D / sd).reshape(len(coding), -1, self.p) @ coding).reshape(margins.D.shape)
        if self.options.working == "independence":
            return Z / sd
        if self.options.working == "exchangeable":
            MZ = (members * Z).sum(axis=2, keepdims=True) - Z
        else:
            MZ, seen = np.zeros_like(Z), members * Z
            MZ[:, :, 1:] += seen[:, :, :-1]
            MZ[:, :, :-1] += seen[:, :, 1:]
        return np.concatenate([Z, MZ], axis=4) / sd


def _pseudo_inverse(C: Array, p: int) -> Array:
    """Each half of g is first made uncorrelated within itself, so that the cutoff is blind to the coding."""
    B = np.zeros(C.shape)
    for half in (slice(j, j + p) for j in range(0, C.shape[1], p)):
        B[:, half, half] = _whitening(C[:, half, half], np.eye(p))
    B = _whitening(C, B)
    return B @ transpose(B)


def _whitening(A: Array, basis: Array) -> Array:
    """B in the span of `basis` with B' A B = I, but for zeros in the directions where A is negligible."""
    values, vectors = np.linalg.eigh(np.nan_to_num(transpose(basis) @ A @ basis, posinf=0.0, neginf=0.0))
    return basis @ vectors * np.where(values > CUTOFF * values[:, -1:], values**-0.5, 0.0)[:, None]
