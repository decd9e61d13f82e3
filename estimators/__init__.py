"""Estimators for marginal models, each batched over replicates."""

from collections.abc import Callable, Mapping
from typing import Any

from geesim.core.batch import Layout
from geesim.core.errors import InputError, choose, located
from geesim.estimators.choice import Choice, ChoiceSettings
from geesim.estimators.fitter import Fitter, Needs
from geesim.estimators.method import Method
from geesim.estimators.methods import (
    alr,
    cluster_means,
    dr_gee,
    efficient,
    gee,
    gee2,
    glmm,
    lipsitz,
    mi_gee,
    orth,
    pairwise_likelihood,
    prentice,
    qif,
    transition,
    wgee,
)
from geesim.estimators.result import BatchResult
from geesim.estimators.settings import MethodSettings

__all__ = [
    "METHODS",
    "BatchResult",
    "Fitter",
    "Method",
    "MethodSettings",
    "Needs",
    "build",
    "kind_of",
    "parse_settings",
]

Registry = Mapping[str, type[Fitter]]

METHODS: dict[str, type[Fitter]] = {
    "gee": gee.GEE,
    "wgee": wgee.WeightedGEE,
    "efficient": efficient.Efficient,
    "mi-gee": mi_gee.MultipleImputation,
    "dr-gee": dr_gee.DoublyRobust,
    "prentice": prentice.Prentice,
    "maee": prentice.MAEE,
    "lipsitz": lipsitz.Lipsitz,
    "alr": alr.ALR,
    "orth": orth.ORTH,
    "pairwise-likelihood": pairwise_likelihood.PairwiseLikelihood,
    "gee2": gee2.GEE2,
    "transition": transition.Transition,
    "glmm": glmm.GLMM,
    "qif": qif.QIF,
    "cluster-means": cluster_means.ClusterMeans,
}


def parse_settings(table: Any, path: str = "", methods: Registry = METHODS) -> MethodSettings:
    """The settings of the method that `table` names. Messages give its keys after `path`."""
    if not isinstance(table, dict) or not isinstance(table.get("method"), str):
        return MethodSettings.parse(table if not isinstance(table, dict) else {"method": table.get("method")}, path)
    table = {key: value for key, value in table.items() if value is not None}
    with located(path):
        name = choose("method", table["method"], methods)
        if "choose" in table or any(isinstance(table.get(key), list) for key in ("working", "mean")):
            if name != "gee" or "choose" not in table:
                raise InputError("a list of candidates goes with `choose`, such as 'cic', and with the method 'gee'.")
            methods = {name: Choice}
        own = methods[name].settings().keys()
        for key in (key for key in table if key not in own):
            if others := [f"'{other}'" for other, method in methods.items() if key in method.settings().keys()]:  # noqa: SIM118
                offered = ", ".join(sorted(set(own) - set(MethodSettings.keys())))
                raise InputError(
                    f"the method '{name}' has no option '{key}'; remove it, or use method {' or '.join(others[:4])}. "
                    f"Its own options are {offered}."
                )
    return methods[name].settings().parse(table, path)


def kind_of(options: MethodSettings, methods: Registry = METHODS) -> type[Fitter]:
    return Choice if isinstance(options, ChoiceSettings) else methods[options.method]


def build(
    options: MethodSettings,
    layout: Layout,
    methods: Registry = METHODS,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> Fitter:
    """The estimator that `options` describe, checked against the data that it will meet."""
    return kind_of(options, methods).build(options, layout, functions or {})
