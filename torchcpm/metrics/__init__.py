"""Scores of predictions, as plain functions of tensors."""

from torchcpm.metrics.energy import energy_score
from torchcpm.metrics.ordinal import mean_absolute_error, quadratic_kappa, ranked_probability_score
from torchcpm.metrics.quantiles import calibration, coverage, quantile_loss
from torchcpm.metrics.ranking import (
    antolini_concordance,
    concordance,
    time_dependent_auc,
    uno_concordance,
)
from torchcpm.metrics.survival import brier_score, cause_brier_score, integrated_brier_score

__all__ = [
    "antolini_concordance",
    "brier_score",
    "calibration",
    "cause_brier_score",
    "concordance",
    "coverage",
    "energy_score",
    "integrated_brier_score",
    "mean_absolute_error",
    "quadratic_kappa",
    "quantile_loss",
    "ranked_probability_score",
    "time_dependent_auc",
    "uno_concordance",
]
