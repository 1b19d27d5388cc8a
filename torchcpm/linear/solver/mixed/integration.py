"""Integrate the random effects out, by adaptive Gauss-Hermite quadrature or Laplace's method."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import spans, uses_shortcuts
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.mixed.louis import CompleteData, MarginalInformation
from torchcpm.linear.solver.mixed.posterior import JointDensity, PosteriorPrecision
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.random_effects import RandomEffects

_NEGLIGIBLE = 1e-30
# Nodes that chase a lumpy posterior may never settle, so after this many points they stay put.
_FOLLOWING_CALLS = 16


def grid(nodes: int, d: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Points (nodes^d, d), and the log of their weights over the standard normal's kernel."""
    points, weights = (
        torch.from_numpy(each).to(device) for each in np.polynomial.hermite_e.hermegauss(nodes)
    )
    logs = (weights / math.sqrt(2 * math.pi)).log() + points.square() / 2
    points, logs = (torch.cartesian_prod(*[each] * d).view(-1, d) for each in (points, logs))
    return points, logs.sum(1)


def around(mode: Tensor, curvature: PosteriorPrecision, points: Tensor) -> Tensor:
    """Each group's own version of the points: (nodes, G d)."""
    return mode + torch.einsum("gji,qj->qgi", curvature.inverse, points).flatten(1)


class Quadrature:
    """The nodes follow each group's posterior, and count as fixed in the derivatives."""

    def __init__(self, problem: Problem, nodes: int, mode: Tensor | None = None) -> None:
        assert problem.random is not None
        self.problem, self.factor, self.mode = problem, problem.random.factors[0], mode
        self._calls = 0
        self._curvature: PosteriorPrecision | None = None
        points, logs = grid(nodes, len(self.factor.columns), problem.Z.device)
        together = (2**16 if uses_shortcuts(points.device) else 2**21) // len(problem)
        chunks = len(spans(len(points), together))
        self._data = CompleteData(problem, -(-len(points) // chunks))
        spare = chunks * self._data.copies - len(points)
        self._points, self._logs = (
            pad(points, (0, 0, 0, spare)),
            pad(logs, (0, spare), value=-math.inf),
        )

    def __call__(self, point: Point, cautious: bool = False) -> MarginalInformation:
        problem, codes, groups = self.problem, self.factor.codes, self.factor.groups
        joint = JointDensity(problem, point)
        self._calls += 1
        following = self._calls <= _FOLLOWING_CALLS or self._curvature is None
        mode, curvature = joint.mode(self.mode, 1e-6) if following else (self.mode, self._curvature)
        assert mode is not None and curvature is not None
        xi, copies = around(mode, curvature, self._points), self._data.copies
        chunks = [slice(start, start + copies) for start in range(0, len(xi), copies)]
        heights = self._logs[:, None] - xi.view(len(xi), groups, -1).square().sum(2) / 2
        low, high = xi.new_empty(2, len(xi), len(problem))
        scores = xi.new_zeros(len(point.gamma), len(xi), groups)
        for chunk in chunks:
            log_prob, low[chunk], high[chunk], by_gamma = self._data.derivatives(point, xi[chunk])
            heights[chunk].scatter_add_(1, codes.expand_as(log_prob), log_prob)
            scores[:, chunk].scatter_add_(2, codes.expand_as(by_gamma), by_gamma)
        heights = heights.nan_to_num(-math.inf, math.inf, -math.inf)
        posterior = heights.softmax(0)
        # A node far in a tail may overflow, and zero times that would be NaN.
        remote = posterior < _NEGLIGIBLE
        posterior.masked_fill_(remote, 0)
        xi = torch.where(remote.repeat_interleave(len(self.factor.columns), 1), mode, xi)
        for each in (low, high, scores):
            each.nan_to_num_(0, 0, 0)
        nodes = [(xi[c], posterior[c].gather(1, codes.expand(copies, -1))) for c in chunks]
        found = self._data.information(point, list(nodes), cautious)
        total = heights.logsumexp(0).sum()
        found.objective += float(total - curvature.half_log_determinant)
        # The score leaves out how the nodes move, so it and the objective differ by a little.
        if following and math.isfinite(found.objective):
            found.noise = 0.1 * abs(float(total - joint.heights(mode, joint.terms(mode)[0]).sum()))
            self.mode, self._curvature = mode, curvature

        def missing(v: Tensor) -> Tensor:
            """Each group's posterior covariance of its score."""
            gamma, table = v[: len(scores)], pad(v[len(scores) :], (1, 1))
            at_low, at_high = problem.all_rows.at_ends(table)
            moved = (gamma @ scores.flatten(1)).view(-1, groups)
            for chunk in chunks:
                by_row = (low[chunk] * at_low).addcmul_(high[chunk], at_high)
                moved[chunk].scatter_add_(1, codes.expand_as(by_row), by_row)
            moved = (moved - (posterior * moved).sum(0)).mul_(posterior)
            forces = v.new_zeros(2, copies, len(problem))
            for chunk in chunks:
                by_row = moved[chunk].gather(1, codes.expand(copies, -1))
                forces[0].addcmul_(by_row, low[chunk])
                forces[1].addcmul_(by_row, high[chunk])
            by_gamma = scores.flatten(1) @ moved.flatten()
            return torch.cat([by_gamma, problem.to_cutpoints(*forces.sum(1))])

        found.missing = None if cautious else missing
        return found


class Laplace:
    """Laplace's approximation, and quadrature with too few nodes to count them as fixed.

    Here the movement of the modes and their curvature matters, so autograd takes the derivatives.
    """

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

    def __call__(self, point: Point, cautious: bool = False) -> MarginalInformation:
        point = _ordinary(point)
        mode, curvature = JointDensity(self.problem, point).mode(self.mode)
        found, size = self._data.information(point, [(mode[None], 1.0)], cautious), len(point.gamma)
        with torch.enable_grad():
            move = mode.new_zeros(size + self.problem.cells - 1).requires_grad_()
            (values, gaps), shift = point.cutpoints, move[size:]
            moved = Point(point.gamma + move[:size], Cutpoints(values + shift, gaps + shift.diff()))
            total, complete = self._log_likelihoods(
                JointDensity(self.problem, moved), mode, curvature
            )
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
        self, joint: JointDensity, mode: Tensor, fixed: PosteriorPrecision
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
