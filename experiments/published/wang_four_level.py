"""Wang, Turner, Preisser and Li (2022), Biometrical Journal 64: six tables of the supplement."""

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.results.comparison import Ours
from geesim.results.tables.table import Table

_TITLES = {
    "2": "Size under independence, with equal numbers of evaluations",
    "3": "Power under independence, with equal numbers of evaluations",
    "4": "Size with MAEE, when the evaluations vary (cv = 0.25)",
    "5": "Power with MAEE, when the evaluations vary (cv = 0.25)",
    "12": "Size under independence, when the evaluations vary (cv = 0.25)",
    "13": "Power under independence, when the evaluations vary (cv = 0.25)",
}


class WangFourLevel(Published):
    name = "wang-four-level"
    title = "Wang, Turner, Preisser and Li (2022): cluster trials with four levels"
    remarks = (
        "The authors' solver failed in 6 to 14% of the MAEE fits with 8 clusters, and they dropped those fits. Ours "
        "nearly always converges, and the fits that they lost reject more often than the rest.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        factors = {"row": int(row["row"]), "cv": float(row["cv"]), "test": row["measure"]}
        return run.measure(row["estimator"], "arm", "rejection", row["covariance"], **factors)

    def tables(self, run: Reproduction) -> list[Table]:
        rows = ["P0", "P1", "alpha", "n", "m", "k", "l"]
        return [run.as_printed(number, title, rows, ["covariance"]) for number, title in _TITLES.items()]


STUDY = WangFourLevel()
