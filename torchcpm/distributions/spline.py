"""A monotone spline with a closed-form inverse."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.elementary import count_below
from torchcpm.likelihood import Cutpoints, pick


class _Segment(NamedTuple):
    start: Tensor
    width: Tensor
    height: Tensor
    rise: Tensor
    # Slopes at the two ends, as multiples of rise / width.
    left: Tensor
    right: Tensor


class MonotoneSpline(NamedTuple):
    """The rational quadratic spline through increasing points, continued by straight lines.

    The slope at a knot is the harmonic mean of the chords on each side. The derivative is then
    continuous and at most twice the segment's chord, so no knot can carry a spike.

    Attributes:
        knots: (m,).
        heights: Values (m,) and rises (m - 1,), or a batch of them: (..., m) and (..., m - 1).
        poles: Limits beyond the outer knots, towards which the lines bend off to infinity.
    """

    knots: Tensor
    heights: Cutpoints
    poles: tuple[float | None, float | None] = (None, None)

    def evaluate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the log slope at finite y, strictly between any poles."""
        log_stretch: Tensor | float = 0.0
        for pole, knot in self._ends():
            log_share = ((y - pole) / (knot - pole)).clamp(max=1).log()
            y = torch.where(log_share < 0, knot + (knot - pole) * log_share, y)
            log_stretch = log_stretch - log_share
        part = self._segment(count_below(self.knots[1:-1], y.detach()))
        position = (y - part.start) / part.width
        t = position.clamp(0, 1)
        bend = part.left + part.right - 2
        both = t * (1 - t)
        denominator = 1 + bend * both
        share = (t * t + part.left * both) / denominator + (position - t)
        # A sum of positive terms, which rounding cannot cancel.
        slope = (
            part.right * t * t + 2 * both + part.left * (1 - t).square()
        ) / denominator.square()
        log_slope = torch.log(slope * part.rise / part.width)
        plain = isinstance(log_stretch, float)
        return part.height + part.rise * share, log_slope if plain else log_slope + log_stretch

    def invert(self, value: Tensor) -> Tensor:
        """The y at which the spline takes a finite value."""
        part = self._segment(count_below(self.heights.values[..., 1:-1].detach(), value.detach()))
        position = (value - part.height) / part.rise
        share = position.clamp(0, 1)
        b = part.left - share * (part.left + part.right - 2)
        t = 2 * share / (b + torch.sqrt(b * b + 4 * (1 - b) * share))
        y = part.start + part.width * (t + (position - share))
        for pole, knot in self._ends():
            log_share = ((y - knot) / (knot - pole)).clamp(max=0)
            y = torch.where(log_share < 0, pole + (knot - pole) * log_share.exp(), y)
        return y

    def _ends(self) -> list[tuple[float, Tensor]]:
        pairs = zip(self.poles, (0, -1), strict=True)
        return [(pole, self.knots[end]) for pole, end in pairs if pole is not None]

    def _segment(self, index: Tensor) -> _Segment:
        widths = self.knots.diff()
        around = torch.stack([index - 1, index, index + 1]).clamp(0, len(widths) - 1).movedim(0, -1)
        rises = _take(self.heights.gaps, around)
        before, chord, after = (rises / pick(widths, around)).unbind(-1)
        return _Segment(
            pick(self.knots, index),
            pick(widths, index),
            pick(self.heights.values, index),
            rises[..., 1],
            2 * before / (before + chord),
            2 * after / (after + chord),
        )


def _take(table: Tensor, index: Tensor) -> Tensor:
    if table.ndim == 1:
        return pick(table, index)
    shape = torch.broadcast_shapes(table.shape[:-1], index.shape[:-1])
    return table.expand(*shape, -1).gather(-1, index.expand(*shape, -1))
