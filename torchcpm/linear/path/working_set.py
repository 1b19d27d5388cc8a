"""The columns that have entered or are about to: the only ones that the solver holds."""

import torch
from torch import Tensor

from torchcpm.linear.path.columns import StandardColumns


class WorkingSet:
    """Attributes:
    positions: (k,) among X's columns.
    outside: (p,) marks the usable columns that are not here.
    gamma: (k,) the coefficients of ``Z`` (k, n).
    """

    def __init__(self, columns: StandardColumns, rows: int) -> None:
        self._columns = columns
        self._room = columns.centre.new_empty(0, rows)
        self.positions = columns.usable.new_empty(0, dtype=torch.int64)
        self.outside = columns.usable.clone()
        self.gamma = columns.centre.new_empty(0)
        self.Z = self._room
        self.penalty = columns.penalty.take(self.positions)

    def __len__(self) -> int:
        return len(self.positions)

    def change(self, kept: Tensor | None, new: Tensor) -> None:
        """Keep the members at places ``kept`` (None for all), and add X's columns ``new``."""
        Z = self.Z
        if kept is not None:
            self.outside[self.positions] = True
            Z, self.positions, self.gamma = Z[kept], self.positions[kept], self.gamma[kept]
        size = len(Z) + len(new)
        outgrown = size > len(self._room)
        if outgrown:
            self._room = Z.new_empty(min(2 * size, len(self.outside)), Z.shape[1])
        if outgrown or kept is not None:
            self._room[: len(Z)] = Z
        self._room[len(Z) : size] = self._columns.take(new)
        self.Z = self._room[:size]
        self.positions = torch.cat([self.positions, new])
        self.outside.index_fill_(0, self.positions, False)
        self.gamma = torch.constant_pad_nd(self.gamma, (0, len(new)))
        self.penalty = self._columns.penalty.take(self.positions)

    def all_gamma(self) -> Tensor:
        """The coefficients (p,) of every column."""
        return self.gamma.new_zeros(len(self.outside)).index_copy_(0, self.positions, self.gamma)
