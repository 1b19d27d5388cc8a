"""When to take a step, when to stop, and when a likelihood has no finite maximum.

The single, batched and distributed solvers all decide by these rules. Each takes one fit's
numbers, or tensors with a leading dimension for many fits.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.links import Link

MAX_ITERATIONS = 400
# A step that fails is shortened by this factor. Newton's own step gets so many tries.
BACKTRACK = 0.4
EXACT_ATTEMPTS = 3
# A fit that has taken more steps than this is too hard for curved ones to help.
CURVED_STEPS = 6
# No gap shrinks below this share in one step, so one gap in a tail cannot hold back the rest.
GAP_FLOOR = 0.2
_ARMIJO = 1e-4
_ROUNDING = 1e-12
_DRIFT = 0.02
_MOST_CURVE = 1.0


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
        return _for_one(rows, total_weight)

    @classmethod
    def of(cls, problem: Problem) -> "Thresholds":
        return cls.for_one(len(problem), problem.total_weight)

    def is_weak(self, schur: Tensor) -> Tensor:
        """Whether the information about gamma (..., p, p) is too small in some direction."""
        shifted = schur.clone()
        shifted.diagonal(0, -2, -1).sub_(self.information)
        return torch.linalg.cholesky_ex(shifted).info.bool()


@lru_cache
def _for_one(rows: int, total_weight: float) -> Thresholds:
    count = torch.tensor(rows, dtype=torch.float64, device="cpu")
    return Thresholds(*map(float, Thresholds.for_rows(count, total_weight)))


def is_sufficient(before: Any, after: Any, length: Any, decrement: Any) -> Any:
    """Armijo's condition: the objective rose by some share of what the step predicted."""
    gain = after - before + _ROUNDING * abs(after)
    return (gain >= _ARMIJO * length * decrement) & (abs(after) < torch.inf)


def is_drifting(step: Tensor) -> bool:
    """At a maximum, gamma's steps shrink with the gain; on the way to infinity they do not."""
    return bool((step.abs() > _DRIFT).any())


def is_regular(link: Link, offset: Tensor | None) -> bool:
    """Whether a plain fit may take the shortcuts of a regression's start and of curved steps.

    A heavy-tailed link can have several maxima, and an offset can hold rows far in a tail.
    """
    return link.finite_mean and offset is None


def moved(
    point: Point,
    step: Point,
    length: Tensor | float,
    heights: Callable[[Tensor], Tensor | None],
    floor: float = GAP_FLOOR,
    curved: bool = False,
) -> Point:
    """``point + length * step``, except that no gap shrinks below ``floor`` times its size.

    ``heights`` gives how far widening the gaps by some amounts moves the cutpoints, if at all.
    With ``curved``, the gaps of a fit that is near its maximum follow :func:`_curved`.
    """
    if isinstance(length, Tensor) or length != 1:
        step = Point(step.gamma * length, Cutpoints(*(each * length for each in step.cutpoints)))
    (values, old), (rise, change) = point.cutpoints, step.cutpoints
    straight = old + change
    gaps = _curved(old, change, straight, floor) if curved else (old * floor).clamp_(min=straight)
    values = values + rise
    if (lift := heights(torch.sub(gaps, straight, out=straight))) is not None:
        values += lift
    return Point(point.gamma + step.gamma, Cutpoints(values, gaps))


def _curved(old: Tensor, change: Tensor, straight: Tensor, floor: float) -> Tensor:
    """The log-likelihood in one gap g is nearly log g - c g. Where Newton's step for that is s g,
    the maximum is at g / (1 - s), and going there saves a step or two.

    Gamma does not follow the curve. So where that would move the cutpoints far, it is not taken.
    """
    # At the pole and past it, a gap is infinite.
    gaps = (old * old).div_((old - change).relu_())
    excess = (gaps - straight).sum(-1, True)
    if old.ndim == 1:
        return gaps if float(excess) < _MOST_CURVE else (old * floor).clamp_(min=straight)
    return gaps.where(excess < _MOST_CURVE, (old * floor).clamp_(min=straight))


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
