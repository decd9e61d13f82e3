"""Lipsitz, Laird and Harrington's second equation."""

from geesim.core.arrays import Array
from geesim.estimators.association.model import Tables
from geesim.estimators.pair_method import PairMethod, Slopes


class Lipsitz(PairMethod):
    """The raw product y_j y_k, against its mean (Lipsitz, Laird and Harrington 1991)."""

    summary = "Lipsitz, Laird and Harrington's second equation, on products of outcomes"

    @property
    def fused_form(self) -> tuple[str, float | str] | None:
        return "lipsitz", 0.0

    def slopes(self, tables: Tables) -> Slopes:
        return 0.0, 0.0

    def variance(self, tables: Tables) -> Array:
        return tables.p11 * (1 - tables.p11)
