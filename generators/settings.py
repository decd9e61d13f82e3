"""The tables of a study file that say how data arise: `[design]`, `[outcome]`, `[dropout]` and `[missed]`."""

import contextlib
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from geesim.core.arithmetic import evaluate
from geesim.core.errors import InputError, choose
from geesim.core.families import FAMILIES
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
    """Allocated in fixed shares, and crossed with other such covariates."""
    shares: list[Annotated[Number, Field(gt=0)]] | None = None
    """Of the `levels`, or of a schedule's sequences; by default equal."""
    values: Values | None = None
    """One value for each visit or period."""
    bernoulli: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The probability of 1."""
    uniform: Two | None = None
    """The lower and upper limit."""
    normal: Two | None = None
    """The mean and standard deviation."""
    given_outcomes: GivenOutcomes | None = None
    categorical: Annotated[dict[str, Annotated[float, Field(gt=0, lt=1)]], Field(min_length=2)] | None = None
    """The probability of each category."""
    formula: str | None = None
    """An expression in other covariates."""
    schedule: Annotated[list[list[Number | None]], Field(min_length=1)] | Literal["stepped-wedge"] | None = None
    """A row for each sequence and a column for each period, with nan for a period that has no data."""
    per: str = "cluster"
    """How often it is drawn or allocated: for each "cluster", "observation", or unit of this name."""
    hidden: bool = False
    """Whether estimators and `sample` do not see it."""

    @field_validator("schedule", mode="before")
    @classmethod
    def _without_nan(cls, rows: Any) -> Any:
        """JSON has no NaN."""
        if not (isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
            return rows
        return [[None if value != value else value for value in row] for row in rows]

    @field_validator("levels", "values", mode="before")
    @classmethod
    def _expressions_among_numbers(cls, listed: Any) -> Any:
        if isinstance(listed, list) and not all(isinstance(value, str) for value in listed):
            with contextlib.suppress(InputError):
                return [float(evaluate(value)) if isinstance(value, str) else value for value in listed]
        return listed

    @property
    def is_drawn(self) -> bool:
        return bool(self.bernoulli or self.uniform or self.normal or self.categorical)

    @model_validator(mode="after")
    def _sound(self) -> Self:
        drawn = ("bernoulli", "uniform", "normal", "categorical")
        _exactly_one(self, ("levels", "values", *drawn, "given_outcomes", "formula", "schedule"))
        if self.per != "cluster" and not (self.is_drawn or self.levels):
            raise ValueError(f"`per` is for levels, {', '.join(drawn)}; remove it.")
        if self.shares and not (self.levels or self.schedule):
            raise ValueError("`shares` is for levels and schedules; remove it.")
        if self.categorical and abs(sum(self.categorical.values()) - 1) > 0.005:
            raise ValueError("the probabilities of `categorical` must add up to 1.")
        if self.uniform and self.uniform[0] >= self.uniform[1]:
            raise ValueError("the limits of `uniform` must be in increasing order.")
        if self.normal and self.normal[1] <= 0:
            raise ValueError("the standard deviation of `normal` must be positive.")
        if len({isinstance(value, str) for value in self.levels or self.values or []}) > 1:
            raise ValueError("the list mixes numbers and text; use one kind.")
        return self


class GammaSize(Settings):
    mean: Annotated[float, Field(gt=0, le=LARGEST_CLUSTER)]
    cv: Annotated[float, Field(ge=0, le=5)]
    """The standard deviation over the mean."""
    least: Size = 1
    """Smaller sizes are raised to this."""


class RandomSize(Settings):
    """Sizes drawn in each replicate."""

    uniform: Annotated[list[Size], Field(min_length=2, max_length=2)] | None = None
    """The smallest and largest size; all between are equally likely."""
    poisson: Annotated[float, Field(gt=0, le=1500)] | str | None = None
    """The mean of a Poisson law, from which zero is left out. It may be an expression in covariates."""
    gamma: GammaSize | None = None
    """A gamma law, rounded."""
    choices: Annotated[list[Size], Field(min_length=1)] | None = None
    """Equally likely sizes. Repeat one to make it likelier."""

    @field_validator("poisson", mode="before")
    @classmethod
    def _number_if_constant(cls, mean: Any) -> Any:
        with contextlib.suppress(InputError):
            return float(evaluate(mean)) if isinstance(mean, str) else mean
        return mean

    @model_validator(mode="after")
    def _sound(self) -> Self:
        _exactly_one(self, ("uniform", "poisson", "choices", "gamma"))
        if self.uniform and self.uniform[0] > self.uniform[1]:
            raise ValueError("the limits of `uniform` must be in increasing order.")
        return self


Sizes = Size | Annotated[list[Size], Field(min_length=1)] | RandomSize


class Unit(Settings):
    name: str
    size: Sizes
    """How many of these its parent holds."""
    time: bool = False
    """Whether it counts the periods."""


class DesignSettings(Settings):
    clusters: Annotated[int, Field(ge=2, le=MOST_CLUSTERS)]
    """The number of clusters in a data set."""
    size: Sizes | None = None
    """The members of a cluster: a number, a list dealt out in turn, or a law."""
    units: Annotated[list[Unit], Field(min_length=1)] | None = None
    """What a cluster holds, outermost first, in place of `size`."""
    covariates: dict[str, Covariate] = Field(default={})

    @property
    def hierarchy(self) -> list[Unit]:
        return self.units or [Unit(name="visit", size=self.size or 1, time=True)]

    @model_validator(mode="after")
    def _sound(self) -> Self:
        _exactly_one(self, ("size", "units"))
        names = [unit.name for unit in self.units or []]
        if sum(unit.time for unit in self.hierarchy) > 1:
            raise ValueError("only one unit can have time = true.")
        if twice := [name for name in names if names.count(name) > 1 or name in self.covariates]:
            raise ValueError(f"'{twice[0]}' names a unit, which is a covariate already; rename one of them.")
        for name, covariate in self.covariates.items():
            choose(f"`per` of {name},", covariate.per, ["cluster", *names, "observation"])
        return self


class Correlation(Settings):
    structure: Literal["independence", "exchangeable", "ar1", "unstructured", "fixed", "nested", "decay"] = (
        "exchangeable"
    )
    value: Number | list[list[Number]] | dict[str, Number] | None = None
    """One correlation; a full matrix for "unstructured" (also called "fixed"); or one for each unit, for "nested"."""
    decay: Annotated[float, Field(ge=0, le=1)] | None = None
    """For "decay": what each period between two members multiplies their correlation by."""
    model: str | None = None
    """A formula over pairs, in place of a structure."""
    coefficients: dict[str, Number] = Field(default={})
    scale: Literal["correlation", "log", "fisher-z"] = "correlation"
    """The scale on which that formula is linear."""
    latent: bool = False
    """For the copula: the value is that of the hidden normals, not of the outcomes."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        others = {"structure", "value", "decay"} if self.model else {"coefficients", "scale"}
        if others & set(self.plain()):
            raise ValueError("give either `structure` and `value`, or `model` with `coefficients` and `scale`.")
        if self.model:
            return self
        if (self.structure in ("unstructured", "fixed")) != isinstance(self.value, list):
            raise ValueError("`value` is a matrix when structure = 'unstructured', and only then.")
        if (self.structure == "nested") != (isinstance(self.value, dict) and "cluster" in self.value):
            raise ValueError("structure = 'nested' goes with a `value` such as { cluster = 0.02, period = 0.05 }.")
        if isinstance(self.value, dict) and self.structure != "nested":
            raise ValueError("`value` is a table only when structure = 'nested'.")
        if (self.structure == "decay") != (self.decay is not None):
            raise ValueError("structure = 'decay' goes with the key `decay`; give both or neither.")
        if self.structure == "independence" and self.value:
            raise ValueError("structure = 'independence' takes no value.")
        if self.structure != "independence" and self.value is None:
            raise ValueError("the key 'value' is missing; add it.")
        return self


