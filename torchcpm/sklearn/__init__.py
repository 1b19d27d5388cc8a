"""scikit-learn estimators."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("torchcpm.sklearn needs scikit-learn: pip install scikit-learn") from error

from torchcpm.sklearn.estimators import (
    CPMClassifier,
    CPMRegressor,
    DeepCPMClassifier,
    DeepCPMRegressor,
)
from torchcpm.sklearn.path import PathCPMClassifier, PathCPMRegressor

__all__ = [
    "CPMClassifier",
    "CPMRegressor",
    "DeepCPMClassifier",
    "DeepCPMRegressor",
    "PathCPMClassifier",
    "PathCPMRegressor",
]
