"""R's .rds and .RData files, which the library rdata parses without running anything."""

import bz2
import gzip
import lzma
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geesim.core.errors import InputError

_PACKINGS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}


def unpacked(content: bytes) -> bytes:
    return next((kind.decompress(content) for mark, kind in _PACKINGS.items() if content.startswith(mark)), content)


def is_from_r(content: bytes) -> bool:
    return content.startswith((b"X\n\0", b"RDX", b"RDA", b"A\n2\n", b"A\n3\n"))


def data_frames(content: bytes, encoding: str | None) -> dict[str, pd.DataFrame]:
    """The file's data frames, by name. Value labels, as haven keeps them, go into `attrs["labels"]`."""
    import rdata

    def frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        plain = {str(name): column[0] if isinstance(column, tuple) else column for name, column in columns.items()}
        single = {name: column for name, column in plain.items() if np.shape(column)[1:] in ((), (1,))}
        table = pd.DataFrame({name: _series(column) for name, column in single.items()})
        table.attrs["labels"] = {str(name): c[1] for name, c in columns.items() if isinstance(c, tuple)}
        return table

    def labelled(values: Any, attributes: Mapping[str, Any]) -> tuple[Any, dict[Any, str]]:
        codes: Any = attributes.get("labels")
        words = [] if not hasattr(codes, "coords") else [str(word) for word in next(iter(codes.coords.values())).values]
        values = _series(values)
        if (missing := attributes.get("na_values")) is not None:
            values = values.mask(values.isin(np.asarray(missing)))
        if (span := attributes.get("na_range")) is not None:
            values = values.mask(values.between(*np.asarray(span)))
        return values, dict(zip(np.asarray(codes).tolist() if words else [], words, strict=True))

    def factor(codes: Any, attributes: Mapping[str, Any], ordered: bool = False) -> pd.Categorical:
        levels = [str(level) if level is not None else "<NA>" for level in attributes["levels"]]  # see R's addNA
        return pd.Categorical.from_codes(_series(codes).fillna(0).astype(int) - 1, levels, ordered)

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": frame,
        "factor": factor,
        "ordered": lambda codes, attributes: factor(codes, attributes, ordered=True),
        "haven_labelled": labelled,
        "Date": lambda days, _: pd.to_datetime(_series(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_series(seconds), unit="s"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes, such as a tibble's, that add nothing to the values
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        found = rdata.conversion.convert(parsed, constructors, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"data": found}
    if not (frames := {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}):
        raise InputError("it holds no data frame; in R, save one with saveRDS().")
    return frames


def _series(column: Any) -> pd.Series:
    if isinstance(column, np.ma.MaskedArray):  # R's integers and logicals have an NA of their own
        return pd.Series(np.ma.filled(column.astype(float), np.nan).ravel())
    return pd.Series(column if isinstance(column, pd.Categorical | pd.Series) else np.asarray(column).ravel())
