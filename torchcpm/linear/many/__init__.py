"""Many fits at once: to many outcomes, many designs or many candidate predictors."""

from torchcpm.linear.many.api import fit_many
from torchcpm.linear.many.result import ManyFits

__all__ = ["ManyFits", "fit_many"]
