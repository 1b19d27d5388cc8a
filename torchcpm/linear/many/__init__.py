"""One design, fitted to many outcomes."""

from torchcpm.linear.many.fitting import fit_many
from torchcpm.linear.many.result import ManyFits

__all__ = ["ManyFits", "fit_many"]
