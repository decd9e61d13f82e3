"""Perin (2009), chapter 3: Tables 3.1 to 3.3 and Figure 3.1."""

from typing import Any

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.results.comparison import Ours
from geesim.results.measures import Z_95
from geesim.results.tables.table import Table

_MEASURES = {
    "bias": ("bias", 1),
    "variance_relative_bias_pct": ("variance_error", 100),
    "coverage_pct": ("coverage", 100),
}


class PerinSmallSample(Published):
    name = "perin-small-sample"
    title = "Perin (2009), chapter 3: ALR and its MMEE adjustment in small samples"
    remarks = (
        "alpha_1 is the log odds ratio within a period, and alpha_2 that between periods. "
        "The dissertation does not say so, but the arms are taken as equal, the baseline period as first, "
        "and the intervals as normal.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        estimator, _, correction = row["estimator"].partition("-")
        factors = {"K": int(row["K"]), "beta_0": float(row["beta_0"]), "alpha_1": float(row["alpha_1"])}
        measure, scale = _MEASURES[row["measure"]]
        return (
            run.measure(estimator, row["parameter"], measure, "bc2" if correction == "BC2" else "robust", **factors)
            * scale
        )

    def tables(self, run: Reproduction) -> list[Table]:
        titles = {
            "3.1": "Bias",
            "3.2": "Relative bias (%) of the variance estimators",
            "3.3": "Coverage (%) of 95% intervals",
        }
        rows, columns = ["K", "beta_0", "alpha_1", "alpha_2"], ["parameter", "estimator"]
        return [run.as_printed(number, title, rows, columns) for number, title in titles.items()]

    def plots(self, run: Reproduction) -> list[Any]:
        from geesim.results.plots.figures import GREY, Plot, add_legend, look

        cells = run.comparison.query("table == '3.3' and beta_0 == '-0.5' and alpha_1 == '0.05'")

        def draw(figure: Any) -> None:
            axes = figure.subplots(1, 2, sharey=True)
            for ax, parameter, title in zip(
                axes, ("alpha_1", "alpha_2"), ("(a) within time", "(b) between times"), strict=True
            ):
                for i, (_, own) in enumerate(cells[cells["parameter"] == parameter].groupby("estimator")):
                    ax.errorbar(
                        own["K"].astype(int) + 1.5 * (i - 1.5),
                        own["ours"],
                        Z_95 * own["mcse"],
                        elinewidth=0.7,
                        **look(i),
                    )
                ax.axhline(95, color=GREY, lw=0.7)
                ax.set(title=f"{title}: {parameter}", xlabel="clusters", xticks=[20, 40, 80, 120])
            axes[0].set_ylabel("coverage (%)")
            add_legend(figure, sorted(cells["estimator"].unique()))

        caption = "Figure 3.1. Coverage at beta_0 = -0.5 and alpha = (0.05, 0.025), with 95% Monte Carlo intervals."
        return [Plot("figure-3.1", caption, (8.0, 3.6), draw)]


STUDY = PerinSmallSample()
