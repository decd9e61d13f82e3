"""Joint laws for correlated binary and ordinal outcomes, with covariates and dropout."""

from geesim.generators.outcome import GENERATORS
from geesim.generators.process import Process
from geesim.generators.settings import DataSettings
from geesim.generators.truths import Truths

__all__ = ["GENERATORS", "DataSettings", "Process", "Truths"]
