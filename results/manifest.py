"""`study.json`: what a run's folder holds, in enough detail to summarise it and to extend it."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from geesim.core.errors import InputError
from geesim.core.hypotheses import Null
from geesim.core.truth import Meaning
from geesim.results.files import write_file
from geesim.results.settings import SummarySettings

FORMAT_VERSION = 2
FILE = "study.json"

Label = bool | int | float | str | None


@dataclass(frozen=True)
class EstimatorEntry:
    """What a summary must know of an estimator in one scenario.

    Attributes
    ----------
    parameters : the results that are known to have a standard error.
    df : the degrees of freedom of the fits that have none of their own; None for the normal law.
    tests : the number of hypotheses in each joint test.
    nulls : for the parameters whose test is not the two-sided one of 0.
    """

    parameters: list[str]
    truths: dict[str, float]
    df: float | None
    meaning: Meaning
    tests: dict[str, int] = field(default_factory=dict)
    nulls: dict[str, Null] = field(default_factory=dict)

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "EstimatorEntry":
        nulls = {name: Null(**own) for name, own in stored.get("nulls", {}).items()}
        return replace(cls(**stored), meaning=Meaning(**stored["meaning"]), nulls=nulls)


@dataclass
class ScenarioEntry:
    """One scenario.

    Attributes
    ----------
    factors : its label for each factor.
    settings : its tables of the study file, with every `$name` filled in.
    requested : its number of replicates.
    digest : of its first replicate, which shows whether another installation draws the same data.
    notes : what a reader should know, such as the effect of clipping.
    """

    number: int
    factors: dict[str, Label]
    settings: dict[str, Any]
    requested: int
    estimators: dict[str, EstimatorEntry]
    digest: str
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "ScenarioEntry":
        return replace(cls(**stored), estimators={n: EstimatorEntry.read(e) for n, e in stored["estimators"].items()})

    @cached_property
    def summary(self) -> SummarySettings:
        return SummarySettings.parse(self.settings.get("summary", {}), "summary")

    @property
    def simulated(self) -> dict[str, Any]:
        """The settings that the stored replicates depend on."""
        return {key: table for key, table in self.settings.items() if key != "summary"}

    def __str__(self) -> str:
        return describe(self.number, self.factors)


def describe(number: int, factors: dict[str, Label]) -> str:
    levels = ", ".join(f"{name} = {label}" for name, label in factors.items() if label is not None)
    return f"scenario {number}" + (f" ({levels})" if levels else "")


@dataclass
class Manifest:
    """`study` is the study file's content, and `shards` is {"count": N, "held": [I, ...]} until all are merged."""

    name: str
    seed: int
    replicates: int
    study: dict[str, Any]
    scenarios: list[ScenarioEntry]
    plugins: dict[str, dict[str, Any]]
    random_streams: dict[str, Any]
    versions: dict[str, str]
    published: str | None = None
    shards: dict[str, Any] | None = None

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(name for scenario in self.scenarios for name in scenario.factors))

    @property
    def fingerprint(self) -> str:
        """Equal for two runs just when their replicates and summaries are meant to be equal."""
        scenarios = [(s.number, s.factors, s.settings) for s in self.scenarios]
        sources = {name: plugin["sources"] for name, plugin in self.plugins.items()}
        content = [self.name, self.seed, self.replicates, scenarios, sources, self.random_streams["scheme"]]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

    def factor_types(self) -> dict[str, type]:
        """One type for each factor's column: bool, int, float, or str for anything mixed."""
        types: dict[str, type] = {}
        for name in self.factors:
            kinds = {type(s.factors.get(name)) for s in self.scenarios} - {type(None)}
            if any(isinstance(x := s.factors.get(name), int) and abs(x) >= 2**63 for s in self.scenarios):
                kinds = {str}  # no column of numbers holds it exactly
            types[name] = kinds.pop() if len(kinds) == 1 else float if kinds == {int, float} else str
        return types

    def columns(self, scenario: ScenarioEntry, types: dict[str, type]) -> dict[str, Label]:
        """A scenario's number and factors, as they stand in tables."""
        labels = {name: scenario.factors.get(name) for name in types}
        return {"scenario": scenario.number} | {n: None if v is None else types[n](v) for n, v in labels.items()}

    def save(self, folder: Path) -> None:
        content = {"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint, **asdict(self)}
        write_file(folder / FILE, json.dumps(content, indent=1, ensure_ascii=False) + "\n", durable=True)

    @classmethod
    def load(cls, folder: Path, migrate: Callable[[dict[str, Any]], None] | None = None) -> "Manifest":
        """`migrate` brings the content of an earlier version up to date."""
        path = folder / FILE
        if not path.is_file():
            inside = sorted(found.parent for found in folder.glob(f"*/{FILE}"))
            hint = f"try {inside[0]}" if inside else "give the folder that `geesim run` wrote"
            raise InputError(f"{folder} holds no run, since it has no {FILE}; {hint}.")
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if (version := content.pop("format_version")) > FORMAT_VERSION:
                raise InputError(f"{folder} has format version {version}, which is newer than this geesim; upgrade it.")
            if version < FORMAT_VERSION and migrate:
                migrate(content)
            del content["fingerprint"]
            return cls(**content | {"scenarios": [ScenarioEntry.read(entry) for entry in content["scenarios"]]})
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged ({error}); restore it, or run into a new folder.") from None
