"""Outcomes as intervals of normal scores."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.distributions.copula import normal
from torchcpm.distributions.copula.boxes import Box
from torchcpm.distributions.latent import LatentDistribution
from torchcpm.distributions.smooth import OPEN, SmoothDistribution
from torchcpm.links import Link
from torchcpm.outcomes import Outcome


class Cell(NamedTuple):
    """An interval on a link's scale. ``high`` is None if every row is a point, at ``low``."""

    link: Link
    low: Tensor
    high: Tensor | None

    @classmethod
    def holding(cls, margin: LatentDistribution, y: Outcome) -> "Cell":
        smooth = isinstance(margin, SmoothDistribution) and margin.bounds == OPEN
        if smooth and isinstance(y, Tensor) and not margin.is_discrete:
            return cls(margin.link, margin._standardised(y), None)
        return cls(margin.link, *margin._standardised_range(y))


def as_box(
    cells: Sequence[Cell], seen: Tensor | None, shape: torch.Size, dtype: torch.dtype
) -> Box:
    """The rows of ``shape``, flattened."""
    scores: dict[tuple[int, int], Tensor] = {}
    for first, cell in enumerate(cells):
        if (first, 0) in scores:
            continue
        # One pass serves all the ends that share a link.
        ends = {
            (column, side): end.to(dtype).expand(shape)
            for column, other in enumerate(cells)
            for side, end in enumerate((other.low, other.high))
            if other.link is cell.link and end is not None
        }
        found = normal.normal_scores(cell.link, torch.stack(list(ends.values())))
        scores.update(zip(ends, found.unbind(), strict=True))
    size = len(cells)
    lows = [scores[column, 0] for column in range(size)]
    highs = [scores.get((column, 1), lows[column]) for column in range(size)]
    for column, cell in enumerate(cells):
        if seen is not None and cell.high is not None:
            lows[column] = lows[column].where(seen[..., column], -normal.OPEN)
            highs[column] = highs[column].where(seen[..., column], normal.OPEN)
    return Box(
        low=torch.stack(lows, -1).view(-1, size),
        high=torch.stack(highs, -1).view(-1, size),
        seen=None if seen is None else seen.expand(*shape, size).reshape(-1, size),
        exact=sum([cell.high is None for cell in cells]),
    )
