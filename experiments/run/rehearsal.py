"""On a first run, idle cores fit a replicate that is thrown away, so as to compile the kernels that come later."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from geesim.core import compiled
from geesim.core.forking import meanwhile
from geesim.experiments.run.workers import Workers
from geesim.experiments.scenario.scenario import prepared
from geesim.experiments.study.study import Specification


def rehearse(specifications: Sequence[Specification]) -> None:
    """Starts with the last estimator of the last scenario, since the run starts with the first of the first."""
    for specification in dict.fromkeys([*specifications[-1:], *specifications[:1]]):
        if not specification.plugins:  # a user's code may count its calls
            scenario = prepared(specification)
            scenario.simulate(list(reversed(scenario.analyses)), 0, 1)


@contextmanager
def rehearsed(specifications: Sequence[Specification], workers: Workers) -> Iterator[None]:
    """A copy of this process rehearses, if checking the study has shown that the cache is empty."""

    def unheard() -> None:
        compiled.listeners.clear()
        warnings.simplefilter("ignore")
        rehearse(specifications)

    compiled_lately = bool(compiled.made)
    compiled.made.clear()
    if compiled_lately and workers.would_be_local and not workers.placement.workers:
        with meanwhile(unheard):
            yield
    else:
        yield
