"""The random effects' posterior, given the parameters: its mode, and its precision there."""

from functools import cached_property

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.derivatives import latent_ends
from torchcpm.linear.solver.mixed.factorisation import PosteriorPrecision
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.links import Link

_MOST_STEPS, _MOST_HALVINGS = 100, 30
_STEP = 1e-5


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


class JointDensity:
    """The log density of the outcomes and of xi, at one point. Autograd can follow it."""

    def __init__(self, problem: Problem, point: Point) -> None:
        assert problem.random is not None
        self.rows = ShiftedRows(problem, point)
        self.factors = problem.random.factors
        self.loadings = problem.random.loadings(point.gamma)
        self.places = problem.random.places()
        self._layout = problem.random.layout
        self.size = sum(each.effects for each in self.factors)

    def terms(self, xi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = xi.gather(0, self.places.flatten()).view_as(self.places)
        return self.rows.terms((self.loadings * own).sum(0))

    def heights(self, xi: Tensor, log_prob: Tensor) -> Tensor:
        """One for each independent unit: a group, or with several factors all the rows."""
        lead, *others = self.factors
        if others:
            return (log_prob.sum() - xi @ xi / 2)[None]
        return (xi.view(lead.groups, -1).square().sum(1) / -2).scatter_add(0, lead.codes, log_prob)

    def gradient(self, xi: Tensor, slope: Tensor) -> Tensor:
        return (-xi).scatter_add(0, self.places.flatten(), (self.loadings * slope).flatten())

    def curvature(self, by_row: Tensor) -> PosteriorPrecision:
        d = len(self.factors[0].columns)
        return PosteriorPrecision.factor(self._layout, d, self.loadings, self.places, by_row)

    def positive_curvature(self, by_row: Tensor) -> PosteriorPrecision:
        """The true one if it is positive, as it always is under a log-concave link."""
        exact = self.curvature(by_row)
        return (
            exact if exact.half_log_determinant.isfinite() else self.curvature(by_row.clamp(min=0))
        )

    @torch.no_grad()
    def mode(
        self, start: Tensor | None = None, tolerance: float = 1e-9
    ) -> tuple[Tensor, PosteriorPrecision]:
        """By Newton's method, in which each unit halves its own step until it gains."""
        xi = self.loadings.new_zeros(self.size) if start is None else start
        log_prob, slope, by_row = self.terms(xi)
        height = self.heights(xi, log_prob)
        if start is not None and not height.isfinite().all():
            return self.mode(None, tolerance)
        for _ in range(_MOST_STEPS):
            curvature = self.positive_curvature(by_row)
            step = curvature.solve(self.gradient(xi, slope)).view(len(height), -1)
            if not step.abs().max() > tolerance:
                break
            step = step * (4 / step.abs().amax(1, keepdim=True)).clamp(max=1)
            for _ in range(_MOST_HALVINGS):
                trial = xi + step.flatten()
                log_prob, slope, by_row = self.terms(trial)
                found = self.heights(trial, log_prob)
                worse = ~(found >= height - 1e-11 * (1 + height.abs()))
                if not worse.any():
                    break
                step = torch.where(worse[:, None], step / 2, step)
            xi, height = trial, found
        return xi, curvature


class Posterior:
    """The modes of xi, and the curvature there."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.mode, self.curvature = JointDensity(problem, point).mode()

    @cached_property
    def slopes(self) -> Tensor:
        """(effects, len(gamma) + 1): how the modes move with gamma, and with a shift of A."""
        gamma, (values, gaps) = self.point

        def pull(move: Tensor) -> Tensor:
            joint = JointDensity(
                self.problem, Point(gamma + move[:-1], Cutpoints(values + move[-1], gaps))
            )
            return joint.gradient(self.mode, joint.terms(self.mode)[1])

        moves = gamma.new_full((len(gamma) + 1,), _STEP).diag()
        changes = [self.curvature.solve(pull(move) - pull(-move)) for move in moves]
        return torch.stack(changes, 1) / (2 * _STEP)
