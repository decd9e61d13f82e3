"""The `replicates/` folder of a run.

Each file is written once, atomically, and its name ends in a hash of its bytes, by which damage is found. Each row
group is one block, and the file's footer lists them. So the files alone say what is done, whenever a run was killed.
"""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from geesim.core.errors import InputError
from geesim.results.blocks import Block, Span, arrow_schema, gaps, join_blocks
from geesim.results.files import TEMPORARY, write_file
from geesim.results.manifest import Manifest, ScenarioEntry

ROWS_IN_A_FILE = 1_000_000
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


class Store:
    """Reads a run's blocks and, for the holder of its `lock`, adds to them."""

    def __init__(self, folder: Path, manifest: Manifest | None = None) -> None:
        self.folder, self.manifest = folder, manifest or Manifest.load(folder)
        self.types = self.manifest.factor_types()
        self.damaged: list[Path] = []
        self._index: dict[tuple[int, str], list[Entry]] = defaultdict(list)
        self._outdated: dict[Path, list[Entry]] = {}
        self._repeats: list[Path] = []
        self._waiting: list[Block] = []
        self._opened = self._flushed = time.monotonic()
        self._reader: tuple[Path, pq.ParquetFile] | None = None
        self._scan()

    def spans(self, scenario: int, estimator: str) -> list[Span]:
        return [(entry.start, entry.stop) for entry in self._index[scenario, estimator]]

    def completed(self, scenario: ScenarioEntry) -> int:
        """The replicates that every estimator has."""
        missing = [
            gap
            for label in scenario.estimators
            for gap in gaps((0, scenario.requested), self.spans(scenario.number, label))
        ]
        return sum(stop - start for start, stop in gaps((0, scenario.requested), missing))

    def progress(self) -> pd.DataFrame:
        manifest = self.manifest
        rows = [
            manifest.columns(s, self.types) | {"completed": self.completed(s), "requested": s.requested}
            for s in manifest.scenarios
        ]
        return pd.DataFrame(rows, columns=["scenario", *self.types, "completed", "requested"])

    def entries(self) -> list[Entry]:
        return sorted((e for entries in self._index.values() for e in entries), key=lambda e: (e.path, e.row_group))

    def read(self, scenario: ScenarioEntry) -> dict[str, Block]:
        """All that is stored of each of a scenario's estimators."""
        entries = [entry for label in scenario.estimators for entry in self._index[scenario.number, label]]
        blocks = [self.read_block(entry) for entry in sorted(entries, key=lambda e: (e.path, e.row_group))]
        blocks.sort(key=lambda block: block.start)
        by_label = {label: [block for block in blocks if block.estimator == label] for label in scenario.estimators}
        return {label: join_blocks(own) for label, own in by_label.items() if own}

    def frame(self, scenario: int | None = None) -> pd.DataFrame:
        """The rows of the files, in an order that does not depend on how the work was shared out."""
        schema = arrow_schema(self.types)
        tables = [schema.empty_table()]
        for own in self.manifest.scenarios if scenario is None else [self.manifest.scenarios[scenario]]:
            entries = [entry for label in own.estimators for entry in self._index[own.number, label]]
            tables += [
                self.read_block(entry).to_arrow(self.manifest.columns(own, self.types), schema) for entry in entries
            ]
        plain = pa.schema([(f.name, pa.string() if pa.types.is_dictionary(f.type) else f.type) for f in schema])
        return (
            pa.concat_tables(tables)
            .cast(plain)
            .sort_by([("scenario", "ascending"), ("replicate", "ascending")])
            .to_pandas()
        )

    def read_block(self, entry: Entry) -> Block:
        if self._reader is None or self._reader[0] != entry.path:
            self._reader = entry.path, pq.ParquetFile(entry.path, read_dictionary=["status"])
        names = self._reader[1].schema_arrow.names
        degrees = names[names.index("status") + 1 :]  # version 1 has no such column
        table = self._reader[1].read_row_group(
            entry.row_group, ["estimate", "se", "status", *degrees], use_threads=False
        )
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

    def add(self, blocks: Iterable[Block]) -> None:
        """Keep blocks, and write them once there are enough of them or they have waited long enough.

        The wait grows with the run, from one second to a minute, so that a kill costs little and files stay few.
        """
        self._waiting += blocks
        now = time.monotonic()
        patience = np.clip(0.05 * (now - self._opened), 1, 60)
        if now - self._flushed > patience or sum(block.se.size for block in self._waiting) >= ROWS_IN_A_FILE:
            self.flush()

    def flush(self) -> None:
        blocks = sorted(self._waiting, key=lambda block: (block.scenario, block.start))
        self._waiting, self._flushed = [], time.monotonic()
        if blocks:
            self._write(blocks)

    def mend(self) -> None:
        """Remove what a kill or a bad disk left behind, and rewrite the files whose columns are not the run's own."""
        leftovers = [*self.folder.glob(f"{TEMPORARY}*"), *self.folder.glob(f"replicates/{TEMPORARY}*")]
        for path in (*self.damaged, *self._repeats, *leftovers):
            path.unlink()
        for path, entries in self._outdated.items():
            blocks = [self.read_block(entry) for entry in entries]
            for entry in entries:
                self._index[entry.scenario, entry.estimator].remove(entry)
            self._write(blocks)
            path.unlink()
        self._outdated, self._repeats = {}, []

    def _write(self, blocks: Sequence[Block]) -> None:
        schema, sink = arrow_schema(self.types), pa.BufferOutputStream()
        listing = [[b.scenario, b.estimator, b.start, b.stop, b.parameters, b.covariances] for b in blocks]
        repeated = [name for name in schema.names if name not in ("replicate", "estimate", "se")]
        with pq.ParquetWriter(
            sink,
            schema,
            compression="none",
            use_dictionary=repeated,
            column_encoding={"replicate": "DELTA_BINARY_PACKED"},
            write_statistics=["scenario"],
            store_schema=False,  # so that text is read as text, and not as categories in the order of arrival
        ) as writer:
            for block in blocks:
                labels = self.manifest.columns(self.manifest.scenarios[block.scenario], self.types)
                writer.write_table(block.to_arrow(labels, schema), row_group_size=block.se.size)
            writer.add_key_value_metadata({_KEY: json.dumps({"factors": self._type_names(), "blocks": listing})})
        content = memoryview(sink.getvalue())
        name = f"{blocks[0].scenario:05d}-{blocks[0].start:09d}-{_hash(content)}.parquet"
        path = self.folder / "replicates" / name
        write_file(path, content, durable=True)
        for group, fields in enumerate(listing):
            entry = Entry(path, group, *fields)  # type: ignore[arg-type]
            self._index[entry.scenario, entry.estimator].append(entry)

    def _type_names(self) -> dict[str, str]:
        return {name: kind.__name__ for name, kind in self.types.items()}

    def _scan(self) -> None:
        files, names = [], arrow_schema(self.types).names
        for path in sorted((self.folder / "replicates").glob("[!._]*.parquet")):
            content = path.read_bytes()
            if not path.stem.endswith(_hash(content)):
                self.damaged.append(path)
                continue
            metadata = pq.read_metadata(pa.BufferReader(content))
            footer = json.loads(metadata.metadata[_KEY])
            entries = [Entry(path, group, *fields) for group, fields in enumerate(footer["blocks"])]
            current = footer["factors"] == self._type_names() and metadata.schema.names == names
            files.append((not current, path, entries))
        for outdated, path, entries in sorted(files, key=lambda file: file[0]):
            spans = [[(e.start, e.stop)] for e in entries]
            if [gaps((e.start, e.stop), self.spans(e.scenario, e.estimator)) for e in entries] != spans:
                self._repeats.append(path)
                continue
            for entry in entries:
                self._index[entry.scenario, entry.estimator].append(entry)
            if outdated:
                self._outdated[path] = entries


def _hash(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@contextmanager
def lock(folder: Path) -> Iterator[None]:
    """Be the folder's one writer. The operating system frees the lock of a process that dies."""
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(f"another geesim is writing to {folder}; wait for it, or choose another --out.") from None
    except (OSError, NotImplementedError) as error:
        reason = getattr(error, "strerror", None) or "its file system has no locks"
        raise InputError(f"cannot write to {folder} ({reason}); choose another --out.") from None
    with held:
        yield
