"""Methods that join GEE for the mean to a second equation, a sum over pairs, for the association.

Each takes as its residual the product y_j y_k, less its mean p11, less b_j (y_j - mu_j) + b_k (y_k - mu_k). They differ
in the slopes b and in the residual's working variance (Qaqish, Zink and Preisser 2012, sections 1 and 2).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from geesim.core.arrays import Array, Deferred
from geesim.core.batch import Panel
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.formulas import pair_variables
from geesim.core.formulas.terms import read
from geesim.core.pair_models import spelt_out
from geesim.core.status import Status, first_failure
from geesim.core.truth import Meaning, Truth
from geesim.estimators.association import mmee
from geesim.estimators.association.counts import Paired, pair_up
from geesim.estimators.association.model import AssociationModel, AssociationSettings, Tables
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.collapsed.grouping import flatten
from geesim.estimators.equations.solution import Evaluation, Inputs
from geesim.estimators.equations.solver import Problem, Root
from geesim.estimators.equations.terms import Term, add_up
from geesim.estimators.fitter import Needs
from geesim.estimators.fused.laid import Found, Laid, Mean
from geesim.estimators.fused.pairs import by_pairs
from geesim.estimators.fused.solving import Fused
from geesim.estimators.fused.working import has_small_matrices
from geesim.estimators.mean import Margins
from geesim.estimators.method import Method
from geesim.estimators.working import inverse

Slopes = tuple[Array | float, Array | float]


@dataclass(frozen=True)
class PairsAt:
    """One panel at given parameters. `gradient` (R, G, P, q) is the derivative of the association in alpha."""

    paired: Paired
    margins: Margins
    tables: Tables
    gradient: Array
    status: Array

    def along_alpha(self, values: Array) -> Array:
        """`values` (R, G, P, L, L) times the gradient, as (R, G, P, L, L, q)."""
        return values[..., None] * self.gradient[:, :, :, None, None]

    def along_beta(self, slopes: Slopes) -> Array:
        """Minus the expected derivative in beta of the residual with these slopes, (R, G, P, L, L, p)."""
        (j, k), D = self.paired.index, self.margins.D
        on_j, on_k = (true - used for true, used in zip(self.tables.mean_slopes, slopes, strict=True))
        return on_j[..., None] * D[:, :, j, :, None] + on_k[..., None] * D[:, :, k, None, :]

    def constant(self, slopes: Slopes) -> Array:
        return self.tables.p11 - slopes[0] * self.tables.a - slopes[1] * self.tables.b

    def record_residuals(self, slopes: Slopes) -> Array:
        """(R, N, P, L, L), unweighted."""
        spread = self.paired.clusters.grouping.spread
        b_j, b_k = (spread(b) if isinstance(b, np.ndarray) else b for b in slopes)
        return self.paired.records.residual(spread(self.constant(slopes)), b_j, b_k)

    def term(self, W: Array, D: Array, slopes: Slopes, row: int, column: int, added: Array | None = None) -> Term:
        """The estimating function that sums W times the residual over pairs.

        `added` (R, N, P) adjusts the residuals.
        """
        paired, clusters = self.paired, self.paired.clusters
        residual = paired.patterns.residual(self.constant(slopes), *slopes)
        if added is not None:
            residual = residual + clusters.grouping.total(added, clusters.counts)[..., None, None]

        def record_seen() -> Array:
            return paired.weigh(paired.records.n[..., 0, 0])

        def record_residual() -> Array:
            own = self.record_residuals(slopes)
            return flatten(paired.weigh(own if added is None else own + added[..., None, None]))

        seen = paired.patterns.n[..., 0, 0]
        return Term(
            flatten(W, True),
            flatten(D, True),
            seen,
            flatten(residual),
            clusters,
            record_seen,
            record_residual,
            row,
            column,
        )


class AssociationMethod(Method[Sequence[Paired], Sequence[PairsAt]]):
    """Estimating equations for the mean and for a model of the pairs' association."""

    families: ClassVar[tuple[str, ...]] = ("binomial",)
    default_scale: ClassVar[str] = "log-odds-ratio"
    orthogonal: ClassVar[bool] = False  # whether the expected residual of a pair is free of beta

    options: AssociationSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs, pairs = super().needs(options), read(options.association or "1", over_pairs=True)
        schedule = needs.schedule or options.working not in (None, "exchangeable", "nested")
        weighted_visits = options.weighting is not None and options.weighting.kind == "observation"
        return replace(
            needs,
            formulas=(needs.formulas[0], pairs, *needs.formulas[1:]),
            order=schedule,
            schedule=schedule,
            counts_visits=options.working in ("ar1", "decay"),
            when_missed=(*needs.when_missed, *pairs.covariates) if weighted_visits else (),
        )

    @classmethod
    def meaning(cls, options: Any) -> Meaning:
        association = (options.association or options.working or "1").replace(" ", "")
        return replace(super().meaning(options), association="exchangeable" if association == "1" else association)

    def check(self) -> None:
        super().check()
        affordable.require_few_pairs(self.extents, len(self.association.names) + (0 if self.orthogonal else self.p))
        affordable.require_small_matrices(self.extents)
        _ = self.conditioning  # which refuses an aliased column

    @cached_property
    def association(self) -> AssociationModel:
        # Learning the formula lists the pairs, so their number is checked first.
        read_by_pairs = pair_variables(
            self.options.association or spelt_out(self.options.working or "exchangeable", self.layout)[0]
        )
        affordable.require_few_pairs(affordable.extents(self.layout, read_by_pairs, classes=True))
        return AssociationModel(self.options, self.layout, self.default_scale)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(super().variables + self.association.formula.variables))

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.mean.names + self.association.names

    @cached_property
    def conditioning(self) -> Array | None:
        models = (self.mean, self.association)
        if all(model.conditioning is None for model in models):
            return None
        from scipy.linalg import block_diag

        return block_diag(*(np.eye(len(m.names)) if m.conditioning is None else m.conditioning for m in models))

    @property
    def blocks(self) -> list[slice]:
        return [slice(0, self.p), slice(self.p, len(self.parameters))]

    @property
    def footprint(self) -> int:
        return super().footprint + (self.width * (self.layout.levels - 1)) ** 2 * (2 + len(self.association.names)) // 2

    def truths(self, law: Truth) -> dict[str, float]:
        mean = super().truths(law)
        pairs = law.pairs(self.variables) if mean else None
        return mean if pairs is None else mean | self.association.truth(pairs)

    def prepare(self, inputs: Inputs) -> Sequence[Paired]:
        return Deferred(lambda: tuple(map(self.paired, inputs.batch.panels, inputs.clusters)))

    def paired(self, panel: Panel, clusters: Clusters, *, weighted: bool = True) -> Paired:
        observed = (~np.isnan(panel.y)).astype(float) if self.by_observation else None
        return pair_up(clusters, self.association, observed, weighted=weighted)

    def start(self, inputs: Inputs) -> tuple[Root, Array]:
        root, size = super().start(inputs)
        return replace(root, theta=np.hstack([root.theta, np.tile(self.association.start, (len(root.theta), 1))])), size

    def problem(self, data: Sequence[Paired], inputs: Inputs, size: Array) -> Problem[Sequence[Paired]]:
        def shorten(step: Array, rest: Sequence[Paired]) -> Array:
            return np.max([self.association.excess(step[:, self.p :], paired.Z) for paired in rest], axis=0)

        halve_on = (Status.OUT_OF_RANGE, Status.NOT_POSITIVE_DEFINITE)
        return replace(super().problem(data, inputs, size), shorten=shorten, halve_on=halve_on)

    def pairs_at(self, theta: Array, paired: Paired) -> PairsAt:
        margins, (j, k) = self.mean.margins(theta[:, : self.p], paired.clusters), paired.index
        value, gradient = self.association.predictor(theta[:, self.p :], paired.Z)
        tables, status = self.association.tables(value, margins.mu[:, :, j], margins.mu[:, :, k], paired.pairs > 0)
        return PairsAt(paired, margins, tables, gradient, first_failure(margins.status, status))


