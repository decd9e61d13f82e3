"""The semiparametric efficient estimator of Robins and Rotnitzky (1995), in the form of Perin (2009), section 2.2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, distinct, join, ratio, transpose
from geesim.core.batch import Batch, Layout
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.formulas import Formula, variables
from geesim.core.formulas.terms import read
from geesim.core.settings import Number
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.dropout.ancillary import expected_residuals
from geesim.estimators.dropout.logistic import conditioned
from geesim.estimators.dropout.model import DropoutFit, DropoutModel, tolerance
from geesim.estimators.dropout.risk_sets import along_visits, as_planned
from geesim.estimators.equations.solution import Evaluation, Inputs, Solution
from geesim.estimators.equations.solver import Root
from geesim.estimators.fitter import Needs
from geesim.estimators.method import Method
from geesim.estimators.methods.wgee import WeightedGEE, WeightedSettings
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import EquationSettings, Weighting
from geesim.estimators.working import inverse

CYCLES = 50
MOST_VISITS = 60
COMPLETERS_FOR_EACH, LARGEST_SAFE_WEIGHT = 25, 10.0  # docs/missing-data.md has the simulation behind them
SMALLEST_MARGIN = 1e-6


@dataclass(frozen=True)
class Optimal:
    """Weighted clusters, the matrix A (R, G, T, T) of each pattern, and where A had to be pooled (R,)."""

    clusters: Clusters
    A: Array
    pooled: Array


class EfficientSettings(EquationSettings):
    dropout: str = ""
    """The fitted dropout model: a formula, or "saturated"."""
    current: Number = 0.0
    """The fixed log odds ratio of leaving for the current, unseen outcome."""
    auxiliary: str | None = None
    """Further covariates for the ancillary models."""
    ancillary: Literal["linear", "saturated"] | None = None
    """The form of those models; by default saturated if the dropout model is."""
    iterate: bool = False
    """Repeat the cycle until it settles."""

    @model_validator(mode="after")
    def _fitted(self) -> Self:
        if self.dropout in ("", "true"):
            raise ValueError("the efficient estimator fits its dropout model; give `dropout` a formula or 'saturated'.")
        return self

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.dropout, "observation", self.current)


class Efficient(Method[Optimal, Optimal]):
    """Solves sum D' A^-1 Delta (y - mu) = 0, (2.3) with (2.7), weighted by the extended dropout model (2.9).

    One cycle starts from weighted GEE and estimates G, then U (2.12), A (2.15), Q, the weights and beta. A saturated
    dropout model gives the simple case of section 2.2.5, which Q cannot improve; a formula gives that of 2.2.6.

    The variance is (2.10), with the scores of Q's coefficients among the P. Without them, as printed, it is too large.
    """

    summary = "semiparametric efficient estimator under dropout"
    families = ("binomial", "poisson", "negative-binomial", "gaussian", "gamma")
    rough = (*Method.rough, "pooled_A")
    has_score_tests = False

    options: EfficientSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs, auxiliary = super().needs(options), read(options.auxiliary or "1")
        return replace(
            needs, formulas=(*needs.formulas, auxiliary), when_leaving=(*needs.when_leaving, *auxiliary.covariates)
        )

    def check(self) -> None:
        if (visits := self.layout.largest) > MOST_VISITS:
            raise InputError(f"the efficient estimator allows {MOST_VISITS} visits, not {visits}; use 'wgee'.")
        super().check()

    @property
    def by_visit(self) -> bool:
        return True

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return (*super().diagnostics, "pooled_A")

    @property
    def saturated(self) -> bool:
        return (self.options.ancillary or self.options.dropout) == "saturated"

    @cached_property
    def auxiliary(self) -> Formula:
        """By default, the covariates of the dropout model that the mean lacks."""
        named = variables(self.options.weighting.formula)
        implied = [f"`{name}`" for name in named if name in self.layout.names and name not in self.variables]
        return Formula.of_members(self.options.auxiliary or " + ".join(["1", *implied]), self.layout)

    @cached_property
    def dropout(self) -> DropoutModel:
        cells = (*self.variables, *self.auxiliary.variables)
        return DropoutModel.of(self.layout, self.options.dropout, cells, self.options.current, merge=self.saturated)

    @cached_property
    def _preliminary(self) -> WeightedGEE:
        options = WeightedSettings(method="wgee", dropout="true", **self.options.of_the_mean)
        return WeightedGEE(options, self.layout)

    @cached_property
    def _between(self) -> Array:
        return _varies_between(self.mean.formula, self.layout)

    @cached_property
    def _auxiliary_between(self) -> Array:
        return _varies_between(self.auxiliary, self.layout)

    @cached_property
    def _margin(self) -> float:
        """The share of the pooled A that each A must exceed. It is 0 unless the regressions (2.15) extrapolate."""
        reference = self.layout.panels[0]
        B = self._baseline(self.mean.design(reference.covariates)[0], reference.planned)[0]
        return 0.0 if self.saturated or len(distinct([B])[0]) <= B.shape[1] - len(linalg.aliased_columns(B)) else 0.2

    def notes(self, result: BatchResult) -> list[str]:
        if not isinstance(result, Solution) or result.dropout is None or result.status[0]:
            return []
        notes, panel, weight = [], result.dropout.panel, result.diagnostics["max_weight"][0]
        if result.diagnostics["pooled_A"][0] == 1:
            notes.append(
                "The estimates of the matrix A were unsound, so one pooled or exchangeable A was used for all subjects."
            )
        completers = int((~(np.isnan(panel.y) & panel.planned).any(axis=2)).sum())
        if completers < COMPLETERS_FOR_EACH * self.p or weight > LARGEST_SAFE_WEIGHT:
            notes.append(
                f"With {completers:,} completers for {self.p} parameters and a largest weight of {weight:.3g}, this "
                "estimator's intervals tend to be too short. Compare those of 'wgee' or 'mi-gee'."
            )
        return notes

    def as_analysed(self, batch: Batch) -> Batch:
        batch = super().as_analysed(batch)
        (given,) = batch.panels
        # Covariates that differ between replicates are never merged into patterns, so shared ones must stay shared.
        if not self.saturated or len(given.planned) > 1 or (panel := as_planned(given, self.variables)) is given:
            return batch
        return replace(batch, panels=(panel,))  # a saturated A is by pattern, as the cells are

    def fit_from(self, start: Root, size: Array, inputs: Inputs) -> Solution[Optimal]:
        assert inputs.dropout is not None
        base = inputs.dropout.with_cells()
        inputs = replace(inputs, dropout=base)
        root = self._preliminary.find_root(self._preliminary.prepare(inputs), inputs, start, size)
        size = inputs.clusters[0].seen.sum(axis=(1, 2))  # A is on the scale of the outcome
        for cycle in range(CYCLES if self.options.iterate else 1):
            assert inputs.dropout is not None
            optimal, dropout = self._update(root.theta, inputs.clusters[0], base, inputs.dropout, inputs)
            inputs = replace(inputs, clusters=self.clusters(inputs.batch, dropout), dropout=dropout)
            optimal = replace(optimal, clusters=inputs.clusters[0])
            before = replace(root, status=first_failure(root.status, dropout.status))
            root = self.find_root(optimal, inputs, before, size)
            if self.options.iterate:
                # The solver's measure of a step, the change in the standardised means, which has no units.
                change, bread = root.theta - before.theta, self.equations(root.theta, optimal, inputs).bread
                length = np.sqrt(np.abs(np.einsum("ri,rij,rj->r", change, bread, change)) / size)
                running = (root.status == 0) & (length > 100 * inputs.tolerance)
                if not running.any():
                    break
                if cycle == CYCLES - 1:
                    root = replace(root, status=first_failure(root.status, flag(running, Status.ITERATION_LIMIT)))
        return self.finish(root, optimal, inputs)

    def _update(
        self, beta: Array, clusters: Clusters, base: DropoutFit, dropout: DropoutFit, inputs: Inputs
    ) -> tuple[Optimal, DropoutFit]:
        """A and the extended dropout model, from the current beta and weights."""
        margins = self.mean.margins(np.nan_to_num(beta), clusters)
        weights = dropout.observation_weights
        weighted_residuals = clusters.record_residuals(margins.mu)[..., 0]
        covariates = self._regressors(clusters, base)
        G = expected_residuals(base.sets, weighted_residuals, weights, covariates, tolerance(inputs.batch))

        # (2.12), in which w_t (R_t - lambda_t R_t-1) = w_t R_t - w_t-1 R_t-1
        U = along_visits(base.sets, G, np.roll(weights, 1) - weights)  # the first visit's factor is never read
        U += weighted_residuals
        optimal = self._second_moments(U, clusters, exact=inputs.batch.exact)
        if base.regression is None:
            return optimal, base

        D, spanned = margins.D, np.broadcast_to(clusters.members > 0, margins.D.shape[:3])
        D = conditioned(D.reshape(len(D), -1, self.p), spanned.reshape(len(D), -1))[0].reshape(D.shape)
        D_optimal = self._optimal_weights(optimal, D)[0][:, :, :, 0]  # only the span of Q matters
        Q = []
        for risk, expected, stay in zip(base.sets, G, dropout.cell_stay, strict=True):
            w = risk.average(weights[..., risk.t - 1]) / np.maximum(stay, 1e-12)
            of_cells = D_optimal if D_optimal.shape[1] == 1 else risk.of_patterns(D_optimal, clusters.grouping.index)
            product = (
                expected @ of_cells[:, 0] if of_cells.shape[1] == 1 else (expected[:, :, None] @ of_cells)[:, :, 0]
            )
            Q.append(np.nan_to_num(w[..., None] * product, posinf=0, neginf=0))
        return optimal, self.dropout.extend(inputs.batch, base, Q)

    def _regressors(self, clusters: Clusters, base: DropoutFit) -> list[Array] | None:
        """For each risk set, the covariates (R, M, T, k) of the ancillary models for each later visit."""
        if self.saturated:
            return None
        auxiliary = self.auxiliary.design(base.panel.covariates)[0][..., self._auxiliary_between]
        regressors = []
        for risk in base.sets:
            X = risk.of_patterns(clusters.X[..., self._between], clusters.grouping.index)
            V = risk.of_patterns(auxiliary[:, :, risk.t % auxiliary.shape[2], None], base.panel.pattern)
            regressors.append(join([X, V], axis=3))
        return regressors

    def _second_moments(self, U: Array, clusters: Clusters, *, exact: bool) -> Optimal:
        """A = E(U U' | X): by pattern when saturated, and otherwise by the regressions (2.15).

        A regression that extrapolates, or a visit at which few are due, can give a nearly singular matrix, and so a few
        subjects all the weight. So each A must be above a margin times an exchangeable matrix and, if it extrapolates,
        above a fifth of the pooled A. A replicate in which one is not uses the pooled A throughout, or the exchangeable
        one if that too is below the margin. Either costs efficiency but not consistency, and `pooled_A` records both.
        """
        grouping, planned, T = clusters.grouping, clusters.members, U.shape[2]
        clusters_in = grouping.total(np.ones((1, 1)), clusters.counts)
        if grouping.size == 1:
            sums = (transpose(U * clusters.counts[..., None]) @ U)[:, None]
        else:
            sums = grouping.total(U[..., :, None] * U[..., None, :], clusters.counts)
        both = planned[..., :, None] * planned[..., None, :]
        due = clusters_in[..., None, None] * both
        all_sums, all_due = sums.sum(axis=1, keepdims=True), due.sum(axis=1, keepdims=True)
        pooled, exchangeable = ratio(all_sums, all_due), _exchangeable(all_sums, all_due)
        if self.saturated:
            A = np.where(due > 0, sums / due, pooled)
        else:
            A = np.empty_like(sums)
            B, _ = conditioned(self._baseline(clusters.X, planned), planned.sum(axis=2) > 0)
            for k in range(T):  # each element is regressed among the subjects due at the later of its two visits
                weighted = transpose(B * (clusters_in * planned[..., k])[..., None])
                theta, _ = linalg.solve(weighted @ B, transpose(B) @ sums[:, :, k, : k + 1], 1e-10)
                A[:, :, k, : k + 1] = A[:, :, : k + 1, k] = B @ theta

        def floor(behind: Array) -> Array:
            return (SMALLEST_MARGIN if exact else _conditioning_margin(behind)) * exchangeable

        sound = _above(A, floor(due if self.saturated else all_due), due)
        if self._margin:
            sound = sound & _above(A, self._margin * pooled, due)
        fallback = np.where(_above(pooled, floor(all_due), all_due), pooled, exchangeable)
        return Optimal(clusters, np.where(sound, A, fallback), 1.0 - sound.ravel())

    def _baseline(self, X: Array, planned: Array) -> Array:
        """The X^(b) of (2.15), (R, G, k): a one, and cluster averages of the columns that vary between clusters."""
        planned = planned[..., None]
        averages = ratio((X[..., self._between] * planned).sum(axis=2), planned.sum(axis=2))
        return join([np.ones((1, 1, 1)), averages], axis=2)

    def _optimal_weights(self, optimal: Optimal, D: Array) -> tuple[Array, Array]:
        visit, (first, second) = np.arange(D.shape[2]), pair_index(D.shape[2])
        own, cross = optimal.A[:, :, visit, visit, None, None], optimal.A[:, :, first, second, None, None]
        return inverse.general(own, cross, optimal.clusters.members, D)

    def evaluate(self, theta: Array, data: Optimal, inputs: Inputs) -> Evaluation[Optimal]:
        margins = self.mean.margins(theta, data.clusters)
        W, status = self._optimal_weights(data, margins.D)
        status = first_failure(margins.status, status)
        return Evaluation([[margins.term(W)]], status, data, {"pooled_A": data.pooled})


def _exchangeable(sums: Array, due: Array) -> Array:
    """A well-conditioned A (R, 1, T, T) with one correlation, from the `sums` of U U' over the clusters `due`."""
    squares, counts, same = diagonal(sums), diagonal(due), np.eye(sums.shape[3], dtype=bool)
    overall = ratio(squares.sum(axis=2, keepdims=True), counts.sum(axis=2, keepdims=True))
    sd = np.sqrt((squares + 5 * overall) / (counts + 5))  # a visit with few clusters borrows the others' variance
    scale = sd[..., :, None] * sd[..., None, :]
    products, pairs = (part.sum(axis=(2, 3), where=~same, keepdims=True) for part in (ratio(sums, scale), due))
    return scale * np.where(same, 1.0, ratio(products, pairs).clip(0, 0.95))


def _conditioning_margin(due: Array) -> Array:
    """(R, G, 1, 1): the visits over the fewest clusters due at one, with which the noise in A grows."""
    counts = diagonal(due)
    fewest = np.where(counts > 0, counts, np.inf).min(axis=2)
    return ((counts > 0).sum(axis=2) / fewest).clip(SMALLEST_MARGIN, 0.5)[..., None, None]


def _above(A: Array, floor: Array, due: Array) -> Array:
    """(R, 1, 1, 1): whether every A (R, G, T, T) less `floor` is positive definite on the visits that are `due`."""
    definite = linalg.positive_definite(np.where(due > 0, A - floor, np.eye(A.shape[3])))
    return np.asarray(definite.all(axis=1))[:, None, None, None]


def _varies_between(formula: Formula, layout: Layout) -> Array:
    """Which columns of a design differ between clusters."""
    panel = layout.panels[0]
    X = np.where(panel.planned[..., None], formula.design(panel.covariates)[0], np.nan)
    return np.asarray((np.fmax.reduce(X, axis=1) > np.fmin.reduce(X, axis=1)).any(axis=(0, 1)))
