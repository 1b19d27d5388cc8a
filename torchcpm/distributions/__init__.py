"""Predictive distributions."""

from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.distributions.ensemble import EnsembleDistribution
from torchcpm.distributions.smooth import SmoothDistribution
from torchcpm.distributions.step import StepDistribution

__all__ = ["EnsembleDistribution", "OutcomeDistribution", "SmoothDistribution", "StepDistribution"]
