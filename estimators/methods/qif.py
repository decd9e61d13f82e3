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
    it if exchangeable. The sandwich of these equations is the paper's (G' C^+ G)^-1. C is scaled to a correlation
    matrix before its pseudo-inverse is taken, so that the units of the covariates do not matter.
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
        extended = [margin.term(self._basis(margin)) for margin in margins]
        status, k = first_failure(*(margin.status for margin in margins)), extended[0].W.shape[3]
        sums, panels = add_up(extended, k, status), [Contributions(term.clusters, [term], k) for term in extended]
        C, G = (
            np.sum([outer_sum(own.scores, own.scores, own.counts) for own in panels], axis=0),
            sums.bread[..., : self.p],
        )
        inverse = _pseudo_inverse(C)
        combination = inverse @ G
        status = first_failure(status, flag(_seems_exact(C, G, combination), Status.SINGULAR))
        terms = [[replace(term, W=term.W @ combination[:, None])] for term in extended]
        return Evaluation(terms, status, None, {"Q": np.einsum("ri,rij,rj->r", sums.score, inverse, sums.score)})

    def _basis(self, margins: Margins) -> Array:
        """(R, G, C, 1, 2p), the weights of y - mu in g."""
        sd, members = margins.sd[..., None], margins.clusters.members[..., None, None]
        Z = margins.D / sd
        if self.options.working == "independence":
            return Z / sd
        if self.options.working == "exchangeable":
            MZ = (members * Z).sum(axis=2, keepdims=True) - Z
        else:
            MZ, seen = np.zeros_like(Z), members * Z
            MZ[:, :, 1:] += seen[:, :, :-1]
            MZ[:, :, :-1] += seen[:, :, 1:]
        return np.concatenate([Z, MZ], axis=4) / sd


def _seems_exact(C: Array, G: Array, combination: Array) -> Array:
    """(R, p): whether the information G' C^+ G is 1e10 times that under independence.

    With few clusters, some beta may put an element of g at zero in every one. Its variance then seems to be zero.
    """
    p = G.shape[2]
    independent = diagonal(G[:, :p])
    dispersion = (diagonal(C)[:, :p] / independent).max(axis=1, keepdims=True)
    return (G * combination).sum(axis=1) * dispersion > 1e10 * independent


def _pseudo_inverse(C: Array) -> Array:
    scale = np.nan_to_num(diagonal(C) ** -0.5, posinf=0.0)[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(C * scale * transpose(scale), posinf=0.0, neginf=0.0))
    vectors = vectors * scale
    return vectors * np.where(values > CUTOFF * values[:, -1:], 1 / values, 0.0)[:, None] @ transpose(vectors)
