"""The settings that methods share. Each method adds its own, beside its code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from geesim.core.settings import Number, Settings

LinkName = Literal["logit", "probit", "cloglog", "log", "identity", "inverse"]
Weights = Literal["observation", "cluster"]
Dispersion = Annotated[Number, Field(gt=0)] | Literal["pearson"]
Covariances = Annotated[list[str], Field(min_length=1)]
Degrees = Annotated[Number, Field(gt=0)] | str

ALIASES = {"bc0": "robust", "kc": "bc1", "md": "bc2", "fg": "bc3"}
ALIASES |= {"kauermann-carroll": "bc1", "mancl-derouen": "bc2", "fay-graubard": "bc3"}


class MethodSettings(Settings):
    """One `[estimators.LABEL]` table, or the keywords of `geesim.fit`."""

    method: str
    """The method's name, as `geesim list` shows it, or "python" for a plug-in."""
    mean: str | None = None
    """The formula of the mean; by default the generating one."""
    link: LinkName | None = None
    """By default the generating link."""
    family: Literal["binomial", "ordinal", "gaussian", "poisson", "negative-binomial", "gamma"] | None = None
    """The variance function, if it is not the outcome's. A negative binomial outcome is fitted as "poisson"."""
    k: Annotated[Number, Field(ge=0)] | None = None
    """In the negative binomial's variance mu + k mu^2; by default the generating one."""
    covariance: Covariances = Field(default=["robust"])
    """The covariance estimators to compute."""
    df: Degrees | None = None
    """Degrees of freedom: a number, an expression in K and p, "normal", or a rule that estimates them."""

    analyse: Literal["observed", "complete", "completers", "locf"] = "observed"
    """The data: as observed, before anything went missing, only the completers', or the last one carried forward."""

    @field_validator("covariance", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        value = [value] if isinstance(value, str) else value
        if isinstance(value, list) and len({ALIASES.get(str(name), str(name)) for name in value}) < len(value):
            raise ValueError("a covariance is listed twice; remove one.")
        return (
            [ALIASES.get(name, name) if isinstance(name, str) else name for name in value]
            if isinstance(value, list)
            else value
        )

    @property
    def of_the_mean(self) -> dict[str, Any]:
        """The options that say what the mean model is."""
        return {key: getattr(self, key) for key in ("mean", "link", "family", "k")}

    def with_mean(self, change: Callable[[str | None], str]) -> Self:
        return self.model_copy(update={"mean": change(self.mean)})

    @property
    def plug_in(self) -> str | None:
        """The user's function that this estimator calls, as "file.py:name"."""
        return None


@dataclass(frozen=True)
class Weighting:
    """Inverse probability weights of this `kind`, from the dropout `model`, at a fixed coefficient for `current`."""

    model: str
    kind: Weights
    current: float = 0.0

    @property
    def formula(self) -> str:
        return "1" if self.model in ("true", "saturated") else self.model


class EquationSettings(MethodSettings):
    monotone: bool = False
    """Drop each observation that follows a missed visit."""

    @property
    def weighting(self) -> Weighting | None:
        return None


class ClusterWeightSettings(EquationSettings):
    """For a method that may be weighted for dropout, by default with one weight for each cluster."""

    dropout: str | None = None
    """The fitted dropout model: a formula, "saturated", or "true" for the generating probabilities."""
    weights: Weights = "cluster"
    """One weight for each visit, or one for the whole subject."""

    @model_validator(mode="after")
    def _weights_need_a_model(self) -> Self:
        if not self.dropout and (idle := sorted(self.model_fields_set & {"weights", "weighted"})):
            raise ValueError(f"the option '{idle[0]}' needs a dropout model; add `dropout`, such as 'previous'.")
        return self

    @property
    def weighting(self) -> Weighting | None:
        return Weighting(self.dropout, self.weights) if self.dropout else None
