"""Runs of sorted rows, and how they read from and add to tables indexed by cell edge."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.likelihood import OpenRows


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
        ends = (table, self.first, low), (table[:, 1:], self.last, high)
        for (part, index, factor), open_rows in zip(ends, self.open_rows, strict=False):
            if len(open_rows) == len(factor):
                continue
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
