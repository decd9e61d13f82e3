"""What a study will do, found without running it."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.classes import pair_index
from geesim.core.pairs import PairMoments
from geesim.experiments.run import tasks
from geesim.experiments.run.plan import make_plan
from geesim.experiments.scenario.scenario import Scenario, prepared
from geesim.experiments.study.study import Study, specifications
from geesim.generators import Process, Truths
from geesim.generators.design import Design
from geesim.generators.laws.custom import Custom
from geesim.generators.laws.law import score_sd
from geesim.results.summary import with_factors

COLUMNS = ("quantity", "visit", "requested_min", "requested_max", "attained_min", "attained_max")
BYTES_IN_A_ROW = 17  # an estimate, a standard error, and labels that compress to almost nothing

Row = tuple[str, int | None, float, float, float, float]


def check(study: Study) -> pd.DataFrame:
    manifest = make_plan(study).manifest
    rows, schedules = {}, {}
    for specification in specifications(study):
        scenario = prepared(specification)
        seconds, size = _cost(scenario, study.replicates, budget=min(0.2, 10 / len(manifest.scenarios)))
        costs = [_attained("seconds", None, seconds), _attained("megabytes", None, size / 1e6)]
        process = scenario.process
        schedules[specification.number] = _schedules(process.design)
        rows[specification.number] = [
            *_sizes(process),
            *_coefficients(process),
            *_moments(process),
            *_missing(process),
            *costs,
        ]
    table = with_factors(manifest, rows, COLUMNS).astype({"visit": "Int64"})
    table.attrs["schedules"] = schedules
    table.attrs["notes"] = {entry.number: entry.notes for entry in manifest.scenarios}
    return table


def _schedules(design: Design) -> str:
    """Each schedule as a small table of text: the sequences, their numbers of clusters, and the periods."""
    tables = []
    for name, table in design.schedules.items():
        clusters = [len(sizes) for sizes in design.sizes_by(["sequence"]).values()]
        cells = pd.DataFrame(table, columns=range(1, design.periods + 1)).map(
            lambda x: "." if np.isnan(x) else f"{x:g}"
        )
        heads = pd.DataFrame({"sequence": range(1, len(table) + 1), "clusters": clusters})
        tables.append(f"{name}, by period\n{pd.concat([heads, cells], axis=1).to_string(index=False)}")
    return "\n".join(tables)


def _sizes(process: Process) -> Iterator[Row]:
    """Where sizes are unequal: their range, and for dealt sizes each group's clusters and members."""
    design = process.design
    if design.units:
        sizes = design.reference.planned[0].sum(axis=1)
        yield "size", None, np.nan, np.nan, sizes.min(), sizes.max()
        _, weights, of_cluster = design.population
        yield _attained("mean size", None, float(weights.sum() / (weights / of_cluster).sum()))
    elif design.random_sizes:
        sizes, chances = design.random_sizes
        yield "size", None, np.nan, np.nan, sizes.min(), sizes.max()
        yield _attained("mean size", None, float(sizes @ chances))
    elif design.unequal:
        for group, sizes in design.sizes_by(design.crossed).items():
            where = f" ({group})" if group else ""
            yield _attained(f"clusters{where}", None, len(sizes))
            yield f"size{where}", None, np.nan, np.nan, sizes.min(), sizes.max()
            yield _attained(f"members{where}", None, sizes.sum())


def _coefficients(process: Process) -> Iterator[Row]:
    """Both sets, for random intercepts. The set that was not stated is the nearest that the mean's formula allows."""
    outcome, settings = process.outcome, process.settings.outcome
    if not settings.random:
        return
    names = [
        *(f"cut{a + 1}" for a in range(len(settings.cutpoints or []))),
        *outcome.mean.names[bool(settings.cutpoints) :],
    ]
    for kind, (cuts, beta) in Truths(process).both_sets().items():
        for name, value in zip(names, [*cuts, *beta[1:]] if settings.cutpoints else beta, strict=True):
            yield _attained(f"{kind} coefficient {name}", None, float(value))


def _moments(process: Process) -> Iterator[Row]:
    """Ranges over the covariate patterns, or over a pilot draw of them. A plug-in's attained moments are not known."""
    settings, known = process.settings.outcome, not isinstance(process.law, Custom)
    asked, attained = process.moments(attained=False), process.moments(attained=True)

    def row(quantity: str, visit: int | None, requested: Array, reached: Array) -> Row:
        reached = reached if known else np.full(1, np.nan)
        return quantity, visit, requested.min(), requested.max(), reached.min(), reached.max()

    for a in range(process.levels - 1):
        name, visit = f"P(y <= {a + 1})" if settings.cutpoints else "mean", asked.covariates["visit"][0]
        for j in np.unique(visit).tolist() if process.design.timed else [None]:
            if (due := asked.planned & (j is None or visit == j)).any():
                yield row(name, j, asked.means[due, a], attained.means[due, a])
    if not (exists := asked.exists).any():
        return
    target, nothing = process.law_of_few.target, np.full(1, np.nan)
    if target.log_odds_ratio is not None:
        stated, due = np.broadcast_arrays(target.log_odds_ratio, target.exists)
        requested = stated[due]
        yield row("log odds ratio", None, requested, attained.on_scale("log-odds-ratio")[exists])
    requested = nothing if target.correlation is None else np.broadcast_to(target.correlation, exists.shape)[exists]
    if settings.correlation and settings.correlation.latent:
        yield row("latent correlation", None, requested, requested)
        requested = nothing
    yield row("correlation", None, requested, _score_correlations(attained)[exists])


def _score_correlations(moments: PairMoments) -> Array:
    if moments.means.shape[2] == 1:
        return moments.on_scale("correlation")[..., 0, 0]
    first, second = pair_index(moments.means.shape[1])
    mean, sd = moments.means.sum(axis=2), score_sd(moments.means)
    return (moments.joint.sum(axis=(2, 3)) - mean[:, first] * mean[:, second]) / (sd[:, first] * sd[:, second])


def _missing(process: Process) -> Iterator[Row]:
    if not (process.dropout or process.missed):
        return
    by_visit, overall = process.missing_by_visit()
    yield from (_attained("missing", j + 1, share) for j, share in enumerate(by_visit))
    yield _attained("missing", None, overall)
    for key, hazard in (("dropout", process.dropout), ("missed", process.missed)):
        if hazard and hazard.solved_intercept is not None:
            yield _attained(f"{key} intercept", None, hazard.solved_intercept)


def _attained(quantity: str, visit: int | None, value: float) -> Row:
    return quantity, visit, np.nan, np.nan, value, value


def _cost(scenario: Scenario, replicates: int, budget: float) -> tuple[float, float]:
    """The seconds on one core and the bytes on disk, from a trial.

    The first replicate, which compiles, is not timed.
    """

    def trial(count: int) -> tuple[float, int]:
        piece = tasks.Piece(scenario.specification.number, tuple(scenario.analyses), 0, count)
        began = time.perf_counter()
        outcome = tasks.work([(scenario.specification, piece)], tasks.signature())
        return time.perf_counter() - began, sum(block.se[0].size for block in outcome.blocks)

    _, rows = trial(1)
    count, enough = min(2, replicates), min(scenario.batch, replicates)
    while (seconds := trial(count)[0]) < budget and count < enough:
        count = min(enough, max(4 * count, int(count * budget / seconds)))
    return seconds * replicates / count, BYTES_IN_A_ROW * rows * replicates
