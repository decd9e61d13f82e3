"""The regressors of an imputation model, which is fitted at each visit on its own."""

from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array, join
from geesim.core.batch import Layout, Panel
from geesim.core.errors import InputError, located
from geesim.core.formulas.terms import Terms, names_in, read
from geesim.core.history import as_covariate, learn_with_outcomes
from geesim.estimators.imputation.draws import Standard

OUTCOMES = ("previous", "history")


def imputation_terms(imputation: str | None, mean: str | None) -> Terms:
    return read(imputation or f"{mean or '1'} + history")


class Regressors:
    """A formula in covariates, `previous` and `history`. A term in `history` is repeated for each outcome in it.

    Each of those outcomes brings the covariates that were its own, since it is its residual that predicts another's.
    There is always an intercept, and an offset is a regressor like any other. Columns that are constant at a visit,
    such as time, are left for the regression to drop.
    """

    def __init__(self, layout: Layout, terms: Terms) -> None:
        with located("imputation"):
            if layout.largest < 2:
                raise InputError("an imputation model needs at least two visits.")
            self.layout, self.formula = layout, learn_with_outcomes(terms.text, layout, OUTCOMES, 0)
        self.repeats = self._reading(terms, {"history"})
        changing = {n for panel in layout.panels for n, x in panel.covariates.items() if min(x.shape[1:]) > 1}
        self.changes = self._reading(terms, changing) & ~self._reading(terms, set(OUTCOMES))

    def _reading(self, terms: Terms, names: set[str]) -> Array:
        """Which columns read any of these variables."""
        factors = {label for label, node in terms.used.items() if names.intersection(names_in(node))}
        products = [":".join(product) for product in terms.products if factors.intersection(product)]
        columns = {name for product in products for name in self.formula.terms.get(product, [])}
        return np.array([name in columns for name in self.formula.names], bool)

    @property
    def most(self) -> int:
        """A bound on the number of columns."""
        each = 1 + int(self.repeats.sum() + self.changes.sum()) + self.formula.has_offset
        return 2 + len(self.repeats) + each * self.layout.largest

    def extrapolates(self, panel: Panel) -> Array:
        """(R,): whether at some visit those seen cannot determine the covariates' effects on all who were due."""
        blank, due = (
            np.full((1, 1, *panel.y.shape[1:]), np.nan),
            panel.counts[..., None] * panel.by_record(panel.planned),
        )
        found = np.zeros(1, bool)
        for t in np.flatnonzero((np.isnan(panel.y) & (due > 0)).any(axis=(0, 1))).tolist():
            X, seen = self.at(panel, t, blank, [t])[:, 0], ~np.isnan(panel.y[..., t])
            everyone = np.broadcast_to(due[..., t] > 0, np.broadcast_shapes(due.shape[:2], seen.shape, X.shape[:2]))
            whole, part = ((Standard.of(X, used).scale[:, 0] > 0).sum(axis=1) for used in (everyone, everyone & seen))
            found = found | (part < whole)
        return found

    def at(self, panel: Panel, t: int, y: Array, history: Sequence[int]) -> Array:
        """(R, M, N, q) for the visit at position `t`, from M sets of outcomes y (R, M, N, T).

        `history` holds the positions that may be read, and `previous` is the last of them before `t`. A later visit
        that is not planned gives zeros, and a column of its own says so.
        """
        outcomes = {j: as_covariate(y[..., j], self.layout) for j in history}
        before, constant = [j for j in history if j < t], outcomes[history[0]][:1, :1, :1]

        def columns(visit: int, earlier: Array, which: Array, *, offset: bool) -> list[Array]:
            covariates = {
                name: panel.by_record(x[:, :, visit % x.shape[2]])[:, None]
                for name, x in panel.covariates.items()
                if name in self.formula.variables
            }
            read = {"previous": outcomes[before[-1]] if before else constant, "history": earlier}
            X, shift = self.formula.design(covariates | read)
            return [X[..., which], *([shift[..., None]] if offset and shift is not None else [])]

        planned = panel.by_record(panel.planned)[:, None]
        as_it_is = np.array(self.formula.names)[self.repeats].tolist() == ["history"]
        parts = [np.ones((1, 1, y.shape[2], 1)), *columns(t, constant, ~self.repeats, offset=True)]
        for j in history if self.repeats.any() else ():
            own = [outcomes[j][..., None]] if as_it_is else columns(t, outcomes[j], self.repeats, offset=False)
            due = planned[..., j, None]
            if self.changes.any() or self.formula.has_offset:
                own += columns(j, constant, self.changes, offset=True)
            parts += own if j < t else [*(X * due for X in own), due]
        return join(parts, axis=3)
