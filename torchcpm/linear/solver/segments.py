"""Cells in consecutive segments, each with its own distribution."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.outcomes.nonparametric import hazards, rows_per_mass, totals

# Each row's first and last cell.
CellRange = tuple[Tensor, Tensor]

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

    def marginal_cdf(self, cells: CellRange, window: CellRange | None, weights: Tensor) -> Tensor:
        """Exact for the product-limit estimate, in either direction; otherwise near it."""
        (first, last), size = cells, len(self.owner)
        if window is None:
            window = self.edges[:-1][self.owner[first]], self.edges[1:][self.owner[last]] - 1
        single = first == last
        pinned = bool(totals(first, weights * single, size).all())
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
        hazard = hazards(first, single, entry, weights, len(self.owner)).masked_fill(self.tops, 0)
        return self._running(torch.log1p(-hazard.clamp(max=1 - 1e-9))).exp()

    def _self_consistent(self, cells: CellRange, window: CellRange, weights: Tensor) -> Tensor:
        size, counts = len(self.owner), self.edges.diff()
        masses = weights.new_ones(size) / counts[self.owner]
        for _ in range(_SELF_CONSISTENCY_STEPS):
            seen, exposed = (rows_per_mass(masses, *each, weights) for each in (cells, window))
            masses = (masses * seen / exposed).nan_to_num(0, 0, 0).clamp(min=1e-9)
            masses = masses / totals(self.owner, masses, len(counts))[self.owner]
        return masses
