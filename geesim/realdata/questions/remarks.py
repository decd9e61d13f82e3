"""Notes on a fit whose numbers could be taken for something that they are not."""

from collections.abc import Mapping

from geesim.core.batch import WEIGHT
from geesim.estimators import Method
from geesim.realdata.preparing import Prepared
from geesim.realdata.request import Request


def on_weights(request: Request, prepared: Prepared) -> list[str]:
    if request.case_weights is None or request.trials or request.options.working in (None, "independence"):
        return []
    if all(panel.covariates[WEIGHT].shape[2] == 1 for panel in prepared.batch.panels):
        return []
    return [
        f"'{request.case_weights}' varies within clusters, and was taken to divide each row's variance. If these are "
        "inverse probabilities, only working = 'independence' is free of bias."
    ]


def on_dispersion(method: Method, diagnostics: Mapping[str, float]) -> list[str]:
    stated, pearson = method.options.dispersion, diagnostics.get("dispersion")
    if (
        "model" not in method.options.covariance
        or pearson is None
        or stated is not None
        or method.mean.family.dispersed
    ):
        return []
    if method.mean.family.categorical and WEIGHT not in method.variables:  # a single trial cannot be overdispersed
        return []
    return [
        f"The model-based errors take the scale to be 1, and Pearson's dispersion is {pearson:.3g}. To scale them by "
        "it, say --dispersion pearson."
    ]


def on_levels(method: Method) -> list[str]:
    return [
        f"'{label}' is {level} in every analysed row, so it has no effect to estimate."
        for label, level in method.mean.formula.single_levels.items()
    ]
