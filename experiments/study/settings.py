"""The tables of a study file, before and after the grid is filled in."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, model_validator

from geesim.core.formulas.terms import names_in, read
from geesim.core.settings import Number, Settings
from geesim.core.truth import Meaning
from geesim.estimators import Fitter, MethodSettings, kind_of, parse_settings
from geesim.estimators.choice import Choice
from geesim.experiments.study.fitters import FITTERS
from geesim.generators.settings import DataSettings, usual_link
from geesim.results.settings import SummarySettings

MOST_REPLICATES = 100_000_000
MOST_SCENARIOS = 10_000


class Estimand(Settings):
    contrast: dict[str, Number] | None = None
    """Weights by parameter name. Without them the estimand is the parameter of its own name."""
    truth: Number | None = None
    """The true value; by default it follows from those of the parameters."""
    estimators: Annotated[list[str], Field(min_length=1)] | None = None
    """The estimators that the estimand is for; by default all."""
    average: str | None = None
    """A covariate. The estimand is the mean with everyone at its last level, against that at its first."""
    scale: Literal["difference", "ratio", "odds-ratio"] = "difference"
    """How those two means are compared. A ratio is given as its logarithm."""
    null: Number = 0.0
    """The value that is tested."""
    alternative: Literal["two-sided", "greater", "less"] = "two-sided"

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.average and self.contrast:
            raise ValueError("give `contrast` or `average`, not both.")
        if self.scale != "difference" and not self.average:
            raise ValueError("`scale` belongs to `average`; remove it or give that.")
        return self

    @property
    def is_derived(self) -> bool:
        return bool(self.contrast or self.average)


class Test(Settings):
    terms: Annotated[list[str], Field(min_length=1)]
    """The hypotheses of one joint Wald test: terms, parameters, or equations in the parameters."""
    estimators: Annotated[list[str], Field(min_length=1)] | None = None
    """The estimators that make the test; by default all that have its parameters."""


class ScenarioSettings(DataSettings):
    estimators: Annotated[dict[str, SerializeAsAny[MethodSettings]], Field(min_length=1)]
    estimands: dict[str, Estimand] = Field(default={})
    tests: dict[str, Test] = Field(default={})
    summary: SummarySettings = SummarySettings()

    @classmethod
    def parse(cls, table: Any, path: str = "") -> Self:
        """Each estimator gets the settings of its own method."""
        if isinstance(table, dict) and isinstance(tables := table.get("estimators"), dict):
            typed = {label: parse_settings(own, f"estimators.{label}", FITTERS) for label, own in tables.items()}
            table = table | {"estimators": typed}
        return super().parse(table, path)

    def data(self) -> DataSettings:
        return DataSettings(design=self.design, outcome=self.outcome, dropout=self.dropout, missed=self.missed)

    def with_clusters(self, clusters: int) -> Self:
        return self.model_copy(update={"design": self.design.model_copy(update={"clusters": clusters})})

    def completed(self, label: str) -> MethodSettings:
        """An estimator's settings, with the generating mean, link, offset and k where it states none."""
        options, outcome = self.estimators[label], self.outcome
        own_family = options.family not in (None, outcome.family_name) and usual_link(options.family) != usual_link(
            outcome.family_name
        )
        link = options.link or (usual_link(options.family or "") if own_family else outcome.link_name)

        def mean(text: str | None) -> str:
            text = text or self._visible(outcome.mean)
            inherits = outcome.offset and link == outcome.link_name and "offset(" not in text
            return (
                f"{text} + {offset}"
                if inherits and (offset := self._visible(f"offset({outcome.offset})")) != "1"
                else text
            )

        k = (
            outcome.dispersion
            if options.k is None and options.family == outcome.family == "negative-binomial"
            else options.k
        )
        return options.with_mean(mean).model_copy(update={"link": link, "k": k})

    def _visible(self, text: str) -> str:
        """A formula less its terms in hidden covariates."""
        if not (hidden := {name for name, covariate in self.design.covariates.items() if covariate.hidden}):
            return text
        terms = read(text)
        unseen = {label for label, node in terms.used.items() if hidden & set(names_in(node))}
        kept = [":".join(term) or "1" for term in terms.products if unseen.isdisjoint(term)]
        return " + ".join(kept[1:] or kept if "1" in kept else ["0", *kept])

    def meaning(self, label: str) -> Meaning:
        return kind_of(self.estimators[label], FITTERS).meaning(self.completed(label))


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
    tests: Any = None
    summary: Any = None


def json_schema() -> dict[str, Any]:
    """A JSON Schema for study files, in which any value below the grid may also be a `$name` or an expression."""
    schema, scenario = StudySettings.model_json_schema(), ScenarioSettings.model_json_schema()
    methods = [_method_schema(name, fitter) for name, fitter in FITTERS.items()]
    scenario["$defs"]["MethodSettings"] = {"anyOf": [*methods, _method_schema("gee", Choice)]}
    schema["properties"] |= _allow_names(scenario["properties"], values=True)
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "geesim study"}
    return schema | head | {"$defs": _allow_names(scenario["$defs"]), "required": ["design", "outcome", "estimators"]}


def _method_schema(name: str, fitter: type[Fitter]) -> dict[str, Any]:
    schema = fitter.settings().model_json_schema()
    properties, covariance = schema["properties"], schema["properties"]["covariance"]
    properties["method"] = {"const": name, "description": fitter.summary}
    properties["when"] = {"type": "object", "description": "Fit this estimator only in scenarios with these labels."}
    listed = {key: covariance.pop(key) for key in ("type", "items", "minItems")}
    covariance["anyOf"] = [listed, listed["items"]]
    return {key: value for key, value in schema.items() if key != "description"}


def _allow_names(node: Any, *, values: bool = False) -> Any:
    """`values` says that the children of `node` each describe a value of the file."""
    if isinstance(node, list):
        return [_allow_names(item) for item in node]
    if not isinstance(node, dict):
        return node

    def or_name(child: dict[str, Any]) -> dict[str, Any]:
        described = {"description": child["description"]} if "description" in child else {}
        return described | {"anyOf": [_allow_names(child), {"type": "string", "pattern": r"[$(]|^[-+*/^. 0-9]+$"}]}

    if values:
        return {key: or_name(child) for key, child in node.items()}
    return {
        key: or_name(child)
        if key in ("items", "additionalProperties") and isinstance(child, dict)
        else _allow_names(child, values=key == "properties")
        for key, child in node.items()
        if key != "title"
    }
