"""Real data: reading them, fitting them with the estimators that the simulations use, and questioning the fit."""

from geesim.realdata.fitting import fit, fit_strata
from geesim.realdata.questions.sensitivity import plot_sensitivity
from geesim.realdata.result import Fit

__all__ = ["Fit", "fit", "fit_strata", "plot_sensitivity"]