class PairSettings(AssociationSettings):
    adjustment: Literal["mmee", "mmee-symmetric", "maee"] | None = None
    """The small-sample adjustment of the association's equation. "maee" is the symmetric one."""
    weighted: Literal["mean", "both"] = "both"
    """The equations that get the dropout weights: the mean's alone (WGEE1) or both (WGEE2)."""
    cross_block: bool = True
    """Whether the association's covariance allows for the estimation of the mean."""


class PairMethod(AssociationMethod):
    """Solves GEE for beta, with the covariance that the association implies, and sum S' P^-1 T = 0 for alpha."""

    options: PairSettings

    @classmethod
    def needs(cls, options: Any) -> Needs:
        needs = super().needs(options)
        return replace(needs, ranks=options.adjustment == "mmee")

    def check(self) -> None:
        super().check()
        if self.options.adjustment:
            if self.options.dropout or self.layout.levels > 2:
                raise InputError(
                    "the matrix adjustment is defined for unweighted binary outcomes; remove `adjustment`."
                )
            affordable.require_few_parameters(self.extents, self.mean.formula.text, self.p, leverages=True)

    def slopes(self, tables: Tables) -> Slopes:
        """The b_j and b_k of the residual."""
        raise NotImplementedError

    def residual_weights(self, fitted: Sequence[PairsAt]) -> tuple[list[Array], Array, dict[str, Array]]:
        """P^-1 S (R, G, P, L, L, q) for each panel, a status, and diagnostics."""
        return [f.along_alpha(f.tables.slope / self.variance(f.tables)) for f in fitted], np.zeros(1, int), {}

    def variance(self, tables: Tables) -> Array:
        """The working variance of the residual."""
        raise NotImplementedError

    def paired(self, panel: Panel, clusters: Clusters, *, weighted: bool = True) -> Paired:
        paired = super().paired(panel, clusters, weighted=self.options.weighted == "both")
        if self.options.adjustment != "mmee" or self.layout.units:  # a unit's members have no order
            return paired
        classes = clusters.grouping.spread(clusters.classes)
        return replace(paired, order=mmee.order_sums(panel, classes, clusters.members.shape[2]))

    @property
    def fused_form(self) -> tuple[str, float | str] | None:
        """The kernel's name for this `slopes` and `variance`, and ORTH's lambda; None if it has none."""
        return None

    @property
    def has_matrices(self) -> bool:
        return bool(self.fused_form) and not (self.options.adjustment or self.mean.ordinal)

    def kernel(self, data: Sequence[Paired], inputs: Inputs) -> Fused | None:
        (clusters,), (panel,), association = inputs.clusters, inputs.batch.panels, self.association
        simple = self.has_matrices and (not association.powers or len(association.columns) == 1)
        if not (simple and self.fused_form and has_small_matrices(clusters) and (C := clusters.members.shape[2]) > 1):
            return None
        return by_pairs(
            Mean.of(self.mean),
            Laid.of(clusters, inputs.batch),
            association,
            association.design(clusters.covariates, *pair_index(C)),
            clusters.grouping.positions,
            self.fused_form[0],
            observed=~np.isnan(panel.y) if self.by_observation else None,
            weighted=self.options.weighted == "both",
            lambda_=self.fused_form[1],
            replicates=inputs.batch.replicates,
        )

    def from_kernel(
        self, found: Found, theta: Array, data: Sequence[Paired], in_full: Callable[[], Evaluation[Sequence[PairsAt]]]
    ) -> tuple[Sequence[PairsAt], dict[str, Array]]:
        return Deferred(lambda: in_full().by_products), {"lambda": found.alpha[:, 0, 0, 0]}

    def mean_term(self, fitted: PairsAt) -> tuple[Term, Array]:
        margins, paired = fitted.margins, fitted.paired
        cross = fitted.tables.covariance
        W, status = inverse.general(margins.own, cross, paired.clusters.members, margins.D, within=paired.within)
        return margins.term(W), status

    def evaluate(self, theta: Array, data: Sequence[Paired], inputs: Inputs) -> Evaluation[Sequence[PairsAt]]:
        fitted = [self.pairs_at(theta, paired) for paired in data]
        means, statuses = zip(*map(self.mean_term, fitted), strict=True)
        weights, status, diagnostics = self.residual_weights(fitted)
        status = first_failure(*(f.status for f in fitted), *statuses, status)
        adjust = self.options.adjustment and not inputs.batch.exact
        omega = add_up(means, self.p, status).bread if adjust else None
        terms = []
        for f, mean, W in zip(fitted, means, weights, strict=True):
            added = None
            if omega is not None:
                added, singular = mmee.added_products(f.paired, f.margins, mean, omega)
                status = first_failure(status, singular)
            terms.append([mean, self.association_term(f, W, added)] if W.size else [mean])
        return Evaluation(terms, status, fitted, diagnostics)

    def association_term(self, f: PairsAt, W: Array, added: Array | None) -> Term:
        slopes, D = self.slopes(f.tables), f.along_alpha(f.tables.slope)
        if self.orthogonal and self.association.scale == "log-odds-ratio":  # the residual does not feel beta
            return f.term(W, D, slopes, self.p, self.p, added)
        return f.term(W, np.concatenate([f.along_beta(slopes), D], axis=-1), slopes, self.p, 0, added)

    def sandwich_bread(self, bread: Array) -> Array:
        if not self.options.cross_block:
            bread = bread.copy()
            bread[:, self.p :, : self.p] = 0
        return bread
