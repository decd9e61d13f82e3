"""Real data: reading them, fitting them with the estimators that the simulations use, and questioning the fit."""

from geesim.analysis.fitting import fit, fit_strata
from geesim.analysis.result import Fit
from geesim.analysis.sensitivity import plot_sensitivity

__all__ = ["Fit", "fit", "fit_strata", "plot_sensitivity"]
