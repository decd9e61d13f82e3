"""Joining shards into one run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from geesim.core.errors import InputError
from geesim.experiments.run.first_release import is_first_release, load_manifest, misreading
from geesim.experiments.run.plan import Plan, Shard, changed_plugins, differences, missing_work
from geesim.experiments.run.runner import discard_derived, opened
from geesim.results.blocks import gaps
from geesim.results.manifest import FILE, Manifest
from geesim.results.parquet import read_blocks
from geesim.results.store import Store


def merge(sources: Sequence[Path], folder: Path) -> tuple[Store, str | None]:
    """Copy into `folder` the replicates that it lacks. Also returns what is still missing, in words, if anything is."""
    manifests = {source: load_manifest(source) for source in sources}
    first = manifests[sources[0]]
    for source, manifest in (manifests | ({folder: load_manifest(folder)} if (folder / FILE).exists() else {})).items():
        _require_same(sources[0], first, source, manifest)
    counts = {manifest.shards["count"] for manifest in manifests.values() if manifest.shards}
    with opened(Plan(replace(first, shards=None)), folder) as (_, store):
        discard_derived(folder)
        for source, manifest in manifests.items():
            shard = Store(source, manifest)
            entries = [entry for scenario in manifest.scenarios for entry in shard.entries(scenario)]
            for block in read_blocks(sorted(entries, key=lambda entry: (entry.path, entry.row_group))):
                lacking = gaps((block.start, block.stop), store.spans(block.scenario, block.estimator))
                store.add(block.cut(*span) for span in lacking)
            store.flush()
    if not (pieces := missing_work(store, None)):
        return store, None
    if len(counts) != 1:
        return store, f"{sum(piece.fits for piece in pieces):,} fits are missing"
    count = counts.pop()
    short = [f"{i}/{count}" for i in range(1, count + 1) if missing_work(store, Shard(i, count))]
    named = f"shard {short[0]} is" if len(short) == 1 else f"shards {', '.join(short)} are"
    return store, f"{named} missing or unfinished"


def _simulated(manifest: Manifest) -> list[object]:
    scenarios = [(entry.number, entry.factors, entry.simulated) for entry in manifest.scenarios]
    return [manifest.name, manifest.seed, manifest.replicates, scenarios, manifest.random_streams["scheme"]]


def _require_same(here: Path, ours: Manifest, there: Path, theirs: Manifest) -> None:
    if _simulated(ours) != _simulated(theirs) or any(changed_plugins(ours, theirs)):
        stated = [{key: value for key, value in own.study.items() if key != "summary"} for own in (ours, theirs)]
        found = [
            *differences(stated[0], stated[1]),
            *changed_plugins(ours, theirs),
            "the order of their scenarios differs",
        ]
        raise InputError(f"{here} and {there} belong to different studies: {found[0]}. Merge the shards of one study.")
    if is_first_release(ours) != is_first_release(theirs) and (fault := misreading(ours) or misreading(theirs)):
        raise InputError(f"{here} and {there} come from different releases. {fault} Run the older shards again.")
    if [entry.digest for entry in ours.scenarios] != [entry.digest for entry in theirs.scenarios]:
        raise InputError(
            f"{here} (numpy {ours.versions['numpy']}) and {there} (numpy {theirs.versions['numpy']}) drew different "
            "data from the same seed. Run all shards with the same installation."
        )
