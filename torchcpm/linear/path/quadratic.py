"""Minimise a quadratic model of the loss plus the penalty, by an active set.

While no coefficient changes sign, the lasso is a linear system. So whole batches of columns enter
and leave between solves, and nothing loops over columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.linear.path.curvature import Bending, Curvature, Solve
from torchcpm.linear.path.penalty import Penalty
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError

_MOST_ROUNDS = 50
# The least makes collinear columns share a step. Rounding and inexact solves may call for more.
_LEAST_DAMPING, _MOST_DAMPING = 1e-11, 1e-5
_MOST_HALVINGS = 30
# A group enters along its score: its length bends as if it were already this long.
_ENTERING_LENGTH = 1e-6


class _Face(NamedTuple):
    """A point, and the directions in which its groups lie or are about to enter."""

    gamma: Tensor
    lengths: Tensor
    directions: Tensor
    unbalanced: Tensor


class Quadratic:
    """For one working set and one lambda. It keeps its last factor for the next step."""

    def __init__(self, curvature: Curvature, penalty: Penalty) -> None:
        self.curvature = curvature
        self.penalty = penalty
        self._damping = _LEAST_DAMPING
        self._kinked = penalty.lasso > 0
        self._factored: tuple[Tensor, Tensor, Solve] | None = None

    def minimise(self, gamma: Tensor, score: Tensor, unbalanced: Tensor, enough: float) -> Tensor:
        """From ``gamma``, until no column is unbalanced by more than ``enough``."""
        penalty = self.penalty
        for _ in range(_MOST_ROUNDS if len(gamma) else 0):
            lengths = penalty.norms(gamma)
            directions = penalty.directions(unbalanced.where(lengths == 0, gamma))
            found = self._advance(_Face(gamma, lengths, directions, unbalanced), score)
            if found is None:
                break
            gamma, score = found
            unbalanced = penalty.unbalanced(gamma, score)
            if float(unbalanced.abs().max()) <= enough:
                break
        return gamma

    def _advance(self, face: _Face, score: Tensor) -> tuple[Tensor, Tensor] | None:
        """A better point and the model's score there, or None if there is none."""
        free = (face.directions != 0) | ~self._kinked
        if self.penalty.leader is not None:
            free = self.penalty.sums(free.double()) > 0
        step = self._step(face, free)
        crossing = self._crossing(face, step, free)
        if not crossing.any():
            if self.penalty.leader is None:
                return face.gamma + step, score - self.curvature.times(step)
            return self._shortened(face, score, step, crossing)
        # Turn away those that would enter backwards. The step then starts downhill.
        while (backwards := crossing & (face.lengths == 0)).any():
            free = free & ~backwards
            step = self._step(face, free)
            crossing = self._crossing(face, step, free)
        downhill = step, crossing
        # Hold at zero all that would cross it, and solve for the rest.
        while crossing.any():
            free = free & ~crossing
            step = self._step(face, free, leaving=face.gamma * ~free)
            crossing = self._crossing(face, step, free)
        if found := self._if_better(face, score, step):
            return found
        return self._shortened(face, score, *downhill)

    def _shortened(
        self, face: _Face, score: Tensor, step: Tensor, crossing: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Go no further than where the first group reaches zero."""
        reach = face.lengths / -self.penalty.sums(face.directions * step)
        reach = reach.where(crossing, torch.inf)
        length = min(1.0, float(reach.min()))
        for _ in range(_MOST_HALVINGS):
            shorter = (length * step).where(reach > length * (1 + 1e-9), -face.gamma)
            if found := self._if_better(face, score, shorter):
                return found
            length /= 2
        return None

    def _crossing(self, face: _Face, step: Tensor, free: Tensor) -> Tensor:
        along = self.penalty.sums(face.directions * step)
        return (along < -face.lengths) & self._kinked & free

    def _if_better(self, face: _Face, score: Tensor, step: Tensor) -> tuple[Tensor, Tensor] | None:
        after = score - self.curvature.times(step)
        gain = step @ (score + after) / 2 - self.penalty.rise(face.gamma, step)
        return (face.gamma + step, after) if gain > 0 else None

    def _step(self, face: _Face, free: Tensor, leaving: Tensor | None = None) -> Tensor:
        """Newton's step in the ``free`` columns, while the coefficients ``leaving`` go to zero."""
        bending = None
        if self.penalty.leader is not None:
            lengths = face.lengths.masked_fill(face.lengths == 0, _ENTERING_LENGTH)
            bending = Bending(self.penalty.lasso / lengths.clamp(min=1e-10), face.directions)
        if bending or self._factored is None or not torch.equal(free, self._factored[0]):
            places = free.nonzero()[:, 0]
            self._factored = free, places, self._solver(places, bending)
        _, places, solve = self._factored
        if leaving is None:
            step, force = torch.zeros_like(face.gamma), face.unbalanced
        else:
            step, force = -leaving, face.unbalanced + self.curvature.times(leaving)
        return step.index_copy_(0, places, solve(force.index_select(0, places)))

    def _solver(self, places: Tensor, bending: Bending | None) -> Solve:
        while True:
            try:
                return self.curvature.solver(places, self.penalty, bending, self._damping)
            except NotPositiveDefiniteError:
                if self._damping >= _MOST_DAMPING:
                    raise
                self._damping *= 1000
