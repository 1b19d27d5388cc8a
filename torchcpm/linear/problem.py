"""The data of a linear fit, arranged for the solvers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import row_blocks
from torchcpm.likelihood import Cutpoints
from torchcpm.links import Link
from torchcpm.tabulation import marginal_masses


class Point(NamedTuple):
    """Coefficients of the whitened predictors, and the cutpoints that go with them."""

    gamma: Tensor
    cutpoints: Cutpoints


class Block(NamedTuple):
    """A run of rows, and which of them (counted within it) are open below or above."""

    rows: slice
    no_low: Tensor
    no_high: Tensor


@dataclass(frozen=True)
class Problem:
    """Rows sorted by outcome. Row i lies between cell edges ``first[i]`` and ``last[i] + 1``.

    Attributes:
        Z: (p, n) whitened predictors.
        cells: K. The K + 1 edges are -inf, the cutpoints and +inf.
        penalty: (p, p); the objective is the log-likelihood minus gamma' penalty gamma / 2.
    """

    link: Link
    Z: Tensor
    first: Tensor
    last: Tensor
    cells: int
    weights: Tensor | None = None
    offset: Tensor | None = None
    penalty: Tensor | None = None

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def spans_cells(self) -> bool:
        return self.first is not self.last and bool((self.first != self.last).any())

    @cached_property
    def row_per_cell(self) -> bool:
        """Row i is alone in cell i, so that gathers and scatters are slices."""
        if len(self) != self.cells or self.spans_cells:
            return False
        return bool((self.first[1:] > self.first[:-1]).all())

    @cached_property
    def blocks(self) -> list[Block]:
        result = []
        for rows in row_blocks(len(self), len(self.Z), self.Z.device):
            no_low, no_high = self.first[rows] == 0, self.last[rows] == self.cells - 1
            result.append(Block(rows, no_low.nonzero()[:, 0], no_high.nonzero()[:, 0]))
        return result

    @cached_property
    def bridge_rows(self) -> Tensor | None:
        """The rows closed at both ends that span several cells."""
        if not self.spans_cells:
            return None
        closed = (self.first > 0) & (self.last < self.cells - 1)
        rows = (closed & (self.first != self.last)).nonzero()[:, 0]
        return rows if len(rows) else None

    @cached_property
    def optional_cells(self) -> Tensor | None:
        """Marks the inner cells (K - 2,) that are no row's only cell, so may get no mass."""
        if not self.spans_cells:
            return None
        own = self.first.new_zeros(self.cells)
        optional = own.scatter_add_(0, self.first, (self.first == self.last).long())[1:-1] == 0
        return optional if optional.any() else None

    def eta(self, gamma: Tensor, rows: slice = slice(None)) -> Tensor:
        eta = gamma @ self.Z[:, rows]
        return eta if self.offset is None else eta + self.offset[rows]

    def at_ends(self, table: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Look up a table (..., K + 1) at each row's lower and upper edge."""
        if self.row_per_cell:
            return table[..., :-1][..., rows], table[..., 1:][..., rows]
        shape = (*table.shape[:-1], -1)
        low = table.gather(-1, self.first[rows].expand(shape))
        return low, table[..., 1:].gather(-1, self.last[rows].expand(shape))

    def add_to_edges(self, table: Tensor, rows: slice, low: Tensor, high: Tensor) -> None:
        """The transpose of :meth:`at_ends`."""
        if self.row_per_cell:
            table[..., :-1][..., rows].add_(low)
            table[..., 1:][..., rows].add_(high)
        else:
            table.scatter_add_(-1, self.first[rows].expand_as(low), low)
            table[..., 1:].scatter_add_(-1, self.last[rows].expand_as(high), high)

    def to_cutpoints(self, low: Tensor, high: Tensor) -> Tensor:
        """Sum values (..., n) at each row's two ends into (..., K - 1)."""
        table = low.new_zeros(*low.shape[:-1], self.cells + 1)
        self.add_to_edges(table, slice(None), low, high)
        return table[..., 1:-1]

    def penalty_at(self, gamma: Tensor) -> Tensor | float:
        return 0.0 if self.penalty is None else gamma @ self.penalty @ gamma / 2

    def marginal_start(self) -> Point:
        masses = marginal_masses(self.first, self.last, self.weights, self.cells)
        cutpoints = Cutpoints.from_probabilities(self.link, masses.cumsum(0)[:-1])
        return Point(masses.new_zeros(len(self.Z)), cutpoints)

    def on_cells(self, kept: Tensor | None) -> "Problem":
        """The same rows when only the marked cells (K,) have mass; None marks them all."""
        if kept is None:
            return self
        before = pad(kept.cumsum(0), (1, 0))
        first, last = before[self.first], before[self.last + 1] - 1
        return replace(self, first=first, last=last, cells=int(before[-1]))
