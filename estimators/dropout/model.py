"""Inverse probability weights for monotone dropout, and what their estimation does to a sandwich.

lambda_t is the probability of staying at visit t for those seen at the one before (Perin 2009, 2.2.1). It is modelled
here as in the dissertation; users state and see the logit of leaving, which has the opposite sign.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, expand, gather, join, ratio, transpose
from geesim.core.batch import Batch, Layout, Panel
from geesim.core.compiled import Out, kernel
from geesim.core.errors import InputError
from geesim.core.families import FAMILIES, LINKS
from geesim.core.formulas import variables
from geesim.core.history import as_covariate, as_learnt, from_visit, learn_with_outcomes
from geesim.core.lanes import unlay
from geesim.core.status import Status, flag
from geesim.estimators.dropout.logistic import Logistic, conditioned, logistic
from geesim.estimators.dropout.nonignorable import offset_fit
from geesim.estimators.dropout.risk_sets import RiskSet, along_visits, kinds, places, risk_sets
from geesim.estimators.equations.sandwich import Allowance, Contributions, outer_sum
from geesim.estimators.fused.dropout import Staying, fit_staying

LARGEST_SATURATED = 2048


@dataclass(frozen=True)
class DropoutFit:
    """Fitted probabilities of staying.

    Attributes
    ----------
    stay : (R, N, T), lambda_t for each record, and 1 where it is not at risk.
    cell_stay : for each risk set (R, M), lambda_t of its cells (at a current outcome of 0, if that matters).
    designs : for each risk set (R, M, k), the derivative of logit lambda_t; empty when nothing was estimated.
    influence : under nonignorable dropout, gives what each record (R, N, k) adds to the coefficients.
    basis : (R, k, k), which turns the coefficients of the `designs` into those of the formula's columns.
    """

    panel: Panel
    stay: Array
    status: Array
    sets: Sequence[RiskSet] = ()
    cell_stay: Sequence[Array] = ()
    designs: Sequence[Array] = ()
    regression: Logistic | None = None
    influence: Callable[[], Array] | None = None
    basis: Array | None = None

    @cached_property
    def observation_weights(self) -> Array:
        """(R, N, T): R_t / (lambda_2 ... lambda_t), the diagonal of Delta in (2.3)."""
        weights = np.zeros((len(self.status), *self.stay.shape[1:]))
        _inverse_products(weights, self.stay, ~np.isnan(self.panel.y), self.panel.counts)
        return weights

    @cached_property
    def cluster_weights(self) -> Array:
        """(R, N, 1): one over the probability of the observed time of leaving (Chowdhury and Sinha, (2.10))."""
        observed = ~np.isnan(self.panel.y)
        leaves = ~observed & np.roll(observed, 1, axis=2) & self.panel.by_record(self.panel.planned)
        probability = np.where(observed, self.stay, np.where(leaves, 1 - self.stay, 1.0)).prod(axis=2)
        return np.where(self.panel.counts != 0, 1 / probability, 0.0)[..., None]

    @cached_property
    def scores(self) -> Array:
        """(R, N, k): the P of (2.10), each record's score for the dropout model."""
        # Where separation has made staying certain nothing was estimated. Those scores are only rounding, yet a
        # regression on them, which is blind to their size, would take real variance away.
        designs = [_unless_certain(X, stay) for X, stay in zip(self.designs, self.cell_stay, strict=True)]
        return along_visits(self.sets, designs, ~np.isnan(self.panel.y) - self.stay)

    def with_cells(self) -> "DropoutFit":
        """The fit with its `sets`, `cell_stay` and `designs`."""
        return self

    @property
    def allowance(self) -> Allowance:
        return Allowance(self.allow_for_estimation)

    def allow_for_estimation(self, u: Array, contributions: Contributions) -> Array:
        """The records' estimating functions u (R, N, p), changed so that their sandwich allows for fitted weights."""
        if self.regression is None and not self.designs:
            return u
        counts = self.panel.counts
        if self.influence is None:  # the residual from regressing u on the dropout scores, as in (2.10)
            weighted = transpose(self.scores if (counts == 1).all() else self.scores * counts[..., None])
            return u - self.scores @ self.slopes(weighted @ self.scores, weighted @ u)
        # The fit is no maximum likelihood, so the derivative of u in the coefficients is taken directly.
        (term,) = contributions.terms
        return u + self.through_weights(term.by_member())

    def slopes(self, PP: Array, Pu: Array) -> Array:
        """(R, k, p), of the regression of u on the scores P, given the sums of P P' and of P u'.

        A coefficient that rests on one subject makes that subject's score cancel over its visits. What is left is
        rounding, to which the regression would fit that subject exactly, so the column is left out.
        """
        if self.regression is not None:
            PP = PP * (diagonal(PP) > 1e-8 * diagonal(self.regression.information))[..., None]
        return linalg.solve(PP, Pu, 1e-10)[0]

    def through_weights(self, by_visit: Array) -> Array:
        """(R, N, p), what each record adds through the fitted weights to the sum of the terms `by_visit` (R, N, T, p).

        Each term is a multiple of its visit's weight.
        """
        if not self.designs:
            return np.zeros(1)
        counts, onwards = self.panel.counts, np.cumsum(by_visit[:, :, ::-1], axis=2)[:, :, ::-1]
        rows = [_of_records(risk, X) for risk, X in zip(self.sets, self.designs, strict=True)]
        derivative = sum(
            outer_sum(onwards[:, :, risk.t] * (self.stay[..., risk.t, None] - 1), X, counts)
            for risk, X in zip(self.sets, rows, strict=True)
        )
        if self.influence:
            return self.influence() @ transpose(np.asarray(derivative))
        cells = zip(self.sets, self.designs, self.cell_stay, strict=True)
        information = sum(outer_sum(X, X, risk.trials * stay * (1 - stay)) for risk, X, stay in cells)
        return self.scores @ linalg.solve(np.asarray(information), transpose(np.asarray(derivative)), 1e-10)[0]

    @property
    def modelled_rows(self) -> Array:
        """The rows of the design that the first replicate's model was fitted to."""
        return np.concatenate([X[0, risk.trials[0] != 0] for risk, X in zip(self.sets, self.designs, strict=True)])


