"""One plug-in of each kind. The first needs statsmodels."""

import numpy as np
import pandas as pd


def statsmodels_gee(data):
    """An estimator: one replicate in long form, as `geesim sample` prints it."""
    import statsmodels.api as sm

    model = sm.GEE.from_formula(
        "y ~ arm", "cluster", data.dropna(), family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()
    )
    fit = model.fit()
    return pd.DataFrame({"parameter": fit.params.index, "estimate": fit.params, "se": fit.bse})


def cluster_means(y, covariates):
    """A batched estimator: the log odds ratio from the clusters' proportions.

    Arrays are replicates x clusters x members.
    """
    proportions, arm = np.nanmean(y, axis=2), covariates["arm"][:, :, 0]
    estimate, variance = 0, 0
    for level, sign in ((0, -1), (1, 1)):
        own = np.where(arm == level, proportions, np.nan)
        p, clusters = np.nanmean(own, axis=1), (arm == level).sum(axis=1)
        estimate = estimate + sign * np.log(p / (1 - p))
        variance = variance + np.nanvar(own, axis=1, ddof=1) / clusters / (p * (1 - p)) ** 2
    return {"arm": (estimate, np.sqrt(variance))}


def shared_coin(design, rng, sharing):
    """A generator: each member uses the cluster's random number with probability `sharing`, and otherwise its own."""
    shared = rng.random(design["cluster"].max())[design["cluster"] - 1]
    uniform = np.where(rng.random(len(design)) < sharing, shared, rng.random(len(design)))
    return uniform < design["mean"]


def median_absolute_error(estimate, se, truth):
    """A measure: one parameter's converged estimates and standard errors, and its true value."""
    return np.median(np.abs(estimate - truth))
