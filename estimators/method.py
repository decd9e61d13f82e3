"""What every method has in common: collapse the data, start, solve, and estimate the covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal
from geesim.core.batch import WEIGHT, Batch, Layout
from geesim.core.errors import InputError
from geesim.core.families import FAMILIES
from geesim.core.formulas import Formula
from geesim.core.pairs import PairMoments
from geesim.core.status import Status, first_failure
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.clusters import Clusters, collapse, find_patterns
from geesim.estimators.dropout.model import DropoutFit, DropoutModel
from geesim.estimators.dropout.risk_sets import before_first_gap
from geesim.estimators.equations.sandwich import CORRECTIONS, Contributions, sandwich
from geesim.estimators.equations.solver import Problem, Root, newton_step, solve
from geesim.estimators.equations.terms import Equations, Term, add_up
from geesim.estimators.mean import Margins, MeanModel
from geesim.estimators.settings import Estimator
from geesim.estimators.working.exchangeable_sums import exchangeable_equations


@dataclass(frozen=True)
class Fits:
    """One method's fits to a batch. Everything is NaN for a replicate whose `status` is a failure.

    `estimates` is (R, k), each of `covariances` (R, k, k) and each of `diagnostics` (R,). `step` (R, k) is the next
    step of Fisher scoring: zero at a root, and the heart of a score test at a restricted one.

    A fit to nearly collinear columns is made in other coordinates, `theta`, with the covariances `V`. Then
    `estimates` is `conditioning` (k, k) times theta. Every linear combination should be taken in those coordinates,
    by `covariance_of`, since in the user's own its variance would cancel to nothing.
    """

    theta: Array
    V: dict[str, Array]
    conditioning: Array | None
    diagnostics: dict[str, Array]
    status: Array
    iterations: Array
    step: Array
    dropout: DropoutFit | None = None
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def estimates(self) -> Array:
        return self.theta if self.conditioning is None else self.theta @ self.conditioning.T

    @cached_property
    def covariances(self) -> dict[str, Array]:
        if self.conditioning is None:
            return self.V
        return {name: self.covariance_of(np.eye(len(self.conditioning)), name) for name in self.V}

    def in_theta(self, L: Array) -> Array:
        """The weights on theta of the combinations L (m, k) of the estimates."""
        return L if self.conditioning is None else L @ self.conditioning

    def covariance_of(self, L: Array, name: str) -> Array:
        """(R, m, m), the covariance `name` of those combinations."""
        return self.in_theta(L) @ self.V[name] @ self.in_theta(L).T


@dataclass(frozen=True)
class Evaluation:
    """A method's estimating functions at one value of the parameters: the terms of each panel, and by-products."""

    terms: list[list[Term]]
    status: Array
    diagnostics: dict[str, Array] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)

    def added_up(self, size: int) -> Equations:
        return add_up([term for terms in self.terms for term in terms], size, self.status)


@dataclass(frozen=True)
class Setting:
    """What stays fixed during one fit to a batch. `basis` (k, j) restricts the parameters to its span."""

    batch: Batch
    clusters: tuple[Clusters, ...]
    dropout: DropoutFit | None
    basis: Array | None
    covariances: Sequence[str]

    @property
    def tolerance(self) -> float:
        return 1e-12 if self.batch.exact else 1e-8