@dataclass(frozen=True, kw_only=True)
class _FusedFit(DropoutFit):
    """What a kernel has `found`. The fit `by_cells` is made only for an estimator that reads those."""

    found: Staying
    by_cells: Callable[[], DropoutFit]

    @cached_property
    def observation_weights(self) -> Array:
        return self.found.weights

    @cached_property
    def scores(self) -> Array:
        return unlay(self.found.scores, self.panel.y.shape[1])

    @property
    def allowance(self) -> Allowance:
        return Allowance(self.allow_for_estimation, (self.found.scores, self.slopes))

    def with_cells(self) -> DropoutFit:
        return self.by_cells()

    def through_weights(self, by_visit: Array) -> Array:
        return self.by_cells().through_weights(by_visit)


def _unless_certain(X: Array, stay: Array) -> Array:
    uncertain = np.abs(stay - 0.5) < 0.5 - 1e-5
    return X if uncertain.all() else X * uncertain[..., None]


def _of_records(risk: RiskSet, values: Array) -> Array:
    values = risk.cells.spread(values)
    return expand(values, (len(values), risk.at_risk.shape[1], values.shape[2]))


class DropoutModel:
    """A pooled logistic model in covariates and `previous`; or "saturated"; or "true", the generating probabilities.

    `cell_variables` are further covariates that the cells of the risk sets must keep apart. `current` fixes the log
    odds ratio of leaving for the current outcome.
    """

    @classmethod
    def of(
        cls, layout: Layout, text: str, cell_variables: Sequence[str], current: float = 0.0, *, merge: bool = False
    ) -> "DropoutModel":
        """The one model with these arguments for this layout, so that estimators share its fit to each batch."""
        own = set() if text in ("true", "saturated") else set(variables(text)) - {"previous"}
        return layout.once(cls, text, tuple(sorted({*own, *cell_variables})), current, merge or text == "saturated")

    def __init__(self, layout: Layout, text: str, cell_variables: tuple[str, ...], current: float, merge: bool) -> None:
        self.text, self.layout, self.current = text, layout, current
        self.variables, self.merge = cell_variables, merge
        self.formula = None
        if layout.largest < 2:
            raise InputError("a dropout model needs at least two visits.")
        if text not in ("true", "saturated"):
            if "current" in variables(text):
                raise InputError(
                    "a fitted dropout model cannot read `current`, which is unseen when a subject leaves. "
                    "Fix its coefficient with the option `current`."
                )
            self.formula = learn_with_outcomes(text, layout, ["previous"], drop_levels=True)
            if self.formula.has_offset or not self.formula.names:
                raise InputError(f"the dropout model '{text}' needs a column to estimate, and takes no offset.")
            self.formula.require_full_rank()
        if current and (self.formula is None or layout.family != "binomial"):
            raise InputError("`current` needs a binary outcome and a formula for the dropout model.")
        if self.merge:
            self._require_few_cells()

    def _require_few_cells(self) -> None:
        panel, layout = self.layout.panels[0], self.layout
        patterns = len(np.unique(kinds(panel, self.variables)))
        if not FAMILIES[layout.family].categorical or set(self.variables) & set(layout.continuous):
            raise InputError("a saturated model needs discrete outcomes and covariates; give a formula instead.")
        if (cells := patterns * sum(layout.levels**t for t in range(1, panel.size))) > LARGEST_SATURATED:
            raise InputError(
                f"a saturated model would have {cells:,} cells, above the limit of {LARGEST_SATURATED:,}; "
                "give a formula instead."
            )

    def risk_sets(self, batch: Batch) -> list[RiskSet]:
        return batch.once(risk_sets, self.variables, self._merges(batch))

    def _merges(self, batch: Batch) -> bool:
        (panel,) = batch.panels
        shared = len(panel.y) == 1 and all(len(values) == 1 for values in panel.covariates.values())
        return self.merge or (shared and FAMILIES[self.layout.family].categorical)

    def fit(self, batch: Batch) -> DropoutFit:
        return batch.once(self._fit)

    def _fit(self, batch: Batch) -> DropoutFit:
        (panel,) = batch.panels
        sound = np.zeros(batch.replicates, int)
        if self.text == "true":
            return DropoutFit(panel, np.ones_like(panel.y) if panel.stay is None else panel.stay, sound)
        if self.formula is None:
            # Shares, since a logistic fit would separate. A cell that nobody survives passes no weight on.
            sets = self.risk_sets(batch)
            shares = [ratio(risk.stayed, risk.trials, 1.0) for risk in sets]
            edges = np.cumsum([risk.cells.size for risk in sets])
            designs = np.split(np.eye(edges[-1])[None], edges[:-1], axis=1)
            return DropoutFit(panel, _by_record(sets, shares), sound, sets, shares, designs)
        if not self._is_fused(batch):
            return self._by_cells(batch)
        blocks, intercept = self.formula.blocks(self._covariates(panel))[0], self.formula.names[0] == "Intercept"
        found = fit_staying(panel, blocks, tolerance(batch), batch.replicates, intercept=intercept)
        cells = functools.cache(functools.partial(self._by_cells, Batch(batch.panels, batch.replicates)))
        status = flag(~found.regression.converged, Status.DROPOUT_MODEL_FAILED)
        return _FusedFit(panel, found.stay, status, regression=found.regression, found=found, by_cells=cells)

    def _is_fused(self, batch: Batch) -> bool:
        """In a study, unless its records are merged into cells, or its columns are nearly collinear."""
        assert self.formula is not None
        plain = not (self.current or self._merges(batch)) and self.formula.conditioning is None
        return plain and self.layout.records is not None

    def _covariates(self, panel: Panel) -> dict[str, Array]:
        """By record, for the visits after the first."""
        assert self.formula is not None
        later = {name: from_visit(panel.covariates[name], 1) for name in self.formula.variables if name != "previous"}
        covariates = {
            name: panel.by_record(x) for name, x in as_learnt(self.formula, later, panel.planned[..., 1:]).items()
        }
        return covariates | {"previous": as_covariate(panel.y[..., :-1], self.layout)}

    def _by_cells(self, batch: Batch) -> DropoutFit:
        assert self.formula is not None
        (panel,), sets = batch.panels, self.risk_sets(batch)
        X, _ = self.formula.design(self._covariates(panel))
        designs = [risk.of_cells(X[:, :, (risk.t - 1) % X.shape[2]]) for risk in sets]
        X, basis = conditioned(join(designs, axis=1), join([risk.trials != 0 for risk in sets], axis=1))
        designs = np.split(X, np.cumsum([risk.cells.size for risk in sets])[:-1], axis=1)
        if not self.current:
            return replace(self._regress(batch, sets, designs), basis=basis)
        by_record = [_of_records(risk, X) for risk, X in zip(sets, designs, strict=True)]
        regression, influence = offset_fit(sets, by_record, -self.current, tolerance(batch))
        eta = [linalg.predict(X, regression.coefficients) for X in designs]
        return replace(self._assemble(panel, sets, designs, regression, eta, influence), basis=basis)

    def extend(self, batch: Batch, base: DropoutFit, Q: Sequence[Array]) -> DropoutFit:
        """The model (2.9), which adds the covariates Q, (R, M, p) for each risk set, to that of `base`."""
        designs = [join(pair, axis=2) for pair in zip(base.designs, Q, strict=True)]
        assert base.regression is not None
        start = np.pad(base.regression.coefficients, ((0, 0), (0, Q[0].shape[2])))
        return self._regress(batch, base.sets, designs, expand(start, (len(Q[0]), start.shape[1])))

    def _regress(
        self, batch: Batch, sets: Sequence[RiskSet], designs: Sequence[Array], start: Array | None = None
    ) -> DropoutFit:
        """Maximum likelihood.

        With `current`, those who stay count exp(current y) times, which keeps the score unbiased.
        """
        (panel,) = batch.panels
        tilts = [risk.stays * np.exp(self.current * np.nan_to_num(panel.y[..., risk.t])) for risk in sets]
        stayed = [risk.total(tilt) if self.current else risk.stayed for risk, tilt in zip(sets, tilts, strict=True)]
        trials = [risk.trials - risk.stayed + events for risk, events in zip(sets, stayed, strict=True)]
        X, events, size = (join(parts, axis=1) for parts in (designs, stayed, trials))
        regression = logistic(X, events, size, tolerance(batch), start)
        eta = np.split(regression.eta, np.cumsum([risk.cells.size for risk in sets])[:-1], axis=1)

        def influence() -> Array:
            chances = [risk.cells.spread(p) for risk, p in zip(sets, fit.cell_stay, strict=True)]
            residuals = [t * (1 - p) - ~risk.stays * p for risk, t, p in zip(sets, tilts, chances, strict=True)]
            return (
                along_visits(sets, designs, np.stack([0 * residuals[0], *residuals], axis=2))
                @ linalg.solve(regression.information, np.eye(X.shape[2]), 1e-10)[0]
            )

        fit = self._assemble(panel, sets, designs, regression, eta, influence if self.current else None)
        return fit

    def _assemble(
        self,
        panel: Panel,
        sets: Sequence[RiskSet],
        designs: Sequence[Array],
        regression: Logistic,
        eta: Sequence[Array],
        influence: Callable[[], Array] | None,
    ) -> DropoutFit:
        cell_stay = [LINKS["logit"].inverse(part)[0] for part in eta]
        stay = _by_record(sets, cell_stay)
        if self.current:
            stay = stay / (stay + (1 - stay) * np.exp(self.current * np.nan_to_num(panel.y)))
        status = flag(~regression.converged, Status.DROPOUT_MODEL_FAILED)
        return DropoutFit(panel, stay, status, sets, cell_stay, designs, regression, influence)


def tolerance(batch: Batch) -> float:
    return 1e-14 if batch.exact else 1e-11


def _by_record(sets: Sequence[RiskSet], cell_stay: Sequence[Array]) -> Array:
    index = places(sets)
    stay = gather(join([np.ones((1, 1)), *cell_stay], axis=1), index.reshape(len(index), -1))
    return stay.reshape(-1, *index.shape[1:])


@kernel
def _inverse_products(weights: Out[Array], stay: Array, observed: Array, counts: Array) -> None:
    for r in range(len(weights)):
        own, seen, count = stay[r % len(stay)], observed[r % len(observed)], counts[r % len(counts)]
        for i in range(weights.shape[1]):
            if count[i] != 0:
                chance = 1.0
                for t in range(weights.shape[2]):
                    chance *= own[i, t]
                    weights[r, i, t] = 1 / chance if seen[i, t] else 0.0
