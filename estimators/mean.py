"""The model for the mean, which every method shares."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import WEIGHT, Covariates, Layout, Panel
from geesim.core.compiled import Out, kernel
from geesim.core.errors import InputError, choose
from geesim.core.families import FAMILIES, LINKS, Family, Link, negative_binomial
from geesim.core.formulas import Formula
from geesim.core.linalg import predict, solve
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.collapsed.grouping import flatten
from geesim.estimators.equations.terms import Term, normal_equations
from geesim.estimators.settings import MethodSettings

LeastSquares = Callable[[Array, Array], tuple[Array, Array, Array]]

EDGE = 1e-6


@dataclass(frozen=True)
class Margins:
    """The means `mu` (R, G, C, L) of the indicators at given coefficients, and the inverse link's `slope` at each."""

    model: "MeanModel"
    clusters: Clusters
    mu: Array
    slope: Array
    status: Array

    @property
    def weight(self) -> Array | None:
        """(R, G, C, 1), the case weights or numbers of trials that divide the variances, if there are any."""
        weight = self.clusters.covariates.get(WEIGHT)
        return None if weight is None else weight[..., None]

    @cached_property
    def variance(self) -> Array:
        variance = self.model.family.variance(self.mu)
        return variance if self.weight is None else variance / self.weight

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(self.variance)

    @cached_property
    def D(self) -> Array:
        """(R, G, C, L, p), the derivative of `mu` in the coefficients."""
        D = np.empty((*self.mu.shape, len(self.model.names)))
        _derivative(D.reshape(*D.shape[:3], -1), self.slope, self.clusters.X, self.model.by_level)
        return D

    @property
    def own(self) -> Array:
        """(R, G, C, L, L), the covariance of one member's indicators."""
        mu, L = self.mu, self.mu.shape[3]
        if L == 1:
            return self.variance[..., None]
        own = np.empty((*mu.shape, L))
        _own_covariance(own.reshape(-1, L, L), mu.reshape(-1, L), self.model.by_level)
        return own if self.weight is None else own / self.weight[..., None]

    @property
    def independent(self) -> Array:
        """V^-1 D when members are independent. For an ordinal outcome it is the derivative of the log-likelihood."""
        X, canonical = self.clusters.X, (self.model.family.name, self.model.link.name) == ("binomial", "logit")
        if canonical and self.weight is None and X.shape[:3] == self.mu.shape[:3]:
            return X[:, :, :, None]
        if self.mu.shape[3] == 1:
            return self.D / self.own
        W, L, p = np.empty(self.D.shape), self.D.shape[-2], self.D.shape[-1]
        _multinomial_solve(W.reshape(-1, L, p), self.mu.reshape(-1, L), self.D.reshape(-1, L, p), self.model.by_level)
        return W if self.weight is None else W * self.weight[..., None]

    def term(self, W: Array) -> Term:
        """The estimating function that sums W' (y - mu) over members, for W (R, G, C, L, k)."""
        clusters = self.clusters
        return Term(
            flatten(W, True),
            flatten(self.D, True),
            clusters.seen,
            flatten(clusters.events - clusters.seen[..., None] * self.mu),
            clusters,
            lambda: clusters.record_seen,
            lambda: flatten(clusters.record_residuals(self.mu)),
        )


