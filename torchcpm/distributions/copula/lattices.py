"""Fixed points in the unit cube, over which the probability of a box is averaged."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.elementary import ndtr

# For each number of points, the multiplier of the Korobov lattice with the least worst-case
# error in eight dimensions of falling importance.
_MULTIPLIERS = {31: 12, 61: 19, 127: 57, 251: 37, 509: 146, 1021: 346, 2039: 760, 4093: 653}
MOST_POINTS = max(_MULTIPLIERS)
_GOLDEN = 0.618034


class Lattice(NamedTuple):
    """A rank-1 lattice, computed on the device so that nothing is copied there.

    Attributes:
        spread: Stretch the points' normal scores by this, which makes the integrand periodic. In
            over two dimensions the weights would vary too much, so None folds the cube instead.
    """

    dimensions: int
    size: int
    multiplier: int
    spread: float | None

    @classmethod
    def choose(cls, dimensions: int, points: int | None = None) -> "Lattice":
        """The smallest with at least ``points``; by default, enough for an error under 0.01."""
        if dimensions == 0:
            return cls(0, 1, 1, None)
        if dimensions == 1:
            return cls(1, points or 13, 1, 2.0)
        if dimensions == 2 and points is None:
            return cls(2, 34, 21, 1.6)
        points = points or (127 if dimensions == 3 else 251 if dimensions < 6 else 509)
        size = min([each for each in _MULTIPLIERS if each >= points])
        return cls(dimensions, size, _MULTIPLIERS[size], None)

    def points(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The points (dimensions, size, 1), and their log weights (size, 1)."""
        index = torch.arange(self.size, device=like.device)[:, None]
        even = like.new_full((self.size, 1), -math.log(self.size))
        if self.dimensions == 0:
            return like.new_empty(0, 1, 1), even
        steps, multiple = [], 1
        for axis in range(self.dimensions):
            offset = 0 if self.spread else int(self.size * (axis * axis * _GOLDEN % 1))
            steps.append(index * multiple + offset)
            multiple = multiple * self.multiplier % self.size
        places = (torch.stack(steps) % self.size).to(like.dtype)
        if self.spread is None:
            return 1 - ((2 * places + 0.5) / self.size - 1).abs(), even
        scores = torch.special.ndtri((places + 0.5) / self.size)
        log_weights = (scores.square().sum(0) * ((1 - self.spread**2) / 2)).log_softmax(0)
        margin = torch.finfo(like.dtype).eps
        return ndtr(scores * self.spread).clamp(margin, 1 - margin), log_weights
