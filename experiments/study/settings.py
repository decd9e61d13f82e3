"""The tables of a study file, before and after the grid is filled in."""

from typing import Annotated, Any, Literal

from pydantic import Field

from geesim.core.settings import Number, Settings
from geesim.estimators.settings import Estimator
from geesim.generators.settings import DataSettings

MOST_REPLICATES = 100_000_000
MOST_SCENARIOS = 10_000

Level = Annotated[float, Field(gt=0, lt=1)]


class Estimand(Settings):
    contrast: dict[str, Number] | None = None
    """Weights by parameter name. Without them the estimand is the parameter of its own name."""
    truth: Number | None = None
    """The true value; by default it follows from those of the parameters."""
    estimators: Annotated[list[str], Field(min_length=1)] | None = None
    """The estimators that the estimand is for; by default all."""


class SummarySettings(Settings):
    reference: str | None = None
    """The estimator that efficiencies refer to."""
    levels: Annotated[list[Level], Field(min_length=1)] = Field(default=[0.95])
    """Confidence levels. The first gives `coverage`, and a further 0.9 gives `coverage_90`."""
    df: Annotated[float, Field(gt=0)] | Literal["K-p"] | None = None
    """Use t quantiles with these degrees of freedom; "K-p" is the clusters less the mean's parameters."""
    quantiles: list[Level] = Field(default=[])
    """Quantiles of the estimates to report, besides the median."""
    fits: Literal["own", "common"] = "own"
    """Summarise each estimator's own converged fits, or only the replicates in which all converged."""
    parameters: list[str] = Field(default=[])
    """The parameters that the report shows."""
    measures: dict[str, str] = Field(default={})
    """Further measures, each a plug-in "file.py:name"."""


class ScenarioSettings(DataSettings):
    estimators: Annotated[dict[str, Estimator], Field(min_length=1)]
    estimands: dict[str, Estimand] = Field(default={})
    summary: SummarySettings = SummarySettings()

    def data(self) -> DataSettings:
        return DataSettings(design=self.design, outcome=self.outcome, dropout=self.dropout, missed=self.missed)


class StudySettings(Settings):
    name: Annotated[str, Field(min_length=1)]
    description: str = ""
    """The study's aims, for its report."""
    replicates: Annotated[int, Field(ge=1, le=MOST_REPLICATES)] = 1000
    seed: Annotated[int, Field(ge=0)] = 1
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default={})
    """Factors, fully crossed. "$K" anywhere below takes each level of K."""
    scenarios: list[dict[str, Any]] = Field(default=[])
    """Cells listed one by one, each crossed with the grid."""
    exclude: list[dict[str, Any]] = Field(default=[])
    """Cells to leave out, each named by a label, or a list of labels, for some factors."""
    design: Any
    outcome: Any
    dropout: Any = None
    missed: Any = None
    estimators: Any
    estimands: Any = None
    summary: Any = None


def json_schema() -> dict[str, Any]:
    """A JSON Schema for study files, in which any value below the grid may also be a `$name`."""
    schema, scenario = StudySettings.model_json_schema(), ScenarioSettings.model_json_schema()
    scenario["$defs"]["Estimator"]["properties"]["when"] = {
        "type": "object",
        "description": "Fit this estimator only in the scenarios with these labels.",
    }
    covariance = scenario["$defs"]["Estimator"]["properties"]["covariance"]
    covariance["anyOf"] = [{key: covariance.pop(key) for key in ("type", "items", "minItems")}]
    covariance["anyOf"].append(covariance["anyOf"][0]["items"])
    schema["properties"] |= _allow_names(scenario["properties"], values=True)
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "geesim study"}
    return schema | head | {"$defs": _allow_names(scenario["$defs"]), "required": ["design", "outcome", "estimators"]}


def _allow_names(node: Any, *, values: bool = False) -> Any:
    """`values` says that the children of `node` each describe a value of the file."""
    if isinstance(node, list):
        return [_allow_names(item) for item in node]
    if not isinstance(node, dict):
        return node

    def or_name(child: dict[str, Any]) -> dict[str, Any]:
        described = {"description": child["description"]} if "description" in child else {}
        return described | {"anyOf": [_allow_names(child), {"type": "string", "pattern": "^\\$"}]}

    if values:
        return {key: or_name(child) for key, child in node.items()}
    return {
        key: or_name(child)
        if key in ("items", "additionalProperties") and isinstance(child, dict)
        else _allow_names(child, values=key == "properties")
        for key, child in node.items()
        if key != "title"
    }
