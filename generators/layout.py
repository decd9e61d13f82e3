"""What formulas know of a scenario's data, and what a generating formula may take from them."""

from collections.abc import Callable

import numpy as np

from geesim.core.batch import Layout, Panel
from geesim.core.errors import InputError, located
from geesim.core.formulas.functions import LEARNT
from geesim.core.formulas.terms import read
from geesim.generators.design import Design
from geesim.generators.design.population import Population
from geesim.generators.settings import DataSettings


def layout_of(design: Design, settings: DataSettings, population: Callable[[], Panel]) -> Layout:
    """What formulas know of a scenario's data. `population` is called only if one needs the outcomes' distribution."""
    reference, cutpoints = design.reference, settings.outcome.cutpoints
    empty = np.zeros((1, reference.shape[1], design.size))
    panel = Panel(reference.covariates, reference.planned, None, empty, np.ones(empty.shape[:2]))
    family, levels = settings.outcome.family_name, len(cutpoints) + 1 if cutpoints else 2
    sampler = Population(design, population)
    listed = {name: design.levels_of(name) for name, own in design.covariates.items() if own.levels}
    ends = {name: (levels[0], levels[levels != levels[0]][-1]) for name, levels in listed.items() if np.ptp(levels)}
    return Layout(
        (panel,), design.categories, family, levels, design.continuous, sampler=sampler, units=design.units, ends=ends
    )


def require_stated_constants(settings: DataSettings) -> None:
    """A true model's coefficients mean little beside knots and scales that are not written down.

    The exception is center() in the mean, whose constant is the covariate's expectation.
    """
    outcome = settings.outcome
    tables = {"outcome.log_odds_ratio": outcome.log_odds_ratio, "dropout": settings.dropout, "missed": settings.missed}
    formulas = {
        "outcome.mean": outcome.formula,
        "outcome.correlation": outcome.correlation and outcome.correlation.model,
    }
    for key, text in (formulas | {key: table.model for key, table in tables.items() if table}).items():
        with located(key):
            for name in read(
                text or "1", over_pairs=key in ("outcome.log_odds_ratio", "outcome.correlation")
            ).functions:
                if name in LEARNT and (key, name) != ("outcome.mean", "center"):
                    raise InputError(
                        f"in the generating formula '{text}', {name}() would take its constants from the data; "
                        "write them out, as in I((x - 50) / 10)."
                    )
