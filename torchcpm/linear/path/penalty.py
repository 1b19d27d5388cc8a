"""The elastic-net penalty on standardised coefficients, which may come in groups."""

from typing import NamedTuple

import torch
from torch import Tensor


class Penalty(NamedTuple):
    """The sum over groups of ``lasso`` |gamma| + ``ridge`` |gamma|^2 / 2.

    Attributes:
        lasso, ridge: (k,) the weights of each column's group.
        leader: (k,) the position of the first column of each column's group; None if every
            column stands alone.
    """

    lasso: Tensor
    ridge: Tensor
    leader: Tensor | None

    def scaled(self, factor: float) -> "Penalty":
        return Penalty(self.lasso * factor, self.ridge * factor, self.leader)

    def take(self, columns: Tensor) -> "Penalty":
        """For these positions, which hold whole groups."""
        leader = None
        if self.leader is not None:
            place = torch.empty_like(self.leader)
            place[columns] = torch.arange(len(columns), device=columns.device)
            leader = place[self.leader[columns]]
        return Penalty(self.lasso[columns], self.ridge[columns], leader)

    def sums(self, values: Tensor) -> Tensor:
        """For each column, the sum (k, ...) over its group."""
        if self.leader is None:
            return values
        return torch.zeros_like(values).index_add_(0, self.leader, values)[self.leader]

    def norms(self, values: Tensor) -> Tensor:
        """For each column, the length (k,) of its group's values."""
        return values.abs() if self.leader is None else self.sums(values.square()).sqrt_()

    def directions(self, values: Tensor) -> Tensor:
        """Each group's values over their length, or zeros."""
        return values.sign() if self.leader is None else (values / self.norms(values)).nan_to_num(0)

    def rise(self, gamma: Tensor, step: Tensor) -> Tensor:
        """The change over a step, found without subtracting two nearly equal totals."""
        after = gamma + step
        both = gamma + after
        lengths = (self.norms(gamma) + self.norms(after)).clamp_(min=1e-300)
        return step @ (both / lengths).mul_(self.lasso).addcmul_(self.ridge, both, value=0.5)

    def unbalanced(self, gamma: Tensor, score: Tensor) -> Tensor:
        """What is left of the score (k,) after the penalty has resisted all that it can.

        It is zero just where the optimality conditions hold.
        """
        force = score.addcmul(self.ridge, gamma, value=-1).addcmul_(
            self.lasso, self.directions(gamma), value=-1
        )
        if self.leader is None:
            slack = self.lasso * (gamma == 0)
            return force - force.clamp(-slack, slack)
        excess = (self.norms(force) - self.lasso).clamp_(min=0) * self.directions(force)
        return excess.where(self.norms(gamma) == 0, force)
