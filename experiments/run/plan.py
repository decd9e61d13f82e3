"""What a run should hold, how that relates to what it holds already, and the work that is left."""

import itertools
import json
import platform
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any

from geesim.core.errors import InputError, StudyWarning
from geesim.core.version import VERSION
from geesim.experiments.run.plugin_changes import same_code
from geesim.experiments.run.tasks import Cost, Piece
from geesim.experiments.scenario.scenario import prepared
from geesim.experiments.study.study import Specification, Study, specifications
from geesim.generators.process import STREAMS
from geesim.results.blocks import Span, gaps
from geesim.results.manifest import Manifest, ScenarioEntry
from geesim.results.store import Store

_PACKAGES = ("numpy", "scipy", "pandas", "pyarrow", "numba", "formulaic", "dask", "distributed")
_NONE: dict[str, Any] = {"estimands": {}, "tests": {}}


@dataclass(frozen=True)
class Shard:
    """The `index`-th of `count` equal parts of every scenario's replicates, from 1."""

    index: int
    count: int

    @classmethod
    def parse(cls, text: str) -> "Shard":
        index, _, count = text.partition("/")
        if not (index.strip().isdecimal() and count.strip().isdecimal() and 1 <= int(index) <= int(count) <= 100_000):
            raise InputError(f"the shard '{text}' should be I/N with I from 1 to N, such as 3/20.")
        return cls(int(index), int(count))

    def span(self, scenario: ScenarioEntry) -> Span:
        # The parts rotate from scenario to scenario, so that no shard always gets the larger ones.
        part = (self.index - 1 + scenario.number) % self.count
        return scenario.requested * part // self.count, scenario.requested * (part + 1) // self.count


@dataclass(frozen=True)
class Plan:
    """A manifest and, if its scenarios are to be simulated, their specifications and a first guess at their costs."""

    manifest: Manifest
    specifications: Sequence[Specification] = ()
    costs: Sequence[Cost] = ()


def versions() -> dict[str, str]:
    return {"geesim": VERSION, "python": platform.python_version()} | {p: metadata.version(p) for p in _PACKAGES}


def make_plan(study: Study, published: str | None = None) -> Plan:
    """Check every scenario, and describe the run."""
    entries, costs = [], []
    plugins: dict[str, Any] = {}
    cautions: dict[str, list[Specification]] = {}
    for specification in specifications(study):
        scenario = prepared(specification)
        for message in scenario.cautions:
            cautions.setdefault(message, []).append(specification)
        entries.append(scenario.entry(study.replicates))
        costs.append(Cost.guess(scenario))
        plugins |= specification.plugins
    for message, (first, *others) in cautions.items():
        warnings.warn(f"{first}{f' and {len(others)} more' if others else ''}: {message}", StudyWarning, stacklevel=3)
    manifest = Manifest(
        study.name,
        study.seed,
        study.replicates,
        json.loads(json.dumps(study.to_dict()), parse_constant=lambda _: None),
        entries,
        plugins,
        STREAMS,
        versions(),
        published,
    )
    return Plan(manifest, specifications(study), costs)


def without_scenarios(published: str) -> Plan:
    """For a published study that simulates nothing."""
    return Plan(Manifest(published, 0, 0, {}, [], {}, STREAMS, versions(), published))


def extend(stored: Manifest, plan: Plan) -> Plan:
    """`plan` with the stored run's scenario numbers, if it only adds replicates, scenarios or estimators to it."""
    new = plan.manifest
    position = {_key(entry): entry.number for entry in new.scenarios}
    if changes := list(dict.fromkeys(_changes(stored, new, position))):
        more = f" (and {len(changes) - 3} more)" if len(changes) > 3 else ""
        raise InputError(
            f"the folder holds a run of a different study: {'; '.join(changes[:3])}{more}. A run can only gain "
            "replicates, grid levels and estimators, or change its [summary]. Undo the change, or choose another "
            "--out."
        )
    order = list(dict.fromkeys([*(position[_key(entry)] for entry in stored.scenarios), *position.values()]))
    requested = [entry.requested for entry in stored.scenarios] + [0] * len(order)
    entries = [
        replace(new.scenarios[old], number=number, requested=max(new.replicates, requested[number]))
        for number, old in enumerate(order)
    ]
    for entry, old in zip(entries, stored.scenarios, strict=False):
        entry.digest = old.digest  # that of the data which the scenario began with
    manifest = replace(
        new, scenarios=entries, published=new.published or (stored.published if _same(stored, entries) else None)
    )
    if not plan.specifications:
        return Plan(manifest)
    if order != sorted(order):
        message = (
            "the stored scenarios keep their numbers, so the run's numbers are not the study file's. To see a "
            "replicate's data, give `sample` the run's folder."
        )
        warnings.warn(message, StudyWarning, stacklevel=2)
    renumbered = [replace(plan.specifications[old], number=number) for number, old in enumerate(order)]
    return Plan(manifest, renumbered, [plan.costs[old] for old in order])


