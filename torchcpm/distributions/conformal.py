"""Prediction intervals that cover however wrong the model is."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.inputs.arrays import as_mask
from torchcpm.outcomes import as_outcome, as_outcome_cells, ends


class Conformal:
    """Split conformal intervals, calibrated on F(y | x) of rows that the model never saw.

    If those rows and a new one are exchangeable, the interval misses on each side with
    probability at most (1 - level) / 2. That is an average over x. Ties and censored rows make it
    wider than need be, and an end is infinite if it is censored, or the held-out rows are too few.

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
        if isinstance(dist, OutcomeDistribution):
            outcome = as_outcome_cells(dist._on_own_scale(y), dist.batch_shape).to(dist.device)
            low, high = ends(outcome)
            # The least that P(Y <= y) can be, and the most that P(Y < y) can be.
            through, below = dist._cdf(low), dist._probability_range(high)[0]
            top = dist._icdf(dist._constant(1.0))
            below = below.masked_fill((high.to(top.dtype) > top) | (high == math.inf), 1)
            through, below = through.to(dist.dtype), below.to(dist.dtype)
        else:
            low, high = ends(as_outcome_cells(as_outcome(y), dist.batch_shape))
            through, below = _cdf_of(dist, low), _cdf_of(dist, high)
        invalid = (low.isnan() | high.isnan()).to(below.device) | through.isnan() | below.isnan()
        kept = (
            torch.ones_like(invalid) if mask is None else as_mask(mask, low.shape).to(below.device)
        )
        if (invalid & kept).any():
            raise ValueError("y or dist has missing (NaN) values. Leave them out with mask=.")
        self._through, self._below = through[kept].sort().values, below[kept].sort().values

    @torch.no_grad()
    def interval(self, dist: Distribution, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper limits, both included, for the same model's predictions ``dist``."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level!r}. Use a fraction such as 0.9.")
        misses = math.floor((len(self._below) + 1) * (1 - level) / 2 + 1e-9)
        one = self._below.new_ones(())
        least, most = (
            (self._through[misses - 1], self._below[-misses]) if misses else (0 * one, one)
        )
        # A step's upper limit is the first level whose CDF is beyond ``most``.
        beyond = most.nextafter(one)
        return _limit(dist, least, -math.inf), _limit(dist, beyond, math.inf)


def _limit(dist: Distribution, q: Tensor, far: float) -> Tensor:
    """The quantile; or ``far`` if q is that way's extreme, or falls in that censored end."""
    smallest, largest = 1e-30, 1 - torch.finfo(q.dtype).eps / 2
    inner = q.clamp(smallest, largest)
    limit, unknown = dist.icdf(inner), q <= smallest if far < 0 else q >= 1
    if isinstance(dist, OutcomeDistribution) and dist._censored_ends[far > 0]:
        end = dist.icdf(torch.full_like(q, smallest if far < 0 else largest))
        unknown = unknown | (limit == end)
    return (limit if limit.is_floating_point() else limit.double()).masked_fill(unknown, far)


def _cdf_of(dist: Distribution, y: Tensor) -> Tensor:
    """Torch's distributions refuse a value outside their support."""
    centre = dist.icdf(torch.tensor(0.5))
    y = y.to(centre)
    inside = dist.support.check(y) & y.isfinite()  # type: ignore[union-attr]
    return torch.where(inside, dist.cdf(torch.where(inside, y, centre)), y > centre)
