"""Formulas over the pairs of a cluster's members."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geesim.core.arrays import Array, squeeze_constant
from geesim.core.batch import Covariates, Layout, Panel, member_rows
from geesim.core.classes import at_members, classify, pair_index
from geesim.core.errors import InputError, unknown
from geesim.core.formulas.expressions import evaluating, value_of
from geesim.core.formulas.factors import as_factor
from geesim.core.formulas.formula import Formula, context_of
from geesim.core.formulas.syntax import show
from geesim.core.formulas.terms import names_in, read
from geesim.core.formulas.values import Context, Factor, Numbers

MOST_PAIRED_LEVELS = 40


def pair_variables(text: str) -> tuple[str, ...]:
    """The covariates that a formula over pairs reads."""
    return read(text, over_pairs=True).covariates


class PairFormula:
    """A formula over the pairs of a cluster, in `1`, cluster-level covariates, `same(x)`, `lag(x)` and `pair(x)`.

    Every term is symmetric in the two members. Columns that no pair can fill are dropped.
    """

    def __init__(self, text: str, layout: Layout) -> None:
        self._terms = terms = read(text, over_pairs=True)
        self.text, self.variables = text, pair_variables(text)
        self._plain = [name for name in terms.variables if name not in terms.over_pairs]
        self._validate(layout)
        self._derived = {}
        for column, (kind, node) in terms.over_pairs.items():
            if column in terms.variables:
                context = context_of(layout, layout.rows(names_in(node)))
                with evaluating(f"the formula '{text}'"):
                    self._derived[column] = kind, _argument(kind, value_of(node, context), show(node), context)

        self._filled: dict[str, Array] = {}
        rows, categories = self._pairs(layout.panels, terms.variables)[0], dict(layout.categories)
        for column, (kind, factor) in self._derived.items():
            if kind == "pair" and isinstance(factor, Factor):
                self._filled[column], rows[column] = np.unique(rows[column], return_inverse=True)
                words = [f"{level:.10g}" if isinstance(level, float) else str(level) for level in factor.levels]
                categories[column] = [",".join(words[i] for i in divmod(c, len(words))) for c in self._filled[column]]
        context = context_of(layout, rows, self._flat, terms.behind)
        self.formula = Formula(terms, replace(context, categories=categories), drop_empty=True)
        self.names = self.formula.names
        if self.formula.has_offset:
            raise InputError("an association formula takes no offset.")

    def design(self, covariates: Covariates, first: Array, second: Array) -> Array:
        """Z (R, G, P, q) for the pairs of members `first` and `second` (P,)."""
        Z, _ = self.formula.design(self._columns(covariates, first, second, self.formula.variables))
        return np.broadcast_to(Z, (*Z.shape[:2], len(first), Z.shape[3]))

    def _columns(self, covariates: Covariates, first: Array, second: Array, names: Sequence[str]) -> dict[str, Array]:
        columns = {}
        for column in names:
            if column not in self._derived:
                columns[column] = covariates[column][..., :1]
                continue
            kind, argument = self._derived[column]
            with evaluating(f"the formula '{self.text}'"):
                x = argument.at(covariates)
            a, b = (x, x) if x.shape[2] == 1 else (x[..., first], x[..., second])
            if kind == "same":
                columns[column] = (a == b).astype(int)
            elif isinstance(argument, Numbers):
                columns[column] = np.abs(np.subtract(a, b, dtype=int if x.dtype == bool else None))
            else:
                codes = np.minimum(a, b) * len(argument.levels) + np.maximum(a, b)
                if (filled := self._filled.get(column)) is not None:
                    # A pair that the layout lacks involves padding, and has no weight.
                    codes = np.searchsorted(filled, codes).clip(max=len(filled) - 1)
                columns[column] = codes
        return columns

    def _flat(self, panels: Sequence[Panel], names: Sequence[str]) -> tuple[dict[str, Array], Array]:
        """A covariate of the cluster has the same statistics here as in the mean. Those of `lag(x)` are over pairs."""
        return self._pairs(panels, names) if set(names) & set(self._derived) else member_rows(panels, names)

    def _pairs(self, panels: Sequence[Panel], names: Sequence[str]) -> tuple[dict[str, Array], Array]:
        """The named columns for each pair of classes of members, and the number of pairs that it stands for."""
        parts = []
        for panel in panels:
            covariates = {name: panel.covariates[name] for name in self._terms.behind(names)}
            planned = squeeze_constant(panel.planned)
            members = np.broadcast_to(planned, (*planned.shape[:2], panel.size)).astype(int)
            if found := classify([*covariates.values(), planned], panel.size):
                classes, representative = found
                covariates = {name: at_members(values, representative) for name, values in covariates.items()}
                in_class = classes[..., None] == np.arange(representative.shape[2])
                members = (in_class & planned[..., None]).sum(axis=2)
            first, second = pair_index(members.shape[2], within=True)
            counts = members[..., first] * (members[..., second] - (first == second)) / (1 + (first == second))
            columns = self._columns(covariates, first, second, names)
            counts, *values = np.broadcast_arrays(counts, *columns.values())
            counts = counts * _clusters_behind(panel, counts.shape[1])[:, None]
            parts.append([column[counts > 0] for column in (counts, *values)])
        counts, *values = (np.concatenate(column) for column in zip(*parts, strict=True))
        if not counts.size:
            raise InputError("no cluster has two members, so there is no association to model.")
        return dict(zip(names, values, strict=True)), counts

    def _validate(self, layout: Layout) -> None:
        for name in self.variables:
            if name not in layout.names:
                raise InputError(f"in the formula '{self.text}', {unknown('covariate', name, layout.names)}")
        for name in self._plain:
            for panel in layout.panels:
                if ((panel.covariates[name] != panel.covariates[name][..., :1]) & panel.planned).any():
                    raise InputError(
                        f"'{name}' varies within a cluster, so a pair has no one value of it. "
                        f"Use same({name}), lag({name}) or pair({name})."
                    )


def _clusters_behind(panel: Panel, patterns: int) -> Array:
    counts = np.broadcast_to(panel.counts[0], panel.y.shape[1])
    if patterns == 1:
        return counts.sum(keepdims=True)
    return counts if panel.pattern is None else np.bincount(panel.pattern[0], counts, patterns)


def _argument(kind: str, value: object, name: str, context: Context) -> Numbers | Factor:
    """What same(), lag() or pair() compares."""
    if not isinstance(value, Numbers | Factor):
        raise InputError(f"{kind}() takes one covariate")
    if kind == "lag" and isinstance(value, Factor):
        raise InputError(f"lag({name}) needs numbers, and '{name}' is text. Use same({name}) or pair({name})")
    if kind != "pair":
        return value
    factor = as_factor(value, name, context)
    if (count := len(factor.levels)) > MOST_PAIRED_LEVELS:
        raise InputError(f"pair({name}) allows {MOST_PAIRED_LEVELS} levels, and '{name}' has {count}. Use lag({name})")
    return factor
