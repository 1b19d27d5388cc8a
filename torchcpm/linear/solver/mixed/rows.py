"""Each row's log-likelihood as its random effects shift it. Autograd can follow all of it."""

import torch
from torch import Tensor

from torchcpm.linear.solver.derivatives import latent_ends
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.links import Link


class ShiftedRows:
    """Results are weighted. An open end is never infinite here, so no derivative is NaN."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        self._no_low, self._no_high = problem.open_ends(problem.first, problem.last)
        self._open = self._no_low | self._no_high
        log_scale = problem.log_scale(point.gamma)
        self._rate = 1.0 if log_scale is None else torch.exp(-log_scale)
        self._low, self._high, gap = latent_ends(problem, point)
        self._gap = (gap * self._rate).masked_fill(self._open, 1)

    def terms(self, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood, its slope in the shift, and minus its second derivative."""
        link, no_low, no_high, rate = self.problem.link, self._no_low, self._no_high, self._rate
        low = ((self._low - shift) * rate).masked_fill(no_low, 0)
        high = ((self._high - shift) * rate).masked_fill(no_high, 0)
        closed = link.log_between(
            low.masked_fill(self._open, 0), high.masked_fill(self._open, 1), self._gap
        )
        tail = torch.where(no_low, link.log_cdf(high), link.log_sf(low))
        log_prob = torch.where(self._open, tail.masked_fill(no_low & no_high, 0), closed)
        push_low, push_high = (
            (link.log_pdf(end) - log_prob).masked_fill(is_open, -1e3).exp()
            for end, is_open in ((low, no_low), (high, no_high))
        )
        slope = push_low - push_high
        bend = _log_pdf_slope(link, low) * push_low - _log_pdf_slope(link, high) * push_high
        weights = 1.0 if self.problem.weights is None else self.problem.weights
        curvature = (bend.nan_to_num(0) + slope.square()) * (rate * rate * weights)
        return log_prob * weights, slope * (rate * weights), curvature


def _log_pdf_slope(link: Link, z: Tensor) -> Tensor:
    if z.requires_grad and type(link).log_pdf_slope is Link.log_pdf_slope:
        return torch.autograd.grad(link.log_pdf(z).sum(), z, create_graph=True)[0]
    return link.log_pdf_slope(z)
