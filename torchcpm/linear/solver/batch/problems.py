"""Many fits' rows side by side: each tensor has a line for each fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.likelihood import OpenRows
from torchcpm.linear.solver.problem import Problem
from torchcpm.outcomes.nonparametric import rows_per_mass, totals

_SELF_CONSISTENCY_STEPS = 12


class Batch(NamedTuple):
    """As ``Problem``, with no row closed at both ends that spans cells.

    Attributes:
        Z: (p, m, n).
        first, last, weights, offset: (m, n). A missing row spans every cell.
        cells: (m, 1), each fit's K. Tables are padded to the greatest.
    """

    Z: Tensor
    first: Tensor
    last: Tensor
    cells: Tensor
    weights: Tensor | None
    offset: Tensor | None

    @classmethod
    def of(cls, problems: list[Problem]) -> "Batch":
        def stacked(name: str) -> Tensor | None:
            parts = [getattr(each, name) for each in problems]
            return None if parts[0] is None else torch.stack(parts)

        first, last = (
            torch.stack([getattr(each, end) for each in problems]) for end in ("first", "last")
        )
        cells = first.new_tensor([[each.cells] for each in problems])
        Z = torch.stack([each.Z for each in problems], 1)
        return cls(Z, first, last, cells, stacked("weights"), stacked("offset"))

    def take(self, fits: Tensor) -> "Batch":
        rest = (None if each is None else each[fits] for each in self[1:])
        return Batch(self.Z[:, fits], *rest)  # type: ignore[arg-type]

    def open_rows(self) -> OpenRows:
        """Positions among all m n rows."""
        below, above = self.first == 0, self.last == self.cells - 1
        return OpenRows(
            *(marks.flatten().nonzero()[:, 0] for marks in (below, above, below & above))
        )

    def counts(self) -> Tensor:
        """(m, n): each row's weight, or zero if it says nothing."""
        informative = ((self.first > 0) | (self.last < self.cells - 1)).double()
        return informative if self.weights is None else informative * self.weights

    def marginal_cdf(self, size: int) -> Tensor:
        """(m, size), at each cutpoint; only near it if rows span cells."""
        counts = self.counts()
        if not ((self.first != self.last) & (counts > 0)).any():
            masses = totals(self.first, counts, size + 1)
        else:
            masses = (torch.arange(size + 1, device=counts.device) < self.cells).double()
            for _ in range(_SELF_CONSISTENCY_STEPS):
                masses = masses * rows_per_mass(masses, self.first, self.last, counts).clamp(min=0)
        return (masses.cumsum(1) / masses.sum(1, keepdim=True))[:, :size]
