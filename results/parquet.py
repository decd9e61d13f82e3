"""One file of `replicates/`. Each row group is one block, and the footer lists them.

A file's name ends in a hash of its bytes, by which damage is found.
"""

import hashlib
import itertools
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from geesim.results.blocks import Block, arrow_schema, join_blocks
from geesim.results.manifest import Label

_KEY = b"geesim"


@dataclass(frozen=True)
class Entry:
    """Where a block is kept."""

    path: Path
    row_group: int
    scenario: int
    estimator: str
    start: int
    stop: int
    parameters: Sequence[str]
    covariances: Sequence[str]

    @property
    def rows(self) -> int:
        return (self.stop - self.start) * len(self.parameters) * len(self.covariances)


@dataclass(frozen=True)
class Encoded:
    """A file for `replicates/`: its bytes, or the path at which they were staged."""

    name: str
    listing: list[list[Any]]
    content: pa.Buffer | Path

    def staged(self, folder: Path) -> "Encoded":
        """The file written into the run's staging `folder`, or as it is if this machine cannot write there."""
        path = folder / uuid.uuid4().hex
        try:
            with path.open("wb") as file:
                file.write(self.content)  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            return self
        return replace(self, content=path)

    def entries(self, path: Path) -> list[Entry]:
        return [Entry(path, group, *fields) for group, fields in enumerate(self.listing)]


@dataclass(frozen=True)
class Columns:
    """The `types` of a run's factors, and the `labels` that some of its scenarios have in those columns."""

    types: dict[str, type]
    labels: dict[int, dict[str, Label]]

    @property
    def _type_names(self) -> dict[str, str]:
        return {name: kind.__name__ for name, kind in self.types.items()}

    def encode(self, blocks: Sequence[Block]) -> Encoded:
        schema, sink = arrow_schema(self.types), pa.BufferOutputStream()
        listing = [[b.scenario, b.estimator, b.start, b.stop, b.parameters, b.covariances] for b in blocks]
        with pq.ParquetWriter(
            sink,
            schema,
            compression="none",
            use_dictionary=[name for name in schema.names if name not in ("replicate", "estimate", "se")],
            column_encoding={"replicate": "DELTA_BINARY_PACKED"},
            write_statistics=["scenario"],
            store_schema=False,  # so that text is read as text, and not as categories in the order of arrival
        ) as writer:
            for block in blocks:
                writer.write_table(block.to_arrow(self.labels[block.scenario], schema), row_group_size=block.se.size)
            writer.add_key_value_metadata({_KEY: json.dumps({"factors": self._type_names, "blocks": listing})})
        content = sink.getvalue()
        return Encoded(f"{blocks[0].scenario:05d}-{blocks[0].start:09d}-{_hash(content)}.parquet", listing, content)

    def inspect(self, path: Path) -> tuple[list[Entry], bool] | None:
        """A file's blocks, and whether it has these columns; None if it is damaged."""
        content = path.read_bytes()
        if not path.stem.endswith(_hash(content)):
            return None
        metadata = pq.read_metadata(pa.BufferReader(content))
        footer = json.loads(metadata.metadata[_KEY])
        current = footer["factors"] == self._type_names and metadata.schema.names == arrow_schema(self.types).names
        return [Entry(path, group, *fields) for group, fields in enumerate(footer["blocks"])], current


def read_blocks(entries: Iterable[Entry]) -> Iterator[Block]:
    """No file is left open, since Windows could then neither replace nor delete it."""
    for path, own in itertools.groupby(entries, key=lambda entry: entry.path):
        with pq.ParquetFile(path, read_dictionary=["status"]) as file:
            blocks = [_read_block(file, entry) for entry in own]
        yield from blocks


def read_joined(entries: Iterable[Entry], labels: Iterable[str]) -> dict[str, Block]:
    """The blocks of one scenario, joined into one for each estimator that has any."""
    blocks = sorted(read_blocks(sorted(entries, key=lambda e: (e.path, e.row_group))), key=lambda block: block.start)
    by_label = {label: [block for block in blocks if block.estimator == label] for label in labels}
    return {label: join_blocks(own) for label, own in by_label.items() if own}


def _read_block(file: pq.ParquetFile, entry: Entry) -> Block:
    names = file.schema_arrow.names
    degrees = names[names.index("status") + 1 :]  # format version 1 has no such column
    table = file.read_row_group(entry.row_group, ["estimate", "se", "status", *degrees], use_threads=False)
    has_df = degrees and table[degrees[0]].null_count < len(table)
    shape = (entry.stop - entry.start, len(entry.covariances), len(entry.parameters))
    status = table["status"].combine_chunks()
    return Block(
        entry.scenario,
        entry.estimator,
        entry.start,
        tuple(entry.parameters),
        tuple(entry.covariances),
        table["estimate"].to_numpy().reshape(shape),
        table["se"].to_numpy().reshape(shape),
        table[degrees[0]].to_numpy().reshape(shape) if has_df else None,
        status.indices.to_numpy().reshape(shape)[..., 0],
        tuple(status.dictionary.to_pylist()),
    )


def _hash(content: bytes | pa.Buffer) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
