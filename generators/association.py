"""The association that an `[outcome]` table states, for any pairs of members."""

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Covariates, Layout
from geesim.core.errors import InputError, choose, located
from geesim.core.pair_models import PairModel
from geesim.generators.settings import Correlation, OutcomeSettings


class Association:
    """A `model` of pairs with its `alpha`; or a `matrix`; or `rho`, which is exchangeable or falls with the lag.

    The last two go by a member's place in its cluster, and so are the same for all clusters.
    """

    def __init__(self, settings: OutcomeSettings, layout: Layout, *, ragged: bool) -> None:
        self.key = "log_odds_ratio" if settings.log_odds_ratio else "correlation"
        self.model: PairModel | None = None
        self.matrix: Array | None = None
        stated = settings.correlation or Correlation(structure="independence")
        self.structure, self.rho = stated.structure, stated.value if isinstance(stated.value, float | int) else 0.0
        self.single = not settings.log_odds_ratio and self.structure in ("independence", "exchangeable", "ar1")
        with located(f"outcome.{self.key}"):
            if formula := settings.log_odds_ratio or (stated if stated.model else None):
                self.single, scale = False, "log-odds-ratio" if settings.log_odds_ratio else stated.scale
                self.model = PairModel(layout, None, formula.model, scale)
                self.alpha = self.model.formula.formula.coefficients(formula.coefficients)
            elif isinstance(stated.value, list):
                self.matrix = _matrix(stated.value, layout.largest, ragged=ragged)
            elif self.structure in ("nested", "decay") or (self.structure == "ar1" and layout.units):
                self._spell_out(stated, layout)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.model.formula.variables if self.model else ()

    @property
    def by_place(self) -> bool:
        """Whether it tells all members apart, whatever their covariates."""
        return self.matrix is not None or (self.structure == "ar1" and not self.model)

    @property
    def parameters(self) -> dict[str, float]:
        """Under the names that estimators give them."""
        if self.model:
            return dict(zip(self.model.names, self.alpha.tolist(), strict=True))
        return {} if self.matrix is not None else {"rho": self.rho}

    def at(self, covariates: Covariates, first: Array, second: Array, value: float | None = None) -> Array:
        """(G, P), the correlations or log odds ratios of these pairs, for `covariates` (1, G, n).

        In the search for a feasible range, `value` stands in for a `single` correlation, and else scales them all.
        """
        rho, factor = (value, 1) if self.single and value is not None else (self.rho, 1 if value is None else value)
        if self.matrix is not None:
            return self.matrix[first, second][None] * factor
        if not self.model:
            return (rho ** (second - first) if self.structure == "ar1" else np.full(len(first), rho))[None]
        alpha = np.array([rho]) if self.single else self.alpha
        linear = self.model.predictor(alpha[None], self.model.formula.design(covariates, first, second))[0][0]
        return (
            (linear * factor).clip(-40, 40)
            if self.key == "log_odds_ratio"
            else self.model.correlation(linear)[0] * factor
        )

    def _spell_out(self, stated: Correlation, layout: Layout) -> None:
        values = stated.value if isinstance(stated.value, dict) else None
        if values is not None and layout.units:
            for name in values:
                choose("unit that two members can share", name, ["cluster", *layout.units.names])
        self.model = PairModel(layout, self.structure, None, "correlation", values)
        named = {f"rho:{unit}": value for unit, value in (values or {}).items()}
        named |= {"rho": self.rho, "rho:decay": stated.decay or 0.0}
        self.alpha = np.array([named[name] for name in self.model.names])


def _matrix(rows: list[list[float]], size: int, *, ragged: bool) -> Array:
    if ragged:
        raise InputError("a matrix needs the same members in every cluster; state `model`, a formula over pairs.")
    if len(rows) != size or any(len(row) != size for row in rows):
        raise InputError(f"`value` needs {size} rows of {size} correlations, one for each visit.")
    if not (np.allclose(matrix := np.array(rows), matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise InputError("`value` must be symmetric, with ones on its diagonal.")
    return matrix
