"""Cumulative probability models and deep transformation models in PyTorch.

P(Y <= y | x) = G(A(y) - eta(x)), with the monotone A estimated from the data.
"""

import importlib
from types import ModuleType

from torchcpm import legacy
from torchcpm import metrics as metrics
from torchcpm.datasets import load_nhanes
from torchcpm.distributions import (
    CategoryDistribution,
    Conformal,
    CountDistribution,
    EnsembleDistribution,
    OutcomeDistribution,
    SmoothDistribution,
    StepDistribution,
)
from torchcpm.heads import CPMHead, Head, SmoothCPMHead
from torchcpm.linear import (
    ConvergenceWarning,
    Fit,
    ManyFits,
    fit,
    fit_formula,
    fit_many,
    load,
    pool,
    refit_head,
)
from torchcpm.links import Link
from torchcpm.networks import SemiStructured, mlp
from torchcpm.outcomes import Censored
from torchcpm.partial import PartiallyLinearFit, fit_partially_linear

__version__ = "0.1.0"

__all__ = [
    "CPMHead",
    "CategoryDistribution",
    "Censored",
    "Conformal",
    "ConvergenceWarning",
    "CountDistribution",
    "EnsembleDistribution",
    "Fit",
    "Head",
    "Link",
    "ManyFits",
    "OutcomeDistribution",
    "PartiallyLinearFit",
    "SemiStructured",
    "SmoothCPMHead",
    "SmoothDistribution",
    "StepDistribution",
    "fit",
    "fit_formula",
    "fit_many",
    "fit_partially_linear",
    "load",
    "load_nhanes",
    "mlp",
    "pool",
    "refit_head",
]


def __getattr__(name: str) -> ModuleType:
    # These import heavy or optional frameworks, so they load on first use.
    if name in ("lightning", "plots", "sklearn", *legacy.MOVED):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
