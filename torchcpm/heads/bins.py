"""Where censoring and entry limits that fall inside a bin are taken to be."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.precision import aligned
from torchcpm.likelihood import pick
from torchcpm.outcomes import Censored, Outcome, ends


class Bins(NamedTuple):
    """A limit goes to its bin's nearer edge, as in a life table. Moving them all down would
    miscount the rows at risk.

    Attributes:
        edges: (K - 1,), the upper end of each bin but the last, which is open.
        lowest: Where the first bin starts; None if it is open, or that was not saved.
    """

    edges: Tensor
    lowest: float | None

    def outcomes(self, y: Outcome) -> Outcome:
        if not isinstance(y, Censored):
            return y
        low, high = self._nearer_edge(y.low), self._nearer_edge(y.high)
        # An exact value stays, and an interval whose ends meet counts at its middle.
        middle = ((y.low + y.high) / 2).to(low.dtype)
        return Censored.unchecked(low.where(low < high, middle), high.where(low < high, middle))

    def entries(self, entry: Tensor, y: Outcome) -> Tensor:
        """A row that ends in the bin that it entered was at risk there."""
        moved, entry, high = aligned(self._nearer_edge(entry), entry, ends(y)[1])
        return torch.where(moved < high, moved, entry)

    def _nearer_edge(self, limit: Tensor) -> Tensor:
        edges, limit = aligned(self.edges, limit)
        start = -torch.inf if self.lowest is None else self.lowest
        middles = (pad(edges[:-1], (1, 0), value=start) + edges) / 2
        passed = torch.searchsorted(middles, limit.contiguous())
        # An open bin has no middle, and the first bin's lower half has no edge below it.
        moves = (passed > 0) & (limit <= edges[-1])
        if self.lowest is None:
            moves = moves & (limit > edges[0])
        return torch.where(moves, pick(edges, (passed - 1).clamp(min=0)), limit)
