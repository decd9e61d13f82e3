"""Inverse probability weights for single missed observations, whose chance depends on covariates alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, expand, transpose
from geesim.core.batch import Batch, Layout
from geesim.core.errors import InputError
from geesim.core.formulas import Formula, variables
from geesim.core.status import Status, flag
from geesim.estimators.dropout.logistic import conditioned, logistic
from geesim.estimators.dropout.model import DropoutFit, tolerance
from geesim.estimators.equations.sandwich import Allowance, Contributions, outer_sum


@dataclass(frozen=True, kw_only=True)
class MissedFit(DropoutFit):
    """`stay` is pi_t, the probability of being seen. `Z` (R, N, T, k) is its design, zero at a visit not modelled."""

    Z: Array

    @cached_property
    def observation_weights(self) -> Array:
        """(R, N, T): R_t / pi_t, with no product over visits."""
        return np.where(~np.isnan(self.panel.y) & (self.panel.counts[..., None] != 0), 1 / self.stay, 0.0)

    @property
    def allowance(self) -> Allowance:
        return Allowance(self.allow_for_estimation)

    def allow_for_estimation(self, u: Array, contributions: Contributions) -> Array:
        """u - G I^-1 s, with s and I the logistic score and information, and G = -du/dalpha."""
        assert self.regression is not None
        (term,) = contributions.terms
        R, N, T = self.stay.shape
        by_visit = term.by_member() * (1 - self.stay[..., None])
        counts = np.repeat(self.panel.counts, T, axis=1)
        G = outer_sum(by_visit.reshape(R, N * T, -1), self.Z.reshape(len(self.Z), N * T, -1), counts)
        scores = ((~np.isnan(self.panel.y) - self.stay)[..., None] * self.Z).sum(axis=2)
        return u - scores @ linalg.solve(self.regression.information, transpose(G), 1e-10)[0]

    @property
    def modelled_rows(self) -> Array:
        return self.Z[0].reshape(-1, self.Z.shape[3])


class MissedModel:
    """A logistic model for being seen, pooled over the visits. If nobody missed the first, that one is left out."""

    def __init__(self, layout: Layout, text: str) -> None:
        if outcomes := {"previous", "current"} & set(variables(text)) - set(layout.names):
            raise InputError(
                f"the model in `missed` cannot read `{min(outcomes)}`, which may itself be missing; use 'mi-gee'."
            )
        self.formula = Formula.of_members(text, layout)
        if self.formula.has_offset or not self.formula.names:
            raise InputError(f"the model '{text}' in `missed` needs a column to estimate, and takes no offset.")
        self.formula.require_full_rank()

    def fit(self, batch: Batch) -> MissedFit:
        return batch.once(self._fit)

    def _fit(self, batch: Batch) -> MissedFit:
        (panel,), R = batch.panels, batch.replicates
        seen, (N, T) = ~np.isnan(panel.y), panel.y.shape[1:]
        trials = expand(panel.counts[..., None] * panel.by_record(panel.planned), (R, N, T)).copy()
        trials[..., 0] *= (trials * ~seen)[..., 0].any(axis=1, keepdims=True)
        Z = panel.by_record(self.formula.design(panel.covariates)[0])
        Z = expand(Z, (len(Z), N, T, Z.shape[3])).reshape(len(Z), N * T, -1)
        Z, basis = conditioned(Z, trials.reshape(R, -1) != 0)
        regression = logistic(Z, (trials * seen).reshape(R, -1), trials.reshape(R, -1), tolerance(batch))
        chance = np.where(trials != 0, regression.probability.reshape(R, N, T), 1.0)
        # Where separation has made being seen certain, nothing was estimated.
        Z = Z.reshape(len(Z), N, T, -1) * (chance < 1 - 1e-5)[..., None]
        status = flag(~regression.converged, Status.DROPOUT_MODEL_FAILED)
        return MissedFit(panel, chance, status, regression=regression, basis=basis, Z=Z)
