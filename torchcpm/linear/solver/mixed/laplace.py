"""Laplace's approximation, and quadrature with too few nodes to count them as fixed.

Here the movement of the modes and their curvature matters, so autograd takes the derivatives.
"""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.mixed.complete import CompleteData
from torchcpm.linear.solver.mixed.curvature import Curvature
from torchcpm.linear.solver.mixed.information import Marginal
from torchcpm.linear.solver.mixed.modes import Joint
from torchcpm.linear.solver.mixed.quadrature import around, grid
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.random_effects import RandomEffects


class Laplace:
    def __init__(self, problem: Problem, nodes: int, mode: Tensor | None = None) -> None:
        problem = _ordinary(problem)
        assert problem.random is not None
        self.problem, self.mode, self._data = problem, mode, CompleteData(problem, 1)
        factors = problem.random.factors
        self._grid = None if nodes == 1 else grid(nodes, len(factors[0].columns), problem.Z.device)
        # At theta = 0 the modes are 0 too, and theta would have no complete-data information.
        groups = [f.groups / 4 for f in factors for _ in range(f.entries.shape[1])]
        fixed = sum(problem.sizes) - len(groups)
        self._floor = pad(problem.Z.new_tensor(groups), (fixed, 0))

    def __call__(self, point: Point, cautious: bool = False) -> Marginal:
        point = _ordinary(point)
        mode, curvature = Joint(self.problem, point).mode(self.mode)
        found, size = self._data.information(point, [(mode[None], 1.0)], cautious), len(point.gamma)
        with torch.enable_grad():
            move = mode.new_zeros(size + self.problem.cells - 1).requires_grad_()
            (values, gaps), shift = point.cutpoints, move[size:]
            moved = Point(point.gamma + move[:size], Cutpoints(values + shift, gaps + shift.diff()))
            total, complete = self._log_likelihoods(Joint(self.problem, moved), mode, curvature)
            (slope,) = torch.autograd.grad(total - complete, move, create_graph=True)
        found.objective += float(total.detach())
        found.score += slope[:size].detach()
        found.border[-1] += slope[size:].detach()
        found.gram += self._floor.diag()
        if math.isfinite(found.objective):
            self.mode = mode

        def missing(v: Tensor) -> Tensor:
            (product,) = torch.autograd.grad(slope, move, v, retain_graph=True)
            return product + pad(self._floor * v[:size], (0, len(v) - size))

        found.missing = None if cautious else missing
        return found

    def _log_likelihoods(
        self, joint: Joint, mode: Tensor, fixed: Curvature
    ) -> tuple[Tensor, Tensor]:
        """The marginal one, and that of the rows with xi held at the mode."""
        terms = joint.terms(mode)
        complete = terms[0].sum()
        # Each step with the fixed curvature makes one more of the mode's derivatives exact.
        for _ in range(2):
            mode = mode + fixed.solve(joint.gradient(mode, terms[1]))
            terms = joint.terms(mode)
        curvature, heights = joint.curvature(terms[2]), joint.heights(mode, terms[0])
        if self._grid is not None:
            points, logs = self._grid
            each = [joint.heights(xi, joint.terms(xi)[0]) for xi in around(mode, curvature, points)]
            heights = (torch.stack(each) + logs[:, None]).logsumexp(0)
        return heights.sum() - curvature.half_log_determinant, complete


def _ordinary(value: Any) -> Any:
    """Autograd refuses tensors that were made in the caller's inference mode."""
    if isinstance(value, Problem | RandomEffects):
        return type(value)(**{f.name: _ordinary(getattr(value, f.name)) for f in fields(value)})
    if isinstance(value, tuple):
        parts = map(_ordinary, value)
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
