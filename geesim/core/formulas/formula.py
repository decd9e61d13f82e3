"""A formula's design array, whose columns are fixed once and for all."""

import copy
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import SumContrasts

from geesim.core import linalg
from geesim.core.arrays import Array, expand, side_by_side
from geesim.core.batch import Covariates, Layout, Panel, member_rows
from geesim.core.errors import InputError, unknown
from geesim.core.formulas.expressions import evaluating, value_of
from geesim.core.formulas.factors import coding, reference_level
from geesim.core.formulas.names import choose_name
from geesim.core.formulas.terms import Terms, read
from geesim.core.formulas.values import Basis, Context, Factor, Sample, Varying

MOST_COLUMNS = 1000
MOST_PRODUCTS = 20_000_000_000  # rows times columns squared, beyond 100 columns


def require_known(terms: str | Terms, known: Collection[str]) -> tuple[str, ...]:
    """The variables of a formula, after making sure that each is `known`."""
    terms = read(terms) if isinstance(terms, str) else terms
    for name in terms.variables:
        if name not in known:
            raise InputError(f"in the formula '{terms.text}', {unknown('covariate', name, known)}")
    return terms.variables


def require_room(text: str, rows: int, columns: int) -> None:
    most = int(np.clip(np.sqrt(MOST_PRODUCTS / rows), 100, MOST_COLUMNS))
    if columns > most:
        raise InputError(
            f"the formula '{text}' has {columns:,} columns or more, above the limit of {most:,} for {rows:,} rows. "
            "Merge the levels of a factor, or leave it out. The clusters need no factor of their own."
        )


def context_of(
    layout: Layout,
    rows: Covariates,
    flatten: Callable[[Sequence[Panel], Sequence[str]], tuple[Covariates, Array]] = member_rows,
    source: Callable[[Sequence[str]], Sequence[str]] = list,
) -> Context:
    """The context of a formula in `rows`, whose statistics come from the layout's sampler.

    `flatten` makes weighted rows of some variables from panels, and `source` names the covariates behind them.
    """
    sampler = layout.statistics

    def distribution(names: Sequence[str]) -> Sample:
        of_members = set(names) <= set(layout.names)
        return Sample(*flatten(sampler.members(names) if of_members else sampler.clusters(), names), sampler.simulated)

    def own_rows(names: Sequence[str], extreme: bool) -> Sample:
        return Sample(*flatten(sampler.own(source(names), extreme=extreme), names))

    return Context(rows, layout.categories, layout.labels, distribution, own_rows)


