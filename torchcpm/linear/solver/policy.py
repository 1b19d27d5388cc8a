"""When to take a step, when to stop, and when a likelihood has no finite maximum.

The single, batched and distributed solvers all decide by these rules. Each takes one fit's
numbers, or tensors with a leading dimension for many fits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.problem import Point, Problem

MAX_ITERATIONS = 400
# A step that fails is shortened by this factor. Newton's own step gets so many tries.
BACKTRACK = 0.4
EXACT_ATTEMPTS = 3
# No gap shrinks below this share in one step, so one gap in a tail cannot hold back the rest.
GAP_FLOOR = 0.2
_ARMIJO = 1e-4
_ROUNDING = 1e-12
_DRIFT = 0.02


class Thresholds(NamedTuple):
    """Attributes:
    decrement: The Newton decrement from which one last step reaches the maximum, to rounding.
    information: With less than this in some direction, a flat likelihood proves nothing.
    """

    decrement: Any
    information: Any

    @classmethod
    def for_rows(cls, rows: Tensor, total_weight: Tensor | float) -> "Thresholds":
        mean_weight = total_weight / rows
        return cls(
            decrement=mean_weight * (1e-18 * rows.square()).clamp(1e-15, 1e-8),
            information=mean_weight * (1e-6 * rows).clamp(min=1),
        )

    @classmethod
    def for_one(cls, rows: int, total_weight: float) -> "Thresholds":
        count = torch.tensor(rows, dtype=torch.float64, device="cpu")
        return cls(*map(float, cls.for_rows(count, total_weight)))

    @classmethod
    def of(cls, problem: Problem) -> "Thresholds":
        return cls.for_one(len(problem), problem.total_weight)

    def is_weak(self, schur: Tensor) -> Tensor:
        """Whether the information about gamma (..., p, p) is too small in some direction."""
        shifted = schur.clone()
        shifted.diagonal(0, -2, -1).sub_(self.information)
        return torch.linalg.cholesky_ex(shifted).info > 0


def is_sufficient(before: Any, after: Any, length: Any, decrement: Any) -> Any:
    """Armijo's condition: the objective rose by some share of what the step predicted."""
    gain = after - before + _ROUNDING * abs(after)
    return (gain >= _ARMIJO * length * decrement) & (abs(after) < torch.inf)


def is_drifting(step: Tensor) -> bool:
    """At a maximum, gamma's steps shrink with the gain; on the way to infinity they do not."""
    return bool((step.abs() > _DRIFT).any())


def moved(
    point: Point,
    step: Point,
    length: Tensor | float,
    heights: Callable[[Tensor], Tensor | None],
    floor: float = GAP_FLOOR,
) -> Point:
    """``point + length * step``, except that no gap shrinks below ``floor`` times its size.

    ``heights`` gives how far widening the gaps by some amounts moves the cutpoints, if at all.
    """
    old = point.cutpoints
    gaps = (step.cutpoints.gaps * length).add_(old.gaps)
    widened = (floor * old.gaps).clamp_(min=gaps)
    values = (step.cutpoints.values * length).add_(old.values)
    if (rise := heights(gaps.neg_().add_(widened))) is not None:
        values += rise
    return Point(point.gamma + length * step.gamma, Cutpoints(values, widened))


def separates(problem: Problem, directions: Tensor, tolerance: float = 1e-7) -> Tensor:
    """For each direction (m, p) of gamma, whether moving along it lowers no row's likelihood.

    That holds when, at every cutpoint, no row below it has a larger eta than a row above it.
    """
    verdicts = []
    for block in bounded_blocks(len(directions), len(problem), directions.device):
        eta = directions[block] @ problem.Z
        extent, spread = eta.amax(1) - eta.amin(1), eta.std(1)
        if problem.edges is not None:
            # Lifting each segment above the last keeps rows of different ones from clashing.
            eta += 2 * extent[:, None] * problem.segments.owner[problem.first]
        empty = eta.new_full((len(eta), problem.cells), -torch.inf)
        highest = empty.scatter_reduce(1, problem.last.expand_as(eta), eta, "amax")
        lowest = -empty.scatter_reduce(1, problem.first.expand_as(eta), -eta, "amax")
        overlap = (highest.cummax(1).values[:, :-1] - lowest[:, 1:]).amax(1)
        verdicts.append((extent > 0) & (overlap <= tolerance * spread))
    return torch.cat(verdicts)
