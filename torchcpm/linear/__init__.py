"""The linear cumulative probability model, fitted exactly, with inference."""

from torchcpm.linear.api import fit, fit_formula
from torchcpm.linear.design.survey import Survey
from torchcpm.linear.estimation.cautions import ConvergenceWarning
from torchcpm.linear.loading import load
from torchcpm.linear.many import ManyFits, fit_many
from torchcpm.linear.markov.chain import MarkovChain
from torchcpm.linear.markov.long_form import add_previous
from torchcpm.linear.path import PathFit, fit_path
from torchcpm.linear.pooling import PooledFit, pool
from torchcpm.linear.refit import refit_head
from torchcpm.linear.result import Fit

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "ManyFits",
    "MarkovChain",
    "PathFit",
    "PooledFit",
    "Survey",
    "add_previous",
    "fit",
    "fit_formula",
    "fit_many",
    "fit_path",
    "load",
    "pool",
    "refit_head",
]
