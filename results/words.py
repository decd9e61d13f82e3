"""How measures, levels and lists are written for a reader."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

_HEADINGS = {
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "mean_se": "Mean SE",
    "se_error": "Relative error of SE",
    "variance_error": "Relative error of variance",
    "se_bias": "Bias of SE",
    "mse": "MSE",
    "rmse": "Root MSE",
    "rejection": "Rejection rate",
    "used": "Fits used",
    "failed": "Fits failed",
    "rel_bias_pct": "Relative bias (%)",
    "variance_relative_bias_pct": "Relative bias of variance (%)",
    "monte_carlo_sd": "Empirical SE",
    "se": "SE",
    "z": "z",
    "qic": "QIC",
    "qicu": "QICu",
    "df": "df",
    "p_value": "p-value",
}


def heading(measure: str) -> str:
    """A measure's name in words: `coverage_90` is "Coverage (90%)"."""
    if at_level := re.fullmatch(r"(coverage|rejection|interval_length|quantile)_([\d.]+)", measure):
        name, level = at_level.groups()
        return f"{heading(name)} ({level}%{' interval' * (name == 'rejection')})"
    if measure.endswith("_pct") and measure not in _HEADINGS:
        return f"{heading(measure.removesuffix('_pct'))} (%)"
    words = re.sub(r"(lower|upper)95", r"\1 95%", measure).replace("_se", " SE").replace("_", " ")
    return _HEADINGS.get(measure, words[:1].upper() + words[1:])


def label(value: Any) -> str:
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def setting(levels: Mapping[str, Any]) -> str:
    """Such as "K = 100, rho = 0.2"."""
    return ", ".join(f"{name} = {label(level)}" for name, level in levels.items() if label(level))


def listed(words: Sequence[str], joiner: str = "and", most: int | None = None) -> str:
    if most is not None and len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return f"{', '.join(words[:-1])} {joiner} {words[-1]}" if len(words) > 1 else "".join(words)


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"
