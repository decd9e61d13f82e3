"""A study's design in words: aims, data, estimands, methods and measures (Morris, White and Crowther 2019)."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from geesim.core.settings import Settings
from geesim.estimators import MethodSettings, kind_of
from geesim.experiments.study.fitters import FITTERS
from geesim.experiments.study.settings import ScenarioSettings
from geesim.generators.settings import Correlation, Covariate, LogOddsRatio, Mechanism, OutcomeSettings
from geesim.results.manifest import Manifest
from geesim.results.settings import SummarySettings
from geesim.results.tables import label

_COVARIATES = {
    "levels": "has the levels {} in fixed shares",
    "values": "takes the values {} within a cluster",
    "bernoulli": "is 1 with probability {}",
    "uniform": "is uniform on {}",
    "normal": "is normal with mean and standard deviation {}",
    "categorical": "has the categories and probabilities {}",
    "formula": "is {}",
    "schedule": "follows the schedule {}",
    "given_outcomes": "depends on the complete outcomes, with probabilities {}",
}


def in_words(manifest: Manifest) -> list[tuple[str, str]]:
    settings = [ScenarioSettings.parse(scenario.settings) for scenario in manifest.scenarios]
    labels = list(dict.fromkeys(name for own in settings for name in own.estimators))
    verb = "performs" if len(labels) == 1 else "perform"
    aims = f"To see how {_listed(labels, 'and')} {verb} on the data described below."
    methods = [_method(name, [own.estimators[name] for own in settings if name in own.estimators]) for name in labels]
    return [
        ("Aims", manifest.study.get("description") or aims),
        ("Data", " ".join(_data(manifest, settings))),
        ("Estimands", _estimands(manifest)),
        ("Methods", "\n".join(methods)),
        ("Measures", " ".join(_measures([own.summary for own in settings]))),
    ]


def _data(manifest: Manifest, settings: Sequence[ScenarioSettings]) -> Iterator[str]:
    scenarios, designs = manifest.scenarios, [own.design for own in settings]
    factors = [f"{name} ({_either((s.factors.get(name) for s in scenarios), 'and')})" for name in manifest.factors]
    count = "is one scenario" if len(scenarios) == 1 else f"are {len(scenarios)} scenarios"
    yield f"There {count}, made by varying {_listed(factors, 'and')}." if factors else f"There {count}."
    yield f"A scenario has {_either(s.requested for s in scenarios)} replicates"
    yield f"of {_either(d.clusters for d in designs)} clusters"
    if size := _either(design.size for design in designs):
        yield f"of size {size}."
    units = [unit for design in designs for unit in design.units or []]
    for name in dict.fromkeys(unit.name for unit in units):
        yield f"Each holds units '{name}', {_either(unit.size for unit in units if unit.name == name)} in number."
    for name in dict.fromkeys(name for design in designs for name in design.covariates):
        yield _covariate(name, [design.covariates[name] for design in designs if name in design.covariates])
    yield from _outcome([own.outcome for own in settings])
    leaving, missing = [s.dropout for s in settings if s.dropout], [s.missed for s in settings if s.missed]
    yield from _mechanism("The logit of leaving at a visit", leaving)
    yield from _mechanism("The logit of missing a single visit", missing)
    if not (leaving or missing):
        yield "Nothing is missing."


def _covariate(name: str, variants: Sequence[Covariate]) -> str:
    stated = {key: _either(getattr(own, key) for own in variants) for key in _COVARIATES}
    kinds = _listed([_COVARIATES[key].format(text) for key, text in stated.items() if text], "or")
    per = _either(own.per for own in variants if own.is_drawn or own.per != "cluster")
    return f"The covariate {name} {kinds}, drawn for each {per}." if per else f"The covariate {name} {kinds}."


def _outcome(outcomes: Sequence[OutcomeSettings]) -> Iterator[str]:
    cutpoints = _either(own.cutpoints for own in outcomes)
    kind = f"ordinal, with cutpoints {cutpoints}" if cutpoints else _either(own.family or "binary" for own in outcomes)
    if dispersion := _either(own.dispersion for own in outcomes):
        kind += f", with dispersion {dispersion}"
    yield f"The outcome is {kind}, from the generator {_either(own.generator for own in outcomes)}."
    yield f"Its mean is {_either(own.formula for own in outcomes)}"
    yield f"on the {_either(own.link_name for own in outcomes)} scale,"
    yield f"with coefficients {_either(own.coefficients for own in outcomes) or 'none'}."
    if random := _either(own.random for own in outcomes):
        yield f"These are {_either(own.coefficients_are for own in outcomes if own.random)},"
        yield f"and the random intercepts have standard deviations {random}."
    formulas = [own.correlation for own in outcomes if own.correlation and own.correlation.model]
    yield from _model(f"On the scale '{_either(own.scale for own in formulas)}' the correlation", formulas)
    if stated := [own.correlation for own in outcomes if own.correlation and not own.correlation.model]:
        name = "latent correlation" if any(own.latent for own in stated) else "correlation"
        yield f"The {name} is {_either(c.structure for c in stated)}, at {_either(c.value or 0 for c in stated)}."
        if decay := _either(own.decay for own in stated):
            yield f"Each period multiplies it by {decay}."
    yield from _model("The log odds ratio of a pair", [own.log_odds_ratio for own in outcomes if own.log_odds_ratio])


def _model(subject: str, variants: Sequence[Correlation | LogOddsRatio | Mechanism]) -> Iterator[str]:
    if variants:
        model, coefficients = _either(own.model for own in variants), _either(own.coefficients for own in variants)
        yield f"{subject} follows the model {model}" + (f", with coefficients {coefficients}." if coefficients else ".")


def _mechanism(subject: str, variants: Sequence[Mechanism]) -> Iterator[str]:
    yield from _model(subject, variants)
    if share := _either(own.missing for own in variants):
        yield f"Its intercept is set to lose a share {share} of all observations."
    if share := _either(own.missing_at_end for own in variants):
        yield f"Its intercept is set to lose a share {share} of the largest clusters' last visit."


def _estimands(manifest: Manifest) -> str:
    truths: dict[str, list[float]] = {}
    for entry in (entry for scenario in manifest.scenarios for entry in scenario.estimators.values()):
        for name, value in entry.truths.items():
            truths.setdefault(name, []).append(float(f"{value:.6g}"))
    if not truths:
        return "No parameter has a true value, so only the estimates' own distribution is summarised."
    return "The true values are " + "; ".join(f"{name} = {_either(values)}" for name, values in truths.items()) + "."


def _method(name: str, variants: Sequence[MethodSettings]) -> str:
    kinds = _either(kind_of(options, FITTERS).summary for options in variants)
    details = _either({key: value for key, value in own.plain().items() if key != "method"} for own in variants)
    return f"{name}: {kinds}" + (f" ({details})." if details else ".")


def _measures(summaries: Sequence[SummarySettings]) -> Iterator[str]:
    levels = _either((f"{100 * level:g}%" for own in summaries for level in own.levels), "and")
    df = _either(own.df for own in summaries)
    quantiles = f"t quantiles on {df} degrees of freedom" if df else "normal quantiles"
    quantiles += ", unless an estimator has degrees of freedom of its own"
    yield f"Bias, empirical and model standard errors, and the coverage of {levels} intervals with {quantiles}."
    if reference := _either(own.reference for own in summaries):
        yield f"Efficiency is the mean squared error of {reference} over the estimator's, where both converged."
    if any(own.fits == "common" for own in summaries):
        yield "Measures are taken on the replicates in which every estimator converged."
    else:
        yield "Measures are taken on each estimator's converged fits."
    yield "Each figure has its Monte Carlo standard error."


def _either(values: Iterable[Any], joiner: str = "or") -> str:
    """The distinct values. Tables are merged key by key, as in "Intercept = -1, arm = 0 or 0.5"."""
    present = [value.plain() if isinstance(value, Settings) else value for value in values if value is not None]
    if present and all(isinstance(value, dict) for value in present):
        keys = dict.fromkeys(key for table in present for key in table)
        nested = {key for table in present for key in table if isinstance(table[key], dict)}
        texts = {key: _either(table.get(key) for table in present) for key in keys}
        return "; ".join(f"{key} ({text})" if key in nested else f"{key} = {text}" for key, text in texts.items())
    words = list(dict.fromkeys(map(_text, present)))
    return _listed(words, joiner) if len(words) <= 8 else f"{len(words)} values from {words[0]} to {words[-1]}"


def _text(value: Any) -> str:
    if isinstance(value, list):
        return _text(value[0]) if len(value) == 1 else f"[{', '.join(map(_text, value))}]"
    return _either([value]) if isinstance(value, dict) else f"{value:.4g}" if isinstance(value, float) else label(value)


def _listed(words: list[str], joiner: str) -> str:
    return f"{', '.join(words[:-1])} {joiner} {words[-1]}" if len(words) > 1 else "".join(words)
