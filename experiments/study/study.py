"""A study: a file, or the same tables as Python dicts."""

import copy
import hashlib
import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from geesim.core.errors import InputError, StudyWarning, located
from geesim.core.settings import read_toml
from geesim.core.text import counted
from geesim.experiments.study import grid, plugins
from geesim.experiments.study.settings import ScenarioSettings, StudySettings
from geesim.results.manifest import Label, Manifest, describe


@dataclass(frozen=True, eq=False)
class Specification:
    """A scenario as it was stated, which is all that a worker is sent."""

    number: int
    factors: dict[str, Label]
    settings: ScenarioSettings
    plugins: dict[str, plugins.Plugin]
    seed: int

    @classmethod
    def stored(cls, manifest: Manifest, number: int) -> "Specification":
        entry = manifest.scenarios[number]
        return cls(number, entry.factors, ScenarioSettings.parse(entry.settings), manifest.plugins, manifest.seed)

    def __str__(self) -> str:
        return describe(self.number, self.factors)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> bytes:
        content = [self.number, self.factors, self.settings.plain(), self.plugins, self.seed]
        return hashlib.sha256(json.dumps(content).encode()).digest()


class Study:
    """A Monte Carlo study, laid out as Morris, White and Crowther (2019) advise.

    Parameters
    ----------
    **tables
        The keys of a study file, with dicts for its tables. A plug-in's `function` may be a Python function as well as
        "file.py:name".

    Examples
    --------
    >>> study = geesim.Study(
    ...     name="small",
    ...     grid={"K": [30, 100]},
    ...     design={"clusters": "$K", "size": 4, "covariates": {"arm": {"levels": [0, 1]}}},
    ...     outcome={
    ...         "generator": "conditional-linear",
    ...         "mean": "arm",
    ...         "coefficients": {"Intercept": -0.5, "arm": 0.4},
    ...         "correlation": {"structure": "exchangeable", "value": 0.3},
    ...     },
    ...     estimators={"GEE": {"method": "gee", "working": "exchangeable"}},
    ... )
    >>> study.replace(replicates=200)
    <Study 'small': 2 scenarios, 200 replicates>
    """

    def __init__(self, /, **tables: Any) -> None:
        self._folder = Path.cwd()
        self._plugins: dict[str, plugins.Plugin] = {}
        self._settings = StudySettings.parse({"name": "study"} | self._plain(tables))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study file.

        Parameters
        ----------
        path : path
            The file. Its plug-ins are found relative to it.

        Examples
        --------
        >>> geesim.Study.load(geesim.new("loaded")).name
        'loaded'
        """
        path = Path(path)
        study = cls(**{"name": path.stem} | read_toml(path))
        study._folder = path.resolve().parent
        return study

    def replace(self, /, **tables: Any) -> "Study":
        """A copy with other keys.

        Parameters
        ----------
        **tables
            Each replaces a top-level key, whole. None removes it.

        Examples
        --------
        >>> study.replace(seed=7, grid={"K": [50]})
        <Study 'small': 1 scenario, 1000 replicates>
        """
        other = object.__new__(Study)
        other._folder, other._plugins = self._folder, dict(self._plugins)
        changed = self.to_dict() | other._plain(tables)
        other._settings = StudySettings.parse({key: value for key, value in changed.items() if value is not None})
        return other

    def to_dict(self) -> dict[str, Any]:
        """The study's keys, as a study file would hold them.

        Examples
        --------
        >>> study.to_dict()["grid"]
        {'K': [30, 100]}
        """
        return copy.deepcopy({key: value for key, value in self._settings if value not in (None, "", [], {})})

    @property
    def name(self) -> str:
        return self._settings.name

    @property
    def replicates(self) -> int:
        return self._settings.replicates

    @property
    def seed(self) -> int:
        return self._settings.seed

    def __repr__(self) -> str:
        scenarios = counted(len(grid.cells(self._settings)), "scenario")
        return f"<Study {self.name!r}: {scenarios}, {counted(self.replicates, 'replicate')}>"

    @cached_property
    def _specifications(self) -> list[Specification]:
        """Every scenario, with its keys and the types of its values checked."""
        tables = {key: value for key, value in self.to_dict().items() if key in ScenarioSettings.model_fields}
        cells = grid.cells(self._settings)
        for label, options in tables["estimators"].items() if isinstance(tables.get("estimators"), dict) else ():
            if isinstance(options, dict) and "when" in options:
                grid.require_match(f"estimators.{label}.when", options["when"], cells)
        used: set[str] = set()
        found = []
        for number, cell in enumerate(cells):
            factors = grid.labels(cell)
            with located(describe(number, factors)):
                settings = ScenarioSettings.parse(grid.fill(_applicable(tables, cell, used), cell, used))
                found.append(Specification(number, factors, settings, self._plugins_of(settings), self.seed))
        for name in cells[0]:
            if name not in used and len({repr(cell[name]) for cell in cells}) > 1 and name in self._settings.grid:
                warnings.warn(
                    f"nothing reads the factor '{name}', so its levels give equal results; "
                    f'write "${name}" where it applies.',
                    StudyWarning,
                    stacklevel=2,
                )
        return found

    def _plugins_of(self, settings: ScenarioSettings) -> dict[str, plugins.Plugin]:
        named = {f"estimators.{label}.function": options.plug_in for label, options in settings.estimators.items()}
        named |= {f"summary.measures.{name}": function for name, function in settings.summary.measures.items()}
        wanted = {
            key: function
            for key, function in (named | {"outcome.function": settings.outcome.function}).items()
            if function
        }
        for key, reference in wanted.items():
            with located(key):
                if plugins.is_in_r(reference) and not key.startswith("estimators."):
                    raise InputError("only an estimator can be written in R; write this function in Python.")
                if reference not in self._plugins:
                    self._plugins[reference] = plugins.read(reference, self._folder)
                plugins.load(self._plugins[reference])
        return {reference: self._plugins[reference] for reference in wanted.values()}

    def _plain(self, node: Any) -> Any:
        """Python's and NumPy's containers and numbers as TOML's, and functions as named plug-ins."""
        if isinstance(node, Mapping):
            return {str(key): self._plain(value) for key, value in node.items()}
        if isinstance(node, list | tuple | range | np.ndarray):
            return [self._plain(item) for item in node]
        if callable(node):
            reference, plugin = plugins.capture(node)
            while self._plugins.get(reference, plugin) != plugin:
                reference += "_"
            self._plugins[reference] = plugin
            return reference
        node = node.item() if isinstance(node, np.generic) else node
        if not isinstance(node, Label):
            raise InputError(f"a study holds numbers, text, lists and tables, not {node!r}; put it in quotes.")
        return node


