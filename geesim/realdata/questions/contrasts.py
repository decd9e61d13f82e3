"""Linear combinations of a fit's parameters: their estimates, their exponentials and their joint test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geesim.core.errors import InputError
from geesim.core.hypotheses import Null, hypotheses, require_consistent
from geesim.estimators.effects import Effect
from geesim.realdata.fitted import Fitted
from geesim.realdata.questions.inference import intervals, single


def contrast(
    fitted: Fitted, expressions: Sequence[str], level: float, covariance: str | None, null: Null | None = None
) -> pd.DataFrame:
    fitted.require_converged()
    L, constant = hypotheses(expressions, list(fitted.names), {}, fitted.aliases)
    found = fitted.result.linear(fitted.covariance_name(covariance), L)
    estimate = pd.Series(found.estimate[0] + constant, list(expressions))
    return intervals(estimate, found.se[0], level, None if found.df is None else found.df[0], null)


def effect(
    fitted: Fitted, covariate: str, scale: str, level: float, covariance: str | None, null: Null
) -> pd.DataFrame:
    fitted.require_converged()
    own, layout = Effect.of(fitted.fitter, covariate, scale), fitted.prepared.layout
    if unknown := set(own.mean.formula.variables) & set(fitted.prepared.unknown):
        raise InputError(f"an averaged effect needs '{min(unknown)}' at the missed visits too; add those rows.")
    found = own.estimate(fitted.prepared.batch, fitted.result, fitted.covariance_name(covariance))
    first, last = (
        layout.categories[covariate][int(end)] if covariate in layout.categories else f"{end:g}" for end in own.ends
    )
    name = f"{scale if scale == 'difference' else 'log ' + scale.replace('-', ' ')}, {covariate} {last} against {first}"
    return intervals(
        pd.Series(found.estimate[0], [name]), found.se[0], level, None if found.df is None else found.df[0], null
    )


def odds_ratios(fitted: Fitted, expressions: Sequence[str], level: float, covariance: str | None) -> pd.DataFrame:
    mean, names = fitted.fitter.mean, list(fitted.names)
    logarithmic = mean.link.name in ("logit", "log")
    slopes = [name for name in mean.names[mean.cuts :] if name != "Intercept" and logarithmic]
    expressions = expressions or (*slopes, *(name for name in names if name.startswith("log_or:")))
    if not expressions or (
        not logarithmic and hypotheses(expressions, names, {}, fitted.aliases)[0][:, : len(mean.names)].any()
    ):
        raise InputError(
            f"these parameters are not logarithms of ratios (the link is {mean.link.name}); see the estimates."
        )
    table = contrast(fitted, expressions, level, covariance)
    ratios = np.exp(table[["estimate", "lower", "upper"]])
    return table.assign(**ratios, se=ratios["estimate"] * table["se"])


def wald(fitted: Fitted, statements: Sequence[str], covariance: str | None) -> pd.Series:
    fitted.require_converged()
    L, constant = hypotheses(statements, list(fitted.names), fitted.fitter.terms, fitted.aliases)
    require_consistent(L, constant)
    name = fitted.covariance_name(covariance)
    return pd.Series(single(fitted.result.joint(name, L, constant), exists=name not in fitted.lacking))