@dataclass(frozen=True)
class MeanModel:
    """g(mu) = x'beta + offset, or for an ordinal outcome g(P(y <= c)) = cut_c + x'beta + offset.

    An ordinal outcome is read as its L cumulative indicators or, `by_level`, as those of its first L levels.
    Where the formula's columns are nearly collinear, `design` gives X times the matrix `conditioning`, and beta here is
    the coefficients of those columns.
    """

    formula: Formula
    family: Family
    link: Link
    cuts: int
    by_level: bool

    @classmethod
    def of(cls, formula: Formula, layout: Layout, options: MethodSettings, *, by_level: bool = False) -> "MeanModel":
        family, ordinal = _family(options.family, options.k, layout.family), layout.family == "ordinal"
        link = choose(f"{family.name} link", options.link or family.links[0], family.links)
        if not formula.names:
            raise InputError(f"the formula '{formula.text}' has no column to estimate.")
        formula.require_full_rank()
        if ordinal and formula.names[0] != "Intercept":
            raise InputError(f"the cutpoints take the place of the intercept; remove '0 +' from '{formula.text}'.")
        cuts = layout.levels - 1 if ordinal else 0
        return cls(formula, family, LINKS[link], cuts, by_level and cuts > 1)

    @property
    def ordinal(self) -> bool:
        return self.cuts > 0

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of a fitted mean, less a margin at each end that both the link and the outcome can reach.

        The weights grow without limit there, so the steps die away although the equations are not solved.
        """
        low, high = self.family.bounds
        reaches_zero = self.link.name == "identity" and self.family.name != "gamma"
        return low + EDGE * reaches_zero, high - EDGE

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"cut{c + 1}" for c in range(self.cuts)) + self.formula.names[self.ordinal :]

    @cached_property
    def conditioning(self) -> Array | None:
        if (basis := self.formula.conditioning) is None or not self.ordinal:
            return basis
        with_cuts = np.eye(len(self.names))
        with_cuts[: self.cuts, self.cuts :] = basis[0, 1:]  # what the intercept would gain, each cutpoint gains
        with_cuts[self.cuts :, self.cuts :] = basis[1:, 1:]
        return with_cuts

    def design(self, covariates: Covariates) -> tuple[Array, Array | None]:
        X, offset = self.formula.design(covariates)
        if self.formula.conditioning is not None:
            X = X @ self.formula.conditioning
        return X[..., self.ordinal :], offset

    def blocks(self, covariates: Covariates) -> tuple[list[Array], Array | None]:
        """The same design, as `Formula.blocks` has it."""
        if self.formula.conditioning is not None:
            X, offset = self.design(covariates)
            return [X], offset
        (first, *rest), offset = self.formula.blocks(covariates)
        return [block for block in (first[..., self.ordinal :], *rest) if block.shape[-1]], offset

    def indicators(self, panel: Panel) -> Array:
        """(R, N, n, L), with zeros for a missing outcome."""
        y = panel.y
        if not self.ordinal:
            if panel.is_complete:
                return y[..., None]
            return (np.fmax(y, 0.0) if self.family.categorical else np.where(np.isnan(y), 0.0, y))[..., None]
        levels = np.arange(1, self.cuts + 1)
        return (y[..., None] == levels if self.by_level else y[..., None] <= levels).astype(float)

    def predictor(self, beta: Array, X: Array, offset: Array | None) -> Array:
        """(R, G, C, L), from beta (R, p) and X (R, G, C, p)."""
        eta = predict(X, beta[:, self.cuts :])[..., None]
        if offset is not None:
            eta = eta + offset[..., None]
        if not self.ordinal:
            return eta
        return np.stack([eta[..., 0] + beta[:, a, None, None] for a in range(self.cuts)], axis=3)

    def margins(self, beta: Array, clusters: Clusters) -> Margins:
        mu, slope = self.link.inverse(self.predictor(beta, clusters.X, clusters.offset))
        status = np.zeros(len(beta), int)
        if self.cuts > 1:
            status = flag(np.diff(beta[:, : self.cuts]) <= 0, Status.OUT_OF_RANGE)
            if self.by_level:
                for a in range(self.cuts - 1, 0, -1):
                    mu[..., a] = np.maximum(mu[..., a] - mu[..., a - 1], 1e-18)
        elif self.link.name not in ("logit", "probit", "cloglog"):
            low, high = self.bounds
            outside = ~((mu > low) & (mu < high))
            status = flag(outside & (clusters.members[..., None] > 0), Status.OUT_OF_RANGE)
            mu, slope = np.where(outside, 0.5, mu), np.where(outside, 0.0, slope)
        return Margins(self, clusters, mu, slope, status)

    def first_guess(
        self, data: Sequence[Clusters], replicates: int, sums: LeastSquares | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """A starting value, a safe value to fall back on, the data's size in units of variance, and a status.

        `sums` may stand in for `_first_sums`.
        """
        seen = np.zeros(replicates) + sum(part.overall[0] for part in data)
        average = sum(part.overall[1] for part in data) / seen[:, None]
        if self.ordinal:
            cumulative = np.cumsum(average, axis=1) if self.by_level else average
            beta = np.pad(self.link.forward(cumulative), ((0, 0), (0, len(self.names) - self.cuts)))
            shares = np.diff(cumulative, prepend=0.0, append=1.0)
            return beta, beta, seen * average_weight(data), flag(~(shares > 1e-13), Status.EMPTY_LEVEL)
        low, high = self.family.bounds
        status = flag(~((average > low + 1e-13 * (high == 1)) & (average < high - 1e-13)), Status.DIVERGED)
        information, targets, size = sums(average, seen) if sums else self._first_sums(data, average, seen)
        solutions, full_rank = solve(information, targets)
        size = size * average_weight(data)
        return solutions[..., 0], solutions[..., 1], size, first_failure(status, flag(~full_rank, Status.SINGULAR))

    def _first_sums(self, data: Sequence[Clusters], average: Array, size: Array) -> tuple[Array, Array, Array]:
        """One step of weighted least squares, from the overall mean (R, 1) or from outcomes shrunk towards it.

        Returns the information, the targets (R, p, 2) of that step and of the overall mean itself, and the size.
        """
        average, information, targets = average[..., None], np.zeros(1), np.zeros(1)
        size = size * self.family.categorical
        for part in data:
            mu = average
            if not self.family.categorical:
                y = np.where(part.seen > 0, part.events[..., 0] / part.seen, average)
                mu = np.maximum(0.9 * y + 0.1 * average, 0.1 * average if self.link.name != "identity" else -np.inf)
                size = size + (part.seen * (y - average) ** 2 / self.family.variance(average)).sum(axis=(1, 2))
                if part.squares is not None:
                    size = size + (part.squares / self.family.variance(average)).sum(axis=(1, 2))
            eta = self.link.forward(mu)
            slope = self.link.inverse(eta)[1]
            weight, offset = slope**2 / self.family.variance(mu), 0.0 if part.offset is None else part.offset
            seen_here = weight * part.seen
            step = seen_here * (eta - offset - mu / slope) + weight / slope * part.events[..., 0]
            score, bread = normal_equations(part.X, part.X, seen_here, step)
            flat = flatten(seen_here * (self.link.forward(average) - offset)).reshape(len(size), 1, -1)
            constant = (flat @ part.X.reshape(len(part.X), -1, part.X.shape[3]))[:, 0]
            information, targets = information + bread, targets + np.stack([score, constant], axis=-1)
        return information, targets, size


@functools.cache
def _family(name: str | None, k: float | None, outcome: str) -> Family:
    """The variance function `name` for this kind of `outcome`, whose values decide whether totals say all."""
    name, data = name or ("poisson" if outcome == "negative-binomial" and k is None else outcome), FAMILIES[outcome]
    if (name == "negative-binomial") != (k is not None):
        raise InputError(
            "the variance of 'negative-binomial' is mu + k mu^2 at a known k; give `k` with it, and only then."
        )
    family = FAMILIES[name] if k is None else negative_binomial(k)
    positive = name != "gamma" or outcome == "gamma"
    if name != outcome and (
        family.categorical or outcome == "ordinal" or family.bounds[0] > data.bounds[0] or not positive
    ):
        raise InputError(f"a {outcome} outcome has values that the family '{name}' does not allow; remove `family`.")
    return replace(family, categorical=data.categorical)


def average_weight(data: Sequence[Clusters]) -> float:
    """The mean case weight of the observations. Only real data have such weights."""
    if WEIGHT not in data[0].covariates:
        return 1.0
    return float(sum((part.seen * part.covariates[WEIGHT]).sum() for part in data) / sum(p.seen.sum() for p in data))


@kernel
def _derivative(D: Out[Array], slope: Array, X: Array, by_level: bool) -> None:
    """D (R, G, C, L p) from slopes (R, G, C, L). Cutpoints come first; a level's mean is a difference of two."""
    R, G, C, L = slope.shape
    k = X.shape[3]
    p = D.shape[3] // L
    for r in range(R):
        x, s, out = X[r % len(X)].reshape(G * C, k), slope[r].reshape(G * C, L), D[r].reshape(G * C, L, p)
        for a in range(L):
            b, differs = max(a - 1, 0), 1.0 * (by_level and a > 0)
            for j in range(p - k):
                for i in range(G * C):
                    out[i, a, j] = s[i, a] * (j == a) - s[i, b] * differs * (j == b)
            for j in range(k):
                for i in range(G * C):
                    out[i, a, p - k + j] = (s[i, a] - differs * s[i, b]) * x[i, j]


