"""Pictures of predictive distributions."""

from typing import Any

import torch
from matplotlib.axes import Axes

from torchcpm.distributions import OutcomeDistribution
from torchcpm.outcomes import as_outcome_rows
from torchcpm.plots.drawing import axes, between


@torch.no_grad()
def pit(
    dist: OutcomeDistribution, y: Any, bins: int = 10, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """A histogram of P(Y <= y) for n predictions and their outcomes (n,): flat if calibrated.

    Where an outcome has mass, or is censored, the value is drawn from the range that it spans.

    Example:
        >>> from torchcpm import plots
        >>> y = torch.randn(100)
        >>> len(plots.pit(torchcpm.CPMHead.from_outcomes(y)(torch.zeros(100)), y).patches)
        10
    """
    ax = axes(ax)
    low, high = (part.cpu().numpy() for part in dist.probability_range(as_outcome_rows(y)))
    ax.hist(between(low, high, seed), bins, range=(0, 1), density=True, edgecolor="white")
    ax.axhline(1, color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel="Probability integral transform", ylabel="Density")
    return ax
