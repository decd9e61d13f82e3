"""Blocks, the consecutive replicates of one estimator in one scenario, and their form in Parquet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from geesim.core.arrays import Array
from geesim.results.manifest import Label

CONVERGED = "converged"
NO_PARAMETER = "(none)"  # stands in when a plug-in failed on a whole block, and so never named its parameters
COLUMNS = ("scenario", "replicate", "estimator", "parameter", "covariance", "estimate", "se", "status")
DEGREES = "degrees_of_freedom"

Span = tuple[int, int]


@dataclass(frozen=True)
class Block:
    """The results of n replicates from `start` on, under C covariances.

    `estimate`, `se` and `df` are (n, C, P), though `estimate` may share its axis C. `df` is NaN, or None throughout,
    where the summary's degrees of freedom apply. `status` (n, C) indexes `reasons`.
    """

    scenario: int
    estimator: str
    start: int
    parameters: tuple[str, ...]
    covariances: tuple[str, ...]
    estimate: Array
    se: Array
    df: Array | None
    status: Array
    reasons: tuple[str, ...]

    @property
    def stop(self) -> int:
        return self.start + len(self.estimate)

    def cut(self, start: int, stop: int) -> "Block":
        rows = slice(start - self.start, stop - self.start)
        df = None if self.df is None else self.df[rows]
        return replace(
            self, start=start, estimate=self.estimate[rows], se=self.se[rows], df=df, status=self.status[rows]
        )

    def to_arrow(self, labels: dict[str, Label], schema: pa.Schema) -> pa.Table:
        """One row for each replicate, covariance and parameter, in that order."""
        n, C, P = self.se.shape
        rows = n * C * P
        zeros = pa.array(np.zeros(rows, np.int32))

        def text(codes: Array | pa.Array, words: Sequence[str]) -> pa.Array:
            codes = pa.array(codes.astype(np.int32)) if isinstance(codes, np.ndarray) else codes
            return pa.DictionaryArray.from_arrays(codes, pa.array(words, pa.string()), safe=False)

        def constant(name: str, label: Label) -> pa.Array:
            kind = schema.field(name).type
            if label is None:
                return pa.nulls(rows, kind)
            return text(zeros, [label]) if isinstance(label, str) else pa.array(np.full(rows, label), kind)

        columns = {name: constant(name, label) for name, label in labels.items()} | {
            "replicate": np.repeat(np.arange(self.start, self.stop), C * P),
            "estimator": text(zeros, [self.estimator]),
            "parameter": text(np.tile(np.arange(P, dtype=np.int32), n * C), self.parameters),
            "covariance": text(np.tile(np.repeat(np.arange(C, dtype=np.int32), P), n), self.covariances),
            "estimate": np.broadcast_to(self.estimate, self.se.shape).ravel(),
            "se": self.se.ravel(),
            "status": text(np.repeat(self.status.ravel(), P), self.reasons),
            schema.names[-1]: pa.nulls(rows, pa.float64())
            if self.df is None
            else pa.array(self.df.ravel(), from_pandas=True),
        }
        return pa.table(columns, schema=schema)


def arrow_schema(factor_types: dict[str, type]) -> pa.Schema:
    text = pa.dictionary(pa.int32(), pa.string())
    kinds = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: text}
    factors = [(name, kinds[kind]) for name, kind in factor_types.items()]
    rest = zip(COLUMNS[1:], (pa.int64(), text, text, text, pa.float64(), pa.float64(), text), strict=True)
    degrees = DEGREES
    while degrees in factor_types:  # a factor keeps its name
        degrees += "_"
    return pa.schema([("scenario", pa.int64()), *factors, *rest, (degrees, pa.float64())])


def join_blocks(blocks: Sequence[Block]) -> Block:
    """One block that covers all of these. A replicate in none of them has status -1."""
    if len(blocks) == 1:
        return blocks[0]
    start, stop = min(block.start for block in blocks), max(block.stop for block in blocks)
    names = dict.fromkeys(name for block in blocks for name in block.parameters if name != NO_PARAMETER)
    parameters = pd.Index(list(names) or [NO_PARAMETER])
    reasons = pd.Index(list(dict.fromkeys(reason for block in blocks for reason in block.reasons)))
    shape = (stop - start, len(blocks[0].covariances), len(parameters))
    estimate = np.full((shape[0], max(block.estimate.shape[1] for block in blocks), shape[2]), np.nan)
    se, status = np.full(shape, np.nan), np.full(shape[:2], -1, np.int32)
    df = np.full(shape, np.nan) if any(block.df is not None for block in blocks) else None
    for block in blocks:
        rows = slice(block.start - start, block.stop - start)
        status[rows] = reasons.get_indexer(list(block.reasons))[block.status]
        if block.parameters != (NO_PARAMETER,):
            same = block.parameters == tuple(parameters)
            columns = slice(None) if same else parameters.get_indexer(list(block.parameters))
            estimate[rows, :, columns], se[rows, :, columns] = block.estimate, block.se
            if df is not None and block.df is not None:
                df[rows, :, columns] = block.df
    joined = replace(blocks[0], start=start, estimate=estimate, se=se, df=df, status=status)
    return replace(joined, parameters=tuple(parameters), reasons=tuple(reasons))


def gaps(wanted: Span, held: Iterable[Span]) -> list[Span]:
    """The parts of `wanted` that no span of `held` covers."""
    position, end = wanted
    missing = []
    for start, stop in sorted(held):
        if position < min(start, end):
            missing.append((position, min(start, end)))
        position = max(position, stop)
    return [*missing, (position, end)] if position < end else missing
