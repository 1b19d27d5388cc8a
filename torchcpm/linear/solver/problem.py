"""The data of a linear fit, arranged for the solvers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import row_blocks
from torchcpm.inputs.arrays import are_whole
from torchcpm.likelihood import Cutpoints, OpenRows
from torchcpm.links import Link
from torchcpm.outcomes.tabulation import marginal_masses


class Point(NamedTuple):
    """Coefficients of the whitened predictors, and the cutpoints that go with them."""

    gamma: Tensor
    cutpoints: Cutpoints


class Block(NamedTuple):
    """A run of rows, with the lower edge of each and its upper edge less one.

    Where each row has the next cell to itself, those are one slice, which makes gathers and
    scatters free.
    """

    rows: slice
    first: Tensor | slice
    last: Tensor | slice
    open_rows: OpenRows

    def at_ends(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Look up a table (..., K + 1) at each row's lower and upper edge."""
        return _take(table, self.first), _take(table[..., 1:], self.last)

    def at_first(self, table: Tensor) -> Tensor:
        return _take(table, self.first)

    def add_to_ends(self, table: Tensor, low: Tensor, high: Tensor | None) -> None:
        """The transpose of :meth:`at_ends`."""
        _add(table, self.first, low)
        if high is not None:
            _add(table[..., 1:], self.last, high)

    def add_products(
        self, table: Tensor, Z: Tensor, low: Tensor, high: Tensor, scratch: Tensor
    ) -> None:
        """``add_to_ends(table, Z * low, Z * high)``, allocating nothing."""
        for part, index, factor in ((table, self.first, low), (table[:, 1:], self.last, high)):
            if isinstance(index, slice):
                part[:, index].addcmul_(Z, factor)
            else:
                _add(part, index, torch.mul(Z, factor, out=scratch))


def _take(table: Tensor, index: Tensor | slice) -> Tensor:
    if isinstance(index, slice):
        return table[..., index]
    return table.gather(-1, index.expand(*table.shape[:-1], -1))


def _add(table: Tensor, index: Tensor | slice, values: Tensor) -> None:
    if isinstance(index, slice):
        table[..., index].add_(values)
    else:
        table.scatter_add_(-1, index.expand_as(values), values)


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
    def counts_rows(self) -> bool:
        """Whether the weights can be frequencies; fractions can only be sampling weights."""
        return self.weights is None or are_whole(self.weights)

    @property
    def copies(self) -> Tensor:
        """How many observations each row stands for."""
        if self.weights is not None and self.counts_rows:
            return self.weights
        return self.Z.new_ones(()).expand(len(self))

    @cached_property
    def spans_cells(self) -> bool:
        return self.first is not self.last and bool((self.first != self.last).any())

    @cached_property
    def blocks(self) -> list[Block]:
        return [self._block(rows) for rows in row_blocks(len(self), len(self.Z), self.Z.device)]

    @cached_property
    def all_rows(self) -> Block:
        return self._block(slice(0, len(self)))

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

    def to_cutpoints(self, low: Tensor, high: Tensor) -> Tensor:
        """Sum values (..., n) at each row's two ends into (..., K - 1)."""
        table = low.new_zeros(*low.shape[:-1], self.cells + 1)
        self.all_rows.add_to_ends(table, low, high)
        return table[..., 1:-1]

    def penalty_at(self, gamma: Tensor) -> Tensor | float:
        return 0.0 if self.penalty is None else gamma @ self.penalty @ gamma / 2

    def marginal_cdf(self) -> Tensor:
        return marginal_masses(self.first, self.last, self.weights, self.cells).cumsum_(0)[:-1]

    def on_cells(self, kept: Tensor | None) -> "Problem":
        """The same rows when only the marked cells (K,) have mass; None marks them all."""
        if kept is None:
            return self
        before = pad(kept.cumsum(0), (1, 0))
        first, last = before[self.first], before[self.last + 1] - 1
        return replace(self, first=first, last=last, cells=int(before[-1]))

    def _block(self, rows: slice) -> Block:
        first, last = self.first[rows], self.last[rows]
        below, above = first == 0, last == self.cells - 1
        open_rows = OpenRows(*(marks.nonzero()[:, 0] for marks in (below, above, below & above)))
        if not self.spans_cells and (first.diff() == 1).all():
            cells = slice(int(first[0]), int(first[0]) + len(first))
            return Block(rows, cells, cells, open_rows)
        return Block(rows, first, last, open_rows)
