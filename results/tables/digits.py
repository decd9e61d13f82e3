"""Figures rounded to the digits that their Monte Carlo errors support."""

import math
from collections.abc import Sequence

MOST_DECIMALS = 10


def fixed(value: float, decimals: int) -> str:
    if abs(value) >= 1e7:
        return f"{value:.2e}"
    return "" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def with_error(value: float, mcse: float, decimals: int | None = None) -> str:
    """A figure and its Monte Carlo error, by default to the error's first digit (or second, if the first is 1)."""
    if not math.isfinite(value):
        return ""
    if not _has_error(value, mcse):
        return f"{round(value, 12) + 0.0:.4g}" if decimals is None else fixed(value, decimals)
    if decimals is None:
        return f"{fixed(value, supported(mcse))} ({fixed(mcse, supported(mcse))})"
    return f"{fixed(value, decimals)} ({fixed(mcse, max(decimals, _place(mcse)))})"


def column(values: Sequence[float], errors: Sequence[float]) -> list[str]:
    """Figures with one number of decimals: the most that any of them supports, up to its fourth significant digit."""
    cells = [(value, mcse) for value, mcse in zip(values, errors, strict=True) if math.isfinite(value)]
    wanted = [min(supported(e), _place(max(abs(v), e)) + 3) for v, e in cells if _has_error(v, e)]
    if not wanted:  # exact figures: four digits of the largest, and two of the smallest
        sizes = [abs(value) for value, _ in cells if abs(value) > 1e-8] or [1.0]
        decimals = max(_place(max(sizes)) + 3, min(_place(min(sizes)) + 1, _place(max(sizes)) + 5), 0)
        return [fixed(value, decimals) if math.isfinite(value) else "" for value in values]
    decimals = max(*wanted, 0)

    def text(value: float) -> str:
        return f"{value:.2e}" if decimals > MOST_DECIMALS else fixed(value, decimals)

    return [
        "" if not math.isfinite(value) else f"{text(value)} ({text(mcse)})" if math.isfinite(mcse) else text(value)
        for value, mcse in zip(values, errors, strict=True)
    ]


def supported(mcse: float) -> int:
    return _place(mcse / 1.95)


def _place(size: float) -> int:
    """The decimal place of the first digit."""
    return -math.floor(math.log10(size))


def _has_error(value: float, mcse: float) -> bool:
    return math.isfinite(mcse) and mcse > 1e-10 * max(abs(value), 1e-3)
