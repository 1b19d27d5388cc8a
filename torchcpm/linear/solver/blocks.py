"""Runs of sorted rows, and how they read from and add to tables indexed by cell edge."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.likelihood import OpenRows


class Runs(NamedTuple):
    """Consecutive cells from ``start``, each with its count of consecutive rows."""

    start: int
    counts: list[int]

    def of(self, table: Tensor) -> Tensor:
        return table[..., self.start : self.start + len(self.counts)]


Index = Tensor | slice | Runs


class Block(NamedTuple):
    """A run of rows, with the lower edge of each and its upper edge less one.

    Where each row has the next cell to itself, those are one slice, which makes gathers and
    scatters free. Where there are only a few cells, each one's rows are summed as a run.
    """

    rows: slice
    first: Index
    last: Index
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
        ends = (table, self.first, low), (table[:, 1:], self.last, high)
        for (part, index, factor), open_rows in zip(ends, self.open_rows[:2], strict=True):
            if len(open_rows) == len(factor):
                continue
            if isinstance(index, slice):
                part[:, index].addcmul_(Z, factor)
            elif isinstance(index, Runs):
                pairs = zip(Z.split(index.counts, 1), factor.split(index.counts), strict=True)
                index.of(part).add_(torch.stack([rows @ each for rows, each in pairs], 1))
            else:
                _add(part, index, torch.mul(Z, factor, out=scratch))


def _take(table: Tensor, index: Index) -> Tensor:
    if isinstance(index, Runs):
        pairs = zip(index.of(table).split(1, -1), index.counts, strict=True)
        return torch.cat([each.expand(*table.shape[:-1], count) for each, count in pairs], -1)
    if isinstance(index, slice):
        return table[..., index]
    return table.gather(-1, index.expand(*table.shape[:-1], -1))


def _add(table: Tensor, index: Index, values: Tensor) -> None:
    if isinstance(index, slice):
        table[..., index].add_(values)
    elif isinstance(index, Runs):
        sums = [run.sum(-1) for run in values.split(index.counts, -1)]
        index.of(table).add_(torch.stack(sums, -1))
    else:
        table.scatter_add_(-1, index.expand_as(values), values)
