"""The `replicates/` folder of a run.

Each file is written once, atomically. So the files alone say what is done, whenever a run was killed.
"""

import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from geesim.results.blocks import Block, Span, arrow_schema, gaps
from geesim.results.files import TEMPORARY, move_file, remove_file, write_file
from geesim.results.manifest import Manifest, ScenarioEntry
from geesim.results.parquet import Columns, Encoded, Entry, read_blocks, read_joined

ROWS_IN_A_FILE = 1_000_000


class Store:
    """Reads a run's blocks and, for the holder of its `lock`, adds to them."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.types = self.manifest.factor_types()
        self.damaged: list[Path] = []
        self._index: dict[tuple[int, str], list[Entry]] = defaultdict(list)
        self._outdated: dict[Path, list[Entry]] = {}
        self._repeats: list[Path] = []
        self._waiting: list[Block] = []
        self._rows_waiting = 0
        self._opened = self._flushed = time.monotonic()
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

    def entries(self, scenario: ScenarioEntry) -> list[Entry]:
        return [entry for label in scenario.estimators for entry in self._index[scenario.number, label]]

    def columns(self, scenarios: Iterable[int]) -> Columns:
        manifest = self.manifest
        return Columns(self.types, {n: manifest.columns(manifest.scenarios[n], self.types) for n in set(scenarios)})

    def read(self, scenario: ScenarioEntry) -> dict[str, Block]:
        """All that is stored of each of a scenario's estimators."""
        return read_joined(self.entries(scenario), scenario.estimators)

    def frame(self, scenario: int | None = None) -> pd.DataFrame:
        """The rows of the files, in an order that does not depend on how the work was shared out."""
        schema = arrow_schema(self.types)
        tables = [schema.empty_table()]
        for own in self.manifest.scenarios if scenario is None else [self.manifest.scenarios[scenario]]:
            labels = self.manifest.columns(own, self.types)
            tables += [block.to_arrow(labels, schema) for block in read_blocks(self.entries(own))]
        plain = pa.schema([(f.name, pa.string() if pa.types.is_dictionary(f.type) else f.type) for f in schema])
        return (
            pa.concat_tables(tables)
            .cast(plain)
            .sort_by([("scenario", "ascending"), ("replicate", "ascending")])
            .to_pandas()
        )

    def add(self, blocks: Iterable[Block]) -> None:
        """Keep blocks, and write them once there are enough of them or they have waited long enough.

        The wait grows with the run, from one second to a minute, so that a kill costs little and files stay few.
        """
        for block in blocks:
            self._waiting.append(block)
            self._rows_waiting += block.se.size
        now = time.monotonic()
        patience = np.clip(0.05 * (now - self._opened), 1, 60)
        if now - self._flushed > patience or self._rows_waiting >= ROWS_IN_A_FILE:
            self.flush()

    def flush(self) -> None:
        blocks = sorted(self._waiting, key=lambda block: (block.scenario, block.start))
        self._waiting, self._rows_waiting = [], 0
        if blocks:
            self._flushed = time.monotonic()
            self.write(self.columns(block.scenario for block in blocks).encode(blocks))

    def write(self, file: Encoded) -> None:
        """The file is begun outside `replicates/`, where other programs would try to read what a kill left."""
        path = self.folder / "replicates" / file.name
        if isinstance(file.content, Path):
            move_file(file.content, path)
        else:
            write_file(path, memoryview(file.content), durable=True, staging=self.folder)
        self._add_entries(file.entries(path.absolute()))

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """A folder for workers to write into. Its name is unique, so a worker that finds it shares our disk."""
        folder = self.folder.absolute() / f"{TEMPORARY}{uuid.uuid4().hex}"
        with suppress(OSError):
            folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def mend(self) -> None:
        """Remove what a kill or a bad disk left behind, and rewrite the files whose columns are not the run's own."""
        leftovers = [*self.folder.glob(f"{TEMPORARY}*"), *self.folder.glob(f"replicates/{TEMPORARY}*")]
        for path in (*self.damaged, *self._repeats, *leftovers):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                remove_file(path)
        for path, entries in self._outdated.items():
            for entry in entries:
                self._index[entry.scenario, entry.estimator].remove(entry)
            self.write(self.columns(entry.scenario for entry in entries).encode(list(read_blocks(entries))))
            remove_file(path)
        self._outdated, self._repeats = {}, []

    def _add_entries(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._index[entry.scenario, entry.estimator].append(entry)

    def _scan(self) -> None:
        files, columns = [], self.columns([])
        for path in sorted((self.folder / "replicates").absolute().glob("[!._]*.parquet")):
            if (found := columns.inspect(path)) is None:
                self.damaged.append(path)
            else:
                files.append((path, *found))
        for path, entries, current in sorted(files, key=lambda file: not file[2]):
            spans = [[(e.start, e.stop)] for e in entries]
            if [gaps((e.start, e.stop), self.spans(e.scenario, e.estimator)) for e in entries] != spans:
                self._repeats.append(path)
                continue
            self._add_entries(entries)
            if not current:
                self._outdated[path] = entries