def _same(stored: Manifest, entries: list[ScenarioEntry]) -> bool:
    return [entry.settings for entry in stored.scenarios] == [entry.settings for entry in entries]


def _key(entry: ScenarioEntry) -> frozenset[tuple[str, Any]]:
    return frozenset((name, label) for name, label in entry.factors.items() if label is not None)


def _changes(stored: Manifest, new: Manifest, position: dict[Any, int]) -> Iterator[str]:
    for key in ("name", "seed"):
        yield from differences(getattr(stored, key), getattr(new, key), key)
    if new.replicates < stored.replicates:
        yield f"replicates was {stored.replicates} and is now {new.replicates}"
    yield from changed_plugins(stored, new)
    for old in stored.scenarios:
        if _key(old) not in position:
            yield f"{old} is no longer in the study"
            continue
        now = new.scenarios[position[_key(old)]]
        kept = {label: options for label, options in now.settings["estimators"].items() if label in old.estimators}
        stated = now.simulated | {"estimators": kept}
        stated |= {key: _for(kept, stated[key]) for key in ("estimands", "tests") if key in stated}
        changed = list(differences(_NONE | old.simulated, _NONE | stated))
        yield from changed
        if not changed and stored.seed == new.seed and len(kept) < len(now.estimators) and old.digest != now.digest:
            yield (
                f"this installation draws other data than geesim {stored.versions['geesim']} with numpy "
                f"{stored.versions['numpy']} did, so a new estimator would not see the stored replicates"
            )


def _for(labels: Collection[str], tables: dict[str, Any]) -> dict[str, Any]:
    """Estimands or tests, as far as they concern these estimators."""
    lists = {
        name: [label for label in own.get("estimators", labels) if label in labels] for name, own in tables.items()
    }
    return {
        name: own | {"estimators": lists[name]} if "estimators" in own else own
        for name, own in tables.items()
        if lists[name]
    }


def changed_plugins(stored: Manifest, new: Manifest) -> Iterator[str]:
    """The changes to the plug-ins that made the stored replicates. A measure's own code is free to change."""
    scenarios = [*stored.scenarios, *new.scenarios]
    measures = {reference for entry in scenarios for reference in entry.summary.measures.values()}
    tables = (
        t for entry in stored.scenarios for t in (entry.settings["outcome"], *entry.settings["estimators"].values())
    )
    for reference in dict.fromkeys(table["function"] for table in tables if "function" in table):
        if reference in new.plugins:
            spared = {other.rpartition(":")[2] for other in measures}
            if not same_code(stored.plugins[reference], new.plugins[reference], spared):
                yield f"the source of the plug-in {reference} changed, or something that it uses"


def differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif old != new:
        was, now = (
            "unset" if value is None else "set" if isinstance(value, dict) else repr(value) for value in (old, new)
        )
        yield f"{path} was {was} and is now {now}"


def missing_work(store: Store, shard: Shard | None) -> list[Piece]:
    """The replicates still to do, each piece with the estimators that lack it."""
    pieces = []
    for scenario in store.manifest.scenarios:
        wanted = shard.span(scenario) if shard else (0, scenario.requested)
        lacking = {label: gaps(wanted, store.spans(scenario.number, label)) for label in scenario.estimators}
        edges = sorted({edge for spans in lacking.values() for span in spans for edge in span})
        for start, stop in itertools.pairwise(edges):
            if labels := tuple(label for label, spans in lacking.items() if any(a <= start < b for a, b in spans)):
                pieces.append(Piece(scenario.number, labels, start, stop))
    return pieces
