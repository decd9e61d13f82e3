"""Monte Carlo studies of marginal models, and the same estimators for real data.

Each command of the program `geesim` is a function here. The names in `__all__` are the public API, and later releases
keep them working; the subpackages are the implementation.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from geesim.core.errors import GeesimError, InfeasibleError, InputError, RunError, StudyWarning
from geesim.core.version import VERSION

if TYPE_CHECKING:
    from geesim import datasets
    from geesim.api.designing import catalogue, check, limit, new, power, sample, schema
    from geesim.api.reading import plot, replicates, report
    from geesim.api.running import job_script, merge, reproduce, run
    from geesim.experiments.study.study import Study
    from geesim.realdata import Fit, fit, fit_strata, plot_sensitivity

__version__ = VERSION

# In a clone, generators/ and its like stand beside this folder, and an installation puts them inside it.
if not Path(__path__[0], "generators").is_dir():
    __path__.append(str(Path(__path__[0]).parent))

__all__ = [
    "Fit",
    "GeesimError",
    "InfeasibleError",
    "InputError",
    "RunError",
    "Study",
    "StudyWarning",
    "catalogue",
    "check",
    "datasets",
    "fit",
    "fit_strata",
    "job_script",
    "limit",
    "merge",
    "new",
    "plot",
    "plot_sensitivity",
    "power",
    "replicates",
    "report",
    "reproduce",
    "run",
    "sample",
    "schema",
]

# NumPy and pandas are imported on first use, so that `geesim --help` answers at once.
_HOMES = {
    "geesim.realdata": ("Fit", "fit", "fit_strata", "plot_sensitivity"),
    "geesim.api.designing": ("catalogue", "check", "limit", "new", "power", "sample", "schema"),
    "geesim.experiments.study.study": ("Study",),
    "geesim.api.running": ("job_script", "merge", "reproduce", "run"),
    "geesim.api.reading": ("plot", "replicates", "report"),
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("geesim.datasets")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'geesim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
