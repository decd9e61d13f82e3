"""Runs that geesim 1.0 stored, in format version 1, and the studies that it misread.

It handed formulas to Python as they stood. So `^` was an exclusive or, integers overflowed, a statistic such as a
median was taken from whatever rows were at hand, and `center`, `scale` and splines took no account of probabilities.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import formulaic
import numpy as np

from geesim.core.arrays import Array
from geesim.core.batch import Layout, as_frame
from geesim.core.errors import InputError
from geesim.core.formulas import Formula, PairFormula
from geesim.core.formulas.terms import read
from geesim.core.history import lag_names, learn_with_outcomes
from geesim.experiments.study import plugins
from geesim.experiments.study.settings import ScenarioSettings
from geesim.generators.design import design_of
from geesim.generators.layout import layout_of
from geesim.generators.process import Process
from geesim.results.manifest import Manifest, ScenarioEntry


def load_manifest(folder: Path) -> Manifest:
    """A run's manifest, whichever release stored it."""
    return Manifest.load(folder, _from_version_1)


def _from_version_1(content: dict[str, Any]) -> None:
    """Version 1 does not say what an estimator's parameters mean, and it keeps options that were set to defaults."""
    for scenario in content["scenarios"]:
        settings = ScenarioSettings.parse(scenario["settings"])
        scenario["settings"] = settings.plain()
        for label, entry in scenario["estimators"].items():
            entry["meaning"] = asdict(settings.meaning(label))


def is_first_release(manifest: Manifest) -> bool:
    return manifest.versions["geesim"].startswith("1.0.")


def misreading(manifest: Manifest) -> str:
    """What was wrong with a stored run, in words; empty if nothing was."""
    if not is_first_release(manifest):
        return ""
    faults = list(dict.fromkeys(fault for scenario in manifest.scenarios for fault in _faults(scenario)))
    faults = faults or list(dict.fromkeys(fault for own in manifest.scenarios for fault in _shares(own, manifest)))
    if not faults:
        return ""
    more = f" There are {len(faults) - 3} more such faults." if len(faults) > 3 else ""
    return (
        f"geesim 1.0 misread this study, so its results are not those of the model stated. {' '.join(faults[:3])}{more}"
    )


def refuse_to_extend(manifest: Manifest) -> None:
    if fault := misreading(manifest):
        raise InputError(f"{fault} New replicates must not join the old; run the study into another --out.")


def refuse_to_redraw(manifest: Manifest) -> None:
    if fault := misreading(manifest):
        raise InputError(f"{fault} Its data cannot be drawn again; give the study file to see the right ones.")


def _faults(scenario: ScenarioEntry) -> Iterator[str]:
    settings, layout = ScenarioSettings.parse(scenario.settings), None
    for key, kind, text in _formulas(settings):
        try:
            terms = read(text, over_pairs=kind == "pairs")
            if any("^" in label for label in terms.used):
                yield f"In {key} = '{text}', ^ was taken for a bitwise exclusive or, and not for a power."
            elif "%in%" in text:
                yield f"In {key} = '{text}', %in% added a main effect, which R does not."
            elif any(label not in terms.variables for label in terms.used):
                data = settings.data()
                layout = layout or layout_of(design_of(data.design), data, lambda: Process(data).population)  # noqa: B023
                if changed := _changed_column(text, kind, layout, only_span=key.endswith((".dropout", ".auxiliary"))):
                    yield f"In {key} = '{text}', {changed} was computed with other constants or arithmetic than now."
        except InputError as error:
            yield f"{key} is now refused: {error}"


def _shares(scenario: ScenarioEntry, manifest: Manifest) -> Iterator[str]:
    """Its pilot could leave out whole groups of clusters, and so miss the stated share of missing observations."""
    data = ScenarioSettings.parse(scenario.settings).data()
    if any(own and (own.missing or own.missing_at_end) for own in (data.dropout, data.missed)):
        function = data.outcome.function
        process = Process(data, plugins.load(manifest.plugins[function]) if function else None)
        for key, hazard in (("dropout", process.dropout), ("missed", process.missed)):
            if hazard and hazard.recalibrated:
                yield f"The intercept of [{key}] did not give the stated share of missing observations."


def _formulas(settings: ScenarioSettings) -> Iterator[tuple[str, str, str]]:
    """Each formula's key and text, and between them whether it is over "members", "pairs" or "later" visits."""
    yield "outcome.mean", "members", settings.outcome.mean
    if settings.outcome.log_odds_ratio:
        yield "outcome.log_odds_ratio.model", "pairs", settings.outcome.log_odds_ratio.model
    for key, mechanism in (("dropout", settings.dropout), ("missed", settings.missed)):
        if mechanism:
            yield f"{key}.model", "later", mechanism.model
    kinds = {"mean": "members", "auxiliary": "members", "association": "pairs", "dropout": "later"}
    for label, options in settings.estimators.items():
        for option, kind in kinds.items():
            if isinstance(text := options.plain().get(option), str) and text not in ("true", "saturated"):
                yield f"estimators.{label}.{option}", "later" if "previous" in text else kind, text


def _changed_column(text: str, kind: str, layout: Layout, *, only_span: bool) -> str | None:
    """A column that geesim 1.0 computed differently. A nuisance model is as good as before if its span is."""
    if kind == "pairs":
        now = PairFormula(text, layout).formula
        text = re.sub(r"(?<![\w.])(same|lag|pair)\(\s*`?([^`()]+?)`?\s*\)", r"`\1(\2)`", text)
    elif kind == "later":
        now = learn_with_outcomes(text, layout, [*lag_names(20), "current"])
    else:
        now = Formula.of_members(text, layout)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        functions = {"offset": lambda values: values, "abs": np.abs, "sqrt": np.sqrt}
        then = formulaic.model_matrix(text, as_frame(now.rows, now.categories), context=functions, na_action="ignore")
    then = then.rename(columns=lambda name: name.replace("`", "")).astype(float)
    offset = now.design(now.rows)[1]
    if offset is not None and not np.allclose(offset, then.filter(regex=r"^offset\(").sum(axis=1)):
        return "the offset"
    for name, column in zip(now.names, now.reference.T, strict=True):
        if name not in then or not np.allclose(column, _nearest(column, then, name, only_span), rtol=1e-9, atol=1e-9):
            return f"the column {name}"
    return None


def _nearest(column: Array, then: formulaic.ModelMatrix, name: str, only_span: bool) -> Array:
    if not only_span:
        return then[name].to_numpy()
    return then.to_numpy() @ np.linalg.lstsq(then.to_numpy(), column, rcond=None)[0]
