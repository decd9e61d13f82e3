"""Hin and Wang (2009), Statistics in Medicine 28: Table I."""

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.results.comparison import Ours
from geesim.results.tables.table import Table


class HinWangCIC(Published):
    name = "hin-wang-cic"
    title = "Hin and Wang (2009): choosing a working correlation by QIC and by CIC"
    remarks = ("For a binary outcome the printed QIC seems not to be Pan's, which is the one used here.",)

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        return run.measure(
            row["criterion"],
            f"chosen:{row['selected']}",
            "mean",
            outcome=row["outcome"],
            true_structure=row["true_structure"],
            n=int(row["n"]),
        ).as_rate(row["value"])

    def tables(self, run: Reproduction) -> list[Table]:
        title = "How often each working correlation is chosen"
        return [run.as_printed("I", title, ["outcome", "true_structure", "n"], ["criterion", "selected"])]


STUDY = HinWangCIC()
