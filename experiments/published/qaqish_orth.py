"""Qaqish, Zink and Preisser (2012): the Six Cities matrices and lambda, and Figures 1 and 2."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from geesim import datasets
from geesim.core.arrays import Array
from geesim.core.classes import pair_index
from geesim.core.mixtures import MIXTURES
from geesim.estimators.association.model import Tables
from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.experiments.published.qaqish_efficiency import efficiencies
from geesim.realdata import fit
from geesim.results.comparison import Ours
from geesim.results.tables.digits import fixed
from geesim.results.tables.table import TEXT, Table, cross

_FIGURE_1 = ("ORTH", "ALR", "CH", "Lipsitz", "Prentice")
_PAIRS = [f"pair{j + 1}{k + 1}" for j, k in zip(*pair_index(4), strict=True)]


@functools.cache
def _children() -> Array:
    """(350, 4): wheeze at each age among the children of non-smokers."""
    return datasets.load("six_cities").query("smoke == 0").pivot(index="id", columns="age", values="wheeze").to_numpy()


@functools.cache
def _correlations() -> dict[str, Array]:
    """Among the outcomes Y, their products W, and the orthogonalized residuals Q at the observed moments."""
    y, (j, k) = _children(), pair_index(4)
    W = y[:, j] * y[:, k]
    b_j, b_k = Tables("correlation", y.mean(axis=0)[j], y.mean(axis=0)[k], W.mean(axis=0), np.zeros(6)).regression
    with_W, with_Q = (np.corrcoef(np.hstack([y, products]).T) for products in (W, W - b_j * y[:, j] - b_k * y[:, k]))
    return {"R_YW": with_W[:4, 4:], "R_WW": with_W[4:, 4:], "R_YQ": with_Q[:4, 4:], "R_QQ": with_Q[4:, 4:]}


class QaqishOrth(Published):
    name = "qaqish-orth"
    title = "Qaqish, Zink and Preisser (2012): orthogonalized residuals"
    remarks = (
        "The paper has no simulation, so its figures are exact and must agree to the printed digits. Table 3 needs the "
        "COPD family data, which are not public.",
        "The paper does not name the model behind its lambda. The one used here, "
        "all 537 children with age and smoking in the mean and one odds ratio, was found by trying models.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours | None:
        parameter, (j, k) = row["parameter"], pair_index(4)
        if row["table"] == "3":
            return None
        if row["table"] == "1":
            return Ours(float((_children() == [int(digit) for digit in parameter[2:]]).all(axis=1).sum()))
        if parameter == "lambda":
            fitted = fit(datasets.load("six_cities"), "wheeze ~ age + smoke", cluster="id", time="age", method="orth")
            return Ours(fitted.diagnostics["lambda"])
        matrix = _correlations()[row["estimator"]]
        if row["measure"] == "correlation":
            return Ours(matrix[int(parameter[1]) - 1, _PAIRS.index(parameter[3:])])
        own = (np.arange(4)[:, None] == j) | (np.arange(4)[:, None] == k)
        chosen = {"own_pairs": own, "other_pairs": ~own, "all": own | ~own, "off_diagonal": ~np.eye(6, dtype=bool)}[
            parameter
        ]
        return Ours(float(getattr(np, row["measure"])(matrix[chosen])))

    def is_inferred(self, row: Printed) -> bool:
        return row["parameter"] == "lambda"

    def tables(self, run: Reproduction) -> list[Table]:
        matrices = run.as_printed(
            "section2",
            "Six Cities: correlations of the outcomes with their products (W) and with the orthogonalized "
            "residuals (Q)",
            ["estimator", "outcome"],
            ["pair"],
            where="measure == 'correlation'",
            outcome=lambda cells: cells["parameter"].str[:2],
            pair=lambda cells: cells["parameter"].str[3:],
        )
        keys = ["estimator", "parameter", "measure"]
        summaries = run.as_printed(
            "section2", "Six Cities: summaries and lambda", keys, [], where="measure != 'correlation'"
        )
        exact = efficiencies().query("rho in (0, 0.1, 0.3, 0.6, 0.9)")
        cells = exact.assign(**{TEXT: [fixed(value, 3) for value in exact["efficiency"]]})
        curves = cross(
            "efficiency", "Exact efficiency against the optimal GEE2", cells, ["parameter", "truth", "rho"], ["method"]
        )
        return [
            matrices.renamed("six-cities-matrices"),
            summaries.renamed("six-cities-summaries"),
            curves,
            _confirmation(run),
        ]

    def plots(self, run: Reproduction) -> list[Any]:
        working = [f"ORTH, {name}" for name in MIXTURES]
        return [
            _curves("figure-1", "Figure 1. Efficiency for the log odds ratio, against GEE2.", _FIGURE_1),
            _curves("figure-1-small-rho", "Figure 1 for correlations up to 0.15.", _FIGURE_1, up_to=0.15),
            _curves(
                "figure-1-mean",
                "Efficiency for the mean. All but CH share GEE's equation.",
                _FIGURE_1,
                parameter="mean",
            ),
            _curves("figure-2", "Figure 2. ALR, and ORTH with lambda from each working model.", ["ALR", *working]),
        ]


def _confirmation(run: Reproduction) -> Table:
    exact = efficiencies().set_index(["parameter", "truth", "rho", "method"])["efficiency"].sort_index()
    cells = []
    for s in run.scenarios():
        curve = exact["log odds ratio", s.factors["truth"], s.factors["rho"]]
        for label in _FIGURE_1[1:]:
            simulated = run.measure(label, "log_or:Intercept", "variance_ratio", None, **s.factors)
            for source, ours in (("exact", Ours(round(curve[label] / curve["ORTH"], 3))), ("simulated", simulated)):
                cells.append((s.factors | {"method": label, "source": source}, ours))
    title = "Variance of ORTH's log odds ratio over the method's: exact, and simulated with 1000 clusters"
    return run.beyond_print("confirmation", title, cells, ["truth", "rho", "source"], ["method"])


def _curves(
    name: str, caption: str, methods: Sequence[str], parameter: str = "log odds ratio", up_to: float = 1.0
) -> Any:
    from geesim.results.plots.figures import Plot, add_legend, look

    def draw(figure: Any) -> None:
        exact = efficiencies()
        exact = exact[(exact["parameter"] == parameter) & (exact["rho"] <= up_to)]
        axes = figure.subplots(1, len(MIXTURES), sharey=True)
        for ax, truth in zip(axes, MIXTURES, strict=True):
            for i, method in enumerate(methods):
                own = exact[(exact["truth"] == truth) & (exact["method"] == method)]
                ax.plot(own["rho"], own["efficiency"], **look(i) | {"marker": ""})
            ax.set(title=f"truth: {truth}", xlabel="rho", xlim=(0, up_to), ylim=(0, 1.03))
            ax.locator_params(nbins=5)
        axes[0].set_ylabel(f"efficiency for the {parameter}")
        add_legend(figure, methods, marker="")

    return Plot(name, caption, (9.0, 3.3), draw)


STUDY = QaqishOrth()
