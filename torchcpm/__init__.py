"""Cumulative probability models and deep transformation models in PyTorch.

P(Y <= y | x) = G(A(y) - eta(x)), with the monotone A estimated from the data.
"""

import importlib
import os
import signal
import sys
from typing import TYPE_CHECKING, Any


def _runs_as_command() -> bool:
    program = os.path.basename(sys.argv[0]).removesuffix(".exe") if sys.argv else ""
    module = sys.orig_argv[-len(sys.argv)].removeprefix("-m") if program == "-m" else program
    return module == "torchcpm"


# The command puts off importing torch, so that --help is immediate. A program gets everything at
# once, since importing also tells torch.load and the DataLoader about Censored.
_DEFERRED = "_DEFERRED" not in globals() and _runs_as_command()
if _DEFERRED and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
if TYPE_CHECKING or not _DEFERRED:
    from torchcpm import legacy as legacy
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
    from torchcpm.io.reader.reading import read_table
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

__version__ = "0.3.0"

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
    "read_table",
    "refit_head",
]


def __getattr__(name: str) -> Any:
    if _DEFERRED and name in __all__:
        return getattr(importlib.reload(sys.modules[__name__]), name)
    # These import heavy or optional frameworks, so they load on first use.
    if name in ("lightning", "plots", "sklearn", *importlib.import_module("torchcpm.legacy").MOVED):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
