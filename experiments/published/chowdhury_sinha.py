"""Chowdhury and Sinha: Tables 5 and 6, the two lost tables for dropout at random, and the stated design."""

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.results.comparison import Ours
from geesim.results.tables.table import Table

_PARAMETERS = {"beta0": "Intercept", "beta1": "x", "beta2": "visit", "alpha": "rho"}
_MEASURES = {"rel_bias_pct": ("relative_bias", 100), "mse": ("mse", 1), "coverage": ("coverage", 1)}
_ROWS, _COLUMNS = ["true_structure", "working_structure", "estimator"], ["measure", "parameter"]
_NEARBY = "the nearby design that gives the printed numbers"


class ChowdhurySinha(Published):
    name = "chowdhury-sinha"
    title = "Chowdhury and Sinha: GEE, WGEE1 and WGEE2 under dropout"
    remarks = (
        "The stated design does not give the printed numbers. "
        "The comparison is with a nearby design that does, which was found by trying readings, "
        "so its agreement is an inference and no confirmation of the paper. Both designs are tabulated and labelled.",
        "The CARDIA cells are not computed, because geesim does not ship those data.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours | None:
        if row["table"] == "1":
            return None
        factors = {key: row[key] for key in ("generator", "pair_variance", "weight_model", "true_structure")}
        factors["tau"] = f"{row['tau_prev']}, {row['tau_curr']}"
        if row["measure"] == "missing_pct":  # the text says "roughly"
            return Ours(
                100 * run.prepared(**factors).process.missing_by_visit()[1],
                tolerance=3 if row["status"] == "ok" else None,
            )
        measure, scale = _MEASURES[row["measure"]]
        factors["working_structure"] = row["working_structure"]
        return run.measure(row["estimator"], _PARAMETERS[row["parameter"]], measure, None, **factors) * scale

    def is_inferred(self, row: Printed) -> bool:
        return row["generator"] == "gaussian"

    def tables(self, run: Reproduction) -> list[Table]:
        def simulated(number: str, tau: str) -> Table:
            title = f"Nonignorable dropout, tau = (-2, {tau}): {_NEARBY}"
            return run.as_printed(number, title, _ROWS, _COLUMNS, where="measure != 'missing_pct'")

        tables = [simulated("5", "2, 0.5"), simulated("6", "2, 1")]
        keys = ["true_structure", "tau_prev", "estimator", "parameter", "measure"]
        tables.append(run.as_printed("text", f"Figures quoted in the text: {_NEARBY}", keys, []))
        for tau in ("2, 0", "3, 0"):
            tables.append(_full(run, "gaussian", tau, "nearby", f"Dropout at random, tau = (-2, {tau}): {_NEARBY}"))
        for tau in ("2, 0", "3, 0", "2, 0.5", "1, 1"):
            tables.append(_full(run, "bahadur", tau, "stated", f"The stated design, with clipping, tau = (-2, {tau})"))
        return tables


def _full(run: Reproduction, generator: str, tau: str, design: str, title: str) -> Table:
    cells = [
        (
            s.factors | {"estimator": label, "measure": shown, "parameter": name},
            run.measure(label, parameter, measure, None, **s.factors) * scale,
        )
        for s in run.scenarios(generator=generator, tau=tau)
        for label in s.estimators
        for shown, (measure, scale) in _MEASURES.items()
        for name, parameter in _PARAMETERS.items()
    ]
    return run.beyond_print(f"{design}-tau-{tau.replace(', ', '-')}", title, cells, _ROWS, _COLUMNS)


STUDY = ChowdhurySinha()
