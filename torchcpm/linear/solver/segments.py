"""Cells in consecutive segments, each with its own distribution."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

Cells = tuple[Tensor, Tensor]

_SELF_CONSISTENCY_STEPS = 30


class Segments(NamedTuple):
    """``owner`` (K,) is each cell's segment; ``bottoms`` and ``tops`` mark their end cells."""

    edges: Tensor
    owner: Tensor
    bottoms: Tensor
    tops: Tensor

    @classmethod
    def between(cls, edges: Tensor, cells: int) -> "Segments":
        owner = torch.repeat_interleave(edges.diff(), output_size=cells)
        changes = owner.diff() != 0
        return cls(edges, owner, pad(changes, (1, 0), value=True), pad(changes, (0, 1), value=True))

    @property
    def idle(self) -> Tensor:
        """Marks the cutpoints (K - 1,) that lie between segments."""
        return self.tops[:-1]

    @property
    def free_gaps(self) -> Tensor:
        """Marks the gaps (K - 2,) beside an idle cutpoint, which mean nothing."""
        return (self.bottoms | self.tops)[1:-1]

    @property
    def middles(self) -> Tensor:
        """For each cutpoint, the middle one of its segment."""
        middle = (self.edges[:-1] + self.edges[1:] - 2) // 2
        return middle.clamp(0, len(self.owner) - 2)[self.owner[:-1]]

    def heights(self, gaps: Tensor) -> Tensor:
        """The cutpoints with these gaps, when each segment's middle one is zero."""
        heights = pad(gaps.masked_fill(self.free_gaps, 0), (1, 0)).cumsum(0)
        return heights - heights[self.middles]

    def marginal_cdf(self, cells: Cells, window: Cells | None, weights: Tensor) -> Tensor:
        """Exact for the product-limit estimate, in either direction; otherwise near it."""
        (first, last), size = cells, len(self.owner)
        if window is None:
            window = self.edges[:-1][self.owner[first]], self.edges[1:][self.owner[last]] - 1
        single = first == last
        pinned = bool(_totals(first, weights * single, size).all())
        if pinned and ((single | self.tops[last]) & self.tops[window[1]]).all():
            cdf = 1 - self._survival(first, single, window[0], weights)
        elif pinned and ((single | self.bottoms[first]) & self.bottoms[window[0]]).all():
            mirror = Segments.between(size - self.edges.flip(0), size)
            flipped = mirror._survival(size - 1 - last, single, size - 1 - window[1], weights)
            cdf = pad(flipped.flip(0)[1:], (0, 1))
        else:
            cdf = self._running(self._self_consistent(cells, window, weights))
        return cdf[:-1].masked_fill(self.idle, 0.5)

    def _running(self, values: Tensor) -> Tensor:
        running = pad(values.cumsum(0), (1, 0))
        return running[1:] - running[self.edges[:-1]][self.owner]

    def _survival(self, first: Tensor, single: Tensor, entry: Tensor, weights: Tensor) -> Tensor:
        size = len(self.owner)
        # A censored row was last at risk in the cell before its first.
        at_risk = _spread(entry, first + single, weights, size)
        hazard = (_totals(first, weights * single, size) / at_risk).masked_fill(self.tops, 0)
        return self._running(torch.log1p(-hazard.clamp(max=1 - 1e-9))).exp()

    def _self_consistent(self, cells: Cells, window: Cells, weights: Tensor) -> Tensor:
        size, counts = len(self.owner), self.edges.diff()
        masses = weights.new_ones(size) / counts[self.owner]
        for _ in range(_SELF_CONSISTENCY_STEPS):
            cdf = pad(masses.cumsum(0), (1, 0))
            seen, exposed = (
                _spread(low, high + 1, weights / (cdf[high + 1] - cdf[low]), size)
                for low, high in (cells, window)
            )
            masses = (masses * seen / exposed).nan_to_num(0, 0, 0).clamp(min=1e-9)
            masses = masses / _totals(self.owner, masses, len(counts))[self.owner]
        return masses


def _totals(index: Tensor, values: Tensor, size: int) -> Tensor:
    return values.new_zeros(size + 1).scatter_add_(0, index, values)[:size]


def _spread(start: Tensor, stop: Tensor, values: Tensor, size: int) -> Tensor:
    """The sum at each position of the values whose range, from start up to stop, holds it."""
    return (_totals(start, values, size) - _totals(stop, values, size)).cumsum(0)
