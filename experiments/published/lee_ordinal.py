"""Lee (2012): Tables 3.2 to 3.5, and the cases that the paper skipped."""

import functools
import math
from dataclasses import replace

from geesim.experiments.published.base import Printed, Published, Reproduction
from geesim.results import measures
from geesim.results.blocks import Block
from geesim.results.comparison import Ours
from geesim.results.store import Store
from geesim.results.summary import Replicates
from geesim.results.tables.table import Table

_PARAMETERS = {"alpha1": "cut1", "alpha2": "cut2", "alpha3": "cut3", "beta1": "D", "beta2": "x"}
_TRUTHS = {"3.2": "exchangeable, 0.5", "3.3": "exchangeable, 0.7", "3.4": "AR(1), 0.5", "3.5": "AR(1), 0.7"}

# The printed lengths average a few data sets, so they have no Monte Carlo error that could be allowed for.
TOLERANCE = 0.06


class LeeOrdinal(Published):
    name = "lee-ordinal"
    title = "Lee (2012): ordinal GEE under three working correlations"
    remarks = (
        "The printed coverages scatter far more than 1000 replicates allow, as if a few data sets had been repeated; "
        "ours are the correction. For the same reason a length, or a variance ratio, agrees if it is within 6%. "
        "That is a weak check: a constant 1 passes it for 16 of the 20 variance ratios that are judged. "
        "Their z are far from 0, because they allow only for the error of 1000 distinct data sets.",
        "The printed AR(1) matrix is often indefinite. Its fits then fail and are counted, "
        "and the paper does not say what it did then.",
    )

    def ours(self, run: Reproduction, row: Printed) -> Ours:
        factors = {"T": 3, "true_structure": row["true_structure"], "rho": float(row["rho"]), "n": int(row["n"])}
        parameter, suffix = _PARAMETERS[row["parameter"]], "" if row["level"] == "95" else f"_{row['level']}"
        if row["measure"] == "coverage":
            return run.measure(row["estimator"], parameter, f"coverage{suffix}", None, **factors)
        if row["measure"] == "length":
            ours = run.measure(row["estimator"], parameter, f"interval_length{suffix}", None, **factors)
        else:
            ours = _variance_ratio(run, row["estimator"].split("/"), parameter, factors)
        return replace(ours, tolerance=TOLERANCE * float(row["value"]))

    def tables(self, run: Reproduction) -> list[Table]:
        rows, title = ["n", "estimator", "level", "measure"], "Coverage and length of intervals; the truth is {}"
        tables = [run.as_printed(n, title.format(truth), rows, ["parameter"]) for n, truth in _TRUTHS.items()]
        for T in (3, 4):
            cells = [
                (s.factors | {"estimator": label, "parameter": name, "measure": measure}, ours)
                for s in run.scenarios(T=T, n=100)
                for label in s.estimators
                for name, measure in [
                    *((b, m) for b in ("beta1", "beta2") for m in ("coverage", "interval_length")),
                    ("", "failure_rate"),
                ]
                for ours in [run.measure(label, _PARAMETERS.get(name, "x"), measure, None, **s.factors)]
            ]
            title = f"Beyond the paper: {T} visits, n = 100, with the Markov form of AR(1) and the unstructured matrix"
            tables.append(
                run.beyond_print(
                    f"extension-{T}-visits",
                    title,
                    cells,
                    ["true_structure", "rho", "estimator"],
                    ["parameter", "measure"],
                )
            )
        return tables


@functools.lru_cache(maxsize=1)
def _blocks(store: Store, scenario: int) -> dict[str, Block]:
    return store.read(store.manifest.scenarios[scenario])


def _variance_ratio(run: Reproduction, labels: list[str], parameter: str, factors: dict[str, object]) -> Ours:
    """Lee's is the squared ratio of mean standard errors. It is taken where both fits converged."""
    (scenario,) = run.scenarios(**factors)
    blocks = _blocks(run.store, scenario.number)
    if not set(labels) <= set(blocks):
        return Ours(math.nan)
    first, second = (Replicates.of(blocks[label], 0, range(scenario.requested)) for label in labels)
    both, attempted = first.converged & second.converged, int((first.attempted & second.attempted).sum())
    if both.sum() < 2:
        return Ours(math.nan)
    above, below = (measures.mean(fits.se[[fits.parameters.index(parameter)]][:, both]) for fits in (first, second))
    value, mcse = ((above / below) ** 2).measured()
    return Ours(float(value[0]), float(mcse[0]), attempted, attempted - int(both.sum()))


STUDY = LeeOrdinal()
