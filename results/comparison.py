"""Printed figures beside ours: `comparison.csv`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pandas as pd

from geesim.results.tables.digits import fixed, with_error
from geesim.results.tables.table import TEXT, Table, listing
from geesim.results.words import heading, listed

PRINTED_REPLICATES = 1000
STANDARD_DEVIATIONS = 4
VERDICTS = ("agrees", "explained", "open", "differs", "not computed")
MARKS = {"explained": "†", "open": "?", "differs": "‡"}
MEANINGS = {
    "explained": "does not agree, and the printed figure has a known fault",
    "open": "does not agree, and the source leaves out something that we need and have not found",
    "differs": "does not agree, and no cause is known",
}
RULE = (
    f"A figure agrees when it is within half a printed unit and {STANDARD_DEVIATIONS} standard deviations, counting "
    "the Monte Carlo error of both runs. That is lenient, so look at z too: ours less the printed figure, over the "
    "standard deviation that both runs and the rounding give. With one design, z has a mean near 0 and an SD near 1. "
    "Figures from the same replicates move together, so their mean wanders more than that of independent ones."
)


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
        otherwise = {"ok": "differs", "unspecified": "open"}.get(status, "explained")
        if ours is None or math.isnan(ours.value):
            rows.append((math.nan, math.nan, math.nan, "not computed"))
        elif not value:  # the printed figure is lost
            rows.append((ours.value, ours.mcse, math.nan, otherwise))
        else:
            z = (ours.value - float(value)) / ours.sd if ours.sd > 0 else math.nan
            rows.append((ours.value, ours.mcse, z, "agrees" if ours.agrees(value) else otherwise))
    return pd.concat([printed, pd.DataFrame(rows, columns=["ours", "mcse", "z", "verdict"])], axis=1)


def z_with_rounding(comparison: pd.DataFrame) -> pd.Series:
    """The column `z`, with the variance of the rounding in print, unit^2 / 12, added to that of the two runs."""
    difference = comparison["ours"] - pd.to_numeric(comparison["value"])
    units = np.array([unit(value) if value else math.nan for value in comparison["value"]])
    z = difference / np.sqrt((difference / comparison["z"]) ** 2 + units**2 / 12)
    return z.mask(comparison["z"] == 0, 0.0)


def cell_texts(comparison: pd.DataFrame) -> pd.DataFrame:
    """`comparison` with a `TEXT` for each cell: ours to the printed digits, a mark, and the printed figure."""
    texts = []
    for value, ours, mcse, verdict in comparison[["value", "ours", "mcse", "verdict"]].itertuples(index=False):
        text = with_error(ours, mcse, decimals(value) if value else None) + MARKS.get(verdict, "")
        texts.append(f"{text or 'not computed'} [{value or 'lost'}]")
    return comparison.assign(**{TEXT: texts})


def marks_note(comparison: pd.DataFrame) -> str:
    present = set(comparison["verdict"])
    return " ".join(f"{mark} {MEANINGS[verdict]}." for verdict, mark in MARKS.items() if verdict in present)


def tally(comparison: pd.DataFrame, inferred: int = 0) -> str:
    """`inferred` counts the agreeing figures that rest on inputs which were inferred from those same figures."""
    counts = comparison["verdict"].value_counts().reindex(VERDICTS, fill_value=0)
    text = f"{counts['agrees']:,} of {len(comparison):,} printed figures agree"
    text += f" ({inferred:,} of them on inputs inferred from print)" if inferred else ""
    rest = [
        f"{counts[v]:,} {'is' if counts[v] == 1 else 'are'} {v}" for v in VERDICTS[1:] if counts[v] and v != "differs"
    ]
    differ = {0: "none differs", 1: "1 differs"}.get(counts["differs"], f"{counts['differs']:,} differ")
    return f"{text}; {listed([*rest, differ])}" if rest or counts["differs"] else text


def verdicts(comparison: pd.DataFrame, by: str) -> pd.DataFrame:
    """For each table or study: its figures by verdict, and the z of the simulated ones that have no known fault."""
    groups = comparison[by]
    counts = pd.crosstab(groups, comparison["verdict"]).reindex(
        index=groups.unique(), columns=list(VERDICTS), fill_value=0
    )
    z = z_with_rounding(comparison).where(comparison["status"] == "ok").groupby(groups)
    spread = {"Figures with z": z.count(), "Mean z": z.mean(), "SD of z": z.std()}
    counts = counts.rename(
        columns=lambda verdict: verdict.replace("agrees", "agree").replace("differs", "differ").capitalize()
    )
    table = counts.assign(
        **{name: own.map(lambda x: fixed(x, 2)) if own.dtype.kind == "f" else own for name, own in spread.items()}
    )
    return table.rename_axis(index=by.capitalize(), columns=None).reset_index()


def verdict_table(comparison: pd.DataFrame) -> Table:
    note = f"{RULE} The z are those of simulated figures with no known fault or gap in their source."
    return listing("verdicts", "Printed figures by verdict", verdicts(comparison, "table"), 1, note)


def disagreement_table(comparison: pd.DataFrame) -> Table:
    """Every figure that does not agree, with the reason when one is known."""
    keys = [name for name in comparison.columns[: list(comparison.columns).index("value")] if name != "table"]
    found, rows = comparison.assign(z=z_with_rounding(comparison)), []
    for verdict in reversed(MARKS):
        for row in found[found["verdict"] == verdict].to_dict("records"):
            row |= {"measure": heading(row["measure"])} if "measure" in row else {}
            cell = [row[k] if k in ("estimator", "parameter", "measure") else f"{k} = {row[k]}" for k in keys if row[k]]
            unknown = "No cause is known; if this was a short run, more replicates may settle it. " * (
                verdict == "differs"
            )
            figures = (row["value"], with_error(row["ours"], row["mcse"]), fixed(row["z"], 1))
            rows.append(
                (
                    row["table"],
                    ", ".join(cell),
                    (unknown + "Our note on the source: " * bool(unknown and row["note"]) + row["note"]).strip(),
                    verdict,
                    *figures,
                )
            )
    frame = pd.DataFrame(rows, columns=["Table", "Figure", "Why", "Verdict", "Printed", "Ours", "z"])
    note = " ".join(f"{verdict.capitalize()}: it {text}." for verdict, text in MEANINGS.items())
    return listing("disagreements", "Figures that do not agree", frame, 4, note)
