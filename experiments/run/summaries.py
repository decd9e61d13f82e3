"""Summarising a large run on its workers, a scenario in each task."""

from collections import deque
from typing import Any

from geesim.core.errors import RunError
from geesim.experiments.run.dispatch import Dispatch
from geesim.experiments.run.workers import Workers
from geesim.experiments.study import plugins
from geesim.results.blocks import Block
from geesim.results.manifest import ScenarioEntry
from geesim.results.parquet import Entry, read_joined
from geesim.results.store import Store
from geesim.results.summary import Part, part_of

WORTH_SHARING = 2_000_000  # rows; the client takes a few seconds for as many
MOST_ROWS = 10_000_000  # of one scenario, which a worker's memory must hold
_UNSEEN = "the worker cannot see the run's folder"


def on_workers(store: Store, workers: Workers) -> dict[int, Part]:
    """The parts of the summary that the workers could make, by scenario. The client makes the others."""
    manifest, parts = store.manifest, dict[int, Part]()
    rows = {s.number: sum(entry.rows for entry in store.entries(s)) for s in manifest.scenarios}
    waiting = deque(s for s in manifest.scenarios if rows[s.number] <= MOST_ROWS)
    if workers.client is None or len(waiting) < 2 or sum(rows[s.number] for s in waiting) < WORTH_SHARING:
        return parts
    shared_disk = True
    try:
        with Dispatch[ScenarioEntry](workers) as flying:
            while waiting or flying:
                workers.watch(0)
                if not workers.roll.threads:  # the summary is not worth a wait in the queue
                    break
                while waiting and flying.has_room:
                    if not shared_disk and sum(rows[s.number] for s in flying.notes) > MOST_ROWS:
                        break  # the scheduler holds what was sent until its task is done
                    scenario = waiting.popleft()
                    measures = {name: manifest.plugins[name] for name in scenario.summary.measures.values()}
                    given = store.entries(scenario) if shared_disk else store.read(scenario)
                    flying.submit(scenario, _summarise, scenario, given, measures)
                for scenario, part in flying.finished():
                    if isinstance(part, Part):
                        parts[scenario.number] = part
                    elif part == _UNSEEN:
                        shared_disk = False
                        waiting.append(scenario)
    except RunError:
        pass  # the replicates are safe, and the client needs no worker to finish
    return parts


def _summarise(scenario: ScenarioEntry, given: list[Entry] | dict[str, Block], measures: dict[str, Any]) -> Part | str:
    try:  # a file's name holds its hash, so a file of that name is the right one
        blocks = given if isinstance(given, dict) else read_joined(given, scenario.estimators)
    except OSError:
        return _UNSEEN
    return part_of(scenario, blocks, custom={name: plugins.load(plugin) for name, plugin in measures.items()})
