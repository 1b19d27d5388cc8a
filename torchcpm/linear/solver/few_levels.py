"""Approach the maximum of a logit fit with a few levels by steps that need only the score."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.links import Logit

_MOST_LEVELS, _MOST_STEPS = 12, 8
# A step must leave less than this share of the decrement, or Newton's own would do better.
_PROGRESS = 0.1


def applies_to(problem: Problem) -> bool:
    plain = problem.is_plain and problem.penalty is None and not problem.spans_cells
    return plain and type(problem.link) is Logit and problem.cells <= _MOST_LEVELS


def approach(problem: Problem, point: Point, inverse: Callable[[Tensor], Tensor]) -> Point:
    """``inverse`` multiplies by a guess at the inverse information."""
    counts = torch.bincount(problem.first).tolist()
    before, last = point, torch.inf
    for _ in range(_MOST_STEPS):
        score = _score(problem, point, counts)
        step = inverse(score)
        decrement = float(score @ step)
        if not decrement < _PROGRESS * last:
            return point if decrement < last else before
        gamma, values = (torch.cat([point.gamma, point.cutpoints.values]) + step).split(
            [len(problem.Z), problem.cells - 1]
        )
        if not (values.diff() > 0).all():
            break
        before, point = point, Point(gamma, Cutpoints(values, values.diff()))
        # What is left should by now be far below the point at which the fit stops.
        if last < torch.inf and decrement**2 / last < 1e-3 * Thresholds.of(problem).decrement:
            break
        last = decrement
    return point


def _score(problem: Problem, point: Point, counts: list[int]) -> Tensor:
    """In gamma and then the cutpoints. Each level's rows share their two ends."""
    eta, edges = problem.eta(point.gamma), point.cutpoints.padded().tolist()
    weights = [None] * len(counts) if problem.weights is None else problem.weights.split(counts)
    sums = eta.new_empty(3, len(counts))
    for j, (own, weight) in enumerate(zip(eta.split(counts), weights, strict=True)):
        under, over = (edges[j] - own).sigmoid_(), own.sub_(edges[j + 1]).sigmoid_()
        if weight is not None:
            under, over = under.mul_(weight), over.mul_(weight)
        sums[0, j], sums[1, j] = under.sum(), over.sum()
        sums[2, j] = len(own) if weight is None else weight.sum()
        torch.sub(under, over, out=own)
    tension = sums[2] * pad(point.cutpoints.gaps.expm1().reciprocal(), (1, 1))
    return torch.cat([problem.Z @ eta, (sums[1] + tension)[:-1] - (sums[0] + tension)[1:]])
