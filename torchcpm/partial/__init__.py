"""Coefficients adjusted by a network, with valid intervals."""

from torchcpm.partial.estimation import fit_partially_linear
from torchcpm.partial.result import PartiallyLinearFit

__all__ = ["PartiallyLinearFit", "fit_partially_linear"]
