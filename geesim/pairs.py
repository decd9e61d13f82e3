"""The association of a pair of outcomes: its scales, and formulas over pairs."""

import re
from dataclasses import dataclass

import numpy as np

from geesim.arrays import Array
from geesim.batch import Covariates, Layout
from geesim.classes import at_members, classify, pair_index
from geesim.errors import InputError, unknown
from geesim.formulas import Formula, variables


def joint_from_odds_ratio(a: Array, b: Array, psi: Array) -> Array:
    """P(both) for events with probabilities a and b and odds ratio psi (Mardia 1967).

    This form of the quadratic's root has no 0/0 at psi = 1, and its discriminant no cancellation for large psi.
    """
    excess = psi - 1
    discriminant = 1 + excess * (2 * (a + b - 2 * a * b) + excess * (a - b) ** 2)
    return 2 * psi * a * b / (1 + (a + b) * excess + np.sqrt(discriminant))


def joint_from_correlation(a: Array, b: Array, rho: Array) -> Array:
    return a * b + rho * np.sqrt(a * (1 - a) * b * (1 - b))


def correlation_from_joint(a: Array, b: Array, joint: Array) -> Array:
    return (joint - a * b) / np.sqrt(a * (1 - a) * b * (1 - b))


def log_odds_ratio_from_joint(a: Array, b: Array, joint: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.log(joint * (1 - a - b + joint) / ((a - joint) * (b - joint)))


def correlation_range(a: Array, b: Array) -> tuple[Array, Array]:
    """The least and greatest correlation of two binary outcomes with means a and b (the Frechet bounds)."""
    return correlation_from_joint(a, b, np.maximum(a + b - 1, 0)), correlation_from_joint(a, b, np.minimum(a, b))


def pair_cells(a: Array, b: Array, joint: Array) -> Array:
    """The table (..., L + 1, L + 1) of two outcomes, from their cumulative probabilities: (..., L) and (..., L, L)."""
    L = a.shape[-1]
    cumulative = np.zeros((*joint.shape[:-2], L + 2, L + 2))
    cumulative[..., 1:-1, 1:-1], cumulative[..., -1, -1] = joint, 1.0
    cumulative[..., 1:-1, -1], cumulative[..., -1, 1:-1] = a, b
    return np.diff(np.diff(cumulative, axis=-1), axis=-2)


@dataclass(frozen=True)
class PairMoments:
    """The means (G, n, L) of a law's indicators, and P(both) (G, P, L, L) for the pairs of `pair_index(n)`.

    `covariates` (1, G, n) and `planned` (G, n) describe the G patterns.
    """

    covariates: Covariates
    planned: Array
    means: Array
    joint: Array

    @property
    def exists(self) -> Array:
        first, second = pair_index(self.means.shape[1])
        return self.planned[:, first] & self.planned[:, second]

    def on_scale(self, scale: str) -> Array:
        """(G, P, L, L), the association as "log-odds-ratio", "correlation" or "fisher-z"."""
        first, second = pair_index(self.means.shape[1])
        a, b = self.means[:, first, :, None], self.means[:, second, None, :]
        if scale == "log-odds-ratio":
            return log_odds_ratio_from_joint(a, b, self.joint)
        rho = correlation_from_joint(a, b, self.joint)
        return rho if scale == "correlation" else np.arctanh(rho.clip(-1 + 1e-16, 1 - 1e-16))


_PAIR_TERM = re.compile(r"(?<![\w.])(same|lag|pair)\(\s*(?:`([^`]+)`|(\w+))\s*\)")


def _quoted(text: str) -> tuple[str, dict[str, tuple[str, str]]]:
    """The formula with each term such as same(x) made a column's name, and the kind and covariate of each."""
    derived = {f"{m[1]}({m[2] or m[3]})": (m[1], m[2] or m[3]) for m in _PAIR_TERM.finditer(text)}
    return _PAIR_TERM.sub(lambda m: f"`{m[1]}({m[2] or m[3]})`", text), derived


def pair_variables(text: str) -> tuple[str, ...]:
    """The covariates that a formula over pairs reads."""
    quoted, derived = _quoted(text)
    return tuple(dict.fromkeys(derived[name][1] if name in derived else name for name in variables(quoted)))


class PairFormula:
    """A formula over the pairs of a cluster, in `1`, cluster-level covariates, `same(x)`, `lag(x)` and `pair(x)`.

    Every term is symmetric in the two members. Columns that no pair can fill are dropped.
    """

    def __init__(self, text: str, layout: Layout) -> None:
        self.text = text
        quoted, self._derived = _quoted(text)
        self._plain = [name for name in variables(quoted) if name not in self._derived]
        self.variables = pair_variables(text)
        self._validate(layout)
        paired = [name for kind, name in self._derived.values() if kind == "pair"]
        self._levels = {name: np.unique(layout.rows([name])[name]) for name in paired}
        self._filled: dict[str, Array] = {}
        rows, categories = self._reference_pairs(layout), dict(layout.categories)
        for name, levels in self._levels.items():
            column = f"pair({name})"
            self._filled[name], rows[column] = np.unique(rows[column], return_inverse=True)
            text_of = layout.categories.get(name)
            labels = [str(text_of[int(level)]) if text_of else f"{level:.10g}" for level in levels]
            categories[column] = [",".join(labels[i] for i in divmod(code, len(levels))) for code in self._filled[name]]
        self.formula = Formula.learn(quoted, rows, categories, drop_empty=True)
        self.names = self.formula.names

    def design(self, covariates: Covariates, first: Array, second: Array) -> Array:
        """Z (R, G, P, q) for the pairs of members `first` and `second` (P,)."""
        columns = self._columns(covariates, first, second)
        for name, filled in self._filled.items():
            # A pair that the layout lacks involves padding, and has no weight.
            columns[f"pair({name})"] = np.searchsorted(filled, columns[f"pair({name})"]).clip(max=len(filled) - 1)
        Z, _ = self.formula.design(columns)
        return np.broadcast_to(Z, (*Z.shape[:2], len(first), Z.shape[3]))

    def _columns(self, covariates: Covariates, first: Array, second: Array) -> dict[str, Array]:
        columns = {name: covariates[name][..., :1] for name in self._plain}
        for column, (kind, name) in self._derived.items():
            x = covariates[name]
            a, b = (x, x) if x.shape[2] == 1 else (x[..., first], x[..., second])
            if kind == "same":
                columns[column] = (a == b).astype(int)
            elif kind == "lag":
                columns[column] = np.abs(a - b)
            else:
                levels = self._levels[name]
                low, high = np.searchsorted(levels, np.minimum(a, b)), np.searchsorted(levels, np.maximum(a, b))
                columns[column] = low * len(levels) + high
        return columns

    def _reference_pairs(self, layout: Layout) -> dict[str, Array]:
        parts = []
        for panel in layout.panels:
            covariates, planned = {name: panel.covariates[name] for name in self.variables}, panel.planned
            members = np.broadcast_to(planned, (*planned.shape[:2], panel.size)).astype(int)
            if found := classify([*covariates.values(), planned], panel.size):
                classes, representative = found
                covariates = {name: at_members(values, representative) for name, values in covariates.items()}
                in_class = classes[..., None] == np.arange(representative.shape[2])
                members = (in_class & planned[..., None]).sum(axis=2)
            first, second = pair_index(members.shape[2], within=True)
            exists = members[..., first] * (members[..., second] - (first == second)) > 0
            columns = self._columns(covariates, first, second)
            exists, *values = np.broadcast_arrays(exists, *columns.values())
            parts.append([exists[exists], *(column[exists] for column in values)])
        exists, *values = (np.concatenate(column) for column in zip(*parts, strict=True))
        if not exists.size:
            raise InputError("no cluster has two members, so there is no association to model.")
        return dict(zip(columns, values, strict=True))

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
        for kind, name in self._derived.values():
            if kind == "lag" and name in layout.categories:
                raise InputError(f"lag({name}) needs numbers, and '{name}' is text. Use same({name}) or pair({name}).")
            if kind == "pair" and (count := len(np.unique(layout.rows([name])[name]))) > 40:
                raise InputError(f"pair({name}) allows 40 levels, and '{name}' has {count}. Use lag({name}).")
        if "offset(" in self.text:
            raise InputError("an association formula takes no offset.")
