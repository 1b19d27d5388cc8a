"""The distribution that a smooth transformation gives: a density."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions.base import OutcomeDistribution, nan_where_invalid, rescaled
from torchcpm.distributions.spline import MonotoneSpline
from torchcpm.links import Link
from torchcpm.outcomes import (
    TIE_TOLERANCE,
    Bounds,
    Censored,
    Outcome,
    beyond_bounds,
    censor_at,
    ends,
)

# Quadrature panels end at the knots and at the quantiles with these log odds.
_LOG_ODDS = [0.0] + [sign * t for t in (1, 2, 3, 4.5, 6, 8, 10, 13, 17, 22, 28) for sign in (-1, 1)]


class SmoothDistribution(OutcomeDistribution):
    """P(Y <= y) = G((A(y) - eta) / scale), as :class:`~torchcpm.SmoothCPMHead` returns.

    ``log_prob`` is a log density. With bounds, the mass beyond each stands at the bound, and
    ``log_prob`` there is the log of that mass.

    Example:
        >>> dist = torchcpm.SmoothCPMHead.from_outcomes(torch.arange(50.0))(torch.zeros(1))
        >>> round(dist.cdf(dist.icdf(0.3)).item(), 5), dist.rsample((4,)).shape
        (0.3, torch.Size([4, 1]))
    """

    is_discrete = False
    has_rsample = True

    def __init__(
        self,
        link: Link,
        spline: MonotoneSpline,
        bounds: Bounds,
        eta: Tensor,
        log_scale: Tensor | None,
        dtype: torch.dtype,
        value_dtype: torch.dtype,
    ) -> None:
        self.link, self.spline, self.bounds = link, spline, bounds
        self.eta, self.log_scale = eta, log_scale
        super().__init__(eta.shape, dtype, value_dtype, eta.device)

    def _expanded(self, batch_shape: Any) -> "SmoothDistribution":
        eta = self.eta.expand(batch_shape)
        return SmoothDistribution(
            self.link, self.spline, self.bounds, eta, self.log_scale, self.dtype, self.value_dtype
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape``, differentiable in eta and in A."""
        return self._draw(sample_shape)

    def _standardised(self, y: Tensor) -> Tensor:
        y = y.double()
        infinite = y.isinf()
        height = self.spline.evaluate(y.masked_fill(infinite, 0))[0]
        return torch.where(infinite, y, rescaled(height - self.eta, self.log_scale))

    def _log_density(self, y: Tensor, unused: Tensor | None = None) -> Tensor:
        height, log_slope = self.spline.evaluate(y.double())
        z = height - self.eta
        if self.log_scale is not None:
            z, log_slope = z * torch.exp(-self.log_scale), log_slope - self.log_scale
        return self.link.log_pdf(z if unused is None else z.masked_fill(unused, 0)) + log_slope

    def _log_prob(self, y: Outcome) -> Tensor:
        if not isinstance(y, Censored) and self.bounds == (None, None):
            return self._log_density(y)
        rows = self._censored(y)
        exact = rows.low == rows.high
        # Each branch gets harmless values on the other's rows, to keep its gradient finite.
        low = self._standardised(rows.low).masked_fill(exact, -math.inf)
        high = self._standardised(rows.high).masked_fill(exact, math.inf)
        density = self._log_density(rows.low.masked_fill(~exact, 0), ~exact)
        mass = self.link.log_cell(low, high, high - low)
        return nan_where_invalid(torch.where(exact, density, mass), y)

    def _censored(self, y: Outcome) -> Censored:
        if not isinstance(y, Censored):
            y = y if y.is_floating_point() else y.double()
            y = Censored.unchecked(y, y)
        return censor_at(y, self.bounds, TIE_TOLERANCE)

    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high = (self.link.cdf(self._standardised(end)) for end in ends(self._censored(y)))
        return low, high

    def _cdf(self, y: Tensor) -> Tensor:
        cdf = self.link.cdf(self._standardised(y))
        lower, upper = self.bounds
        if lower is not None:
            cdf = cdf * beyond_bounds(y, (None, lower), TIE_TOLERANCE)[1]
        if upper is not None:
            cdf = cdf.masked_fill(beyond_bounds(y, self.bounds, TIE_TOLERANCE)[1], 1)
        return cdf

    def _icdf(self, q: Tensor) -> Tensor:
        at_end = (q == 0) | (q == 1)
        z = self.link.icdf(q.masked_fill(at_end, 0.5))
        z = z if self.log_scale is None else z * self.log_scale.exp()
        y = torch.where(at_end, (q.detach() - 0.5) * math.inf, self.spline.invert(z + self.eta))
        return self._within_bounds(y)

    def _within_bounds(self, y: Tensor) -> Tensor:
        return y if self.bounds == (None, None) else y.clamp(*self.bounds)

    def _breakpoints(self) -> Tensor:
        column = (-1, *[1] * len(self.batch_shape))
        with torch.no_grad():
            quantiles = self._icdf(self._constant(_LOG_ODDS).sigmoid().view(column))
        knots = self.spline.knots.view(column).expand(-1, *self.batch_shape)
        return torch.cat([quantiles, self._within_bounds(knots)]).sort(0).values

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        if not self.link.finite_mean and None in self.bounds:
            return torch.full_like(self.eta, torch.nan)
        return super()._moment(power, about)
