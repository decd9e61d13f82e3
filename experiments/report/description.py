"""A study's design in words: aims, data, estimands, methods and measures (Morris, White and Crowther 2019)."""

from collections.abc import Iterable, Iterator
from typing import Any

from geesim.estimators import METHODS
from geesim.results.manifest import Manifest
from geesim.results.tables import label

_COVARIATES = {
    "levels": "has the levels {} in equal shares of the clusters",
    "values": "takes the values {} within a cluster",
    "bernoulli": "is 1 with probability {}",
    "uniform": "is uniform on {}",
    "normal": "is normal with mean and standard deviation {}",
    "given_outcomes": "depends on the complete outcomes, with probabilities {}",
}
_MODELS = {
    ("outcome", "log_odds_ratio"): "The log odds ratio of a pair",
    ("dropout",): "The logit of leaving at a visit",
    ("missed",): "The logit of missing a single visit",
}


def in_words(manifest: Manifest) -> list[tuple[str, str]]:
    settings = [scenario.settings for scenario in manifest.scenarios]
    labels = list(dict.fromkeys(name for own in settings for name in own["estimators"]))
    aims = f"To see how {_listed(labels, 'and')} perform{'s' * (len(labels) == 1)} on the data described below."
    return [
        ("Aims", manifest.study.get("description") or aims),
        ("Data", " ".join(_data(manifest, settings))),
        ("Estimands", _estimands(manifest)),
        (
            "Methods",
            "\n".join(
                _method(name, [own["estimators"][name] for own in settings if name in own["estimators"]])
                for name in labels
            ),
        ),
        ("Measures", " ".join(_measures([scenario.summary for scenario in manifest.scenarios]))),
    ]


def _data(manifest: Manifest, settings: list[dict[str, Any]]) -> Iterator[str]:
    def either(*path: str, default: Any = None) -> str:
        tables = (_at(own, path[:-1]) for own in settings)
        return _either(table.get(path[-1], default) for table in tables if table is not None)

    scenarios = manifest.scenarios
    factors = [f"{name} ({_either((s.factors.get(name) for s in scenarios), 'and')})" for name in manifest.factors]
    count = "is one scenario" if len(scenarios) == 1 else f"are {len(scenarios)} scenarios"
    yield f"There {count}, made by varying {_listed(factors, 'and')}." if factors else f"There {count}."
    yield f"A scenario has {_either(s.requested for s in scenarios)} replicates"
    yield f"of {either('design', 'clusters')} clusters of size {either('design', 'size')}."
    for name in dict.fromkeys(name for own in settings for name in own["design"].get("covariates", {})):
        path = ("design", "covariates", name)
        kinds = [words.format(text) for key, words in _COVARIATES.items() if (text := either(*path, key))]
        drawn = f", drawn for each {either(*path, 'per', default='cluster')}" * any(
            kind.startswith("is ") for kind in kinds
        )
        yield f"The covariate {name} {_listed(kinds, 'or')}{drawn}."
    kind = f"ordinal, with cutpoints {cutpoints}" if (cutpoints := either("outcome", "cutpoints")) else "binary"
    yield f"The outcome is {kind}, from the generator {either('outcome', 'generator')}."
    yield f"Its mean is {either('outcome', 'mean')} on the {either('outcome', 'link', default='logit')} scale,"
    yield f"with coefficients {either('outcome', 'coefficients') or 'none'}."
    if structure := either("outcome", "correlation", "structure", default="exchangeable"):
        latent = "latent " * ("True" in either("outcome", "correlation", "latent"))
        yield f"The {latent}correlation is {structure}, at {either('outcome', 'correlation', 'value', default=0)}."
    for where, subject in _MODELS.items():
        if model := either(*where, "model", default="1"):
            coefficients = either(*where, "coefficients")
            yield f"{subject} follows the model {model}" + (
                f", with coefficients {coefficients}." if coefficients else "."
            )
            for key, what in (("missing", "all observations"), ("missing_at_end", "the largest clusters' last visit")):
                if share := either(*where, key):
                    yield f"Its intercept is set to lose a share {share} of {what}."
    if not (either("dropout") or either("missed")):
        yield "Nothing is missing."


def _estimands(manifest: Manifest) -> str:
    truths: dict[str, list[float]] = {}
    for entry in (entry for scenario in manifest.scenarios for entry in scenario.estimators.values()):
        for name, value in entry["truths"].items():
            truths.setdefault(name, []).append(float(f"{value:.6g}"))
    if not truths:
        return "No parameter has a true value, so only the estimates' own distribution is summarised."
    return "The true values are " + "; ".join(f"{name} = {_either(values)}" for name, values in truths.items()) + "."


def _method(name: str, variants: list[dict[str, Any]]) -> str:
    kinds = _either(METHODS[o["method"]].summary if o["method"] in METHODS else "a plug-in" for o in variants)
    keys = dict.fromkeys(key for options in variants for key in options if key != "method")
    details = "; ".join(f"{key} = {_either(options.get(key) for options in variants)}" for key in keys)
    return f"{name}: {kinds}" + (f" ({details})." if details else ".")


def _measures(summaries: list[dict[str, Any]]) -> Iterator[str]:
    levels = _either((f"{100 * level:g}%" for own in summaries for level in own.get("levels", [0.95])), "and")
    df = _either(own.get("df") for own in summaries)
    quantiles = f"t quantiles on {df} degrees of freedom" if df else "normal quantiles"
    yield f"Bias, empirical and model standard errors, and the coverage of {levels} intervals with {quantiles}."
    if reference := _either(own.get("reference") for own in summaries):
        yield f"Efficiency is the mean squared error of {reference} over the estimator's, where both converged."
    common = any(own.get("fits") == "common" for own in summaries)
    yield "Measures are taken on " + (
        "the replicates in which every estimator converged." if common else "each estimator's converged fits."
    )
    yield "Each figure has its Monte Carlo standard error."


def _at(node: Any, path: Iterable[str]) -> Any:
    for key in path:
        node = node.get(key) if isinstance(node, dict) else None
    return node


def _either(values: Iterable[Any], joiner: str = "or") -> str:
    """The distinct values. Tables are merged key by key, as in "Intercept = -1, arm = 0 or 0.5"."""
    present = [value for value in values if value is not None]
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
