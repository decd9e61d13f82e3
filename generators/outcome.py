"""From an `[outcome]` table to a joint law for any covariates, or to the reason why there is none."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Layout
from geesim.core.classes import pair_index
from geesim.core.errors import InfeasibleError, InputError, choose, located
from geesim.core.families import FAMILIES, LINKS
from geesim.core.formulas import Formula, PairFormula, pair_variables, variables
from geesim.generators.design import Design, Rows
from geesim.generators.laws.conditional_linear import ConditionalLinear
from geesim.generators.laws.custom import Custom
from geesim.generators.laws.exchangeable import BetaBinomial, Madsen, MorelNeerchal
from geesim.generators.laws.gange import Gange
from geesim.generators.laws.higher_moments import Bahadur, FromMoments
from geesim.generators.laws.law import LARGEST_TABLE, Law, Target
from geesim.generators.laws.normal import Copula, ThresholdedNormal
from geesim.generators.settings import Correlation, OutcomeSettings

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
}


class Outcome:
    """The mean and association models of the complete outcomes, and the generator that joins them into a law."""

    def __init__(
        self, settings: OutcomeSettings, design: Design, layout: Layout, function: Callable[..., Any] | None
    ) -> None:
        self.settings, self.design, self.function = settings, design, function
        with located("outcome.generator"):
            name = choose("generator", settings.generator, [*GENERATORS, "python"])
        self.generator = GENERATORS.get(name, Custom)
        self.family = FAMILIES[layout.family]
        self._refuse_unused(layout)
        self.link, self.cuts = LINKS[settings.link], np.array(settings.cutpoints or [0.0])
        self._require_affordable()
        with located("outcome.mean"):
            _require_drawn_first(variables(settings.mean), design)
            self.mean = Formula.of_members(settings.mean, layout)
        with located("outcome.coefficients"):
            self.beta = self.mean.coefficients(settings.coefficients, ["Intercept"] if settings.cutpoints else [])
        self.association = None
        if settings.log_odds_ratio:
            with located("outcome.log_odds_ratio"):
                _require_drawn_first(pair_variables(settings.log_odds_ratio.model), design)
                self.association = PairFormula(settings.log_odds_ratio.model, layout)
                self.alpha = self.association.formula.coefficients(settings.log_odds_ratio.coefficients)
        rows, weights = design.typical()
        eta = np.broadcast_to(self.mean.predictor(rows.covariates, self.beta)[0], (len(weights), design.size))
        self.typical_means = self.link.inverse(np.average(eta, axis=0, weights=weights)[:, None] + self.cuts)[0]

    def predictor(self, rows: Rows) -> Array:
        """(R, G, n, L), on the scale of the link."""
        return np.broadcast_to(self.mean.predictor(rows.covariates, self.beta), rows.shape)[..., None] + self.cuts

    def law(self, rows: Rows, value: float | None = None) -> Law:
        """The law for `rows`, whose replicates are laid end to end.

        `value` stands in for the one correlation, or else scales the association, in the search for a feasible range.
        """
        rows, settings = _end_to_end(rows), self.settings
        means = self.link.inverse(self.predictor(rows)[0])[0]
        correlation = log_odds_ratio = None
        if self.association:
            Z = self.association.design(rows.covariates, *pair_index(self.design.size))[0]
            log_odds_ratio = (Z @ self.alpha * (1 if value is None else value)).clip(-40, 40)
        elif settings.correlation:
            correlation = _pair_correlations(settings.correlation, self.design.size, value)[None]
        improper = ~((means > 0) & (means < 1))
        target = Target(rows, np.where(improper, 0.5, means), self.typical_means, correlation, log_odds_ratio)
        with np.errstate(all="ignore"), located("outcome"):
            if self.function:
                law: Law = Custom(target, settings, self.function, self.design.categories)
            else:
                law = self.generator(target, settings)
        if improper.any():
            law.invalid = law.invalid | (improper[..., 0] & target.planned).any(axis=1)
        return law

    def feasible_law(self, rows: Rows) -> Law:
        """The law for `rows`, or an error with the pattern, the cause and the feasible range."""
        law = self.law(rows)
        if not law.invalid.any():
            return law
        g = int(law.invalid.argmax())
        where = self.design.describe(rows, g)
        means = self.link.inverse(self.predictor(rows)[0, g])[0]
        if (outside := means[(means <= 0) | (means >= 1)]).size:
            raise InfeasibleError(
                f"outcome: the {self.link.name} link gives a mean of {outside[0]:.3g}{where}, outside (0, 1); "
                "change the coefficients."
            )
        reason = (None if isinstance(law, Copula) else law.target.impossible_pair(g)) or law.explain(g)
        key = "log_odds_ratio" if self.association else "correlation"
        raise InfeasibleError(
            f"outcome.{key}: there is no valid '{self.settings.generator}' law{where}: {reason}. "
            f"{self._range(rows, law)}"
        )

    def _range(self, rows: Rows, law: Law) -> str:
        """Bisect outwards from independence. The ends are rounded inwards, so that they can be used as they stand."""
        single = self.settings.correlation is not None and not isinstance(self.settings.correlation.value, list)
        if law.patterns * self.design.size**3 > 2e9:
            return "Weaken the association."
        if self.law(rows, 0.0).invalid.any():
            return "Change the association or the higher moments."
        ends = []
        for bad in (-1.0, 1.0) if single else (1.0,):
            good = 0.0
            for _ in range(14):
                middle = 0.5 * (good + bad)
                good, bad = (good, middle) if self.law(rows, middle).invalid.any() else (middle, bad)
            ends.append(math.trunc(good * 1000) / 1000)
        if single:
            return f"For this design the correlation can run from {ends[0]:.3f} to {ends[1]:.3f}."
        return f"For this design the association can be at most {ends[0]:.3f} times the one requested."

    def _require_affordable(self) -> None:
        """Refuse laws that would take gigabytes, because each cluster has a large matrix or table of its own."""
        design, settings, generator = self.design, self.settings, self.generator
        laws = len(design.patterns.stratum) if design.patterns else max(design.clusters, design.extremes.shape[1])
        observations, cells = design.clusters * design.size, (len(self.cuts) + 1) ** design.size
        tabled = (generator.always_tabled or settings.clip) and cells <= LARGEST_TABLE
        if tabled and laws * cells > max(MOST_CELLS, 300 * observations):
            held = f"{laws * cells:,} cells in all, above the limit of {MOST_CELLS:,}"
        elif (settings.log_odds_ratio or generator.solves_pairs) and not self.function:
            if (pairs := laws * design.size * (design.size - 1) // 2) <= max(MOST_PAIRS, 30 * observations):
                return
            held = f"{pairs:,} pairs in all, above the limit of {MOST_PAIRS:,}"
        else:
            return
        raise InputError(
            f"outcome: each of {laws:,} clusters, counting those that are only checked, has a law of its own, with "
            f"{held}. Use `correlation` with 'copula' or 'conditional-linear', which need one matrix for all clusters."
        )

    def _refuse_unused(self, layout: Layout) -> None:
        settings, name = self.settings, self.settings.generator
        specific = {"higher", "clip", "function", "batched", "options"}
        if unused := sorted(set(settings.plain()) & specific - self.generator.accepts):
            raise InputError(f"outcome.{unused[0]}: the generator '{name}' has no such option; remove it.")
        # With one cutpoint an ordinal outcome is a binary one under another name.
        if self.family.name not in self.generator.families and layout.levels > 2:
            raise InputError(
                f"outcome.generator: '{name}' makes binary outcomes; for ordinal ones use 'gange' or 'copula'."
            )
        if settings.correlation and settings.correlation.latent and name != "copula":
            raise InputError("outcome.correlation.latent: only the generator 'copula' has a latent correlation.")
        if self.design.auxiliary and layout.family == "ordinal":
            raise InputError("design.covariates: `given_outcomes` is for binary outcomes; remove it or the cutpoints.")


def _require_drawn_first(names: Sequence[str], design: Design) -> None:
    if circular := [name for name in names if name in design.auxiliary]:
        raise InputError(f"'{circular[0]}' is drawn given the outcomes, so they cannot depend on it.")


def _pair_correlations(correlation: Correlation, size: int, value: float | None) -> Array:
    first, second = pair_index(size)
    if not isinstance(correlation.value, list):
        rho = (correlation.value or 0.0) if value is None else value
        return rho ** (second - first) if correlation.structure == "ar1" else np.full(len(first), rho)
    if len(correlation.value) != size or any(len(row) != size for row in correlation.value):
        raise InputError(f"outcome.correlation.value needs {size} rows of {size} correlations, one for each visit.")
    matrix = np.array(correlation.value)
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise InputError("outcome.correlation.value must be symmetric, with ones on its diagonal.")
    return matrix[first, second] * (1 if value is None else value)


def _end_to_end(rows: Rows) -> Rows:
    R, G, _ = rows.shape

    def flat(values: Array) -> Array:
        if values.shape[:2] == (1, 1):
            return values
        return np.broadcast_to(values, (R, G, values.shape[2])).reshape(1, R * G, -1)

    return Rows({name: flat(values) for name, values in rows.covariates.items()}, flat(rows.planned))