class LogOddsRatio(Settings):
    model: str = "1"
    """A formula over pairs."""
    coefficients: dict[str, Number]


def usual_link(family: str) -> str:
    """In a study. For real data a gamma outcome has its canonical link, the inverse."""
    return "logit" if family in ("binomial", "ordinal") else "identity" if family == "gaussian" else "log"


class OutcomeSettings(Settings):
    generator: str
    """The joint law's name, as `geesim list` shows it, or "python" for a plug-in."""
    mean: str
    """The formula of the mean."""
    coefficients: dict[str, Number]
    """One for each column of the formula. Cutpoints replace the intercept."""
    family: Literal["binomial", "ordinal", "gaussian", "poisson", "negative-binomial", "gamma"] | None = None
    """By default binomial, or ordinal if there are cutpoints."""
    link: Literal["logit", "probit", "cloglog", "log", "identity", "inverse"] | None = None
    """By default logit for a binary or ordinal outcome, identity for a normal one, and otherwise log."""
    dispersion: Annotated[Number, Field(ge=0)] | None = None
    """A normal outcome's variance (1), k in a negative binomial's mu + k mu^2, or a gamma's squared cv."""
    offset: str | None = None
    """An expression in covariates, added to the linear predictor."""
    random: dict[str, Annotated[Number, Field(ge=0, le=1e9)]] | None = None
    """For "random-intercept": the standard deviation of the intercepts, for "cluster" and for any units."""
    coefficients_are: Literal["conditional", "marginal"] = "conditional"
    """For "random-intercept": whether the stated mean is given the intercepts, or averaged over them."""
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

    @property
    def family_name(self) -> str:
        return self.family or ("ordinal" if self.cutpoints else "binomial")

    @property
    def link_name(self) -> str:
        return self.link or usual_link(self.family_name)

    @property
    def formula(self) -> str:
        return f"{self.mean} + offset({self.offset})" if self.offset else self.mean

    @model_validator(mode="before")
    @classmethod
    def _without_what_goes_without_saying(cls, table: Any) -> Any:
        """The random numbers are keyed by the settings that differ from their defaults."""
        if not isinstance(table, dict):
            return table
        implied = "ordinal" if table.get("cutpoints") else "binomial"
        if table.get("family") == "gaussian":
            table = {"dispersion": 1.0} | table
        usual = {"family": implied, "link": usual_link(str(table.get("family", implied)))}
        return {key: value for key, value in table.items() if key not in usual or value != usual[key]}

    @model_validator(mode="after")
    def _of_its_family(self) -> Self:
        name, family = self.family_name, FAMILIES[self.family_name]
        if (name == "ordinal") != bool(self.cutpoints):
            raise ValueError("an ordinal outcome has `cutpoints`, and no other family has; give both or neither.")
        if not self.cutpoints:
            choose(f"{name} link", self.link_name, family.links)
        if (name in ("gaussian", "negative-binomial", "gamma")) != (self.dispersion is not None):
            raise ValueError(
                "`dispersion` is needed for gamma and negative-binomial, optional for gaussian, and for no other."
            )
        if self.dispersion == 0 and name != "negative-binomial":
            raise ValueError("`dispersion` must be positive.")
        if self.log_odds_ratio and not family.categorical:
            raise ValueError(f"a {name} outcome has no odds ratios; state its `correlation`.")
        if self.offset and "offset(" in self.mean:
            raise ValueError("the mean has an offset already; give it in one place.")
        return self

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.generator == "random-intercept":
            if not self.random or self.correlation or self.log_odds_ratio:
                raise ValueError(
                    "'random-intercept' takes its association from `random`, such as { cluster = 0.7 }, alone."
                )
            low, high = FAMILIES[self.family_name].bounds
            safe = ("logit", "probit", "cloglog") if high == 1 else ("log",) if low == 0 else ("identity", "log")
            if self.link_name not in safe:
                raise ValueError(
                    f"with the {self.link_name} link an intercept could take the mean out of its range; "
                    "use the default link."
                )
            if self.link_name != "identity" and max(self.random.values()) > 10:
                raise ValueError("on the scale of the link, a standard deviation in `random` can be at most 10.")
        elif self.generator != "python" or (self.correlation and self.log_odds_ratio):
            _exactly_one(self, ("correlation", "log_odds_ratio"))
        if self.generator == "python" and not self.function:
            raise ValueError("generator = 'python' needs `function`, such as 'mine.py:draw'.")
        if self.cutpoints and sorted(set(self.cutpoints)) != self.cutpoints:
            raise ValueError("`cutpoints` must increase.")
        if self.cutpoints and "Intercept" in self.coefficients:
            raise ValueError("the cutpoints take the place of the intercept; remove 'Intercept' from `coefficients`.")
        if self.cutpoints and self.link in ("log", "identity", "inverse"):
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

    first: bool = False
    """For `[missed]`: whether the first visit may be missed too."""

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
