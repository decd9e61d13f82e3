"""The working correlations of GEE, and their moment estimators.

For one indicator the conventions are those of SAS's GENMOD: a sum of residual products is divided by the Pearson
dispersion and by the number of its terms less p. For an ordinal outcome each correlation is an L x L block, with the
divisors of Lipsitz, Kim and Zhao (1994) as Lee (2012) prints them: p does not count the cutpoints, and there is no
dispersion.
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from geesim.core.arrays import Array, ratio, transpose
from geesim.core.batch import Layout
from geesim.core.classes import pair_index
from geesim.core.errors import InputError
from geesim.core.linalg import invert, positive_definite
from geesim.core.pairs import PairMoments
from geesim.core.settings import Number
from geesim.core.status import Status, first_failure, flag
from geesim.estimators.collapsed import affordable
from geesim.estimators.collapsed.clusters import Clusters
from geesim.estimators.mean import Margins
from geesim.estimators.settings import EquationSettings
from geesim.estimators.working import inverse
from geesim.estimators.working.moments import Products

LARGEST_UNSTRUCTURED = 100
WorkingName = Literal["independence", "exchangeable", "ar1", "m-dependent", "unstructured", "fixed", "nested", "decay"]


class WorkingSettings(EquationSettings):
    working: WorkingName = "independence"
    """The working correlation."""
    association: str | None = None
    """A formula over pairs, in its place."""
    scale: Literal["correlation", "log", "fisher-z"] = "correlation"
    """The scale on which that formula is linear."""
    lags: Annotated[int, Field(ge=1)] = 1
    """The m of an m-dependent working correlation."""
    matrix: list[list[Number]] | None = None
    """A fixed working correlation, visit by visit."""
    form: Literal["markov", "printed"] | None = None
    """The blocks of ordinal GEE; by default "markov"."""
    rescale: bool | None = None
    """Carry ordinal GEE's blocks over to each cluster's margins: always, never, or by default if the fit needs it."""

    @model_validator(mode="after")
    def _belong(self) -> Self:
        if self.association and self.working != "independence":
            raise ValueError("give `working` or `association`, not both.")
        if self.scale != "correlation" and not self.association:
            raise ValueError("the option `scale` belongs to `association`; remove it or give that.")
        for option, needed in (("lags", "m-dependent"), ("matrix", "fixed")):
            if option in self.model_fields_set and self.working != needed:
                raise ValueError(f"the option '{option}' belongs to working = '{needed}'; remove it or set that.")
        return self


class Structure:
    """A working correlation whose parameters `alpha` are blocks (R, k, L, L), named by `names` when L is 1."""

    names: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()  # the covariates that it reads
    reach = 0  # the largest lag whose products are needed one by one
    serial: ClassVar[bool] = True  # whether the correlation depends on the members' visits
    closed_form: ClassVar[bool] = False  # whether its inverse needs no factorisation, for one indicator

    def __init__(self, options: WorkingSettings, layout: Layout) -> None:
        self.size, self.ordinal = layout.largest, layout.family == "ordinal"
        self.printed = options.form == "printed"

    @property
    def by_visit(self) -> bool:
        """Whether the correlation tells the members of a cluster apart."""
        return self.serial

    def require_affordable(self, extents: Sequence[affordable.Extent]) -> None:
        if self.ordinal or not self.closed_form:
            affordable.require_small_matrices(extents)

    def prepared(self, clusters: Clusters) -> Clusters:
        return clusters

    def matrices(self, alpha: Array, clusters: Clusters) -> Array:
        """(R, G, n, n), the working correlation of one indicator, for `clusters` whose classes are their members."""
        first, second = pair_index(n := clusters.members.shape[2])
        rho = self.by_pattern(alpha, clusters, first, second)
        R = np.tile(np.eye(n), (*rho.shape[:2], 1, 1))
        R[..., first, second] = R[..., second, first] = rho
        return R

    def by_pattern(self, alpha: Array, clusters: Clusters, first: Array, second: Array) -> Array:
        return self.between(alpha, first, second)[:, None, :, 0, 0]

    def truth(self, moments: PairMoments) -> dict[str, float]:
        """The parameters that give exactly these pairs, if there are any."""
        first, second = pair_index(moments.means.shape[1])
        rho, exists = moments.on_scale("correlation")[..., 0, 0], moments.exists
        if not len(alpha := self._matching(rho[exists], first[np.nonzero(exists)[1]], second[np.nonzero(exists)[1]])):
            return {}
        implied = self.between(alpha.reshape(1, -1, 1, 1), first, second)[..., 0, 0]
        return dict(zip(self.names, alpha.tolist(), strict=True)) if np.abs(implied - rho)[exists].max() < 1e-8 else {}

    def owners(self, first: Array, second: Array) -> Array:
        """(P,): the number, from 1, of the parameter that each pair has, or 0."""
        numbers = np.arange(1.0, len(self.names) + 1).reshape(1, -1, 1, 1)
        return self.between(numbers, first, second)[0, :, 0, 0].astype(int)

    def _matching(self, rho: Array, first: Array, second: Array) -> Array:
        owner = self.owners(first, second)
        sums, pairs = (np.bincount(owner, x, len(self.names) + 1)[1:] for x in (rho, None))
        return np.round(sums / pairs, 11) + 0.0 if pairs.all() else np.zeros(0)

    def moments(self, products: Products, p: int) -> tuple[Array, Array]:
        """The sums of products (R, k, L, L) behind `alpha`, and their divisors (R, k)."""
        R, L, _ = products.total.shape
        return np.zeros((R, 0, L, L)), np.zeros((R, 0))

    def estimate(
        self, margins: Sequence[Margins], products: Products, dispersion: Array, p: int
    ) -> tuple[Array, Array]:
        """`alpha` and a status. A correlation that no pair needs is NaN."""
        sums, divisors = self.moments(products, p)
        needed = self.moments(products, 0)[1] > 0
        alpha = sums / np.where(needed, divisors * dispersion[:, None], np.nan)[..., None, None]
        return alpha, flag(needed & (divisors <= 0), Status.TOO_FEW_PAIRS)

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        """(R, P, L, L), the correlations of the visits `first` and `second`."""
        raise NotImplementedError

    def weights(self, alpha: Array, own: Margins, margins: Sequence[Margins]) -> tuple[Array, Array]:
        """V^-1 D (R, G, C, L, p) for one panel, and a status."""
        cross = self.between(np.nan_to_num(alpha), *pair_index(own.clusters.members.shape[2]), margins)
        return inverse.general(own.own, cross[:, None], own.clusters.members, own.D, own.sd)

    def rescaled_weights(self, alpha: Array, own: Margins, margins: Sequence[Margins]) -> tuple[Array, Array]:
        """The same, when an ordinal cluster's matrix is that of the average cluster, carried over to its own margins.

        In Lipsitz, Kim and Zhao's matrix the blocks within a visit follow the covariates and those between visits do
        not, so it is indefinite for a subject whose levels are much rarer than most. Here each visit's residuals are
        first mapped to ones with the average correlation M, so one matrix serves all. With equal margins nothing
        changes.
        """
        members, M = own.clusters.members, _average_own_correlation(margins)
        sound = positive_definite(M)
        A = np.linalg.cholesky(np.where(sound[:, None, None], M, np.eye(M.shape[1])))[:, None, None] @ _whitener(own.mu)
        if own.weight is not None:
            A = A * np.sqrt(own.weight)[..., None]
        within = own.clusters.has_classes
        cross = self.between(np.nan_to_num(alpha), *pair_index(members.shape[2], within), margins)[:, None]
        common = np.repeat(M[:, None, None], members.shape[2], axis=2)
        W, status = inverse.general(common, cross, members, A @ own.D, within=within)
        return transpose(A) @ W, first_failure(status, flag(~sound, Status.NOT_POSITIVE_DEFINITE))


class Independence(Structure):
    serial, closed_form = False, True

    def require_affordable(self, extents: Sequence[affordable.Extent]) -> None:
        pass

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        return np.zeros((len(alpha), len(first), *alpha.shape[2:]))

    def weights(self, alpha: Array, own: Margins, margins: Sequence[Margins]) -> tuple[Array, Array]:
        return own.independent, np.zeros(len(alpha), int)


class Exchangeable(Structure):
    """One correlation for all pairs. An ordinal block is made symmetric, so that the order of members is immaterial."""

    names = ("rho",)
    serial, closed_form = False, True

    @property
    def by_visit(self) -> bool:
        return self.printed

    def moments(self, products: Products, p: int) -> tuple[Array, Array]:
        total = products.total if self.printed else 0.5 * (products.total + transpose(products.total))
        return total[:, None], products.pairs[:, None] - p

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        return np.repeat(alpha, len(first), axis=1)

    def weights(self, alpha: Array, own: Margins, margins: Sequence[Margins]) -> tuple[Array, Array]:
        alpha = np.nan_to_num(alpha)
        if alpha.shape[2] == 1:
            return inverse.exchangeable(alpha.ravel(), own.clusters.members, own.D, own.sd)
        within = own.clusters.has_classes
        cross = self.between(alpha, *pair_index(own.clusters.members.shape[2], within))[:, None]
        W, status = inverse.general(own.own, cross, own.clusters.members, own.D, own.sd, within=within)
        if within:  # class means do not show whether differences within a class have a positive variance
            differences = own.own - alpha[:, None] * own.sd[..., :, None] * own.sd[..., None, :]
            invalid = ~positive_definite(differences) & (own.clusters.members > 1)
            status = first_failure(status, flag(invalid, Status.NOT_POSITIVE_DEFINITE))
        return W, status


class Autoregressive(Structure):
    """rho^lag, with rho from adjacent visits.

    An ordinal block at lag d is B (M^-1 B)^(d - 1), as in a Markov chain, M being the average correlation of one
    visit's indicators. Lee (2012) prints B^d, which belongs to no chain and is often indefinite.
    """

    names, reach, closed_form = ("rho",), 1, True

    def moments(self, products: Products, p: int) -> tuple[Array, Array]:
        adjacent = products.banded_pairs.sum(axis=2)
        # The ordinal divisor (K - p)(n - 1), with the average cluster's adjacent pairs for n - 1.
        lost = p * ratio(adjacent, products.clusters[:, None]) if self.ordinal else p
        return products.banded.sum(axis=2), adjacent - lost

    def owners(self, first: Array, second: Array) -> Array:
        return 1 * (second - first == 1)

    def _matching(self, rho: Array, first: Array, second: Array) -> Array:
        return np.round(rho[second - first == 1][:1], 11)

    def estimate(
        self, margins: Sequence[Margins], products: Products, dispersion: Array, p: int
    ) -> tuple[Array, Array]:
        alpha, status = super().estimate(margins, products, dispersion, p)
        unknown = (products.pairs > 0) & (products.banded_pairs.sum(axis=(1, 2)) == 0)
        return alpha, first_failure(status, flag(unknown, Status.TOO_FEW_PAIRS))

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        step = alpha[:, 0]
        if alpha.shape[2] > 1 and not self.printed:
            step = invert(_average_own_correlation(margins))[0] @ step
        blocks = [alpha[:, 0]]
        for _ in range(1, int((second - first).max(initial=1))):
            blocks.append(blocks[-1] @ step)
        return np.stack(blocks, axis=1)[:, second - first - 1]

    def weights(self, alpha: Array, own: Margins, margins: Sequence[Margins]) -> tuple[Array, Array]:
        if alpha.shape[2] == 1:
            return inverse.autoregressive(np.nan_to_num(alpha.ravel()), own.clusters.members, own.D, own.sd)
        return super().weights(alpha, own, margins)


def _whitener(pi: Array) -> Array:
    """(..., L, L), which turns the residuals of the levels into uncorrelated ones: each given the levels below it."""
    L = pi.shape[-1]
    above = np.maximum(1 - np.cumsum(pi, axis=-1), 1e-18)
    hazard = pi / (pi + above)
    return (np.eye(L) + np.tri(L, k=-1) * hazard[..., None]) / np.sqrt(hazard * above)[..., None]


def _average_own_correlation(margins: Sequence[Margins]) -> Array:
    """Levels a and b of one outcome have correlation -sqrt(odds_a odds_b)."""
    total, count = np.zeros(1), np.zeros(1)
    for margin in margins:
        R, _, _, L = margin.mu.shape
        root = np.sqrt(margin.mu / (1 - margin.mu)).reshape(R, -1, L)
        seen = margin.clusters.seen.reshape(len(margin.clusters.seen), -1, 1)
        total, count = total + transpose(root * seen) @ root, count + seen.sum(axis=1, keepdims=True)
    return np.where(np.eye(L, dtype=bool), 1.0, -total / count)


class MDependent(Structure):
    """A correlation for each lag up to m, and none beyond."""

    def __init__(self, options: WorkingSettings, layout: Layout) -> None:
        super().__init__(options, layout)
        self.reach = options.lags
        if self.reach >= max(self.size, 2):
            raise InputError(f"lags = {self.reach}, but the largest lag is {self.size - 1}; lower it.")
        self.names = tuple(f"rho[{lag + 1}]" for lag in range(self.reach))

    def moments(self, products: Products, p: int) -> tuple[Array, Array]:
        return products.banded.sum(axis=2), products.banded_pairs.sum(axis=2) - p

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        return np.concatenate([alpha, np.zeros_like(alpha[:, :1])], axis=1)[
            :, np.minimum(second - first - 1, self.reach)
        ]


class Unstructured(Structure):
    """A correlation for each pair of visits, from the clusters seen at both."""

    def __init__(self, options: WorkingSettings, layout: Layout) -> None:
        super().__init__(options, layout)
        if self.size > LARGEST_UNSTRUCTURED:
            raise InputError(
                f"an unstructured correlation allows {LARGEST_UNSTRUCTURED} visits, not {self.size}; use ar1."
            )
        self.reach = self.size - 1
        self.names = tuple(f"rho[{j + 1},{k + 1}]" for j, k in zip(*pair_index(self.size), strict=True))

    def moments(self, products: Products, p: int) -> tuple[Array, Array]:
        j, k = pair_index(self.size)
        return products.banded[:, k - j - 1, j], products.banded_pairs[:, k - j - 1, j] - p

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        return alpha[:, first * (2 * self.size - first - 1) // 2 + second - first - 1]


class Fixed(Structure):
    def __init__(self, options: WorkingSettings, layout: Layout) -> None:
        super().__init__(options, layout)
        rows, n = options.matrix or [], self.size
        if layout.levels > 2:
            raise InputError("a fixed working correlation is for one indicator; for an ordinal outcome use another.")
        if len(rows) != n or any(len(row) != n for row in rows):
            raise InputError(f"working = 'fixed' needs `matrix` with {n} rows of {n} correlations, one for each visit.")
        self.matrix = np.array(rows)
        symmetric = np.allclose(self.matrix, self.matrix.T) and np.allclose(np.diag(self.matrix), 1)
        if not (symmetric and positive_definite(self.matrix)):
            raise InputError("`matrix` must be symmetric and positive definite, with ones on its diagonal.")

    def between(self, alpha: Array, first: Array, second: Array, margins: Sequence[Margins] = ()) -> Array:
        return self.matrix[first, second].reshape(1, -1, 1, 1)


STRUCTURES: dict[str, type[Structure]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "m-dependent": MDependent,
    "unstructured": Unstructured,
    "fixed": Fixed,
}