StudyLike = Study | str | os.PathLike[str]


def as_study(study: StudyLike, **changes: int | None) -> Study:
    """The study, read from its file if need be, with those `changes` that are not None."""
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(
            f"a study is a Study or a file's path, not {type(study).__name__}; for a dict use Study(**tables)."
        )
    study = study if isinstance(study, Study) else Study.load(study)
    given = {key: value for key, value in changes.items() if value is not None}
    return study.replace(**given) if given else study


def specifications(study: Study) -> list[Specification]:
    return study._specifications


def _applicable(tables: dict[str, Any], cell: grid.Cell, used: set[str]) -> dict[str, Any]:
    """The tables without the estimators whose `when` leaves this cell out."""
    if not isinstance(estimators := tables.get("estimators"), dict):
        return tables
    kept = {}
    for label, options in estimators.items():
        if isinstance(options, dict) and "when" in options:
            if not grid.matches(options["when"], cell):
                continue
            used.update(options["when"])
            options = {key: value for key, value in options.items() if key != "when"}
        kept[label] = options
    absent = [label for label in estimators if label not in kept]
    lists = {key: _without(absent, tables[key]) for key in ("estimands", "tests") if isinstance(tables.get(key), dict)}
    return tables | {"estimators": kept} | lists


def _without(absent: list[str], tables: dict[str, Any]) -> dict[str, Any]:
    """Estimands or tests, less the `absent` estimators that they list, and less those that list no other."""
    kept = {}
    for name, table in tables.items():
        if not (isinstance(table, dict) and isinstance(listed := table.get("estimators"), list) and listed):
            kept[name] = table
        elif present := [label for label in listed if label not in absent]:
            kept[name] = table | {"estimators": present}
    return kept
