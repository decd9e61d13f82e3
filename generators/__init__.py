"""Joint laws for correlated binary and ordinal outcomes, with covariates and dropout."""

from geesim.generators.options import DataSettings
from geesim.generators.outcome import GENERATORS
from geesim.generators.process import Process

__all__ = ["GENERATORS", "DataSettings", "Process"]
