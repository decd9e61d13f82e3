"""Perin (2009), chapter 2: Tables 2.1 to 2.4, and the runs that its text mentions."""

from typing import Any

import numpy as np
import pandas as pd

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.generators.laws.law import sequences
from geesim.results.comparison import Ours
from geesim.results.measures import Z_95
from geesim.results.tables.table import Table

_MEASURES = {"mean": "mean", "p50": "median", "p75": "quantile_75", "p95": "quantile_95", "p99": "quantile_99"}


class PerinDropout(Published):
    name = "perin-dropout"
    title = "Perin (2009), chapter 2: GEE, weighted GEE and the efficient estimator under dropout"
    remarks = (
        "Efficiency is 100 times the mean squared error of the efficient estimator over that of the other, for beta_T.",
        "The moments of distribution B are inputs. The printed ones are rounded, "
        "and at correlations of 0.6 and 0.7 they are invalid, so values that round to them are used. "
        "Those at 0.2 were chosen among four candidates by their fit to Tables 2.2 and 2.4, "
        "so agreement there is no independent check.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        factors = {"case": row["T"] + row["distribution"], "rho": float(row["rho"])}
        if row["table"] == "2.1":
            visits = [int(digit) - 1 for digit in row["parameter"].removeprefix("mu_")]
            return Ours(float(run.prepared(**factors).process.law.table()[0] @ sequences(4, 1)[:, visits].all(axis=1)))
        factors |= {"mechanism": row["mechanism"], "dropout": float(row["dropout"])}
        if row["estimator"] == "true":
            records, _ = run.prepared(**factors).process.expected()
            assert records.stay is not None
            return Ours(float((1 / np.cumprod(records.stay, axis=2))[~np.isnan(records.y)].max()))
        if row["table"] == "2.3":
            return run.measure(row["estimator"], "max_weight", _MEASURES[row["measure"]], None, **factors)
        return run.measure(row["estimator"], "beta_T", "efficiency", None, **factors) * 100

    def is_inferred(self, row: Printed) -> bool:
        return row["distribution"] == "B" and (row["table"] == "2.1" or row["rho"] == "0.2")

    def tables(self, run: Reproduction) -> list[Table]:
        def case(cells: pd.DataFrame) -> pd.Series:
            return "T = " + cells["T"] + " (" + cells["distribution"] + ")"

        efficiency = "Efficiency (%) against the efficient estimator"
        return [
            run.as_printed(
                "2.1",
                "Third and fourth moments of the distributions A and B",
                ["parameter"],
                ["rho", "distribution"],
                rho=lambda cells: "rho = " + cells["rho"],
            ),
            run.as_printed("2.2", f"{efficiency}, under MCAR", ["dropout", "rho"], ["case", "estimator"], case=case),
            run.as_printed(
                "2.3", "The largest weight, T = 4", ["mechanism", "dropout", "rho"], ["estimator", "measure"]
            ),
            run.as_printed(
                "2.4", f"{efficiency} of weighted GEE, under MAR", ["dropout", "rho"], ["case", "mechanism"], case=case
            ),
            _mentioned(
                run, "ten-visits", "10A", f"{efficiency}, T = 10 (the text gives 84 to 90 at K = 2000, rho = 0.6)"
            ),
            _mentioned(run, "auxiliary", "6A with V", f"{efficiency} with the auxiliary covariate V, T = 6"),
            _mentioned(
                run, "thresholded-normal", "4 thresholded", f"{efficiency} with Emrich and Piedmonte's generator, T = 4"
            ),
        ]

    def plots(self, run: Reproduction) -> list[Any]:
        from geesim.results.plots.figures import GREY, Plot, add_legend, look

        cells = run.comparison.query("table in ('2.2', '2.4') and estimator == 'WGEE'")

        def draw(figure: Any) -> None:
            axes = figure.subplots(1, 3, sharey=True)
            for ax, ((T, distribution), case) in zip(
                axes, cells[cells["dropout"] == "0.2"].groupby(["T", "distribution"]), strict=True
            ):
                for i, (_, own) in enumerate(case.groupby("mechanism", sort=False)):
                    rho = own["rho"].astype(float) + 0.012 * (i - 1)
                    ax.errorbar(rho, own["ours"], Z_95 * own["mcse"], elinewidth=0.7, **look(i))
                    ax.plot(
                        rho,
                        own["value"].astype(float),
                        **look(i) | {"linestyle": "none", "fillstyle": "none", "markersize": 7},
                    )
                ax.axhline(100, color=GREY, lw=0.7)
                ax.set(title=f"{T} visits, distribution {distribution}", xlabel="correlation")
            axes[0].set_ylabel("efficiency of weighted GEE (%)")
            add_legend(figure, list(cells["mechanism"].unique()))

        caption = (
            "Weighted GEE at 20% dropout a visit: ours with 95% Monte Carlo intervals, and the printed ones (hollow)."
        )
        return [Plot("efficiency", caption, (9.0, 3.3), draw)]


def _mentioned(run: Reproduction, name: str, case: str, title: str) -> Table:
    cells = [
        (s.factors | {"estimator": label}, run.measure(label, "beta_T", "efficiency", None, **s.factors) * 100)
        for s in run.scenarios(case=case)
        for label in s.estimators
        if label != "efficient"
    ]
    return run.beyond_print(
        name, title, cells, ["K" if case == "10A" else "dropout", "rho"], ["mechanism", "estimator"]
    )


STUDY = PerinDropout()
