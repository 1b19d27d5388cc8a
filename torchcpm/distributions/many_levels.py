"""A step distribution whose loss does not work out every cutpoint."""

import math

import torch
from torch import Tensor

from torchcpm.distributions.latent import rescaled
from torchcpm.distributions.step import StepDistribution
from torchcpm.likelihood import Cutpoints
from torchcpm.links import Link
from torchcpm.outcomes import Outcome
from torchcpm.outcomes.levels import Levels

_RUN = 16


class ManyLevelDistribution(StepDistribution):
    """For far more levels than rows, from the middle cutpoint (1,) and the gaps (K - 2,).

    A running sum of all the gaps, with its gradient, would be half the cost of the loss. So a
    row's cutpoints come from the sums of whole runs of gaps, and from part of its own run.
    """

    def __init__(
        self,
        link: Link,
        levels: Levels,
        middle: Tensor,
        gaps: Tensor,
        eta: Tensor,
        log_scale: Tensor | None,
        dtype: torch.dtype,
    ) -> None:
        self._middle, self._gaps = middle, gaps
        self._describe(link, levels, eta, log_scale, dtype)

    @property
    def cutpoints(self) -> Cutpoints:  # type: ignore[override]
        # Not cached: a first use under no_grad would cut the later ones from the graph.
        return Cutpoints.from_gaps(self._middle, self._gaps)

    def _cell(self, y: Outcome) -> list[Tensor]:
        if y.shape.numel() * _RUN > len(self.levels):
            return super()._cell(y)
        first, last = self.levels.cells_of(y)
        last = first if last is None else last
        middle = first.new_full((1,), len(self._gaps) // 2 + 1)
        heights, widths = self._at_edges(torch.cat([first.flatten(), last.flatten() + 1, middle]))
        ends, origin = heights.split([2 * first.numel(), 1])
        low, high = (ends + (self._middle - origin)).view(2, *first.shape)
        no_low, no_high = first == 0, last == len(self.levels) - 1
        gap = torch.where(first == last, widths[: first.numel()].view_as(first), high - low)
        cell = (
            low.masked_fill(no_low, -math.inf) - self.eta,
            high.masked_fill(no_high, math.inf) - self.eta,
            gap.masked_fill(no_low | no_high, math.inf),
        )
        return [rescaled(z, self.log_scale) for z in cell]

    def _at_edges(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        """The total width of the cells below each edge, and the next's. End cells count as 0."""
        gaps = self._gaps
        spare = gaps.new_zeros(2 * _RUN - 1 - len(gaps) % _RUN)
        runs = torch.cat([spare[:1], gaps, spare]).view(-1, _RUN)
        run, place = edges // _RUN, (edges % _RUN)[:, None]
        own = runs.index_select(0, run)
        later = torch.arange(_RUN, device=edges.device) >= place
        heights = runs.sum(1).cumsum(0).gather(0, run) - (own * later).sum(1)
        return heights, own.gather(1, place)[:, 0]
