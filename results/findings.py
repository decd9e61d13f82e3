"""`findings.csv`: where an estimator departs from what it should do, by more than a margin and more than chance.

Each rule is a one-sided test that the departure exceeds its margin. The tests share a level of 5% over the whole study
(Bonferroni), so a study whose estimators all keep within the margins has a finding less than 5% of the time.
"""

import bisect
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from geesim.core.arrays import Array
from geesim.results.summary import factors_of

LEVEL = 0.05
BIAS_MARGIN = 0.2  # empirical SEs, which take a coverage of 95% to 94.5% (Cochran 1977, table 1.1)
MISS_MARGIN = 0.25  # of the nominal rate of missing (Robey and Barcikowski 1992): 93.75% to 96.25%
FAILURE_MARGIN = 0.02
FEWEST = 20  # fits, below which the law of a mean is too uncertain to judge a bias

KINDS = ("fails", "biased", "undercovers", "overcovers")
CELL = ["scenario", "estimator", "parameter", "covariance"]
FINDING, EXCESS = "(finding)", "(excess)"  # named as no factor can be


@dataclass(frozen=True)
class Findings:
    """Of a summary's `measures`, whose `coverage` is at each scenario's nominal level in `levels`.

    A by-product with no standard error, such as a working correlation, is judged only if it is `named`.
    """

    measures: pd.DataFrame
    levels: Mapping[int, float]
    named: Collection[str] = ()

    @cached_property
    def judged(self) -> pd.DataFrame:
        """The measures with each one's `FINDING` or "", and its `EXCESS`: the departure over its margin."""
        finding, excess = np.full(len(self.measures), "", object), np.full(len(self.measures), np.nan)
        for kind, (rows, p, size) in self._tests.items():
            shown = p < self.threshold
            finding[rows[shown]] = kind
            excess[rows] = np.fmax(excess[rows], size)
        return self.measures.assign(**{FINDING: finding, EXCESS: excess})

    @cached_property
    def flagged(self) -> pd.DataFrame:
        return self.judged[self.judged[FINDING] != ""]

    @cached_property
    def concerned(self) -> Array:
        """Which rows of the measures are of a parameter that is judged. An estimator with no errors has all judged."""
        table = self.measures
        inferred = table["measure"].isin(["mean_se", "rejection"])
        of_parameter = inferred.groupby([table["estimator"], table["parameter"]]).transform("any")
        of_estimator = inferred.groupby(table["estimator"]).transform("any")
        return (of_parameter | ~of_estimator | table["parameter"].isin(self.named)).to_numpy(bool)

    def frame(self) -> pd.DataFrame:
        factors, name = factors_of(self.measures), "finding"
        while name in factors:
            name += "_"
        return self.flagged[["scenario", *factors, *CELL[1:], FINDING, "value", "mcse"]].rename(columns={FINDING: name})

    @cached_property
    def threshold(self) -> float:
        """The level of each test. A bias counts twice, for its two signs."""
        count = sum(len(rows) * (2 if kind == "biased" else 1) for kind, (rows, _, _) in self._tests.items())
        return LEVEL / max(count, 1)

    def smallest_bias(self, fits: int) -> float:
        """The least bias, in empirical SEs, that would be a finding with this many fits."""
        return BIAS_MARGIN + float(-special.stdtrit(fits - 1, self.threshold) / np.sqrt(fits))

    def highest_coverage(self, fits: int, level: float) -> float:
        """The highest coverage that would be found too low with this many fits, or -1 if none would."""
        margin = min((1 - level) * (1 + MISS_MARGIN), 1)
        misses = bisect.bisect(
            range(fits + 1), False, key=lambda n: bool(_at_least(np.array(n), fits, margin) < self.threshold)
        )
        return 1 - misses / fits if misses <= fits else -1.0

    @cached_property
    def _tests(self) -> dict[str, tuple[Array, Array, Array]]:
        """For each kind: the positions of its rows among the measures, their p-values, and their excesses."""
        table = self.measures
        value, used, failed = (table[name].to_numpy(float) for name in ("value", "used", "failed"))

        def rows_of(measure: str) -> Array:
            return np.flatnonzero((table["measure"] == measure).to_numpy(bool) & np.isfinite(value) & self.concerned)

        rows = rows_of("bias")
        rows = rows[used[rows] >= FEWEST]
        n, bias = used[rows], np.abs(value[rows])
        se = table["mcse"].to_numpy(float)[rows] * np.sqrt(n)
        with np.errstate(all="ignore"):  # estimates that never vary have no spread
            standardised = np.where(bias > 1e-12, bias / se, 0.0)
        p = special.stdtr(n - 1, (BIAS_MARGIN - standardised) * np.sqrt(n))
        tests = {"biased": (rows, p, standardised / BIAS_MARGIN)}

        rows = rows_of("coverage")
        n, nominal = used[rows], 1 - table["scenario"].iloc[rows].map(self.levels).to_numpy(float)
        misses, beyond = np.rint(n * (1 - value[rows])), (1 - value[rows]) / nominal
        too_many = _at_least(misses, n, np.minimum(nominal * (1 + MISS_MARGIN), 1))
        too_few = _at_least(n - misses, n, 1 - nominal * (1 - MISS_MARGIN))
        tests["undercovers"] = (rows, too_many, (beyond - 1) / MISS_MARGIN)
        tests["overcovers"] = (rows, too_few, (1 - beyond) / MISS_MARGIN)

        rows = rows_of("failure_rate")
        p = _at_least(failed[rows], used[rows] + failed[rows], FAILURE_MARGIN)
        return tests | {"fails": (rows, p, value[rows] / FAILURE_MARGIN)}


def _at_least(count: Array, trials: Array | int, chance: Array | float) -> Array:
    """The binomial law's upper tail."""
    return np.where(count > 0, special.betainc(np.maximum(count, 1), trials - count + 1, chance), 1.0)


def rules() -> str:
    return (
        f"A finding is a bias beyond {BIAS_MARGIN:g} empirical SEs, intervals that miss over {MISS_MARGIN:.0%} more or "
        f"less often than they should, or over {FAILURE_MARGIN:.0%} of fits failing. Each must be shown beyond Monte "
        f"Carlo error, at a level of {LEVEL:.0%} over all the cells of the study together. A by-product with no "
        "standard error, such as a working correlation, is judged only if the study lists it in summary.parameters."
    )
