"""Pan (2001), Biometrics 57: Tables 1 and 2."""

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.results.comparison import Ours
from geesim.results.tables.table import Table


class PanQIC(Published):
    name = "pan-qic"
    title = "Pan (2001): choosing a working correlation and a mean by QIC"
    remarks = (
        "The paper does not say so, but the Bahadur law is taken to have no third-order term, and every mean an "
        "intercept.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        return run.measure(row["working"] or "structure", f"chosen:{row['selected']}", "mean", n=int(row["n"])).as_rate(
            row["value"]
        )

    def tables(self, run: Reproduction) -> list[Table]:
        return [
            run.as_printed("1", "How often each working correlation is chosen", ["n"], ["selected"]),
            run.as_printed("2", "How often each mean is chosen", ["n", "working"], ["selected"]),
        ]


STUDY = PanQIC()
