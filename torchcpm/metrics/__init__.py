"""Scores of predictions, as plain functions of tensors."""

from torchcpm.metrics.ordinal import mean_absolute_error, quadratic_kappa, ranked_probability_score
from torchcpm.metrics.quantiles import calibration, coverage, quantile_loss
from torchcpm.metrics.ranking import concordance
from torchcpm.metrics.survival import brier_score, integrated_brier_score

__all__ = [
    "brier_score",
    "calibration",
    "concordance",
    "coverage",
    "integrated_brier_score",
    "mean_absolute_error",
    "quadratic_kappa",
    "quantile_loss",
    "ranked_probability_score",
]
