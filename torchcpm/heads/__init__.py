"""Modules that turn a network's output into a distribution over the outcome."""

from torchcpm.heads.base import Head
from torchcpm.heads.joint import JointHead
from torchcpm.heads.risks import CompetingRisksHead
from torchcpm.heads.smooth import SmoothCPMHead
from torchcpm.heads.step import CPMHead

__all__ = ["CPMHead", "CompetingRisksHead", "Head", "JointHead", "SmoothCPMHead"]
