"""A smooth distribution rounded to whole numbers."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcpm.distributions.base import nan_where_invalid
from torchcpm.distributions.smooth import SmoothDistribution
from torchcpm.outcomes import Outcome, ends

# Moments sum this many counts on each side of the median, and integrate the smooth CDF beyond.
_SUMMED = 24


class CountDistribution(SmoothDistribution):
    """P(Y <= k) = G((A(k + 1/2) - eta) / scale), for every count, seen in training or not.

    Example:
        >>> head = torchcpm.SmoothCPMHead.from_outcomes([0, 0, 1, 1, 2, 3, 5, 9], counts=True)
        >>> head(torch.zeros(1)).icdf(0.2).item(), head(torch.zeros(1)).log_prob(7).exp().item() > 0
        (0.0, True)
    """

    is_discrete = True
    has_rsample = False
    has_enumerate_support = False

    @property
    def support(self) -> constraints.Constraint:
        lower, upper = self.bounds
        if lower == 0 and upper is None:
            return constraints.nonnegative_integer
        return constraints.integer_interval(lower, math.inf if upper is None else upper)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        raise NotImplementedError("Counts have no differentiable sample. Use sample().")

    def _standardised(self, y: Tensor) -> Tensor:
        return self._between_counts(y.to(self.compute_dtype).floor() + 0.5)

    def _between_counts(self, t: Tensor) -> Tensor:
        z, (lower, upper) = self._latent(t), self.bounds
        z = z if lower is None else z.masked_fill(t < lower, -math.inf)
        return z if upper is None else z.masked_fill(t > upper, math.inf)

    def _cell(self, y: Outcome) -> tuple[Tensor, Tensor, Tensor]:
        """The latent ends of each row, and where it holds no possible count."""
        low, high = (end.to(self.compute_dtype) for end in ends(y))
        first, last = torch.where(low == high, low.ceil(), low.floor() + 1), high.floor()
        impossible = (first > last) | self._outside(y)
        first, last = self._within_limits(first), self._within_limits(last)
        return self._between_counts(first - 0.5), self._between_counts(last + 0.5), impossible

    def _log_likelihood(self, y: Outcome, capped: bool) -> Tensor:
        low, high, impossible = self._cell(y)
        log_prob = self._log_mass(low, high, impossible, capped)
        return nan_where_invalid(log_prob.masked_fill(impossible, -math.inf), y)

    def _standardised_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high, _ = self._cell(y)
        return low, high

    @torch.no_grad()
    def _icdf(self, q: Tensor) -> Tensor:
        count = (super()._icdf(q) - 0.5).ceil()
        # Rounding may leave it one too high, where icdf(cdf(k)) must be k.
        reached = (self._cdf(count - 1).to(self.dtype) >= q.to(self.dtype)) & (q < 1)
        return self._within_limits(count - reached.to(count.dtype)) + 0.0

    @torch.no_grad()
    def _from_latent(self, z: Tensor) -> Tensor:
        count = (super()._from_latent(z) - 0.5).ceil()
        # The spline's inverse may round across the edge of a cell.
        step = (self._standardised(count) < z).to(z.dtype)
        step = step - ((self._standardised(count - 1) >= z) & z.isfinite()).to(z.dtype)
        return self._within_limits(count + step) + 0.0

    def _median(self) -> Tensor:
        return self._within_limits(self._at_latent(self.link.icdf(self._constant(0.5))).round())

    def _tails(self, t: Tensor) -> tuple[Tensor, Tensor]:
        summed = (t - self._median().detach()).abs() < _SUMMED
        z = self._between_counts(torch.where(summed, t.floor() + 0.5, t))
        return self.link.cdf(z), self.link.sf(z)

    @torch.no_grad()
    def _far_breakpoints(self, power: int) -> Tensor:
        steps = self._constant(list(range(-_SUMMED, _SUMMED + 1)))
        counts = self._within_limits(steps.view(-1, *[1] * len(self.batch_shape)) + self._median())
        return torch.cat([counts, super()._far_breakpoints(power)]).sort(0).values
