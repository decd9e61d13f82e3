"""The number of clusters for a target power: a first value from the limit, then a search by simulation."""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from geesim.core.errors import InputError, located
from geesim.core.formulas import choose_name, find_name
from geesim.core.hypotheses import JointTest, Null, rank
from geesim.experiments.planning.limit import limits_of
from geesim.experiments.run import tasks
from geesim.experiments.run.plan import make_plan
from geesim.experiments.run.progress import progress_bar
from geesim.experiments.scenario.scenario import Scenario, prepared
from geesim.experiments.study.study import Specification, Study, specifications
from geesim.generators.settings import MOST_OBSERVATIONS
from geesim.results import measures
from geesim.results.summary import Replicates, with_factors

MOST_CLUSTERS = 1_000_000
COLUMNS = ("estimator", "clusters", "power", "mcse", "replicates", "failed", "limit_clusters")


@dataclass
class Trial:
    """The tests made so far at one number of clusters. A failed fit counts as a test that does not reject."""

    replicates: int = 0
    rejected: int = 0
    failed: int = 0

    @property
    def power(self) -> float:
        return self.rejected / self.replicates

    @property
    def mcse(self) -> float:
        return float(measures.share((np.arange(self.replicates) < self.rejected)[None])[1][0])


class Search:
    """Power is a noisy, rising function of K, and its probit is nearly linear in the root of K."""

    def __init__(self, specification: Specification, label: str, parameter: str, target: float, mcse: float) -> None:
        self.specification, self.label, self.parameter, self.target = specification, label, parameter, target
        self.scenario = prepared(specification)
        design = self.scenario.process.design
        self.step = design.cells  # so that the arms keep their shares
        self.smallest = self.step * math.ceil(max(4, self.scenario.analyses[label].fitter.p + 2) / self.step)
        self.largest = min(MOST_CLUSTERS, MOST_OBSERVATIONS // design.size) // self.step * self.step
        self.z = measures.critical_value(self.scenario.settings.summary.levels[0], None)
        self.final = math.ceil(target * (1 - target) / mcse**2 / 100) * 100
        self.trials: dict[int, Trial] = {}

    def from_limit(self) -> float:
        """The K at which the normal limit has the target power, or NaN where there is no limit."""
        design = self.scenario.settings.design
        # Dealt sizes reach every group alike only once there are enough clusters, as there are in the answer.
        turn = self.step * len(dealt) if isinstance(dealt := design.hierarchy[0].size, list) else 1
        scenario = self._with(min(turn * math.ceil(design.clusters / turn), self.largest))
        analysis = scenario.analyses[self.label]
        null, truth = analysis.nulls.get(self.parameter, Null()), analysis.truths.get(self.parameter)
        if self.parameter in analysis.tests:
            L, constant = analysis.tests[self.parameter]
            theta = np.array([analysis.truths.get(name, np.nan) for name in analysis.fitter.parameters])
            if np.abs(np.where(L != 0, L * theta, 0).sum(axis=1) + constant).max() < 1e-10:
                raise InputError(f"the hypotheses of '{self.parameter}' are true, so there is no power to reach.")
            return math.nan
        if truth is not None and null.distance(truth) <= 0:
            raise InputError(
                f"the true value of '{self.parameter}' is {truth:g}, which is not against its null of {null.value:g}, "
                "so there is no power to reach; give it an effect."
            )
        try:
            own = limits_of(analysis, scenario.process)[self.parameter]
        except InputError:
            return math.nan
        se = next(iter(own.model_se.values()))
        needed = (self.z * se + ndtri(self.target) * own.sd) / max(null.distance(own.value), 1e-300)
        return float(scenario.process.design.clusters * min(needed, 1e9) ** 2)

    def find(self, start: float) -> int:
        if start > self.largest:
            raise self._out_of_reach()
        K = self._rounded(self.scenario.process.design.clusters if math.isnan(start) else start)
        for replicates in (min(500, self.final), self.final // 4 + 1, self.final):
            for _ in range(12):
                trial = self.simulate(K, replicates)
                if abs(trial.power - self.target) < (2 if replicates < self.final else 1) * trial.mcse:
                    K = self._rounded(self._predicted(K))
                    break
                if self.largest == K and trial.power < self.target:
                    raise self._out_of_reach()
                before, K = K, self._rounded(self._predicted(K))
                if abs(K - before) <= self.step:
                    break
        # The answer is a K that reaches the target, and whose neighbour, at 1% or one step fewer, was not seen to.
        stride = self.step * max(1, round(0.01 * K / self.step))
        while self.simulate(K, self.final).power < self.target:
            if self.largest == K:
                raise self._out_of_reach()
            K = min(self.largest, max(K + stride, self._rounded(self._predicted(K))))
        while K - stride >= self.smallest and self.simulate(K - stride, self.final).power >= self.target:
            K -= stride
        return K

    def simulate(self, K: int, replicates: int) -> Trial:
        trial = self.trials.setdefault(K, Trial())
        scenario = self._with(K)
        specification, level = scenario.specification, scenario.settings.summary.levels[0]
        while trial.replicates < replicates:
            piece = tasks.Piece(
                specification.number, (self.label,), trial.replicates, min(replicates, trial.replicates + 10_000)
            )
            (block,) = tasks.work([(specification, piece)], tasks.signature()).blocks
            fits = Replicates.of(block, 0, range(block.start, block.stop))
            if fits.converged.any():
                i = fits.parameters.index(choose_name("parameter", self.parameter, fits.parameters))
                used, analysis = fits.converged, scenario.analyses[self.label]
                t, df = fits.estimate[i, used], fits.degrees([i], used, scenario.degrees_of_freedom(self.label))
                if self.parameter in analysis.tests:
                    test = JointTest(t, rank(analysis.tests[self.parameter][0]), None if df is None else np.ravel(df))
                    trial.rejected += int((test.p_value < 1 - level).sum())
                else:
                    half = measures.critical_value(level, df) * fits.se[i, used]
                    trial.rejected += int((analysis.nulls.get(self.parameter, Null()).distance(t) > half).sum())
            elif K >= 1000:
                raise InputError(
                    f"no fit converged with {K} clusters ({block.reasons[block.status[0, 0]]}); mend that first."
                )
            trial.replicates, trial.failed = piece.stop, trial.failed + int((~fits.converged).sum())
        return trial

    def _with(self, K: int) -> Scenario:
        return prepared(replace(self.specification, settings=self.specification.settings.with_clusters(K)))

    def _predicted(self, K: int) -> float:
        trial = self.trials[K]
        shift = ndtri((trial.rejected + 0.5) / (trial.replicates + 1)) + self.z
        return K * float(np.clip(((self.z + ndtri(self.target)) / max(shift, 1e-9)) ** 2, 1 / 8, 8))

    def _rounded(self, K: float) -> int:
        return int(np.clip(self.step * math.ceil(K / self.step), self.smallest, self.largest))

    def _out_of_reach(self) -> InputError:
        return InputError(
            f"a power of {self.target} needs more than {self.largest:,} clusters; the effect is too small."
        )


def power(study: Study, parameter: str, target: float, mcse: float, *, quiet: bool) -> pd.DataFrame:
    if not (0.1 < target < 1 and 0.0005 <= mcse <= 0.1):
        raise InputError("the target power must be between 0.1 and 1, such as 0.8, and its mcse from 0.0005 to 0.1.")
    manifest = make_plan(study).manifest
    # Scenarios that differ only in their number of clusters ask the same question.
    questions: dict[str, list[Specification]] = {}
    for specification in specifications(study):
        settings = specification.settings.with_clusters(0).plain()
        questions.setdefault(json.dumps(settings, sort_keys=True), []).append(specification)
    idle = [n for n in manifest.factors if any(len({s.factors[n] for s in alike}) > 1 for alike in questions.values())]

    searches = []
    for specification, *_ in questions.values():
        analyses = prepared(specification).analyses
        labels = [
            label for label, a in analyses.items() if not a.foreseen or find_name(parameter, [*a.parameters, *a.tests])
        ]
        if not labels:
            choose_name("parameter", parameter, (name for a in analyses.values() for name in (*a.parameters, *a.tests)))
        for label in labels:
            with located(f"{specification}: {label}"):
                own = find_name(parameter, [*analyses[label].results, *analyses[label].truths]) or parameter
                search = Search(specification, label, own, target, mcse)
                searches.append((search, search.from_limit()))
    rows: dict[int, list[tuple[object, ...]]] = {}
    with progress_bar(f"{study.name}: power", len(searches), quiet=quiet, unit="searches") as count:
        for search, start in searches:
            with located(f"{search.specification}: {search.label}"):
                trial = search.trials[K := search.find(start)]
            row = (search.label, K, trial.power, trial.mcse, trial.replicates, trial.failed, start)
            rows.setdefault(search.specification.number, []).append(row)
            count(1)
    table = with_factors(manifest, rows, COLUMNS)
    kept = [name in manifest.factors and name not in idle for name in table.columns[: -len(COLUMNS)]]
    return table.loc[:, kept + [True] * len(COLUMNS)]
