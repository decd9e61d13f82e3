"""Real data: reading them, fitting them with the estimators that the simulations use, and questioning the fit."""

from geesim.realdata.fitting import fit, fit_strata
from geesim.realdata.result import Fit
from geesim.realdata.sensitivity import plot_sensitivity

__all__ = ["Fit", "fit", "fit_strata", "plot_sensitivity"]
