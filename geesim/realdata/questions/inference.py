"""Intervals and tests, as a fit to real data shows them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from geesim.core.errors import InputError, choose
from geesim.core.hypotheses import JointTest, Null
from geesim.results.measures import critical_value


def intervals(estimate: pd.Series, se: Any, level: float, df: Any = None, null: Null | None = None) -> pd.DataFrame:
    """Wald intervals and p-values, by default two-sided for a true value of 0: from the normal law, or t on `df`."""
    if not 0 < level < 1:
        raise InputError(f"the level must be between 0 and 1, such as 0.95, not {level}.")
    null = null or Null()
    choose("alternative", null.alternative, ("two-sided", "greater", "less"))
    half, z = critical_value(level, df) * se, -null.distance(estimate) / se
    columns = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
    tail = ndtr(z) if df is None else np.where(np.isinf(df), ndtr(z), stdtr(df, z))
    columns["p_value"] = 2 * tail if null.alternative == "two-sided" else tail
    return pd.DataFrame(columns if df is None else columns | {"df": df}).rename_axis("parameter")


def single(test: JointTest, *, exists: bool = True) -> dict[str, float]:
    """The test of a batch of one. `exists` says that the fit has the covariance that the test is based on."""
    if exists and np.isnan(test.statistic[0]):
        raise InputError(
            f"the covariance has too low a rank for a test on {test.df} degrees of freedom: there are too few clusters."
        )
    found = {"chi_square": float(test.statistic[0]), "df": test.df}
    if test.denominator is not None and np.isfinite(test.denominator[0]):
        found |= {"F": found["chi_square"] / test.df, "denominator_df": float(test.denominator[0])}
    return found | {"p_value": float(test.p_value[0])}
