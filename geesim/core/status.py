"""How a fit can end."""

from enum import IntEnum

import numpy as np

from geesim.core.arrays import Array


class Status(IntEnum):
    """The outcome of one fit. Runs store the label, so the numbers are free to change."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    DIVERGED = 2
    SINGULAR = 3
    NOT_POSITIVE_DEFINITE = 4
    OUT_OF_RANGE = 5
    INFINITE_ODDS_RATIO = 6
    LAMBDA_OUT_OF_RANGE = 7
    EMPTY_LEVEL = 8
    TOO_FEW_PAIRS = 9
    DROPOUT_MODEL_FAILED = 10
    NO_STANDARD_ERROR = 11
    INFEASIBLE_DRAW = 12
    NO_WORKING_CORRELATION = 13
    IMPUTATION_FAILED = 14

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


REASONS = tuple(status.label for status in Status)

MEANINGS = {
    "iteration-limit": "the estimates were still moving at the last iteration",
    "diverged": (
        "a fitted mean ran to the edge of its range, as when a covariate separates the outcomes; "
        "binary GEE stays finite with penalty = 'firth'"
    ),
    "singular": "these data cannot determine all the parameters",
    "not-positive-definite": "the estimated working covariance is not positive definite",
    "out-of-range": "a mean, or the association, left the range that the model allows",
    "infinite-odds-ratio": "a log odds ratio passed 15 in size, as when no pair is discordant",
    "lambda-out-of-range": "lambda left the range in which the pairs' working correlation is valid",
    "empty-level": "a level of the ordinal outcome never occurs",
    "too-few-pairs": "there are too few pairs to estimate the working correlation",
    "no-working-correlation": "the residuals do not determine the working correlation, as a decay from nothing",
    "dropout-model-failed": "the fit of the dropout model did not converge",
    "imputation-failed": (
        "at some visit too few subjects were seen, or none of some group, to fit the imputation model and predict "
        "from it; try a smaller model"
    ),
    "no-standard-error": "this covariance does not exist, as when one cluster alone determines a parameter",
    "infeasible-draw": "the covariates drawn for this replicate allow no distribution with the requested association",
}


def flag(failed: Array, reason: Status) -> Array:
    """`reason` for each replicate in which anything `failed` (R, ...), and 0 for the others."""
    return np.where(failed.reshape(len(failed), -1).any(axis=1), int(reason), 0)


def first_failure(*statuses: Array) -> Array:
    """Replicate by replicate, the first of `statuses` that is a failure."""
    result = statuses[0]
    for status in statuses[1:]:
        result = np.where(result != 0, result, status)
    return result
