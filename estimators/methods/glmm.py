"""The generalized linear mixed model with a random intercept for each cluster."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from pydantic import Field

from geesim.core import linalg
from geesim.core.arrays import Array, diagonal, expand, select, transpose
from geesim.core.batch import Batch
from geesim.core.errors import InputError
from geesim.core.formulas import Formula
from geesim.core.status import Status, first_failure, flag
from geesim.core.truth import GIVEN_INTERCEPT, Truth
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.equations.sandwich import outer_sum
from geesim.estimators.equations.solver import Problem, Root, solve
from geesim.estimators.equations.start import View, collapsed, rough_fit
from geesim.estimators.equations.terms import Equations
from geesim.estimators.fitter import Fitter
from geesim.estimators.fused.working import suits_strips
from geesim.estimators.mean import MeanModel
from geesim.estimators.mixed import conditional
from geesim.estimators.mixed.marginalising import marginalised
from geesim.estimators.mixed.quadrature import Records, Sums, integrate
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import Covariances, MethodSettings

LINKS = {"binomial": ("logit", "probit", "cloglog"), "poisson": ("log",), "gaussian": ("identity",)}
LINKS["ordinal"] = LINKS["binomial"]
ROUGH = (5, 61)  # the nodes of the first search, and of a second if that fails
LADDER = (11, 15, 21, 31, 41, 61, 81, *[121] * 20)  # those of the Newton steps after it
SETTLED = 2e-3  # the length of the last step, in standard errors
LARGEST_SD = 20.0
LARGEST_LOSS = 1e8


class MixedSettings(MethodSettings):
    covariance: Covariances = Field(default=["model"])
    """By default the inverse of the observed information."""
    marginal: bool = False
    """Report the marginal coefficients that the model implies, in place of the conditional ones."""


class GLMM(Fitter):
    """Maximum likelihood for g(E[y | b]) = x'beta + sd b, with b ~ N(0, 1), by adaptive quadrature.

    Each of the last Newton steps takes more nodes than the one before, until a step is under 0.002 standard
    errors. So a fit has as many nodes as its data need. Internally theta is the slopes, sd, and then the cutpoints or
    the logarithm of the residual sd.
    """

    summary = "mixed model with a random intercept, by adaptive quadrature"
    families = tuple(LINKS)
    covariances = ("model", "robust")

    options: MixedSettings

    @classmethod
    def given(cls, options: Any) -> str:
        """Under the identity link the two kinds of coefficient are one."""
        return "" if options.marginal or options.link == "identity" else GIVEN_INTERCEPT

    def check(self) -> None:
        super().check()
        if self.mean.link.name not in (links := LINKS[self.mean.family.name]):
            raise InputError(f"'glmm' takes the link {' or '.join(links)} for this outcome; set `link`, or use 'gee'.")
        if self.layout.largest < 2:
            raise InputError("clusters of one cannot show a random intercept; use 'gee'.")

    @cached_property
    def mean(self) -> MeanModel:
        return MeanModel.of(
            Formula.of_members(self.options.mean or "1", self.layout), self.layout, self.options, by_level=True
        )

    @property
    def is_normal(self) -> bool:
        return self.mean.family.name == "gaussian"

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*self.mean.names, "sd", *(["residual_sd"] if self.is_normal else []))

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return ("sd_at_zero",)

    @property
    def footprint(self) -> int:
        return 4 * LADDER[0] * (self.layout.largest * (self.layout.levels - 1) + self.p)

    def truths(self, law: Truth) -> dict[str, float]:
        truths = super().truths(law)
        if law.coefficients(self.mean.formula, self.mean.link, GIVEN_INTERCEPT):
            truths |= law.standard_deviations()
        return {name: value for name, value in truths.items() if name in self.parameters}

    def notes(self, result: BatchResult) -> list[str]:
        notes = []
        if not (self.options.marginal or self.is_normal or result.status[0]):
            notes.append(
                "The coefficients and any predictions are conditional on the random intercept. To compare them with "
                "GEE's, set marginal = true."
            )
        if result.diagnostics["sd_at_zero"][0] == 1:
            notes.append("The variance of the intercepts is estimated as 0, where its interval and test do not hold.")
        return notes

    @cached_property
    def _conditional(self) -> conditional.Conditional:
        closed = {"log": conditional.poisson, "identity": conditional.normal}
        closed |= {} if self.mean.ordinal else {"logit": conditional.logistic}
        return closed.get(self.mean.link.name) or conditional.cumulative(self.mean.link.name)

    @property
    def _sd(self) -> int:
        """Its position in theta."""
        return self.p - self.mean.cuts

    def fit(self, batch: Batch) -> BatchResult:
        with np.errstate(all="ignore"):
            fused = suits_strips(self.layout, self.mean, self.mean.formula.variables)
            view = View(self.mean, self.mean.formula.variables, planned=False, classes=True, fused=fused)
            data = [_records(part, batch.replicates) for part in batch.once(collapsed, view)]
            members = ((own.counts * own.outcomes.members.sum(axis=2)).sum(axis=1) for own in data)
            size = sum(members, np.zeros(batch.replicates))
            # Separation is the same with and without the intercepts, and only a fit to the end shows it.
            independent, _ = rough_fit(view, batch, batch.once(collapsed, view), tolerance=1e-7)
            root = self._search(data, self._start(independent, data, size), size)
            return self._result(batch, root, *self._refine(root, data))

    def _start(self, rough: Root, data: Sequence[Records], size: Array) -> Root:
        cuts, slopes = np.split(rough.theta, [self.mean.cuts], axis=1)
        sd, own = np.ones((len(slopes), 1)), cuts
        if self.is_normal:
            squares = np.zeros(1)
            for part in data:
                eta = (linalg.predict(part.X, slopes) + part.offset)[..., None]
                squares = squares - np.einsum(
                    "rn,rncq->r", part.counts, conditional.normal(eta, 0 * sd, part.outcomes).log
                )
            sd = np.sqrt(squares / size)[:, None]
            own = np.log(sd)
        status = np.where(rough.status == Status.ITERATION_LIMIT, 0, rough.status)  # it will do as a start
        return Root(np.hstack([slopes, sd, own]), status, rough.iterations)

    def _sums(self, theta: Array, data: Sequence[Records], nodes: int) -> list[Sums]:
        longest = np.where(self.is_normal, np.inf, 2 / np.abs(theta[:, self._sd, None]).clip(1))
        return [integrate(theta, part, self._conditional, nodes, longest) for part in data]

    def _equations(self, theta: Array, parts: Sequence[Sums]) -> Equations:
        score, information, complete = (
            np.sum([getattr(part, name) for part in parts], axis=0) for name in ("score", "information", "complete")
        )
        crossed = flag(np.diff(theta[:, self._sd + 1 :]) <= 0, Status.OUT_OF_RANGE)
        endless = flag((np.abs(theta[:, self._sd]) > LARGEST_SD) & (not self.is_normal), Status.DIVERGED)
        return Equations(score, _uphill(information, complete), first_failure(crossed, endless))

    def _search(self, data: Sequence[Records], start: Root, size: Array) -> Root:
        sd = start.theta[:, self._sd]

        def equations(theta: Array, rest: Sequence[Records], nodes: int) -> Equations:
            nonlocal sd
            sd = theta[:, self._sd]
            return self._equations(theta, self._sums(theta, rest, nodes))

        def shorten(step: Array, _: Any) -> Array:
            """A step may double sd, but not take it to 0, from where no step leads away."""
            change = step[:, self._sd] / sd
            return np.max([change, -change / 0.8, 2 * np.abs(step[:, -1]) * self.is_normal], axis=0)

        root = Root(start.theta.copy(), np.where(start.status, start.status, -1), start.iterations)
        for nodes in ROUGH:
            if (again := np.flatnonzero((root.status != 0) & (start.status == 0))).size:
                own = data if len(again) == len(size) else select(data, again)
                found = solve(
                    Problem(partial(equations, nodes=nodes), own, size[again], shorten), select(start, again), 0.02
                )
                root.theta[again], root.status[again] = found.theta, found.status
        return root

    def _refine(self, root: Root, data: Sequence[Records]) -> tuple[Array, Array]:
        """Moves `root` on. Returns the information (R, k, k), and the sum of the squares of the clusters' scores."""
        information, meat = np.full((2, *root.theta.shape, root.theta.shape[1]), np.nan)
        active = np.flatnonzero(root.status == 0)
        for nodes in LADDER:
            if not active.size:
                break
            theta, own = root.theta[active], select(data, active)
            at = self._equations(theta, parts := self._sums(theta, own, nodes))
            step = linalg.solve(at.bread, at.score[..., None])[0][..., 0]
            length = np.sqrt(np.abs((step * at.score).sum(axis=1)))
            root.theta[active], root.status[active] = theta + step / length.clip(1)[:, None], at.status
            information[active] = sum(part.information for part in parts)
            # The information is a difference, and is lost if the outcomes fix the intercepts almost exactly.
            complete = np.sum([diagonal(part.complete) for part in parts], axis=0)
            information[active[(complete > LARGEST_LOSS * np.abs(diagonal(at.bread))).any(axis=1)]] = np.nan
            meat[active] = sum(outer_sum(s.scores, s.scores, r.counts) for s, r in zip(parts, own, strict=True))
            active = active[~(length < SETTLED) & (at.status == 0)]
        root.status[active] = Status.ITERATION_LIMIT
        return information, meat

    def _result(self, batch: Batch, root: Root, information: Array, meat: Array) -> BatchResult:
        status = first_failure(root.status, flag(~linalg.positive_definite(information), Status.SINGULAR))
        lost, inverse = np.where(status, np.nan, 0.0), linalg.invert(information)[0]
        (R, k), p, sd = root.theta.shape, self.p, self._sd
        order = [*range(sd + 1, sd + 1 + self.mean.cuts), *range(sd + 1), *range(p + 1, k)]
        theta, J = root.theta[:, order] + lost[:, None], np.tile(np.eye(k)[order], (R, 1, 1))
        at_zero = theta[:, p] ** 2 < 1e-4 * inverse[:, sd, sd]
        J[:, p] *= np.where(theta[:, p] < 0, -1, 1)[:, None]
        theta[:, p] = np.abs(theta[:, p]) * ~at_zero
        if self.is_normal:
            theta[:, -1] = J[:, -1, -1] = np.exp(theta[:, -1])
        elif self.options.marginal:
            theta[:, :p], derivative = marginalised(self.mean, batch.panels, theta[:, :p], theta[:, p])
            J[:, :p] = derivative @ J
        V = {"model": inverse, "robust": inverse @ meat @ inverse}
        conditioning = None if self.mean.conditioning is None else np.eye(k)
        if conditioning is not None:
            conditioning[:p, :p] = self.mean.conditioning
        return BatchResult(
            parameters=self.parameters,
            theta=theta,
            V={name: J @ V[name] @ transpose(J) + lost[:, None, None] for name in self.options.covariance},
            status=status,
            conditioning=conditioning,
            diagnostics={"sd_at_zero": at_zero + lost},
        )


def _records(part: Clusters, R: int) -> Records:
    spread, (N, C) = part.grouping.spread, part.totals.shape[1:3]
    X, members = spread(part.X), part.record_members
    scatter = np.zeros((1, 1, 1)) if part.squares is None else part.squares
    outcomes = conditional.Outcomes(expand(members, (len(members), N, C)), part.totals, scatter)
    offset = np.zeros((1, 1, 1)) if part.offset is None else spread(part.offset)
    X = np.ascontiguousarray(expand(X, (len(X), N, C, X.shape[3])))
    return Records(X, offset, outcomes, expand(part.counts, (len(part.counts), N)), np.zeros((R, N)))


def _uphill(information: Array, complete: Array) -> Array:
    """The information with each eigenvalue made positive, so that Newton's step climbs even near a saddle.

    sd = 0 is always stationary, and usually such a saddle.
    """
    scale = np.sqrt(np.abs(diagonal(complete)))[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(information / scale / transpose(scale), posinf=0.0, neginf=0.0))
    return (vectors := vectors * scale) * np.abs(values)[:, None] @ transpose(vectors)
