"""The distribution that a smooth transformation gives: a density."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from torchcpm.distributions.base import nan_where_invalid
from torchcpm.distributions.latent import LatentDistribution, capped_log_cell, rescaled
from torchcpm.distributions.quadrature import tail_points
from torchcpm.distributions.spline import MonotoneSpline
from torchcpm.distributions.transform import LatentTransform
from torchcpm.elementary import exactly
from torchcpm.inputs.precision import FLOAT32_ROUNDING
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
from torchcpm.outcomes.levels import at_bounds

OPEN: Bounds = (None, None)


class SmoothDistribution(LatentDistribution):
    """P(Y <= y) = G((A(y) - eta) / scale), as :class:`~torchcpm.SmoothCPMHead` returns.

    ``log_prob`` is a log density. With bounds or atoms, the mass beyond each stands at it, and
    ``log_prob`` there is the log of that mass.

    Example:
        >>> dist = torchcpm.SmoothCPMHead.from_outcomes(torch.arange(50.0))(torch.zeros(1))
        >>> round(dist.cdf(dist.icdf(0.3)).item(), 5), dist.rsample((4,)).shape
        (0.3, torch.Size([4, 1]))
    """

    is_discrete = False
    has_rsample = True
    atoms = OPEN
    # The relative distance within which a value is at a bound or an atom.
    tolerance = TIE_TOLERANCE

    def __init__(
        self,
        link: Link,
        spline: MonotoneSpline,
        bounds: Bounds,
        eta: Tensor,
        log_scale: Tensor | None,
        dtype: torch.dtype,
        value_dtype: torch.dtype,
        atoms: Bounds = OPEN,
    ) -> None:
        """``atoms`` are those of the ``bounds`` beyond which no outcome can lie."""
        self.link, self.spline, self.bounds, self.atoms = link, spline, bounds, atoms
        self.eta, self.log_scale = eta, log_scale
        super().__init__(eta.shape, dtype, value_dtype, eta.device, eta.dtype)

    @property
    def support(self) -> constraints.Constraint:
        lower, upper = self._limits
        if lower is not None and upper is not None:
            return constraints.interval(lower, upper)
        if lower is not None:
            closed = self.bounds[0] is not None
            return (constraints.greater_than_eq if closed else constraints.greater_than)(lower)
        return constraints.real if upper is None else constraints.interval(-math.inf, upper)

    @property
    def _limits(self) -> Bounds:
        lower, upper = (
            pole if bound is None else bound
            for bound, pole in zip(self.bounds, self.spline.poles, strict=True)
        )
        return lower, upper

    def _expanded(self, batch_shape: Any) -> Self:
        eta = self.eta.expand(batch_shape)
        dtypes = self.dtype, self.value_dtype
        twin = type(self)(
            self.link, self.spline, self.bounds, eta, self.log_scale, *dtypes, self.atoms
        )
        twin.tolerance = self.tolerance
        return twin

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape``, differentiable in eta and in A."""
        return self._draw(sample_shape)

    def as_transform(self) -> Transform:
        """:meth:`from_latent` as a bijection with a Jacobian, whose ``inv`` is :meth:`to_latent`.

        Example:
            >>> head = torchcpm.SmoothCPMHead.from_outcomes(torch.arange(50.0), "probit")
            >>> dist, normal = head(torch.ones(3)), torch.distributions.Normal(0.0, 1.0)
            >>> flow = torch.distributions.TransformedDistribution(normal, dist.as_transform())
            >>> torch.allclose(flow.log_prob(torch.tensor(9.0)), dist.log_prob(9.0))
            True
        """
        if self.is_discrete or self.bounds != OPEN:
            raise ValueError(
                "A distribution with counts, bounds or an atom maps many z to one outcome, so it "
                "is no bijection. Use to_latent and from_latent."
            )
        return LatentTransform(self)

    def _latent(self, y: Tensor) -> Tensor:
        """(A(y) - eta) / scale, as if there were no bounds."""
        y = y.to(self.compute_dtype)
        under, over = beyond_bounds(y, self.spline.poles, 0.0)
        y = y.masked_fill(under, -math.inf).masked_fill(over, math.inf)
        infinite = y.isinf()
        height = self.spline.evaluate(torch.where(infinite, self.spline.knots[0], y))[0]
        return torch.where(infinite, y, rescaled(height - self.eta, self.log_scale))

    def _standardised(self, y: Tensor) -> Tensor:
        y = at_bounds(y, self.bounds)
        z, (lower, upper) = self._latent(y), self.bounds
        if lower is not None:
            z = z.masked_fill(~beyond_bounds(y, (None, lower), self.tolerance)[1], -math.inf)
        if upper is not None:
            z = z.masked_fill(beyond_bounds(y, self.bounds, self.tolerance)[1], math.inf)
        return z

    def _log_density(self, y: Tensor, capped: bool, unused: Tensor | None = None) -> Tensor:
        height, log_slope = self.spline.evaluate(y.to(self.compute_dtype))
        z, reach = height - self.eta, self.link.reach(self.compute_dtype)
        if self.log_scale is not None:
            z, log_slope = z * torch.exp(-self.log_scale), log_slope - self.log_scale
        z = z.clamp(*reach) if capped and reach != OPEN else z
        return self.link.log_pdf(z if unused is None else z.masked_fill(unused, 0)) + log_slope

    def _log_prob(self, y: Outcome) -> Tensor:
        return self._log_likelihood(y, capped=False)

    def _loss(self, y: Outcome) -> Tensor:
        return -self._log_likelihood(y, capped=True)

    def _log_likelihood(self, y: Outcome, capped: bool) -> Tensor:
        if not isinstance(y, Censored) and self._limits == OPEN:
            return self._log_density(y, capped)
        rows = self._censored(y)
        exact = rows.low == rows.high
        low, high = self._latent(rows.low), self._latent(rows.high)
        impossible = self._outside(y)
        # Each branch gets harmless values on the other's rows, to keep its gradient finite.
        unused = ~exact | impossible
        inside = torch.where(unused, self.spline.knots[0], rows.low)
        density = self._log_density(inside, capped, unused)
        mass = self._log_mass(low, high, exact | impossible, capped)
        log_prob = torch.where(exact, density, mass).masked_fill(impossible, -math.inf)
        return nan_where_invalid(log_prob, y)

    def _log_mass(self, low: Tensor, high: Tensor, unused: Tensor, capped: bool) -> Tensor:
        low, high = low.masked_fill(unused, -math.inf), high.masked_fill(unused, math.inf)
        log_cell: Callable[..., Tensor] = self.link.log_cell
        log_cell = partial(capped_log_cell, self.link) if capped else log_cell
        # Ends that round together still have some mass between them.
        return log_cell(low, high, (high - low).clamp(min=torch.finfo(low.dtype).tiny ** 0.5))

    def _outside(self, y: Outcome) -> Tensor:
        """Where a row lies wholly beyond the support."""
        (low, high), (floor, ceiling) = ends(y), self.atoms
        outside = beyond_bounds(high, self.spline.poles, 0.0)[0]
        outside = outside | beyond_bounds(low, self.spline.poles, 0.0)[1]
        if floor is not None:
            outside = outside | ~beyond_bounds(high, (None, floor), FLOAT32_ROUNDING)[1]
        if ceiling is not None:
            outside = outside | ~beyond_bounds(low, (ceiling, None), FLOAT32_ROUNDING)[0]
        return outside

    def _censored(self, y: Outcome) -> Censored:
        if not isinstance(y, Censored):
            y = y if y.is_floating_point() else y.to(self.compute_dtype)
            y = Censored.unchecked(y, y)
        y = Censored.unchecked(*(at_bounds(end, self.bounds) for end in ends(y)))
        return censor_at(y, self.bounds, self.tolerance)

    def _standardised_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high = (self._latent(end) for end in ends(self._censored(y)))
        return low, high

    def _icdf(self, q: Tensor) -> Tensor:
        at_end = (q == 0) | (q == 1)
        y = self._at_latent(self.link.icdf(q.masked_fill(at_end, 0.5)))
        return self._within_limits(torch.where(at_end, (q.detach() - 0.5) * math.inf, y))

    def _from_latent(self, z: Tensor) -> Tensor:
        y = self._at_latent(z.masked_fill(z.isinf(), 0))
        return self._within_limits(torch.where(z.isinf(), z, y))

    def _at_latent(self, z: Tensor) -> Tensor:
        z = z if self.log_scale is None else z * self.log_scale.exp()
        return self.spline.invert(z + self.eta)

    def _within_limits(self, y: Tensor) -> Tensor:
        return y if self._limits == OPEN else y.clamp(*(exactly(e, y) for e in self._limits))

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        lower, upper = (
            bound is not None and atom is None
            for bound, atom in zip(self.bounds, self.atoms, strict=True)
        )
        return lower, upper

    def _breakpoints(self) -> Tensor:
        return self._far_breakpoints(0)

    @torch.no_grad()
    def _far_breakpoints(self, power: int) -> Tensor:
        column = (-1, *[1] * len(self.batch_shape))
        quantiles = self._at_latent(tail_points(self.link, power, self.eta).view(column))
        knots = self.spline.knots.view(column).expand(-1, *self.batch_shape)
        return self._within_limits(torch.cat([quantiles, knots])).sort(0).values

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        if not self.link.finite_mean and None in self._limits:
            return torch.full_like(self.eta, torch.nan)
        return super()._moment(power, about)
