"""Refusing a law that does not exist: where it fails, the range in which it would not, and what else would do."""

import math
from collections.abc import Iterator

from geesim.core.errors import InfeasibleError, InputError
from geesim.generators.design import Rows
from geesim.generators.laws.law import Law
from geesim.generators.outcome import Outcome
from geesim.generators.settings import usual_link

_RIVALS = ("conditional-linear", "thresholded-normal", "copula", "gange")


def feasible_law(outcome: Outcome, rows: Rows) -> Law:
    law = outcome.law(rows)
    if not law.invalid.any():
        return law
    g = int(law.invalid.argmax())
    where, (low, high) = outcome.design.describe(rows, g), outcome.family.bounds
    means = outcome.link.inverse(outcome.predictor(rows)[0, g])[0]
    if (outside := means[~((means > low) & (means < high))]).size:
        raise InfeasibleError(
            f"outcome: the {outcome.link.name} link gives a mean of {outside[0]:.3g}{where}, outside ({low}, {high}); "
            f"change the coefficients, or use link = '{usual_link(outcome.family.name)}'."
        )
    assert outcome.association is not None
    reason = (law.target.impossible_pair(g) if law.states_pairs else None) or law.explain(g)
    affordable = law.patterns * law.target.width**3 <= 2e9
    remedies = list(_remedies(outcome, rows, affordable=affordable))
    none = "No other generator has such a law, though 'random-intercept' has a law for any spread of its intercepts."
    advice = f"It would do to use {', or '.join(remedies)}." if remedies else none
    raise InfeasibleError(
        f"outcome.{outcome.association.key}: there is no valid '{outcome.settings.generator}' law{where}: {reason}. "
        f"{advice} {_range(outcome, rows) if affordable else 'Or weaken the association.'}"
    )


def _remedies(outcome: Outcome, rows: Rows, *, affordable: bool) -> Iterator[str]:
    """Each has been tried."""
    settings = outcome.settings

    def works(**changes: object) -> bool:
        try:
            return (
                not Outcome(settings.model_copy(update=changes), outcome.design, outcome.layout, None)
                .law(rows)
                .invalid.any()
            )
        except InputError:
            return False

    plain = {"higher": {}, "clip": False}
    if exact := next((name for name in _RIVALS if affordable and works(generator=name, **plain)), None):
        yield f"generator = '{exact}'"
    clipping = "clip = true, and accept the moments that result"
    if works(clip=True):
        yield clipping
    elif not exact and works(generator="conditional-linear", higher={}, clip=True):
        yield f"generator = 'conditional-linear' with {clipping}"


def _range(outcome: Outcome, rows: Rows) -> str:
    """Bisect outwards from independence. The ends are rounded inwards, so that they can be used as they stand."""
    single = outcome.association is not None and outcome.association.single
    if outcome.law(rows, 0.0).invalid.any():
        return "Or change the association or the higher moments."
    ends = []
    for bad in (-1.0, 1.0) if single else (1.0,):
        good = 0.0
        for _ in range(14):
            middle = 0.5 * (good + bad)
            good, bad = (good, middle) if outcome.law(rows, middle).invalid.any() else (middle, bad)
        ends.append(math.trunc(good * 1000) / 1000)
    if single:
        return f"For this design the correlation can run from {ends[0]:.3f} to {ends[1]:.3f}."
    return f"For this design the association can be at most {ends[0]:.3f} times the one requested."
