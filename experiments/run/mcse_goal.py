"""Adding replicates until a measure is precise enough."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

from geesim.core.errors import InputError, StudyWarning, choose
from geesim.core.formulas import choose_name, find_name
from geesim.experiments.run.plan import Plan, missing_work
from geesim.experiments.run.runner import complete
from geesim.experiments.run.workers import Workers
from geesim.experiments.study.plugins import custom_measures
from geesim.experiments.study.settings import MOST_REPLICATES
from geesim.results import measures
from geesim.results.manifest import Manifest, ScenarioEntry
from geesim.results.store import Store
from geesim.results.summary import CustomMeasures, of_scenario


@dataclass(frozen=True)
class Goal:
    """A Monte Carlo standard error of at most `mcse` for `measure`, within `cap` replicates of each scenario.

    It applies to every estimator, and to `parameter` or else to all that have standard errors.
    """

    mcse: float
    measure: str
    parameter: str | None
    cap: int

    def check(self, manifest: Manifest) -> None:
        if not self.mcse > 0:
            raise InputError(f"the Monte Carlo error to reach must be positive, not {self.mcse}.")
        if not manifest.replicates <= self.cap <= MOST_REPLICATES:
            raise InputError(
                f"the cap must be from the study's {manifest.replicates} replicates up to {MOST_REPLICATES:,}."
            )
        for scenario in manifest.scenarios:
            choose("measure", self.measure, measures.names(scenario.summary))
            entries = scenario.estimators.values()
            if self.parameter and all(entry.parameters for entry in entries):
                choose_name(
                    "parameter", self.parameter, (n for e in entries for n in (*e.parameters, *e.truths, *e.tests))
                )

    def reach(self, plan: Plan, store: Store, workers: Workers, *, quiet: bool) -> None:
        """Add replicates to a complete run until it meets the goal, or warn that the cap came first."""
        while errors := self.raise_requests(store, custom_measures(store.manifest)):
            if not missing_work(store, None):
                worst = max(errors, key=errors.__getitem__)
                message = (
                    f"at the cap of {self.cap:,} replicates, {len(errors)} scenarios miss the goal; "
                    f"the worst is {store.manifest.scenarios[worst]}, at {errors[worst]:.2g}."
                )
                warnings.warn(message, StudyWarning, stacklevel=4)
                return
            complete(plan, store, workers, quiet=quiet)

    def worst(self, store: Store, scenario: ScenarioEntry, custom: CustomMeasures) -> float:
        """The largest error that the goal is about; infinite if too few fits converged to tell."""
        rows = list(of_scenario(scenario, store.read(scenario), custom=custom))
        with_se = {(row[0], row[1]) for row in rows if row[3] == "mean_se"}
        errors = [
            math.inf if used < 2 else mcse
            for label, parameter, _, measure, _, mcse, used, _ in rows
            if measure == self.measure
            and (find_name(self.parameter, [parameter]) if self.parameter else (label, parameter) in with_se)
        ]
        if not (errors := [error for error in errors if not math.isnan(error)]):
            raise InputError(
                f"{scenario} has no '{self.measure}' to make precise; choose another measure or parameter."
            )
        return max(errors)

    def raise_requests(self, store: Store, custom: CustomMeasures) -> Mapping[int, float]:
        """Ask for more replicates where they are needed and allowed. Returns the errors that are above the goal.

        Only complete sets of replicates are looked at, so the outcome does not depend on the workers.
        """
        errors = {}
        for scenario in store.manifest.scenarios:
            if (error := self.worst(store, scenario, custom)) > self.mcse:
                errors[scenario.number] = error
                wanted = scenario.requested * min(1.05 * (error / self.mcse) ** 2, 10)
                scenario.requested = max(scenario.requested, min(100 * math.ceil(wanted / 100), self.cap))
        store.manifest.save(store.folder)
        return errors
