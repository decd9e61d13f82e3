"""An account of the rows that a fit used, and of every row that it lost."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.realdata.arranging import Long
from geesim.realdata.coding.columns import Columns
from geesim.realdata.request import Request


@dataclass(frozen=True)
class Account:
    """The `counts` of `Fit`, and the number of rows lost for each reason. A row may have several reasons."""

    counts: dict[str, int]
    reasons: dict[str, int]

    def __str__(self) -> str:
        rows, clusters = self.counts["rows_dropped"] + self.counts["after_gap"], self.counts["clusters_dropped"]
        why = "; ".join(f"{count:,} {reason}" for reason, count in self.reasons.items())
        return f"{rows:,} rows and {clusters:,} clusters" + (f" ({why})" if why else "")


def account(
    columns: Columns,
    request: Request,
    rows: Long,
    analysed: Array,
    after_gap: Array,
    incomplete: Array,
    gaps: Mapping[str, Array],
    weight: Array | None,
    clusters: int,
) -> Account:
    """For the `rows` that are left, of which the mean is fitted to those `analysed`.

    `after_gap` and `incomplete` hold positions in the table. `gaps`, by column, and `weight` have an entry for each of
    its rows.
    """
    lost = np.ones(len(columns.table), bool)
    lost[rows.origin[analysed & (rows.origin >= 0)]] = False
    causes = {f"with no '{name}'": gap for name, gap in gaps.items()}
    if weight is not None:
        what = f"'{request.case_weights}'" if request.case_weights else "trials"
        causes |= {f"with no {what}": np.isnan(weight), f"with {what} = 0": weight == 0}
    causes["after a missed visit"] = np.isin(np.arange(len(lost)), after_gap)
    causes["of clusters that missed a visit"] = np.isin(np.arange(len(lost)), incomplete)
    causes["without the earlier outcomes that the model reads"] = ~np.any(list(causes.values()), axis=0)
    reasons = {reason: count for reason, rows_of in causes.items() if (count := int((lost & rows_of).sum()))}
    if totals := columns.table.attrs.get("totals", 0):
        reasons["that summarise the others"] = totals

    for name, gap in gaps.items():
        for word in columns.taken_as_missing(name) if (lost & gap).any() and columns.has(name) else []:
            columns.notes.append(
                f"In '{name}', {word} was taken as missing. If it is a level, say --keep {name}={word}."
            )
    kept = int(np.count_nonzero(np.bincount(rows.cluster[analysed])))
    if kept < 2:
        empty = [name for name, gap in gaps.items() if gap.all()]
        why = (
            f"'{empty[0]}' has no values"
            if empty
            else f"'{', '.join(request.cluster)}' gives {kept} with complete rows"
        )
        raise InputError(f"a sandwich needs at least two clusters, and {why}.")
    counts = {"clusters": kept, "observations": int(analysed.sum())}
    counts |= {"rows_dropped": int(lost.sum()) + totals - len(after_gap), "clusters_dropped": clusters - kept}
    return Account(counts | {"after_gap": len(after_gap)}, reasons)
