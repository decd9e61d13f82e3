"""Estimating equations for marginal models, each batched over replicates."""

from geesim.core.batch import Layout
from geesim.core.errors import choose
from geesim.estimators.method import Fits, Method
from geesim.estimators.methods.efficient import Efficient
from geesim.estimators.methods.gee import GEE, WeightedGEE
from geesim.estimators.methods.gee2 import GEE2
from geesim.estimators.methods.orth import ALR, ORTH
from geesim.estimators.methods.pairwise_likelihood import PairwiseLikelihood
from geesim.estimators.methods.transition import Transition
from geesim.estimators.pair_method import Lipsitz, Prentice
from geesim.estimators.settings import Estimator

__all__ = ["METHODS", "Estimator", "Fits", "Method", "build"]

METHODS: dict[str, type[Method]] = {
    "gee": GEE,
    "wgee": WeightedGEE,
    "efficient": Efficient,
    "prentice": Prentice,
    "lipsitz": Lipsitz,
    "alr": ALR,
    "orth": ORTH,
    "pairwise-likelihood": PairwiseLikelihood,
    "gee2": GEE2,
    "transition": Transition,
}


def build(options: Estimator, layout: Layout) -> Method:
    """The method that `options` describe, checked against the data that it will meet."""
    method = METHODS[choose("method", options.method, METHODS)](options, layout)
    method.require_affordable()
    return method
