"""Printed figures beside ours: `comparison.csv`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import pandas as pd

from geesim.results.tables import Table, fixed, listing, with_error

PRINTED_REPLICATES = 1000
STANDARD_DEVIATIONS = 4
VERDICTS = ("agrees", "explained", "differs", "not computed")


@dataclass(frozen=True)
class Ours:
    """Our figure for a printed cell, from `replicates` attempts of which `failed` gave no fit; 0 if it is exact.

    Where the usual rule cannot apply, `tolerance` is the largest difference that agrees, or the printed figure is an
    `upper_bound`.
    """

    value: float
    mcse: float = 0.0
    replicates: int = 0
    failed: int = 0
    tolerance: float | None = None
    upper_bound: bool = False

    def __mul__(self, factor: float) -> "Ours":
        return replace(self, value=self.value * factor, mcse=self.mcse * factor)

    @property
    def sd(self) -> float:
        """Of the difference between two runs: ours, and the printed one of 1000 replicates."""
        return self.mcse * math.sqrt(1 + self.replicates / PRINTED_REPLICATES)

    def as_rate(self, printed: str) -> "Ours":
        """A rate of 0 or 1 has no spread of its own, so it takes the binomial error at the rate of both runs pooled."""
        if self.mcse != 0 or not self.replicates:
            return self
        rate = (self.value * self.replicates + float(printed) * PRINTED_REPLICATES) / (
            self.replicates + PRINTED_REPLICATES
        )
        return replace(self, mcse=math.sqrt(rate * (1 - rate) / self.replicates))

    def agrees(self, printed: str) -> bool:
        if self.upper_bound:
            return self.value <= float(printed)
        allowed = 0.5 * unit(printed) + STANDARD_DEVIATIONS * self.sd if self.tolerance is None else self.tolerance
        return abs(self.value - float(printed)) <= allowed * (1 + 1e-9)


def decimals(printed: str) -> int:
    return -int(Decimal(printed).as_tuple().exponent)


def unit(printed: str) -> float:
    return 10.0 ** -decimals(printed)


def compare(printed: pd.DataFrame, figures: Sequence[Ours | None]) -> pd.DataFrame:
    """`printed`, whose columns are all text, with `ours`, `mcse`, `z` and `verdict`."""
    rows = []
    for value, status, ours in zip(printed["value"], printed["status"], figures, strict=True):
        if ours is None or math.isnan(ours.value):
            rows.append((math.nan, math.nan, math.nan, "not computed"))
        elif not value:  # the printed figure is lost
            rows.append((ours.value, ours.mcse, math.nan, "explained"))
        else:
            z = (ours.value - float(value)) / ours.sd if ours.sd > 0 else math.nan
            rows.append(
                (
                    ours.value,
                    ours.mcse,
                    z,
                    "agrees" if ours.agrees(value) else "differs" if status == "ok" else "explained",
                )
            )
    return pd.concat([printed, pd.DataFrame(rows, columns=["ours", "mcse", "z", "verdict"])], axis=1)


def cell_texts(comparison: pd.DataFrame, *, beside: bool = False) -> pd.DataFrame:
    """`comparison` with a `text` for each cell: our figure to the printed digits, marked if it does not agree."""
    texts = []
    for value, ours, mcse, verdict in comparison[["value", "ours", "mcse", "verdict"]].itertuples(index=False):
        text = with_error(ours, mcse, decimals(value) if value else None) + {"explained": "†", "differs": "‡"}.get(
            verdict, ""
        )
        texts.append(f"{text or 'not computed'} [{value}]" if beside and value else text)
    return comparison.assign(text=texts)


def tally(comparison: pd.DataFrame) -> str:
    ok, counts = comparison[comparison["status"] == "ok"], comparison["verdict"].value_counts()
    judged = ok[ok["verdict"] != "not computed"]
    skipped = f" ({len(ok) - len(judged)} more not computed)" if len(judged) < len(ok) else ""
    rest = ", ".join(
        f"{counts.get(verdict, 0)} {verdict.replace('agrees', 'agree').replace('differs', 'differ')}"
        for verdict in VERDICTS
    )
    return (
        f"{(judged['verdict'] == 'agrees').sum()} of {len(judged)} ok cells agree{skipped}; "
        f"all {len(comparison)} cells: {rest}"
    )


def verdict_table(comparison: pd.DataFrame) -> Table:
    counts = pd.crosstab(comparison["table"], comparison["verdict"]).reindex(
        index=comparison["table"].unique(), columns=list(VERDICTS), fill_value=0
    )
    note = (
        "A cell agrees when it is within half a printed unit and 4 standard deviations, "
        "counting the Monte Carlo error of both runs. It is explained when it does not, "
        "and the printed figure has a known fault."
    )
    return listing("verdicts", "Printed cells by verdict", counts.reset_index().rename_axis(columns=None), 1, note)


def disagreement_table(comparison: pd.DataFrame) -> Table:
    """Every cell that does not agree, with the reason when one is known."""
    keys = [name for name in comparison.columns[: list(comparison.columns).index("value")] if name != "table"]
    rows = []
    for row in (
        comparison[comparison["verdict"].isin(["differs", "explained"])]
        .sort_values("verdict", kind="stable")
        .to_dict("records")
    ):
        cell = ", ".join(
            row[k] if k in ("estimator", "parameter", "measure") else f"{k} = {row[k]}" for k in keys if row[k]
        )
        unknown = "No cause is known; if this was a short run, more replicates may settle it."
        why = f"{row['status']}: {row['note']}" if row["status"] != "ok" else f"{unknown} {row['note']}".strip()
        rows.append(
            (
                row["table"],
                cell,
                why,
                row["verdict"],
                row["value"],
                with_error(row["ours"], row["mcse"]),
                fixed(row["z"], 1),
            )
        )
    frame = pd.DataFrame(rows, columns=["table", "cell", "why", "verdict", "printed", "ours", "z"])
    return listing("disagreements", "Cells that do not agree", frame, 4)