@kernel
def _own_covariance(own: Out[Array], mu: Array, by_level: bool) -> None:
    for start in range(0, len(mu), 256):
        out, m = own[start : start + 256], mu[start : start + 256]
        for a in range(mu.shape[1]):
            for b in range(mu.shape[1]):
                lower, both = min(a, b), 1.0 * (a == b or not by_level)
                for i in range(len(m)):
                    out[i, a, b] = both * m[i, lower] - m[i, a] * m[i, b]


@kernel
def _multinomial_solve(W: Out[Array], mu: Array, D: Array, by_level: bool) -> None:
    """With s_c the derivative of level c's log probability, W_a is s_a - s_last by level, and else s_a - s_(a+1)."""
    L, p = D.shape[1:]
    inverse, score = np.empty((L + 1, 256)), np.empty((L + 1, 256))
    before = 0.0 if by_level else 1.0
    for start in range(0, len(mu), 256):
        out, m, d = W[start : start + 256], mu[start : start + 256], D[start : start + 256]
        inverse[L] = 1.0
        for a in range(L):
            for i in range(len(m)):
                level = m[i, a] - before * (a > 0) * m[i, max(a - 1, 0)]
                inverse[a, i] = 1 / max(level, 1e-18)
                inverse[L, i] -= level
        for i in range(len(m)):
            inverse[L, i] = 1 / max(inverse[L, i], 1e-18)
        for j in range(p):
            score[L] = 0.0
            for a in range(L):
                for i in range(len(m)):
                    change = d[i, a, j] - before * (a > 0) * d[i, max(a - 1, 0), j]
                    score[a, i] = change * inverse[a, i]
                    score[L, i] -= change * inverse[L, i]
            for a in range(L):
                for i in range(len(m)):
                    out[i, a, j] = score[a, i] - score[L if by_level else a + 1, i]
