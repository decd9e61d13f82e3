"""From a column of times to visits, and whether those are one schedule for all clusters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.errors import InputError
from geesim.realdata.coding import dates
from geesim.realdata.coding.columns import Coded, Columns, cell_text, natural, position, recoded, some

RULES = ("within", "distinct")


@dataclass(frozen=True)
class Visits:
    """Each row's visit, from 0 and NaN if it has none; the visits' `labels`; and how they were found, in words."""

    index: Array
    labels: list[str]
    remark: str = ""


def read_visits(
    columns: Columns, name: str, cluster: Array, stated: str | Sequence[Any] | None, *, ordered: bool, common: bool
) -> Visits:
    """The visits of a model that needs them `ordered`, or even `common` to all clusters.

    `stated` is a rule, or a list of labels or of planned times. By default every distinct time is a visit.
    """
    if stated is not None and not isinstance(stated, str):
        return _listed(columns, name, list(stated))
    coded = _times(columns, name, ordered=ordered or stated == "within")
    if coded is None:
        codes, words = columns.covariate(name, categorical=True).distinct()[::2]
        return Visits(np.where(codes < 0, np.nan, codes), words, "in no known order, which this model does not need")
    codes, times, labels = coded.distinct()
    codes = np.where(cluster < 0, -1, codes)
    if stated == "within":
        ranks = pd.Series(np.where(codes < 0, np.nan, codes)).groupby(cluster).rank(method="dense").to_numpy() - 1
        count = int(np.nanmax(ranks, initial=0)) + 1
        return Visits(ranks, [str(j + 1) for j in range(count)], f"each cluster's own values of '{name}', in order")
    if common and stated is None and not _is_ordered_factor(columns.cells(name)):
        numbers = [re.search(r"\d+", label) for label in labels]
        if coded.levels:
            times = np.array([float(number[0]) for number in numbers if number])
        if (odd := odd_times(cluster[codes >= 0], codes[codes >= 0], times)).any():
            raise _not_a_schedule(columns, name, codes, labels, odd)
    return Visits(np.where(codes < 0, np.nan, codes), labels)


def odd_times(cluster: Array, visit: Array, times: Array) -> Array:
    """Which of the distinct `times` seem to be no visit of a common schedule, given each row's cluster and `visit`.

    Clusters may start late, miss visits and leave. But a time is odd if the clusters that were seen before and after
    it mostly lack it; if it is never in one cluster with a commoner time close by; or if it is a rare end, close to its
    neighbour. When clusters seldom go from one time to the next, all times are odd.
    """
    T, odd = len(times), np.zeros(len(times), bool)
    cluster, visit = np.divmod(np.unique(cluster * T + visit), T)
    if not (onward := np.diff(cluster) == 0).any():
        return odd
    before, after = visit[:-1][onward], visit[1:][onward]
    if (after - before == 1).mean() < 0.25:
        return ~odd
    held, shared = np.bincount(visit, minlength=T), np.bincount(before[after - before == 1], minlength=T)[:-1]
    skipped = np.cumsum(np.bincount(before + 1, minlength=T) - np.bincount(after, minlength=T))
    share = held / np.maximum(held + skipped, 1)
    odd |= share <= 0.25 * np.median(share[visit])
    gaps, usual = np.diff(times), np.median(times[after] - times[before])
    if np.ptp(gaps) > 1e-9 * gaps.max():
        rarer = np.arange(T - 1) + (held[1:] <= held[:-1])
        odd[rarer[(shared == 0) & (gaps < 0.99 * usual)]] = True
        for end, neighbour in ((0, 1), (-1, -2)):
            odd[end] |= held[end] <= 0.25 * held[neighbour] and gaps[end] < 0.5 * usual
    return odd & (held > 0)


def _not_a_schedule(columns: Columns, name: str, codes: Array, labels: list[str], odd: Array) -> InputError:
    held = np.bincount(codes[codes >= 0], minlength=len(labels))
    places = []
    for time in sorted(np.flatnonzero(odd), key=held.__getitem__)[:4]:
        more = f" and {held[time] - 1} more" if held[time] > 1 else ""
        places.append(f"{labels[time]} ({columns.place(int(np.argmax(codes == time)))}{more})")
    which = ", ".join(places) + (f" and {odd.sum() - 4} other times" if odd.sum() > 4 else "")
    usual = [label for label, is_odd in zip(labels, odd, strict=True) if not is_odd]
    example = f", as in --visits '{','.join(usual)}'" if 1 < len(usual) <= 12 else ""
    return InputError(
        f"this model needs one schedule of visits for all clusters, and the {len(labels)} times in '{name}' do not "
        f"look like one: few clusters have {which}. Say what the visits are. --visits within takes each cluster's own "
        f"times in order; a list of planned times takes each time to the nearest{example}; and --visits distinct makes "
        "every time a visit."
    )


def _times(columns: Columns, name: str, *, ordered: bool) -> Coded | None:
    """The column as values that sort in the order of time; None if the order is unknown and not needed."""
    if _is_ordered_factor(columns.cells(name)):
        return columns.covariate(name, categorical=True)
    if readings := columns.dates(name, as_time=True):
        orders = {pd.factorize(days, sort=True)[0].tobytes() for days in readings.values()}
        if len(readings) > 1 and len(orders) == 1:  # the days are in doubt, but their order is not
            codes, _ = pd.factorize(days := next(iter(readings.values())), sort=True)
            rows = np.unique(codes, return_index=True)[1][int(np.isnan(days).any()) :]
            return _Typed(days, dated=True, typed=[cell_text(cell) for cell in columns.cells(name).iloc[rows]])
        return columns.one_reading(name, readings) if ordered or len(readings) == 1 else None
    coded = columns.covariate(name, categorical=True)
    if coded.levels is None:
        columns.check_codes(name, coded)
        return coded
    shapes = {re.sub(r"\d+", "0", level.casefold()) for level in coded.levels}
    if len(shapes) == 1 and min(shapes).count("0") == 1 and not re.search(r"(^|\s)-0", min(shapes)):
        order = sorted(range(len(coded.levels)), key=lambda i: natural((coded.levels or [])[i]))
        return Coded(recoded(coded.values, np.argsort(order)), [coded.levels[i] for i in order])
    if not ordered:
        return None
    words = columns.words(name)[1]
    is_date = [bool(dates.readings([word], None, digits_only=False)) for word in words[:1000]]
    if np.mean(is_date) > 0.5:
        columns.covariate(name)  # names the cell that is no date
    example = f", as in --visits '{','.join(words)}'" if len(words) <= 12 else ""
    raise InputError(
        f"the order of the times in '{name}' cannot be told from {some(coded.levels)}; list them in order with "
        f"--visits{example}."
    )


@dataclass(frozen=True)
class _Typed(Coded):
    """Dates that are shown as they were typed."""

    typed: Sequence[str] = ()

    def distinct(self) -> tuple[Array, Array, list[str]]:
        return *super().distinct()[:2], list(self.typed)


def _listed(columns: Columns, name: str, planned: list[Any]) -> Visits:
    """Labels in order or, if some time is not among them, planned times."""
    labels = [cell_text(item) for item in planned]
    if len(set(labels)) < len(labels) or len(labels) < 2:
        raise InputError(f"`visits` is 'within', 'distinct', or a list of different visits, not {some(labels)}.")
    coded, named = columns.covariate(name, categorical=True), columns.labels(name)
    codes, values, words = coded.distinct()
    try:
        index = [_among(name, labels, word, named.get(value)) for value, word in zip(values, words, strict=True)]
        return Visits(recoded(codes, np.array(index)), labels)
    except InputError as error:
        if readings := columns.dates(name, as_time=True):
            times = columns.one_reading(name, readings).values
            options = dates.readings(labels, columns.reading.dates, digits_only=True)
            days = options.get("", options.get(next(iter(readings))))
        else:
            times, days = coded.values, np.array([_as_number(label) for label in labels])
        if days is None or np.isnan(days).any() or (coded.levels and not readings):
            raise InputError(f"{error} List every time in `visits`, or give planned times of its own kind.") from None
    if (np.diff(days) <= 0).any():
        raise InputError(f"planned times must rise, and `visits` has {some(labels)}.")
    columns.check_codes(name, Coded(times, dated=bool(readings)))
    halfway = (days[1:] + days[:-1]) / 2
    if (tied := np.isin(times, halfway)).any():
        row = int(tied.argmax())
        raise InputError(
            f"'{name}' is {cell_text(columns.cells(name).iloc[row])} at {columns.place(row)}, halfway between two "
            "planned times. Move a planned time a little, or give `time` as the number of the visit."
        )
    nearest = np.where(np.isnan(times), np.nan, np.searchsorted(halfway, times))
    distance = np.abs(times - recoded(nearest, days))
    remark = f"{int((distance > 0).sum()):,} of the times went to the nearest, by up to {np.nanmax(distance):g}"
    return Visits(nearest, labels, remark + (" days" if readings else ""))


def _among(name: str, labels: list[str], word: str, label: str | None) -> int:
    try:
        return position(f"time in '{name}'", word, labels)
    except InputError:
        return position(f"time in '{name}'", label or word, labels)


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _is_ordered_factor(cells: pd.Series) -> bool:
    return isinstance(cells.dtype, pd.CategoricalDtype) and bool(cells.cat.ordered)