class Formula:
    """A formula whose levels and constants were learnt from a `Context`.

    A row's design then depends on that row alone, and so a replicate's never depends on those that it is batched with.
    Terms inside `offset(...)` have a coefficient of 1. With `drop_levels`, a level that the context's rows lack gets no
    column, and with `drop_empty` neither does a product that is zero in all of them.
    """

    def __init__(
        self, terms: str | Terms, context: Context, *, drop_levels: bool = False, drop_empty: bool = False
    ) -> None:
        self._terms = terms = read(terms) if isinstance(terms, str) else terms
        self.text, self.variables = terms.text, require_known(terms, context.rows)
        self.rows = {name: context.rows[name] for name in self.variables}
        self.categories = {name: context.categories[name] for name in self.variables if name in context.categories}
        self._drop_empty = drop_empty
        with self._evaluating():
            self._factors = {label: value_of(node, context) for label, node in terms.used.items()}
            for label, factor in self._factors.items():
                if not isinstance(factor, Varying):
                    raise InputError(f"'{label}' is the same in every row")
                if isinstance(factor, Factor) and drop_levels:
                    self._factors[label] = factor.with_levels(np.unique(factor.at(self.rows)).tolist(), label)
        self._lay_out()

    @staticmethod
    def of_members(text: str, layout: Layout) -> "Formula":
        """The formula for a layout's members. It is learnt once, so that estimators can share what depends on it."""
        return layout.once(_of_members, text)

    def design(self, covariates: Covariates) -> tuple[Array, Array | None]:
        """The design (..., p) and the offset, if any. Leading axes are those of the covariates that are read."""
        table, offset = self._evaluate(covariates, self._shape(covariates))
        return (table if len(self._kept) == table.shape[-1] else table[..., self._kept]), offset

    def blocks(self, covariates: Covariates) -> tuple[list[Array], Array | None]:
        """The same design as blocks of columns, each with only the leading axes along which it varies."""
        if len(self._kept) < self._columns:
            table, offset = self.design(covariates)
            return [table], offset
        return self._blocks(covariates, self._shape(covariates))

    def _shape(self, covariates: Covariates) -> tuple[int, ...]:
        return np.broadcast_shapes(*(covariates[name].shape for name in self.variables)) or (1, 1, 1)

    def quick_predictor(self, covariates: Covariates, coefficients: Array) -> Array:
        """`predictor` without the design. Its last bits differ, so it must not feed a table that is drawn from."""
        (blocks, offset), start, parts = self.blocks(covariates), 0, []
        for block in blocks:
            own, start = coefficients[start : start + block.shape[-1]], start + block.shape[-1]
            parts.append(block[..., 0] * own[0] if len(own) == 1 else block @ own)
        parts += [] if offset is None else [offset]
        return expand(sum(sorted(parts, key=np.size), np.zeros(1)), self._shape(covariates))

    def predictor(self, covariates: Covariates, coefficients: Array) -> Array:
        X, offset = self.design(covariates)
        eta = (X.reshape(math.prod(X.shape[:-1]), -1) @ coefficients).reshape(X.shape[:-1])
        return eta if offset is None else eta + offset

    def coefficients(self, given: Mapping[str, float], absorbed: Collection[str] = ()) -> Array:
        """`given` in the order of the columns, each of which must have a value unless it is `absorbed`."""
        wanted = [name for name in self.names if name not in absorbed]
        values = {choose_name(f"column of '{self.text}'", name, wanted): value for name, value in given.items()}
        if len(values) < len(given):
            raise InputError(f"a column of '{self.text}' has two coefficients, under two spellings; remove one.")
        if missing := [name for name in wanted if name not in values]:
            raise InputError(f"no coefficient for {', '.join(map(repr, missing))}; '{self.text}' needs one per column.")
        return np.array([values.get(name, 0.0) for name in self.names], float)

    @property
    def has_offset(self) -> bool:
        return bool(self._offsets)

    @property
    def single_levels(self) -> dict[str, Any]:
        """The categorical factors that have one level only, and so no column of their own."""
        return {
            label: f.levels[0] for label, f in self._factors.items() if isinstance(f, Factor) and len(f.levels) == 1
        }

    @property
    def reference_levels(self) -> dict[str, Any]:
        """For each categorical factor that has one, the level that the others are compared with."""
        factors = {label: f for label, f in self._factors.items() if isinstance(f, Factor)}
        levels = {label: reference_level(f) for label, f in factors.items() if (label, True) in self._codings}
        return {label: level for label, level in levels.items() if level is not None}

    @cached_property
    def conditioning(self) -> Array | None:
        """A matrix B for which the columns of X B are far from collinear, or None if those of the design X are.

        Aliased columns are refused.
        """
        basis, aliased = linalg.conditioning(self.reference)
        if aliased:
            raise InputError(
                f"in '{self.text}', the column {', '.join(repr(self.names[i]) for i in aliased[:6])} is aliased: it is "
                "constant or a combination of earlier columns. Remove the term, or centre a covariate that is far "
                "from zero."
            )
        return basis

    def require_full_rank(self) -> None:
        _ = self.conditioning

    def sum_coded(self) -> "Formula":
        """The same terms with each categorical factor coded to sum to zero, as type 3 hypotheses need."""
        other = copy.copy(self)
        vars(other).pop("conditioning", None)
        other._factors = {
            label: replace(factor, contrasts=SumContrasts()) if isinstance(factor, Factor) else factor
            for label, factor in self._factors.items()
        }
        other._lay_out()
        return other

    def _lay_out(self) -> None:
        """Name the columns, and evaluate them at the reference rows."""
        self._offsets = [label for label in self._factors if label.startswith("offset(")]
        spanning = [label for label, f in self._factors.items() if isinstance(f, Factor) or _spans(f)]
        self._codings: dict[tuple[str, bool], tuple[Array | None, list[str]]] = {}
        rows = max(map(len, self.rows.values()), default=1)
        self._products, names, terms = [], list[str](), {}
        for factors, products in zip(self._terms.products, self._terms.coded(spanning), strict=True):
            if set(factors) & set(self._offsets):
                if len(factors) > 1:
                    raise InputError(f"in '{self.text}', an offset is part of an interaction; add it on its own.")
                continue
            start = len(names)
            for scale, product in products:
                require_room(self.text, rows, len(names) + math.prod(self._width(*factor) for factor in product))
                fields = [self._coding(*factor)[1] for factor in product]
                names += [":".join(parts[::-1]) or "Intercept" for parts in itertools.product(*fields[::-1])]
                self._products.append((scale, product))
            terms[":".join(factors) or "1"] = range(start, len(names))
        self._columns = len(names)
        table, offset = self._evaluate(self.rows, (rows,))
        infinite = [names[i] for i in np.flatnonzero(~np.isfinite(table).all(axis=0))]
        if infinite := infinite or ([] if offset is None or np.isfinite(offset).all() else self._offsets):
            raise InputError(f"the column '{infinite[0]}' of '{self.text}' is not finite for some covariate values.")
        self._kept = [i for i in range(len(names)) if not self._drop_empty or table[:, i].any()]
        self.names = tuple(names[i] for i in self._kept)
        self.reference = table if len(self._kept) == len(names) else table[:, self._kept]
        self.terms = {term: [names[i] for i in at if i in set(self._kept)] for term, at in terms.items()}

    def _width(self, label: str, reduced: bool) -> int:
        factor = self._factors[label]
        count = len(factor.levels) if isinstance(factor, Factor) else len(getattr(factor, "fields", [0]))
        return count - reduced

    def _coding(self, label: str, reduced: bool) -> tuple[Array | None, list[str]]:
        """A factor's matrix of contrasts, if it is categorical, and the names of its columns."""
        if (label, reduced) not in self._codings:
            factor = self._factors[label]
            with self._evaluating():
                if isinstance(factor, Factor):
                    self._codings[label, reduced] = coding(factor, label, reduced=reduced)
                elif isinstance(factor, Basis):
                    self._codings[label, reduced] = None, [f"{label}[{field}]" for field in factor.fields[reduced:]]
                else:
                    self._codings[label, reduced] = None, [label]
        return self._codings[label, reduced]

    def _evaluate(self, covariates: Covariates, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        blocks, offset = self._blocks(covariates, shape)
        return side_by_side(blocks, shape), offset

    def _blocks(self, covariates: Covariates, shape: tuple[int, ...]) -> tuple[list[Array], Array | None]:
        with self._evaluating():
            values, blocks = {label: factor.at(covariates) for label, factor in self._factors.items()}, []
            for scale, product in self._products:
                block = unit = np.full(1, scale)
                for label, reduced in product:  # the first factor's columns change fastest
                    matrix, own = self._codings[label, reduced][0], values[label]
                    if matrix is not None:
                        own = matrix[own]
                    else:
                        own = own[..., reduced:] if isinstance(self._factors[label], Basis) else own[..., None]
                    if block is unit and scale == 1:
                        block = own.astype(float, copy=False)
                    else:
                        block = own[..., :, None] * block[..., None, :]
                        block = block.reshape(*block.shape[:-2], math.prod(block.shape[-2:]))
                blocks.append(block.reshape(*[1] * (len(shape) + 1 - block.ndim), *block.shape))
            offsets = (values[label] for label in self._offsets)
            return blocks, sum(offsets, np.zeros(shape)) if self._offsets else None

    def _evaluating(self) -> Any:
        return evaluating(f"the formula '{self.text}'")


def _of_members(layout: Layout, text: str) -> Formula:
    return Formula(text, context_of(layout, layout.rows(require_known(text, layout.names))))


def _spans(factor: Varying) -> bool:
    return isinstance(factor, Basis) and factor.spanning
