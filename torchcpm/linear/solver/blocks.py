"""Runs of sorted rows, and how they read from and add to tables indexed by cell edge."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.likelihood import OpenRows

# Up to this many edges, a matrix product sums the rows of each faster than a scatter.
FEW_EDGES = 16


class Runs(NamedTuple):
    """Consecutive cells from ``start``, each with its count of consecutive rows."""

    start: int
    counts: list[int]

    def of(self, table: Tensor) -> Tensor:
        return table[..., self.start : self.start + len(self.counts)]


Index = Tensor | slice | Runs


class Block(NamedTuple):
    """A run of rows, with their predictors, and the lower and upper edge of each.

    Where each row has the next cell to itself, those are slices, which makes gathers and
    scatters free. Where there are only a few cells, each one's rows are summed as a run.
    """

    rows: slice
    Z: Tensor
    lower: Index
    upper: Index
    open_rows: OpenRows

    def at_ends(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Look up a table (..., K + 1) at each row's lower and upper edge."""
        return _take(table, self.lower), _take(table, self.upper)

    def at_first(self, table: Tensor) -> Tensor:
        return _take(table, self.lower)

    def add_to_ends(self, table: Tensor, low: Tensor, high: Tensor | None) -> None:
        """The transpose of :meth:`at_ends`."""
        _add(table, self.lower, low)
        if high is not None:
            _add(table, self.upper, high)

    def add_products(self, table: Tensor, low: Tensor, high: Tensor, scratch: Tensor) -> None:
        """``add_to_ends(table, Z * low, Z * high)``, without those products."""
        Z, (below, above, _) = self.Z, self.open_rows
        lower, upper = self.lower, self.upper
        if isinstance(lower, Tensor) and isinstance(upper, Tensor) and table.shape[1] <= FEW_EDGES:
            table.addmm_(Z, by_edge(table.shape[1], lower, upper, low, high).T)
            return
        for index, factor, open_rows in (lower, low, below), (upper, high, above):
            if open_rows.shape == factor.shape:
                continue
            if isinstance(index, slice):
                table[:, index].addcmul_(Z, factor)
            elif isinstance(index, Runs):
                pairs = zip(Z.split(index.counts, 1), factor.split(index.counts), strict=True)
                index.of(table).add_(torch.stack([rows @ each for rows, each in pairs], 1))
            else:
                _add(table, index, torch.mul(Z, factor, out=scratch))


def by_edge(edges: int, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """(..., edges, n), with each row's values (..., n) at its two edges, and zeros elsewhere."""
    table = low.new_zeros(*low.shape[:-1], edges, low.shape[-1])
    table.scatter_(-2, lower.unsqueeze(-2), low.unsqueeze(-2))
    return table.scatter_(-2, upper.unsqueeze(-2), high.unsqueeze(-2))


def _take(table: Tensor, index: Index) -> Tensor:
    if isinstance(index, Runs):
        pairs = zip(index.of(table).split(1, -1), index.counts, strict=True)
        return torch.cat([each.expand(*table.shape[:-1], count) for each, count in pairs], -1)
    if isinstance(index, slice):
        return table[index] if table.ndim == 1 else table[..., index]
    return table.gather(-1, index if table.ndim == 1 else index.expand(*table.shape[:-1], -1))


def _add(table: Tensor, index: Index, values: Tensor) -> None:
    if isinstance(index, slice):
        _take(table, index).add_(values)
    elif isinstance(index, Runs):
        sums = [run.sum(-1) for run in values.split(index.counts, -1)]
        index.of(table).add_(torch.stack(sums, -1))
    else:
        table.scatter_add_(-1, index if values.ndim == 1 else index.expand_as(values), values)
