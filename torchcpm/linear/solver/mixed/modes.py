"""The most probable random effects, given the parameters, and the curvature about them."""

import torch
from torch import Tensor

from torchcpm.linear.solver.mixed.curvature import Curvature
from torchcpm.linear.solver.mixed.rows import ShiftedRows
from torchcpm.linear.solver.problem import Point, Problem

_MOST_STEPS, _MOST_HALVINGS = 100, 30


class Joint:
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

    def curvature(self, by_row: Tensor) -> Curvature:
        d = len(self.factors[0].columns)
        return Curvature.factor(self._layout, d, self.loadings, self.places, by_row)

    def positive_curvature(self, by_row: Tensor) -> Curvature:
        """The true one if it is positive, as it always is under a log-concave link."""
        exact = self.curvature(by_row)
        return (
            exact if exact.half_log_determinant.isfinite() else self.curvature(by_row.clamp(min=0))
        )

    @torch.no_grad()
    def mode(
        self, start: Tensor | None = None, tolerance: float = 1e-9
    ) -> tuple[Tensor, Curvature]:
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
