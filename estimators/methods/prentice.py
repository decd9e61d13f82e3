"""Prentice's second equation."""

from typing import Literal

from geesim.core.arrays import Array
from geesim.estimators.association.model import Tables
from geesim.estimators.pair_method import PairMethod, PairSettings, Slopes


class PrenticeSettings(PairSettings):
    pair_variance: Literal["prentice", "reduced"] = "prentice"
    """The working variance of the products of residuals."""


class Prentice(PairMethod):
    """The product of Pearson residuals, against the correlation (Prentice 1988; Chowdhury and Sinha, (3.4) to (3.9)).

    The reduced variance, 1 - rho^2, leaves out the middle term of their (3.5).
    """

    summary = "Prentice's second equation, on products of residuals"
    default_scale = "correlation"

    options: PrenticeSettings

    @property
    def fused_form(self) -> tuple[str, float | str] | None:
        return self.options.pair_variance, 0.0

    def slopes(self, tables: Tables) -> Slopes:
        return tables.b, tables.a

    def variance(self, tables: Tables) -> Array:
        reduced = tables.sd_product**2 - tables.covariance**2
        if self.options.pair_variance == "reduced":
            return reduced
        return reduced + (1 - 2 * tables.a) * (1 - 2 * tables.b) * tables.covariance


class MAEESettings(PrenticeSettings):
    adjustment: Literal["mmee", "mmee-symmetric", "maee"] = "maee"
    """By default the symmetric form."""


class MAEE(Prentice):
    summary = (
        "matrix-adjusted estimating equations (Preisser, Lu and Qaqish 2008): Prentice's, corrected for few clusters"
    )

    options: MAEESettings