class Method:
    """A way to estimate a marginal model. A subclass gives its estimating functions in `evaluate`."""

    summary: ClassVar[str]
    accepts: ClassVar[frozenset[str]] = frozenset()
    covariances: ClassVar[tuple[str, ...]] = ("robust", "bc1", "bc2", "bc3")
    families: ClassVar[tuple[str, ...]] = tuple(FAMILIES)
    default_weights: ClassVar[str] = "observation"
    takes_case_weights: ClassVar[bool] = False

    by_level = False  # whether an ordinal outcome is read level by level, and not cumulatively
    by_visit = False  # whether the method tells all members of a cluster apart

    def __init__(self, options: Estimator, layout: Layout) -> None:
        self.options, self.layout = options, layout
        self._refuse_unused()
        self.mean = MeanModel(self._formula(options.mean or "1"), layout, options.link, by_level=self.by_level)
        self.p = len(self.mean.names)
        self.parameters: tuple[str, ...] = self.mean.names
        self.variables: tuple[str, ...] = self.mean.formula.variables + ((WEIGHT,) if WEIGHT in layout.names else ())
        self.conditioning = self.mean.conditioning
        self.diagnostics: tuple[str, ...] = ("max_weight",) if options.dropout else ()
        self.weighting = (options.weights or self.default_weights) if options.dropout else None
        self.dropout = self._dropout_model(options.dropout) if options.dropout else None

    def require_affordable(self) -> None:
        """Refuse a fit that is beyond the limits of `affordable`."""
        leverages = bool(set(self.options.covariance) & set(CORRECTIONS) or self.options.adjustment)
        affordable.require_few_parameters(
            self.extents, self.mean.formula.text, len(self.parameters), leverages=leverages
        )

    @cached_property
    def extents(self) -> list[affordable.Extent]:
        return affordable.extents(self.layout, self.variables, classes=self.has_classes)

    def evaluate(self, theta: Array, data: Any, setting: Setting) -> Evaluation:
        """The estimating functions at theta (R, k), on what `prepare` gave less the replicates that have ended."""
        raise NotImplementedError

    def equations(self, theta: Array, data: Any, setting: Setting) -> Equations:
        """Their sums, which are all that the solver needs."""
        return self.evaluate(theta, data, setting).added_up(len(self.parameters))

    def prepare(self, setting: Setting) -> Any:
        return setting.clusters

    def find_root(self, data: Any, setting: Setting, start: Root, size: Array) -> Root:
        return solve(self.problem(data, setting, size), start, setting.tolerance)

    def problem(self, data: Any, setting: Setting, size: Array) -> Problem[Any]:
        return Problem(lambda theta, rest: self.equations(theta, rest, setting), data, size, basis=setting.basis)

    def fit(self, batch: Batch, basis: Array | None = None, *, covariances: Sequence[str] | None = None) -> Fits:
        """Fit every replicate of `batch`, with these `covariances` in place of those of the options."""
        with np.errstate(all="ignore"):  # a failing replicate computes nonsense until its status is noticed
            batch = self.as_analysed(batch)
            dropout = self.dropout.fit(batch) if self.dropout else None
            wanted = self.options.covariance if covariances is None else covariances
            setting = Setting(batch, self.weighted(self.collapse(batch), dropout), dropout, basis, wanted)
            start, size = self.start(setting)
            return self.fit_from(start, size, setting)

    def fit_from(self, start: Root, size: Array, setting: Setting) -> Fits:
        data = self.prepare(setting)
        return self.finish(self.find_root(data, setting, start, size), data, setting)

    def as_analysed(self, batch: Batch) -> Batch:
        if not self.options.monotone:
            return batch
        panels = tuple(replace(panel, y=before_first_gap(panel.y)) for panel in batch.panels)
        return batch.once("monotone", lambda: Batch(panels, batch.replicates, batch.exact))

    def collapse(self, batch: Batch) -> tuple[Clusters, ...]:
        # Observation weights keep the working covariance of all planned visits: Delta stands to the right of it.
        planned, categorical = self.weighting == "observation", self.mean.family.categorical

        def compute() -> tuple[Clusters, ...]:
            return tuple(
                collapse(
                    panel,
                    find_patterns(panel, self.variables, planned=planned, merge=categorical),
                    self.mean.design,
                    self.mean.indicators(panel.y),
                    classes=self.has_classes,
                )
                for panel in batch.panels
            )

        key = ("clusters", self.mean.formula.text, self.variables, self.mean.by_level, planned, self.has_classes)
        return batch.once(key, compute)

    def weights(self, dropout: DropoutFit) -> Array:
        return dropout.observation_weights if self.weighting == "observation" else dropout.cluster_weights

    def weighted(self, clusters: Sequence[Clusters], dropout: DropoutFit | None) -> tuple[Clusters, ...]:
        return tuple(part.weighted(self.weights(dropout)) if dropout else part for part in clusters)

    def start(self, setting: Setting) -> tuple[Root, Array]:
        """A rough fit under independence, and the size of the data for `Problem`."""

        def equations(beta: Array, clusters: Sequence[Clusters]) -> Equations:
            return self.independence([self.mean.margins(beta, part) for part in clusters])

        def compute() -> tuple[Root, Array]:
            guess, safe, size, status = self.mean.first_guess(setting.clusters, setting.batch.replicates)
            basis = None if setting.basis is None else _leading(setting.basis, self.p)
            if basis is not None:
                guess = safe = safe @ basis @ np.linalg.pinv(basis)
            if setting.dropout:
                status = first_failure(np.broadcast_to(setting.dropout.status, status.shape), status)
            problem = Problem(equations, setting.clusters, size, basis=basis)
            return solve(problem, Root(guess, status, np.zeros_like(status)), 0.05, safe), size

        if setting.dropout or setting.basis is not None:
            return compute()
        return setting.batch.once(("start", self.mean.formula.text, self.mean.link.name), compute)

    def independence(self, margins: Sequence[Margins]) -> Equations:
        if margins[0].mu.shape[3] == 1:
            return exchangeable_equations(margins, np.zeros(len(margins[0].mu)))
        status = first_failure(*(margin.status for margin in margins))
        return add_up([margin.term(margin.independent) for margin in margins], self.p, status)

    def finish(self, root: Root, data: Any, setting: Setting) -> Fits:
        final = self.evaluate(root.theta, data, setting)
        at = final.added_up(len(self.parameters))
        status = first_failure(root.status, final.status)
        panels = [Contributions(terms, len(self.parameters)) for terms in final.terms]
        covariances = {name: self.covariance(name, at.bread, panels, final, setting) for name in setting.covariances}
        diagnostics = dict(final.diagnostics)
        if setting.dropout:
            weights = self.weights(setting.dropout)
            diagnostics["max_weight"] = weights.reshape(len(weights), -1).max(axis=1)
        lost = np.where(status == Status.CONVERGED, 0.0, np.nan)
        # A sandwich is zero where one cluster alone determines a parameter. Rounding must not hide that.
        floor = 1e-10 * np.abs(diagonal(self._model_based(at.bread, final, None))) if covariances else 0.0
        for name, V in covariances.items():
            V[~(diagonal(V) > (0.0 if name == "model" else floor)).all(axis=1)] = np.nan
        return Fits(
            root.theta + lost[:, None],
            {name: V + lost[:, None, None] for name, V in covariances.items()},
            self.conditioning,
            {name: diagnostics[name] + lost for name in self.diagnostics},
            status,
            root.iterations,
            newton_step(at)[0],
            setting.dropout,
            final.extras,
        )

    @property
    def blocks(self) -> list[slice]:
        """The sets of equations whose leverages are corrected separately."""
        return [slice(0, len(self.parameters))]

    def covariance(
        self, name: str, bread: Array, panels: Sequence[Contributions], final: Evaluation, setting: Setting
    ) -> Array:
        if name == "model":
            return self._model_based(bread, final, self.options.dispersion)

        def scores(panel: Contributions) -> Array:
            correct = name in CORRECTIONS and not setting.batch.exact
            u = panel.corrected(name, bread, self.blocks, self.conditioning) if correct else panel.scores
            return setting.dropout.allow_for_estimation(u, panel) if setting.dropout and name != "known-weights" else u

        return sandwich(bread, panels, scores)

    @property
    def footprint(self) -> int:
        """Roughly, the numbers in the largest array for one record. It decides how many replicates share a batch."""
        return self.width * (self.layout.levels - 1) * (2 + self.p // 2) + self.layout.largest // 2

    @property
    def width(self) -> int:
        """The classes of a cluster."""
        return self.extents[-1].width // (self.layout.levels - 1)

    @property
    def has_classes(self) -> bool:
        indicators = self.mean.family.categorical and WEIGHT not in self.variables
        return indicators and not self.by_visit and self.weighting != "observation"

    @property
    def estimates_association(self) -> bool:
        return len(self.parameters) > self.p or any(name.startswith("rho") for name in self.diagnostics)

    def true_association(self, truth: PairMoments) -> dict[str, float]:
        """The true values of the association parameters, where the generating association has this method's form."""
        return {}

    def scale(self, stated: float | str | None, pearson: Array | None) -> Array:
        """(R,), the dispersion of model-based errors and of QIC, given the option and Pearson's estimate."""
        if pearson is not None and (stated == "pearson" or (stated is None and self.mean.family.dispersed)):
            return pearson
        return np.full(1, stated if isinstance(stated, float | int) else 1.0)

    def _model_based(self, bread: Array, final: Evaluation, stated: float | str | None) -> Array:
        return linalg.invert(bread)[0] * self.scale(stated, final.extras.get("dispersion"))[:, None, None]

    def _formula(self, text: str) -> Formula:
        return Formula.of_members(text, self.layout)

    def _dropout_model(self, text: str) -> DropoutModel:
        return DropoutModel(text, self.layout, self.variables if text == "saturated" else (), self.options.current or 0)

    def _refuse_unused(self) -> None:
        options, name = self.options, self.options.method
        given = set(options.plain()) - {"method", "mean", "link", "covariance", "monotone"}
        if unused := sorted(given - self.accepts):
            hint = "use method 'wgee' for weights" if (name, unused[0]) == ("gee", "dropout") else "remove it"
            others = ", ".join(sorted(self.accepts)) or "no further options"
            raise InputError(f"the method '{name}' has no option '{unused[0]}'; {hint}. It takes {others}.")
        if not options.dropout and (idle := sorted(given & {"weights", "weighted", "current"})):
            raise InputError(f"the option '{idle[0]}' needs a dropout model; add `dropout`, such as 'previous'.")
        if options.current and options.weights == "cluster":
            raise InputError(
                "`current` needs observation weights: a leaver's cluster weight would need the unseen outcome."
            )
        if WEIGHT in self.layout.names and not self.takes_case_weights:
            raise InputError(f"the method '{name}' takes neither case weights nor trials; use 'gee'.")
        if self.layout.family not in self.families:
            kinds = " and ".join(self.families)
            raise InputError(f"the method '{name}' is for {kinds} outcomes, not {self.layout.family}; use 'gee'.")
        offered = list(self.covariances)
        if options.dropout:
            offered = [c for c in offered if c not in ("model", "heagerty-zeger")] + ["known-weights"]
        if refused := [c for c in options.covariance if c not in offered]:
            how = "with" if options.dropout else "without"
            raise InputError(
                f"the covariance '{refused[0]}' is not valid for '{name}' {how} dropout weights; "
                f"use {', '.join(offered)}."
            )
        if len(set(options.covariance)) < len(options.covariance):
            raise InputError("a covariance is listed twice; remove one.")


def _leading(basis: Array, p: int) -> Array:
    """The part of a block-diagonal `basis` that spans the first p parameters."""
    return basis[:p, basis[:p].any(axis=0)]
