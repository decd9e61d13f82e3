"""The columns that group a cluster's rows into units."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.batch import POSITION
from geesim.core.errors import InputError
from geesim.core.units import Units
from geesim.realdata.coding.columns import Coded, Columns
from geesim.realdata.coding.identifiers import identify
from geesim.realdata.coding.visits import Visits
from geesim.realdata.files.reading import simplified


def read_units(
    columns: Columns, names: Sequence[str], cluster: Array, time: str | None, visits: Visits | None
) -> tuple[Units, dict[str, Coded]]:
    """The units, and the covariates that number them and the periods, outermost first."""
    if len(set(map(simplified, names))) < len(names):
        raise InputError("a column is named twice in `units`; keep it once.")
    period = next((name for name in names if time and simplified(name) == simplified(time)), None)
    own = {name: POSITION if name == period else f"({name})" for name in names}
    coded = {}
    for name in names:
        codes = visits.index if name == period and visits else _ranks(*identify(columns, name))
        coded[own[name]] = Coded(codes + 1)
    if visits:
        coded.setdefault(POSITION, Coded(visits.index + 1))
    table = pd.DataFrame({"": cluster} | {name: column.values for name, column in coded.items()})
    table = table[cluster >= 0].dropna()
    cohort = bool(visits) and list(coded)[-1] == POSITION and not table.duplicated().any()
    if len(names) > 1 and not cohort:
        columns.notes += _recurring(table, {name: own[name] for name in names}, period)
    return Units(tuple(names), POSITION if visits else None, period, cohort, own), coded


def _ranks(codes: Array, values: Sequence[object]) -> Array:
    """Numbers that do not depend on the order of the rows."""
    return np.where(codes < 0, np.nan, np.argsort(np.argsort(np.asarray(values)))[codes])


def _recurring(table: pd.DataFrame, columns: Mapping[str, str], period: str | None) -> list[str]:
    """An inner unit whose values recur in several outer ones may be crossed with them, and not nested."""
    (*_, outer, inner), keys = columns, ["", *columns.values()]
    if inner == period or not table.drop_duplicates(keys).duplicated([*keys[:-2], keys[-1]]).any():
        return []
    return [
        f"The values of '{inner}' recur in several of '{outer}', and were taken as different units, since it is listed "
        "inside. If the same people are followed through time, list the person first and name the period as `time`."
    ]
