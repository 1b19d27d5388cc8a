"""Pictures of a linear fit or of predictions. Each takes an optional Axes, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("torchcpm.plots needs matplotlib: pip install matplotlib") from error

from torchcpm.plots.fits import cdf, effect, residual_qq, transformation, varying_effect
from torchcpm.plots.forest import forest
from torchcpm.plots.predictions import pit

__all__ = ["cdf", "effect", "forest", "pit", "residual_qq", "transformation", "varying_effect"]
