"""Intervals and tests, as a fit to real data shows them."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.core.hypotheses import JointTest
from geesim.results.measures import critical_value


def intervals(estimate: pd.Series, se: Array | pd.Series, level: float, df: Array | None = None) -> pd.DataFrame:
    """Wald intervals, and two-sided p-values for a true value of 0: from the normal law, or from t on `df`."""
    if not 0 < level < 1:
        raise InputError(f"the level must be between 0 and 1, such as 0.95, not {level}.")
    half, z = critical_value(level, df) * se, -np.abs(estimate / se)
    columns = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
    columns |= {"p_value": 2 * ndtr(z)} if df is None else {"p_value": 2 * stdtr(df, z), "df": df}
    return pd.DataFrame(columns).rename_axis("parameter")


def single(test: JointTest, *, exists: bool = True) -> dict[str, float]:
    """The test of a batch of one. `exists` says that the fit has the covariance that the test is based on."""
    if exists and np.isnan(test.statistic[0]):
        raise InputError(
            f"the covariance has too low a rank for a test on {test.df} degrees of freedom: there are too few clusters."
        )
    return {"chi_square": float(test.statistic[0]), "df": test.df, "p_value": float(test.p_value[0])}
