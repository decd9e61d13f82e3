"""The estimators that a study may name: geesim's own methods, and a user's function."""

from collections import ChainMap
from collections.abc import Mapping

from geesim.estimators import METHODS, Fitter
from geesim.experiments.study.plug_in import PythonPlugIn
from geesim.experiments.study.r_fitter import RPlugIn

FITTERS: Mapping[str, type[Fitter]] = ChainMap({"python": PythonPlugIn, "r": RPlugIn}, METHODS)
