"""The regressors of an imputation model, which is fitted at each visit on its own."""

from collections.abc import Sequence

import numpy as np

from geesim.core.arrays import Array, join
from geesim.core.batch import Layout, Panel
from geesim.core.errors import InputError, located
from geesim.core.formulas.terms import Terms, names_in, read
from geesim.core.history import as_covariate, learn_with_outcomes

OUTCOMES = ("previous", "history")


def imputation_terms(imputation: str | None, mean: str | None) -> Terms:
    return read(imputation or f"{mean or '1'} + history")


class Regressors:
    """A formula in covariates, `previous` and `history`. A term in `history` is repeated for each outcome in it.

    There is always an intercept, and an offset is a regressor like any other. Columns that are constant at a visit,
    such as time, are left for the regression to drop.
    """

    def __init__(self, layout: Layout, terms: Terms) -> None:
        with located("imputation"):
            if layout.largest < 2:
                raise InputError("an imputation model needs at least two visits.")
            self.layout, self.formula = layout, learn_with_outcomes(terms.text, layout, OUTCOMES, 0)
        repeated = {label for label, node in terms.used.items() if "history" in names_in(node)}
        products = [":".join(product) for product in terms.products if repeated.intersection(product)]
        columns = {name for product in products for name in self.formula.terms.get(product, [])}
        self.repeats = np.array([name in columns for name in self.formula.names], bool)

    @property
    def most(self) -> int:
        """A bound on the number of columns."""
        return 2 + len(self.repeats) + (1 + int(self.repeats.sum())) * self.layout.largest

    def at(self, panel: Panel, t: int, y: Array, history: Sequence[int]) -> Array:
        """(R, M, N, q) for the visit at position `t`, from M sets of outcomes y (R, M, N, T).

        `history` holds the positions that may be read, and `previous` is the last of them before `t`. A later visit
        that is not planned gives zeros, and a column of its own says so.
        """
        covariates = {
            name: panel.by_record(x[:, :, t % x.shape[2]])[:, None]
            for name, x in panel.covariates.items()
            if name in self.formula.variables
        }
        outcomes = {j: as_covariate(y[..., j], self.layout) for j in history}
        before = [j for j in history if j < t]
        covariates["previous"] = outcomes[before[-1]] if before else outcomes[history[0]][:1, :1, :1]
        planned, parts = panel.by_record(panel.planned)[:, None], [np.ones((1, 1, y.shape[2], 1))]
        X, offset = self.formula.design(covariates | {"history": outcomes[history[0]][:1, :1, :1]})
        parts += [X[..., ~self.repeats], *([] if offset is None else [offset[..., None]])]
        for j in history if self.repeats.any() else ():
            X, due = (
                self.formula.design(covariates | {"history": outcomes[j]})[0][..., self.repeats],
                planned[..., j, None],
            )
            parts += [X] if j < t else [X * due, due]
        return join(parts, axis=3)
