"""The linear cumulative probability model, fitted exactly, with inference."""

from torchcpm.linear.estimation import ConvergenceWarning
from torchcpm.linear.fitting import fit, fit_formula, load, refit_head
from torchcpm.linear.result import Fit

__all__ = ["ConvergenceWarning", "Fit", "fit", "fit_formula", "load", "refit_head"]
