"""Judging a fitted mean: QIC, type 3 score tests and Hosmer and Lemeshow's test, as SAS computes them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from geesim.core.arrays import Array
from geesim.core.batch import Batch
from geesim.core.errors import InputError, StudyWarning
from geesim.core.hypotheses import wald
from geesim.core.status import Status
from geesim.estimators import Method
from geesim.estimators.criteria import information_criteria
from geesim.estimators.mean import Margins, MeanModel
from geesim.realdata.fitted import Fitted
from geesim.realdata.questions.inference import single


def qic(fitted: Fitted, scale: float | None) -> pd.Series:
    (method, solution), batch = fitted.as_equations("QIC"), fitted.prepared.batch
    margins = _unweighted_margins(fitted, "QIC")
    V = method.fit(batch, covariances=["robust"]).V["robust"][0, : method.p, : method.p]
    stated = scale or method.stated_dispersion
    used = float(method.scale(solution.by_products, stated)[0])
    if stated == "pearson" or (stated is None and method.mean.family.dispersed):
        message = (
            f"QIC is at this fit's own dispersion, {used:.6g}, so it cannot be compared with another model's. "
            "Models need one scale: give each the dispersion of the largest, as in --dispersion X."
        )
        warnings.warn(message, StudyWarning, stacklevel=3)
    found = information_criteria(margins, V[None], np.full(1, used))
    return pd.Series({"QIC": found["qic"][0], "QICu": found["qicu"][0]})


def _unweighted_margins(fitted: Fitted, purpose: str) -> list[Margins]:
    method, solution = fitted.as_equations(purpose)
    if method.is_weighted:
        raise InputError(f"{purpose} is not defined for a weighted fit.")
    return method.margins(fitted.prepared.batch, solution)


def score_tests(fitted: Fitted) -> pd.DataFrame:
    method, _ = fitted.as_equations("a score test")
    if not method.has_score_tests:
        raise InputError(f"score tests are not offered for '{method.options.method}'; use `wald`.")
    tests = {term: _score_test(method, fitted.prepared.batch, L) for term, L in _type3_hypotheses(method.mean).items()}
    return pd.DataFrame.from_dict(tests, orient="index", columns=["chi_square", "df", "p_value"]).rename_axis("term")


def _type3_hypotheses(mean: MeanModel) -> dict[str, Array]:
    """L for each term: its effect averaged equally over the levels of other factors, with numeric covariates at 0.

    L weighs the coordinates `BatchResult.theta`.
    """
    formula, summed = mean.formula, mean.formula.sum_coded()
    S, X = (f.reference if f.conditioning is None else f.reference @ f.conditioning for f in (summed, formula))
    to_summed = np.linalg.lstsq(S, X, rcond=None)[0]
    # The conditioning's large entries would magnify what is only rounding.
    to_summed[np.abs(to_summed) * np.abs(S).max(axis=0)[:, None] < 1e-9 * np.abs(X).max(axis=0)] = 0
    to_summed = to_summed if summed.conditioning is None else summed.conditioning @ to_summed
    hypotheses = {}
    for (term, own), columns in zip(formula.terms.items(), summed.terms.values(), strict=True):
        if own and own != ["Intercept"]:
            rows = to_summed[[summed.names.index(column) for column in columns], mean.ordinal :]
            hypotheses[term] = np.pad(rows, ((0, 0), (mean.cuts, 0)))
    return hypotheses


def _score_test(method: Method[Any, Any], batch: Batch, L: Array) -> dict[str, float]:
    """Boos's (1992) test of L beta = 0, from a refit under that restriction with the association estimated afresh.

    With U, the bread A and the sandwich V of the whole model at that fit, it is (L A^-1 U)' (L V L')^-1 (L A^-1 U).
    """
    p, k = method.p, len(method.parameters)
    basis = np.zeros((k, k - len(L)))
    basis[:p, : p - len(L)] = np.linalg.svd(L)[2][len(L) :].T
    basis[p:, p - len(L) :] = np.eye(k - p)
    fits = method.fit(batch, basis, covariances=["robust"])
    if status := Status(fits.status[0]):
        raise InputError(f"the fit without this term ended as {status.label}; use a Wald test.")
    V = fits.V["robust"][:, :p, :p]
    return single(wald(L, fits.step[:, :p] @ L.T, V), exists=bool(np.isfinite(V).all()))


def hosmer_lemeshow(fitted: Fitted, groups: int) -> pd.Series:
    """Observed against expected events in about `groups` groups of risk. Tied risks are never split."""
    margins, columns = _unweighted_margins(fitted, "the Hosmer-Lemeshow test"), []
    if fitted.request.family != "binomial" or fitted.request.case_weights:
        raise InputError("the Hosmer-Lemeshow test is for binary outcomes with no case weights.")
    for m in margins:
        trials = np.ones(m.mu.shape[:3]) * (1.0 if m.weight is None else m.weight[..., 0])
        columns.append((m.mu[..., 0], trials * m.clusters.seen, trials * m.clusters.events[..., 0]))
    mu, seen, events = (np.concatenate([part.ravel() for part in column]) for column in zip(*columns, strict=True))
    _, tie = np.unique(np.round(mu[seen > 0], 12), return_inverse=True)
    sizes = np.bincount(tie, seen[seen > 0])
    target, group, filled = np.floor(sizes.sum() / groups + 0.5), [0], sizes[0]
    for size in sizes[1:].tolist():
        joins = filled < target and filled + size // 2 <= target
        group.append(group[-1] if joins else group[-1] + 1)
        filled = filled + size if joins else size
    member = np.array(group)[tie]
    if filled <= 0.5 * sizes.sum() / groups:  # a small last group joins the one before
        member = np.minimum(member, max(member.max() - 1, 0))
    n, observed, expected = (np.bincount(member, values[seen > 0]) for values in (seen, events, seen * mu))
    if len(n) < 3:
        raise InputError("the Hosmer-Lemeshow test needs at least three groups of risk, and this model has fewer.")
    statistic = float(((observed - expected) ** 2 / (expected * (1 - expected / n))).sum())
    return pd.Series({"chi_square": statistic, "df": len(n) - 2, "p_value": float(chdtrc(len(n) - 2, statistic))})
