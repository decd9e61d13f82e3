"""Methods that join GEE for the mean to a second equation, a sum over pairs, for the association.

Each takes as its residual the product y_j y_k, less its mean p11, less b_j (y_j - mu_j) + b_k (y_k - mu_k). They differ
in the slopes b and in the residual's working variance (Qaqish, Zink and Preisser 2012, sections 1 and 2).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from geesim.core.arrays import Array
from geesim.core.batch import Layout
from geesim.core.errors import InputError
from geesim.core.formulas import pair_variables
from geesim.core.pairs import PairMoments
from geesim.core.status import Status, first_failure
from geesim.estimators.association import mmee
from geesim.estimators.association.counts import Paired, pair_up
from geesim.estimators.association.model import AssociationModel, Tables, association_text
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.grouping import flatten
from geesim.estimators.equations.sandwich import Contributions
from geesim.estimators.equations.solver import Problem, Root
from geesim.estimators.equations.terms import Term, add_up
from geesim.estimators.mean import Margins
from geesim.estimators.method import Evaluation, Method, Setting
from geesim.estimators.settings import Estimator
from geesim.estimators.working import inverse

Slopes = tuple[Array | float, Array | float]


@dataclass(frozen=True)
class Fitted:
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


class PairMethod(Method):
    """Solves GEE for beta, with the covariance that the association implies, and sum S' P^-1 T = 0 for alpha."""

    accepts = frozenset(
        {"association", "working", "scale", "adjustment", "cross_block", "dropout", "weights", "weighted"}
    )
    families: ClassVar[tuple[str, ...]] = ("binomial",)
    default_weights = "cluster"
    default_scale: ClassVar[str] = "log-odds-ratio"
    orthogonal: ClassVar[bool] = False

    def __init__(self, options: Estimator, layout: Layout) -> None:
        super().__init__(options, layout)
        # Learning the association's formula lists the pairs, so their number is checked first.
        of_pairs = pair_variables(association_text(options, layout))
        self.variables = tuple(dict.fromkeys(self.variables + of_pairs))
        affordable.require_few_pairs(affordable.extents(layout, of_pairs, classes=True))
        self.association = AssociationModel(options, layout, self.default_scale)
        self.parameters += self.association.names
        if self.conditioning is not None or self.association.conditioning is not None:
            models = (self.mean, self.association)
            self.conditioning = block_diag(
                *(np.eye(len(m.names)) if m.conditioning is None else m.conditioning for m in models)
            )
        if options.adjustment and (options.dropout or layout.levels > 2):
            raise InputError("the MMEE adjustment is defined for unweighted binary outcomes; remove `adjustment`.")

    def require_affordable(self) -> None:
        super().require_affordable()
        affordable.require_few_pairs(self.extents, len(self.association.names) + (0 if self.orthogonal else self.p))
        affordable.require_small_matrices(self.extents)

    def slopes(self, tables: Tables) -> Slopes:
        """The b_j and b_k of the residual."""
        raise NotImplementedError

    def residual_weights(self, fitted: Sequence[Fitted]) -> tuple[list[Array], Array, dict[str, Array]]:
        """P^-1 S (R, G, P, L, L, q) for each panel, a status, and diagnostics."""
        return [f.along_alpha(f.tables.slope / self.variance(f.tables)) for f in fitted], np.zeros(1, int), {}

    def variance(self, tables: Tables) -> Array:
        """The working variance of the residual."""
        raise NotImplementedError

    def prepare(self, setting: Setting) -> tuple[Paired, ...]:
        prepared = []
        for panel, clusters in zip(setting.batch.panels, setting.clusters, strict=True):
            observed = (~np.isnan(panel.y)).astype(float) if self.weighting == "observation" else None
            paired = pair_up(clusters, self.association, observed, weighted=self.options.weighted != "mean")
            if self.options.adjustment == "mmee":
                classes = clusters.grouping.spread(clusters.classes)
                paired = replace(paired, order=mmee.order_sums(panel, classes, clusters.members.shape[2]))
            prepared.append(paired)
        return tuple(prepared)

    def start(self, setting: Setting) -> tuple[Root, Array]:
        root, size = super().start(setting)
        return replace(root, theta=np.pad(root.theta, ((0, 0), (0, len(self.association.names))))), size

    def problem(self, data: Any, setting: Setting, size: Array) -> Problem[Any]:
        def shorten(step: Array, rest: Sequence[Paired]) -> Array:
            return np.max([self.association.excess(step[:, self.p :], paired.Z) for paired in rest], axis=0)

        halve_on = (Status.OUT_OF_RANGE, Status.NOT_POSITIVE_DEFINITE)
        return replace(super().problem(data, setting, size), shorten=shorten, halve_on=halve_on)

    def fitted(self, theta: Array, paired: Paired) -> Fitted:
        margins, (j, k) = self.mean.margins(theta[:, : self.p], paired.clusters), paired.index
        value, gradient = self.association.predictor(theta[:, self.p :], paired.Z)
        tables, status = self.association.tables(value, margins.mu[:, :, j], margins.mu[:, :, k], paired.pairs > 0)
        return Fitted(paired, margins, tables, gradient, first_failure(margins.status, status))

    def mean_term(self, fitted: Fitted) -> tuple[Term, Array]:
        margins, paired = fitted.margins, fitted.paired
        cross = fitted.tables.covariance
        W, status = inverse.general(margins.own, cross, paired.clusters.members, margins.D, within=paired.within)
        return margins.term(W), status

    def evaluate(self, theta: Array, data: Sequence[Paired], setting: Setting) -> Evaluation:
        fitted = [self.fitted(theta, paired) for paired in data]
        means, statuses = zip(*map(self.mean_term, fitted), strict=True)
        weights, status, diagnostics = self.residual_weights(fitted)
        status = first_failure(*(f.status for f in fitted), *statuses, status)
        adjust = self.options.adjustment and not setting.batch.exact
        omega = add_up(means, self.p, status).bread if adjust else None
        terms = []
        for f, mean, W in zip(fitted, means, weights, strict=True):
            added = None
            if omega is not None:
                added, singular = mmee.added_products(f.paired, f.margins, mean, omega)
                status = first_failure(status, singular)
            terms.append([mean, self.association_term(f, W, added)] if W.size else [mean])
        return Evaluation(terms, status, diagnostics, {"fitted": fitted})

    def association_term(self, f: Fitted, W: Array, added: Array | None) -> Term:
        slopes, D = self.slopes(f.tables), f.along_alpha(f.tables.slope)
        if self.orthogonal and self.association.scale == "log-odds-ratio":  # the residual does not feel beta
            return f.term(W, D, slopes, self.p, self.p, added)
        return f.term(W, np.concatenate([f.along_beta(slopes), D], axis=-1), slopes, self.p, 0, added)

    @property
    def blocks(self) -> list[slice]:
        return [slice(0, self.p), slice(self.p, len(self.parameters))]

    def covariance(
        self, name: str, bread: Array, panels: Sequence[Contributions], final: Evaluation, setting: Setting
    ) -> Array:
        if self.options.cross_block is False:
            bread = bread.copy()
            bread[:, self.p :, : self.p] = 0
        return super().covariance(name, bread, panels, final, setting)

    @property
    def footprint(self) -> int:
        return super().footprint + (self.width * (self.layout.levels - 1)) ** 2 * (2 + len(self.association.names)) // 2

    def true_association(self, truth: PairMoments) -> dict[str, float]:
        return self.association.truth(truth)


class Prentice(PairMethod):
    """The product of Pearson residuals, against the correlation (Prentice 1988; Chowdhury and Sinha, (3.4) to (3.9)).

    The reduced variance, 1 - rho^2, leaves out the middle term of their (3.5).
    """

    summary = "Prentice's second equation, on products of residuals"
    accepts = PairMethod.accepts | {"pair_variance"}
    default_scale = "correlation"

    def slopes(self, tables: Tables) -> Slopes:
        return tables.b, tables.a

    def variance(self, tables: Tables) -> Array:
        reduced = tables.sd_product**2 - tables.covariance**2
        if self.options.pair_variance == "reduced":
            return reduced
        return reduced + (1 - 2 * tables.a) * (1 - 2 * tables.b) * tables.covariance


class Lipsitz(PairMethod):
    """The raw product y_j y_k, against its mean (Lipsitz, Laird and Harrington 1991)."""

    summary = "Lipsitz, Laird and Harrington's second equation, on products of outcomes"

    def slopes(self, tables: Tables) -> Slopes:
        return 0.0, 0.0

    def variance(self, tables: Tables) -> Array:
        return tables.p11 * (1 - tables.p11)
