"""From an `[outcome]` table to a joint law for any covariates, or to the reason why there is none."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geesim.core.arrays import Array, expand, squeeze_constant
from geesim.core.batch import Layout
from geesim.core.classes import Runs, at_members
from geesim.core.errors import InputError, choose, located
from geesim.core.families import FAMILIES, LINKS
from geesim.core.formulas import Formula, variables
from geesim.generators.association import Association
from geesim.generators.design import Design, Rows
from geesim.generators.laws.conditional_linear import ConditionalLinear
from geesim.generators.laws.copula import MarginCopula
from geesim.generators.laws.custom import Custom
from geesim.generators.laws.exchangeable import BetaBinomial, Madsen, MorelNeerchal
from geesim.generators.laws.gange import Gange
from geesim.generators.laws.higher_moments import Bahadur, FromMoments
from geesim.generators.laws.law import LARGEST_TABLE, Law, Target
from geesim.generators.laws.margins import Margin
from geesim.generators.laws.normal import Copula, ThresholdedNormal
from geesim.generators.laws.random_intercept import RandomIntercept
from geesim.generators.settings import OutcomeSettings

MOST_PAIRS = 10_000_000
MOST_CELLS = 20_000_000

GENERATORS: dict[str, type[Law]] = {
    "conditional-linear": ConditionalLinear,
    "moments": FromMoments,
    "bahadur": Bahadur,
    "thresholded-normal": ThresholdedNormal,
    "beta-binomial": BetaBinomial,
    "morel-neerchal": MorelNeerchal,
    "madsen": Madsen,
    "gange": Gange,
    "copula": Copula,
    "random-intercept": RandomIntercept,
}


class Outcome:
    """The mean and association models of the complete outcomes, and the generator that joins them into a law."""

    def __init__(
        self, settings: OutcomeSettings, design: Design, layout: Layout, function: Callable[..., Any] | None
    ) -> None:
        self.settings, self.design, self.layout, self.function = settings, design, layout, function
        with located("outcome.generator"):
            name = choose("generator", settings.generator, [*GENERATORS, "python"])
        self.family = FAMILIES[layout.family]
        self.generator = (
            MarginCopula if name == "copula" and not self.family.categorical else GENERATORS.get(name, Custom)
        )
        self._refuse_unused(layout)
        self.link, self.cuts = LINKS[settings.link_name], np.array(settings.cutpoints or [0.0])
        with located("outcome.mean"):
            _require_drawn_first(variables(settings.formula), design)
            self.mean = Formula.of_members(settings.formula, layout)
        with located("outcome.coefficients"):
            self.beta = self.mean.coefficients(settings.coefficients, ["Intercept"] if settings.cutpoints else [])
        self.association: Association | None = None
        self._require_affordable()
        if settings.correlation or settings.log_odds_ratio:
            self.association = Association(settings, layout, ragged=bool(design.units) and design.unequal)
            _require_drawn_first(self.association.variables, design)
            self._require_affordable()
        self.typical_means = None
        if (typical := design.typical()) and not (self.association and self.association.model):
            rows, weights = typical
            eta = np.broadcast_to(self.mean.predictor(rows.covariates, self.beta)[0], (len(weights), design.size))
            self.typical_means = self.link.inverse(np.average(eta, axis=0, weights=weights)[:, None] + self.cuts)[0]

    def predictor(self, rows: Rows) -> Array:
        """(R, G, n, L), on the scale of the link."""
        linear = self.mean.predictor if self.design.patterns else self.mean.quick_predictor
        eta = expand(linear(rows.covariates, self.beta), rows.shape)[..., None]
        return eta + self.cuts if self.settings.cutpoints else np.ascontiguousarray(eta)

    def law(self, rows: Rows, value: float | None = None, *, in_runs: bool = True) -> Law:
        """The law for `rows`, whose replicates are laid end to end. `value` is as for `Association.at`."""
        rows, settings = _end_to_end(rows), self.settings
        means = self.link.inverse(self.predictor(rows)[0])[0]
        improper, (low, high) = np.zeros(1, bool), self.family.bounds
        if not (self.link.name == "logit" or low < means.min() <= means.max() < high):
            improper = ~((means > low) & (means < high))
            means = np.where(improper, 0.5, means)
        variances = (
            None if self.family.categorical else Margin(self.family.name, settings.dispersion or 0.0).variance(means)
        )
        runs = self._runs(rows, means) if in_runs else None
        target = Target(rows, means, self.typical_means, None, None, runs, variances)
        if association := self.association:
            covariates = {name: rows.covariates[name] for name in association.variables}
            if runs:
                covariates = {name: at_members(x, runs.starts[None]) for name, x in covariates.items()}
            values = association.at(covariates, *target.index, value)
            if self.design.units and (len(values) > 1 or (runs and len(runs.starts) > 1)):
                values = (
                    values * target.exists
                )  # an empty place repeats a member, with whom it would be perfectly alike
            odds = association.key == "log_odds_ratio"
            target = replace(target, log_odds_ratio=values) if odds else replace(target, correlation=values)
        with np.errstate(all="ignore"), located("outcome"):
            if self.function:
                law: Law = Custom(target, settings, self.function, self.design.categories)
            else:
                law = self.generator(target, settings)
        if improper.any():
            law.invalid = law.invalid | (improper[..., 0] & target.planned).any(axis=1)
        return law

    @property
    def _pairs_follow_means(self) -> bool:
        """Whether the matrix that a generator works with depends on the means."""
        latent = self.settings.correlation and self.settings.correlation.latent
        each_its_own = (
            self.design.typical() is None if self.family.categorical else self.family.name not in ("gaussian", "gamma")
        )
        calibrated = not self.generator.states_pairs and not latent and each_its_own
        return bool(self.settings.log_odds_ratio or self.generator.solves_pairs or calibrated)

    def _runs(self, rows: Rows, means: Array) -> Runs | None:
        """The runs of members that the law cannot tell apart, if they save any work."""
        association, size = self.association, rows.shape[2]
        if not (self.design.units and self.generator.takes_runs and association) or association.by_place:
            return None
        keys = [x[0] for name in association.variables if (x := rows.covariates[name]).shape[2] > 1]
        keys += [squeeze_constant(means[..., 0])] if self._pairs_follow_means else []
        keys = [key for key in keys if key.shape[1] > 1] or [np.zeros((1, size))]
        if max(map(len, keys)) > 1:
            keys.append(rows.planned[0])
        runs = Runs.of(keys)
        return runs if 2**self.design.size > LARGEST_TABLE and runs.width < 0.7 * size else None

    def _require_affordable(self) -> None:
        """Refuse laws that would take gigabytes, because each cluster has a large matrix or table of its own."""
        design, generator, rows = self.design, self.generator, self.design.reference
        if (design.units or not self.family.categorical) and not self.association:
            return
        laws = len(design.patterns.stratum) if design.patterns else max(design.clusters, design.extremes.shape[1])
        observations, cells = design.clusters * design.size, (len(self.cuts) + 1) ** design.size
        runs = self._runs(rows, self.predictor(rows)[0]) if design.units else None
        width, read = runs.width if runs else design.size, self.association.variables if self.association else ()
        own_matrix = self._pairs_follow_means or any(rows.covariates[name].shape[1] > 1 for name in read)
        pairs = (laws if own_matrix else 1) * width * (width - 1) // 2
        if generator.always_tabled and max(MOST_CELLS, 300 * observations) / laws < cells <= LARGEST_TABLE:
            held = f"{laws * cells:,} cells in all, above the limit of {MOST_CELLS:,}"
        elif pairs > max(MOST_PAIRS, 30 * observations) and not self.function:
            held = f"{pairs:,} pairs in all, above the limit of {MOST_PAIRS:,}"
        else:
            return
        remedy = "'random-intercept', which needs no matrix" if design.units else "'copula'"
        raise InputError(
            f"outcome: {laws:,} clusters, counting those that are only checked, have laws with {held}. Use "
            f"`correlation` with 'conditional-linear', which needs the fewest, or the generator {remedy}."
        )

    def _refuse_unused(self, layout: Layout) -> None:
        settings, name = self.settings, self.settings.generator
        specific = {"higher", "clip", "function", "batched", "options", "random", "coefficients_are"}
        if unused := sorted(set(settings.plain()) & specific - self.generator.accepts):
            raise InputError(f"outcome.{unused[0]}: the generator '{name}' has no such option; remove it.")
        for unit in settings.random or ():
            with located("outcome.random"):
                choose("unit", unit, ["cluster", *(own.name for own in self.design.hierarchy)])
        if not self.family.categorical and self.family.name not in self.generator.families:
            raise InputError(
                f"outcome.generator: '{name}' makes no {self.family.name} outcomes; use 'copula' or 'random-intercept'."
            )
        # With one cutpoint an ordinal outcome is a binary one under another name.
        if self.family.name not in self.generator.families and layout.levels > 2:
            raise InputError(
                f"outcome.generator: '{name}' makes binary outcomes; for ordinal ones use 'gange' or 'copula'."
            )
        if settings.correlation and settings.correlation.latent and name != "copula":
            raise InputError("outcome.correlation.latent: only the generator 'copula' has a latent correlation.")
        if self.design.auxiliary and layout.family != "binomial":
            raise InputError("design.covariates: `given_outcomes` is for binary outcomes; remove it.")


def _require_drawn_first(names: Sequence[str], design: Design) -> None:
    if circular := [name for name in names if name in design.auxiliary]:
        raise InputError(f"'{circular[0]}' is drawn given the outcomes, so they cannot depend on it.")


def _end_to_end(rows: Rows) -> Rows:
    R, G, _ = rows.shape

    def flat(values: Array) -> Array:
        if values.shape[:2] == (1, 1):
            return values
        return np.broadcast_to(values, (R, G, values.shape[2])).reshape(1, R * G, -1)

    return Rows({name: flat(values) for name, values in rows.covariates.items()}, flat(rows.planned))
