"""What a fit says of each group's own effects."""

from functools import cached_property

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.mixed.modes import Joint
from torchcpm.linear.solver.problem import Point, Problem

_STEP = 1e-5


class Posterior:
    """The modes of xi, and the curvature there."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.mode, self.curvature = Joint(problem, point).mode()

    @cached_property
    def slopes(self) -> Tensor:
        """(effects, len(gamma) + 1): how the modes move with gamma, and with a shift of A."""
        gamma, (values, gaps) = self.point

        def pull(move: Tensor) -> Tensor:
            joint = Joint(
                self.problem, Point(gamma + move[:-1], Cutpoints(values + move[-1], gaps))
            )
            return joint.gradient(self.mode, joint.terms(self.mode)[1])

        moves = gamma.new_full((len(gamma) + 1,), _STEP).diag()
        changes = [self.curvature.solve(pull(move) - pull(-move)) for move in moves]
        return torch.stack(changes, 1) / (2 * _STEP)
