"""Perin (2009), chapter 4: Tables 4.2 and 4.3, and the variant with shared uniforms."""

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.results import comparison
from geesim.results.comparison import Ours
from geesim.results.tables.table import Table

_MEASURES = {
    "bias": ("bias", 1),
    "monte_carlo_sd": ("empirical_se", 1),
    "efficiency_pct": ("variance_ratio", 100),
    "coverage_pct": ("coverage", 100),
    "se_bias": ("se_bias", 1),
}
_TITLES = {
    "4.2": "Bias, spread and efficiency of the log odds ratios",
    "4.3": "Coverage (%), and bias of the standard error",
}


class PerinOrdinal(Published):
    name = "perin-ordinal"
    title = "Perin (2009), chapter 4: ALR and orthogonalized residuals for ordinal outcomes"
    remarks = (
        "The comparison is for independent subjects, the stated design. Seventeen printed cells show more spread than "
        "that allows. They are matched if subject i of both arms has the same random number; that is an inference from "
        "the figures, and its tables are labelled as a variant.",
    )

    def __init__(self, subjects: str = "independent") -> None:
        self.subjects = subjects

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        measure, scale = _MEASURES[row["measure"]]
        return run.measure(row["estimator"], row["parameter"], measure, subjects=self.subjects, K=int(row["K"])) * scale

    def tables(self, run: Reproduction) -> list[Table]:
        variant = Reproduction(PerinOrdinal("shared uniforms"), run.store, run.summary)
        layout, agreement = (["parameter", "K"], ["measure", "estimator"]), comparison.tally(variant.comparison)
        tables = [
            run.as_printed(number, f"{title}: independent subjects", *layout) for number, title in _TITLES.items()
        ]
        for number, title in _TITLES.items():
            table = variant.as_printed(number, f"{title}: variant with shared uniforms", *layout)
            tables.append(table.renamed(f"table-{number}-shared-uniforms", f"In this variant {agreement}."))
        return tables


STUDY = PerinOrdinal()
