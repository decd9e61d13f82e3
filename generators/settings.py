"""The tables of a study file that say how data arise: `[design]`, `[outcome]`, `[dropout]` and `[missed]`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from geesim.core.settings import Number, Probability, Settings

LARGEST_CLUSTER = 2_000
MOST_CLUSTERS = 10_000_000
MOST_OBSERVATIONS = 50_000_000

Size = Annotated[int, Field(ge=1, le=LARGEST_CLUSTER)]
Values = Annotated[list[int | Number | str], Field(min_length=1)]
Two = Annotated[list[Number], Field(min_length=2, max_length=2)]


def _exactly_one(table: Settings, keys: tuple[str, ...]) -> None:
    if sum(getattr(table, key) is not None for key in keys) != 1:
        raise ValueError(f"give exactly one of {', '.join(keys)}.")


class GivenOutcomes(Settings):
    """The probability that a binary auxiliary covariate is 1, by the cluster's complete outcomes."""

    all: Probability
    """When every outcome is an event."""
    none: Probability
    """When none is."""
    mixed: Probability
    """Otherwise."""


class Covariate(Settings):
    levels: Values | None = None
    """Between clusters, in fixed equal shares, crossed with other such covariates."""
    values: Values | None = None
    """One value for each position in the cluster."""
    bernoulli: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The probability of 1."""
    uniform: Two | None = None
    """The lower and upper limit."""
    normal: Two | None = None
    """The mean and standard deviation."""
    given_outcomes: GivenOutcomes | None = None
    per: Literal["cluster", "observation"] = "cluster"
    """How often a random covariate is drawn."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        _exactly_one(self, ("levels", "values", "bernoulli", "uniform", "normal", "given_outcomes"))
        if self.per == "observation" and not (self.bernoulli or self.uniform or self.normal):
            raise ValueError("`per` is for bernoulli, uniform and normal covariates; remove it.")
        if self.uniform and self.uniform[0] >= self.uniform[1]:
            raise ValueError("the limits of `uniform` must be in increasing order.")
        if self.normal and self.normal[1] <= 0:
            raise ValueError("the standard deviation of `normal` must be positive.")
        if len({isinstance(value, str) for value in self.levels or self.values or []}) > 1:
            raise ValueError("the list mixes numbers and text; use one kind.")
        return self


class RandomSize(Settings):
    """Cluster sizes drawn in each replicate."""

    uniform: Annotated[list[Size], Field(min_length=2, max_length=2)] | None = None
    """The smallest and largest size; all between are equally likely."""
    poisson: Annotated[float, Field(gt=0, le=1500)] | None = None
    """The mean of a Poisson law, from which zero is left out."""
    choices: Annotated[list[Size], Field(min_length=1)] | None = None
    """Equally likely sizes. Repeat one to make it likelier."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        _exactly_one(self, ("uniform", "poisson", "choices"))
        if self.uniform and self.uniform[0] > self.uniform[1]:
            raise ValueError("the limits of `uniform` must be in increasing order.")
        return self


class DesignSettings(Settings):
    clusters: Annotated[int, Field(ge=2, le=MOST_CLUSTERS)]
    """The number of clusters in a data set."""
    size: Size | Annotated[list[Size], Field(min_length=1)] | RandomSize
    """The members of a cluster: a number, a list dealt out in turn, or a law."""
    covariates: dict[str, Covariate] = Field(default={})


class Correlation(Settings):
    structure: Literal["independence", "exchangeable", "ar1", "unstructured", "fixed"] = "exchangeable"
    value: Number | list[list[Number]] | None = None
    """One correlation, or a full matrix for "unstructured" (also called "fixed")."""
    latent: bool = False
    """For the copula: the value is that of the hidden normals, not of the outcomes."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if (self.structure in ("unstructured", "fixed")) != isinstance(self.value, list):
            raise ValueError("`value` is a matrix when structure = 'unstructured', and one number otherwise.")
        if self.structure == "independence" and self.value:
            raise ValueError("structure = 'independence' takes no value.")
        if self.structure != "independence" and self.value is None:
            raise ValueError("the key 'value' is missing; add it.")
        return self


class LogOddsRatio(Settings):
    model: str = "1"
    """A formula over pairs."""
    coefficients: dict[str, Number]


class OutcomeSettings(Settings):
    generator: str
    """The joint law's name, as `geesim list` shows it, or "python" for a plug-in."""
    mean: str
    """The formula of the mean."""
    coefficients: dict[str, Number]
    """One for each column of the formula. Cutpoints replace the intercept."""
    link: Literal["logit", "probit", "cloglog", "log", "identity"] = "logit"
    cutpoints: Annotated[list[Number], Field(min_length=1, max_length=30)] | None = None
    """For an ordinal outcome: logit P(y <= c) = cut_c + x'beta."""
    correlation: Correlation | None = None
    log_odds_ratio: LogOddsRatio | None = None
    higher: dict[str, Number] = Field(default={})
    """Product moments ("moments") or correlations ("bahadur") of three or more visits, with keys such as "1,2,3"."""
    clip: bool = False
    """Clip conditional probabilities to [0, 1], and accept the moments that result."""
    shared_uniforms: bool = False
    """Give the i-th cluster of every fixed group the same random number. The groups are then not independent."""
    function: str | None = None
    """A plug-in, as "file.py:name" or "module:name"."""
    batched: bool = False
    """Whether the plug-in draws many replicates at once."""
    options: dict[str, Any] = Field(default={})
    """Keyword arguments for the plug-in."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.generator != "python" or (self.correlation and self.log_odds_ratio):
            _exactly_one(self, ("correlation", "log_odds_ratio"))
        if self.generator == "python" and not self.function:
            raise ValueError("generator = 'python' needs `function`, such as 'mine.py:draw'.")
        if self.cutpoints and sorted(set(self.cutpoints)) != self.cutpoints:
            raise ValueError("`cutpoints` must increase.")
        if self.cutpoints and "Intercept" in self.coefficients:
            raise ValueError("the cutpoints take the place of the intercept; remove 'Intercept' from `coefficients`.")
        if self.cutpoints and self.link in ("log", "identity"):
            raise ValueError("an ordinal outcome needs the link logit, probit or cloglog.")
        return self


class Mechanism(Settings):
    """A logistic model for leaving at a visit (`[dropout]`), or for missing that one visit (`[missed]`)."""

    model: str = "1"
    """A formula in covariates, `previous` and `current`."""
    coefficients: dict[str, Number] = Field(default={})
    missing: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The share of all planned observations that this mechanism alone removes. The intercept is solved for."""
    missing_at_end: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The same, for the last visit only: with unequal sizes, that of the largest clusters."""

    @property
    def removes_nothing(self) -> bool:
        return 0 in (self.missing, self.missing_at_end)

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if ("Intercept" in self.coefficients) + (self.missing is not None) + (self.missing_at_end is not None) > 1:
            raise ValueError("give only one of an 'Intercept' coefficient, `missing` and `missing_at_end`.")
        return self


class DataSettings(Settings):
    """Everything that a scenario's data depend on."""

    design: DesignSettings
    outcome: OutcomeSettings
    dropout: Mechanism | None = None
    missed: Mechanism | None = None
