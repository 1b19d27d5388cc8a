"""Scores of predictions, as plain functions of tensors."""

from torchcpm.metrics.quantiles import calibration, coverage, quantile_loss
from torchcpm.metrics.ranking import concordance
from torchcpm.metrics.survival import brier_score, integrated_brier_score

__all__ = [
    "brier_score",
    "calibration",
    "concordance",
    "coverage",
    "integrated_brier_score",
    "quantile_loss",
]
