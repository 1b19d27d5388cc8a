"""Cumulative probability models and deep transformation models in PyTorch.

P(Y <= y | x) = G(A(y) - eta(x)), with the monotone A estimated from the data.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from torchcpm import legacy as legacy
from torchcpm import metrics as metrics
from torchcpm.distributions import (
    CategoryDistribution,
    CompetingRisksDistribution,
    Conformal,
    CountDistribution,
    EnsembleDistribution,
    JointDistribution,
    OutcomeDistribution,
    SmoothDistribution,
    StepDistribution,
)
from torchcpm.heads import CompetingRisksHead, CPMHead, Head, JointHead, SmoothCPMHead
from torchcpm.links import Link
from torchcpm.models import CPMModel
from torchcpm.networks import SemiStructured, mlp
from torchcpm.outcomes import Censored

if TYPE_CHECKING:
    from torchcpm.datasets import load_nhanes
    from torchcpm.io.reader.reading import read_table
    from torchcpm.linear import (
        ConvergenceWarning,
        Fit,
        ManyFits,
        MarkovChain,
        PathFit,
        PooledFit,
        Survey,
        add_previous,
        fit,
        fit_formula,
        fit_many,
        fit_path,
        load,
        pool,
        refit_head,
    )
    from torchcpm.partial import PartiallyLinearFit, fit_partially_linear

__version__ = "0.3.0"

__all__ = [
    "CPMHead",
    "CPMModel",
    "CategoryDistribution",
    "Censored",
    "CompetingRisksDistribution",
    "CompetingRisksHead",
    "Conformal",
    "ConvergenceWarning",
    "CountDistribution",
    "EnsembleDistribution",
    "Fit",
    "Head",
    "JointDistribution",
    "JointHead",
    "Link",
    "ManyFits",
    "MarkovChain",
    "OutcomeDistribution",
    "PartiallyLinearFit",
    "PathFit",
    "PooledFit",
    "SemiStructured",
    "SmoothCPMHead",
    "SmoothDistribution",
    "StepDistribution",
    "Survey",
    "add_previous",
    "fit",
    "fit_formula",
    "fit_many",
    "fit_partially_linear",
    "fit_path",
    "load",
    "load_nhanes",
    "mlp",
    "pool",
    "read_table",
    "refit_head",
]

# These need pandas, SciPy, Arrow or formulaic, which a head does not, so they load on first use.
_HOMES = {
    "ConvergenceWarning": "linear",
    "Fit": "linear",
    "ManyFits": "linear",
    "MarkovChain": "linear",
    "PartiallyLinearFit": "partial",
    "PathFit": "linear",
    "PooledFit": "linear",
    "Survey": "linear",
    "add_previous": "linear",
    "fit": "linear",
    "fit_formula": "linear",
    "fit_many": "linear",
    "fit_partially_linear": "partial",
    "fit_path": "linear",
    "load": "linear",
    "load_nhanes": "datasets",
    "pool": "linear",
    "read_table": "io.reader.reading",
    "refit_head": "linear",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    part = f"{__name__}.{name}"
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(part):
        return importlib.import_module(part)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *(home.partition(".")[0] for home in _HOMES.values())})
