"""Prediction intervals that cover however wrong the model is."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcpm.distributions.log_odds import log_odds_of
from torchcpm.inputs.arrays import as_mask
from torchcpm.outcomes import as_outcome_cells, ends


class Conformal:
    """Split conformal intervals, calibrated on F(y | x) of rows that the model never saw.

    If those rows and a new one are exchangeable, the interval misses on each side with
    probability at most (1 - level) / 2. That is an average over x. Ties and censored rows make it
    wider than need be, and an end is infinite if it is censored, or the held-out rows are too few.
    Rows are ranked by the log odds of F, which still differ where F rounds to 0 or 1.

    Args:
        dist: The held-out rows' predictions: any distribution with ``cdf`` and ``icdf``.
        y: Their outcomes, in ``dist``'s batch shape; numbers, categories or ``Censored``.
        mask: True where an outcome counts.

    Example:
        >>> y = torch.randn(999)
        >>> too_narrow = torch.distributions.Normal(torch.zeros(999), 0.5)
        >>> lower, upper = torchcpm.Conformal(too_narrow, y).interval(too_narrow, 0.9)
        >>> round(((lower <= y) & (y <= upper)).float().mean().item(), 2)
        0.9
    """

    @torch.no_grad()
    def __init__(self, dist: Distribution, y: Any, *, mask: Any = None) -> None:
        scale = log_odds_of(dist)
        low, high = ends(as_outcome_cells(scale.read(y), dist.batch_shape).to(scale.device))
        # The least that P(Y <= y) can be, and the most that P(Y < y) can be.
        through, below = scale.through(low), scale.below(high)
        invalid = low.isnan() | high.isnan() | through.isnan() | below.isnan()
        kept = torch.ones_like(invalid) if mask is None else as_mask(mask, low.shape)
        kept = kept.to(scale.device)
        if (invalid & kept).any():
            raise ValueError("y or dist has missing (NaN) values. Leave them out with mask=.")
        self._log_odds_through = through[kept].sort().values
        self._log_odds_below = below[kept].sort().values

    @torch.no_grad()
    def interval(self, dist: Distribution, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper limits, both included, for the same model's predictions ``dist``."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level!r}. Use a fraction such as 0.9.")
        misses = math.floor((len(self._log_odds_below) + 1) * (1 - level) / 2 + 1e-9)
        least = float(self._log_odds_through[misses - 1]) if misses else -math.inf
        most = float(self._log_odds_below[-misses]) if misses else math.inf
        scale = log_odds_of(dist)
        # A tied row must stay inside, although another batch may round its prediction otherwise.
        slack = 4 * torch.finfo(scale.result_dtype).eps
        return (
            scale.limit(least * (1 - math.copysign(slack, least)) - slack, -math.inf),
            scale.limit(most * (1 + math.copysign(slack, most)) + slack, math.inf),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_through" in state:
            # These pickles hold rounded probabilities, which are rounded outwards here.
            through, below = state.pop("_through"), state.pop("_below")
            through = through.nextafter(torch.zeros_like(through))
            below = below.nextafter(torch.ones_like(below))
            state.update(_log_odds_through=through.logit(), _log_odds_below=below.logit())
        vars(self).update(state)
