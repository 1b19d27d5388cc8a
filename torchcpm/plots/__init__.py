"""Pictures of a linear fit or of predictions. Each takes an optional Axes, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("torchcpm.plots needs matplotlib: pip install matplotlib") from error

from torchcpm.plots.effects import effect
from torchcpm.plots.events import incidence, predicted_survival
from torchcpm.plots.fits import cdf, residual_qq, survival, transformation, varying_effect
from torchcpm.plots.forest import forest
from torchcpm.plots.groups import group_effects
from torchcpm.plots.occupancy import occupancy
from torchcpm.plots.paths import path_coefficients, path_scores
from torchcpm.plots.predictions import pit
from torchcpm.plots.rows import probabilities, residuals
from torchcpm.plots.validation import calibration

__all__ = [
    "calibration",
    "cdf",
    "effect",
    "forest",
    "group_effects",
    "incidence",
    "occupancy",
    "path_coefficients",
    "path_scores",
    "pit",
    "predicted_survival",
    "probabilities",
    "residual_qq",
    "residuals",
    "survival",
    "transformation",
    "varying_effect",
]
