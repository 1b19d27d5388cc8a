"""Predictive distributions."""

from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.distributions.categories import CategoryDistribution
from torchcpm.distributions.conformal import Conformal
from torchcpm.distributions.counts import CountDistribution
from torchcpm.distributions.ensemble import EnsembleDistribution
from torchcpm.distributions.joint import JointDistribution
from torchcpm.distributions.risks import CompetingRisksDistribution
from torchcpm.distributions.smooth import SmoothDistribution
from torchcpm.distributions.step import StepDistribution

__all__ = [
    "CategoryDistribution",
    "CompetingRisksDistribution",
    "Conformal",
    "CountDistribution",
    "EnsembleDistribution",
    "JointDistribution",
    "OutcomeDistribution",
    "SmoothDistribution",
    "StepDistribution",
]
