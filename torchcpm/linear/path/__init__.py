"""The lasso and elastic net with the exact A, for tables with many columns.

``api`` reads the arguments through ``inputs`` and ``design``. ``tracing`` and ``cross_validation``
each run a ``descent``, which takes ``proximal`` steps. ``result`` answers from a ``model``.
"""

from torchcpm.linear.path.api import fit_path
from torchcpm.linear.path.result import PathFit

__all__ = ["PathFit", "fit_path"]
