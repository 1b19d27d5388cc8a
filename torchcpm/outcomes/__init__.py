"""Outcomes: censoring, checks, and the map from values to levels."""

from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import (
    TIE_TOLERANCE,
    Bounds,
    Outcome,
    as_bounds,
    as_outcome,
    as_outcome_cells,
    as_outcome_rows,
    as_tolerance,
    as_training_outcome,
    beyond_bounds,
    censor_at,
    ends,
    label_codes,
    names_categories,
    nearest_labels,
    nudged,
    outcome_labels,
)

__all__ = [
    "TIE_TOLERANCE",
    "Bounds",
    "Censored",
    "Outcome",
    "as_bounds",
    "as_outcome",
    "as_outcome_cells",
    "as_outcome_rows",
    "as_tolerance",
    "as_training_outcome",
    "beyond_bounds",
    "censor_at",
    "ends",
    "label_codes",
    "names_categories",
    "nearest_labels",
    "nudged",
    "outcome_labels",
]
