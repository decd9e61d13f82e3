"""One scenario's design as formulas, in which each value is named so that it can be told from scenario to scenario."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from geesim.core.families import FAMILIES
from geesim.core.settings import Settings
from geesim.estimators import kind_of
from geesim.experiments.study.fitters import FITTERS
from geesim.experiments.study.settings import Estimand, ScenarioSettings
from geesim.generators.settings import Correlation, Covariate, DesignSettings, Mechanism, OutcomeSettings, RandomSize
from geesim.results.words import label

BETA, ALPHA, GAMMA, DELTA, RHO, PRIME = "\u03b2", "\u03b1", "\u03b3", "\u03b4", "\u03c1", "\u2032"


class Value(NamedTuple):
    name: str
    text: str


Statement = tuple[str | Value, ...]


def value(name: str, content: Any) -> Value:
    return Value(name, text_of(content))


def text_of(content: Any, *, inner: bool = False) -> str:
    if isinstance(content, Settings):
        content = content.plain()
    if isinstance(content, dict):
        text = ", ".join(f"{key} = {text_of(own, inner=True)}" for key, own in content.items())
        return f"({text})" if inner else text
    if isinstance(content, list):
        items = [text_of(own, inner=True) for own in content]
        text = ", ".join(items if len(items) <= 14 else [*items[:6], "…", f"{items[-1]} ({len(items)} in all)"])
        return f"({text})" if inner and len(items) > 1 else text
    return "none" if content is None else f"{content:.6g}" if isinstance(content, float) else label(content)


def statements(settings: ScenarioSettings) -> Iterator[tuple[str, str, Statement]]:
    """Each with its heading, and a key that is the same wherever a scenario speaks of the same thing."""
    for key, statement in _design(settings.design):
        yield "Clusters", key, statement
    for name, covariate in settings.design.covariates.items():
        yield "Covariates", name, _covariate(name, covariate)
    for key, statement in _outcome(settings.outcome, settings.design):
        yield "Outcome", key, statement
    if settings.dropout:
        yield "Missing data", "dropout", _mechanism("leaving at a visit", GAMMA, settings.dropout)
    if settings.missed:
        yield "Missing data", "missed", _mechanism("missing one visit", DELTA, settings.missed)
    if not (settings.dropout or settings.missed):
        yield "Missing data", "none", ("Nothing is missing",)
    for name, estimand in settings.estimands.items():
        for key, statement in _estimand(name, estimand):
            yield "Estimands", f"{key} {name}", statement
    for name, test in settings.tests.items():
        yield "Estimands", name, (f"{name}: a joint Wald test of ", value(f"test {name}", test.terms))
    for name, options in settings.estimators.items():
        given = options.model_dump(include={"working"}) | options.plain()  # a default here would not go without saying
        given.pop("method", None)
        parts = (part for key, own in given.items() for part in (f"; {key} = ", value(f"{name}'s {key}", own)))
        yield "Methods", name, (f"{name}: {kind_of(options, FITTERS).summary}", *parts)


def _design(design: DesignSettings) -> Iterator[tuple[str, Statement]]:
    clusters = (value("clusters", design.clusters), " clusters")
    if design.size is not None:
        yield "", (*clusters, " of size ", *_size("size", design.size))
        return
    parts: list[str | Value] = []
    for unit in design.units or []:
        parts += [
            ", each with ",
            *_size(f"{unit.name} count", unit.size),
            f" units '{unit.name}'" + " in time" * unit.time,
        ]
    yield "", (*clusters, *parts)


def _size(name: str, size: int | list[int] | RandomSize) -> Statement:
    if not isinstance(size, RandomSize):
        return (value(name, size), " in turn" * (isinstance(size, list) and len(size) > 1))
    ((law, parameters),) = size.plain().items()
    words = {
        "uniform": ", in whole numbers",
        "poisson": " without 0",
        "gamma": ", rounded",
        "choices": ", equally likely",
    }
    return (f"~ {law}(", value(name, parameters), f"){words[law]}")


def _covariate(name: str, own: Covariate) -> Statement:
    per = f", for each {own.per}" * (own.is_drawn or bool(own.levels)) + ", hidden from the estimators" * own.hidden
    shares = (" in the shares ", value(f"{name}'s shares", own.shares)) if own.shares else (" in equal shares",)
    if own.normal:
        return (
            f"{name} ~ normal(mean ",
            value(f"{name}'s mean", own.normal[0]),
            ", SD ",
            value(f"{name}'s SD", own.normal[1]),
            f"){per}",
        )
    for law in ("uniform", "bernoulli", "categorical"):
        if (parameters := getattr(own, law)) is not None:
            return (f"{name} ~ {law.replace('bern', 'Bern')}(", value(f"{name}'s law", parameters), f"){per}")
    if own.levels:
        return (f"{name} = ", value(f"{name}'s levels", own.levels), *shares, per)
    if own.schedule:
        return (f"{name} follows the schedule ", value(f"{name}'s schedule", own.schedule), *shares, per)
    if own.given_outcomes:
        return (
            f"P({name} = 1) depends on the events among the outcomes: ",
            value(f"{name}'s law", own.given_outcomes),
            per,
        )
    return (f"{name} = ", value(f"{name}'s values", own.values or own.formula), " in order" * bool(own.values), per)


def _outcome(own: OutcomeSettings, design: DesignSettings) -> Iterator[tuple[str, Statement]]:
    conditional = bool(own.random) and own.coefficients_are == "conditional"
    given, link = " | b" * conditional, own.link_name.replace("identity", "").replace("inverse", "1 /")
    mean = (
        f"P(y ≤ c{given}) = cut[c]"
        if own.cutpoints
        else f"P(y = 1{given}) ="
        if own.family_name == "binomial"
        else f"E(y{given}) ="
    )
    terms = _sum(BETA, own.coefficients, first=not own.cutpoints)
    extra = [(" + ", value("offset", own.offset))] * bool(own.offset) + [(" + b",)] * conditional
    yield "mean", (f"{link} {mean}".strip(), *terms, *(part for parts in extra for part in parts))
    if "offset(" in own.mean:
        yield "formula", ("The mean's formula, with its offset, is ", value("formula", own.mean))
    if own.cutpoints:
        yield "cutpoints", ("cut = ", value("cutpoints", own.cutpoints))
    if own.random:
        yield (
            "random",
            (
                "b is a sum of normal intercepts with SDs ",
                value("SDs", own.random),
                "" if conditional else "; the mean above is averaged over them",
            ),
        )
    if own.correlation:
        yield "association", (*_correlation(own.correlation, design), _proviso(own, design))
    if own.log_odds_ratio:
        yield "association", (f"log OR(y, y{PRIME}) =", *_sum(ALPHA, own.log_odds_ratio.coefficients))
    family = own.family_name.replace("binomial", "binary") if own.family_name == "binomial" else own.family_name
    dispersion = (" with dispersion ", value("dispersion", own.dispersion)) if own.dispersion is not None else ()
    yield "law", (f"y is {family}", *dispersion, ", drawn by ", value("generator", own.function or own.generator))
    for key in ("higher", "clip", "shared_uniforms", "options"):
        if content := getattr(own, key):
            yield key, (f"{key}: ", value(key, content))


def _correlation(own: Correlation, design: DesignSettings) -> Statement:
    subject, rho = "latent " * own.latent + f"corr(y, y{PRIME})", value(RHO, own.value or 0)
    if own.model:
        return (f"{own.scale.replace('correlation', '')} {subject} =".strip(), *_sum(ALPHA, own.coefficients))
    if isinstance(own.value, dict):
        parts = [(", ", value(f"{RHO}[{unit}]", x), f" if it is a {unit}") for unit, x in own.value.items()]
        return (
            f"{subject} goes by the smallest unit that the two share: ",
            *[part for own in parts for part in own][1:],
        )
    if own.structure == "decay":
        decay, cohort = value("decay", own.decay), design.hierarchy[-1].time
        return (
            f"{subject} = ",
            rho,
            " · ",
            decay,
            "^lag between people",
            *(", and ", decay, "^lag within one") * cohort,
        )
    return (f"{subject} = ", rho, {"ar1": "^lag", "exchangeable": " for any two members"}.get(own.structure, ""))


def _proviso(own: OutcomeSettings, design: DesignSettings) -> str:
    """Where the data need not have the stated correlation."""
    stated = own.correlation
    if stated is None or stated.latent:
        return ""
    no_means = (
        design.units
        or stated.model
        or any(c.categorical or c.formula or c.schedule for c in design.covariates.values())
    )
    at_means = own.generator == "copula" and FAMILIES[own.family_name].categorical and not no_means
    words = ", of the scores 1, 2, …" * bool(own.cutpoints) + ", before clipping" * own.clip
    return words + ", but only at the covariates' means; `geesim check` gives the range elsewhere" * at_means


def _estimand(name: str, own: Estimand) -> Iterator[tuple[str, Statement]]:
    if own.contrast:
        yield "is", (f"{name} =", *_sum(f"{name}'s weight", own.contrast, intercept=" · Intercept"))
    if own.average:
        how = "difference" if own.scale == "difference" else f"log {own.scale.replace('-', ' ')}"
        yield "is", (f"{name} is the {how} of the means with everyone at the last and at the first {own.average}",)
    if own.null or own.alternative != "two-sided":
        sides = (
            "two-sided"
            if own.alternative == "two-sided"
            else f"one-sided for '{own.alternative}', at half the intervals' rate of missing"
        )
        yield "test", (f"The test of {name} = ", value(f"{name}'s null", own.null), f" is {sides}")


def _mechanism(event: str, symbol: str, own: Mechanism) -> Statement:
    share = own.missing if own.missing is not None else own.missing_at_end
    head, first = f"logit P({event}) =", ", the first visit too" * own.first
    if share is None:
        return (head, *_sum(symbol, own.coefficients), first)
    among = "all observations" if own.missing is not None else "the last visit"
    solved = (f"{first}, with {symbol} set to lose a share ", value(f"share lost by {event}", share), f" of {among}")
    return (f"{head} {symbol}", *_sum(symbol, own.coefficients, first=False), *solved)


def _sum(
    symbol: str, coefficients: Mapping[str, float], *, first: bool = True, intercept: str = ""
) -> Sequence[str | Value]:
    parts: list[str | Value] = []
    for name, coefficient in coefficients.items():
        parts += [
            " " if first and not parts else " + ",
            value(f"{symbol}[{name}]", coefficient),
            intercept if name == "Intercept" else f" · {name}",
        ]
    return parts or [" 0"] * first
