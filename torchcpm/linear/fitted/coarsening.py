"""Warn where rows come and go within a stretch of the outcome that the likelihood cannot see into.

Its events are all counted there, but not the part of it for which each row was at risk.
"""

import math

import torch
from torch import Tensor

from torchcpm.inputs.messages import counted, warn
from torchcpm.outcomes import Bounds, Outcome, ends
from torchcpm.outcomes.truncation import Limits

_TOLERATED_SHARE = 0.02


def warn_of_coarse_limits(y: Outcome, limits: Limits, bounds: Bounds) -> None:
    if bounds == (None, None) and limits[0] is None and limits[1] is None:
        return
    low, high = ends(y)
    for sign, bound, limit in zip((1, -1), bounds, limits, strict=True):
        # The upper side is the lower one in a mirror.
        near, far = (low, high) if sign > 0 else (-high.double(), -low.double())
        if bound is not None and low is not high and (far <= sign * bound).any():
            straddling = near.isfinite() & (near < sign * bound) & (far == math.inf)
            _warn(
                straddling,
                f"bounds: {{}} were lost to follow-up beyond the bound {bound:g}",
                "Move the bound outwards, or drop it",
            )
        if limit is not None:
            limit, (near, far) = sign * limit.double(), (near.double(), far.double())
            if bound is not None:
                far, near = (
                    far.clamp(min=sign * bound),
                    near.masked_fill(far <= sign * bound, -math.inf),
                )
            _warn(
                _inside(limit, near, far) & (limit > limit.min()),
                "truncation: {} have a limit inside a censoring interval or beyond a bound",
                "Move those limits inwards to that stretch's end, and drop the rows left outside",
            )


def _inside(points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Marks the points strictly within an interval that has an upper end and no exact outcome."""
    exact = high[low == high].sort().values
    counts = [torch.searchsorted(exact, end.contiguous(), right=True) for end in (low, high)]
    closed = (low < high) & high.isfinite() & (counts[0] == counts[1])
    starts, stops = low[closed].sort().values, high[closed].sort().values
    return torch.searchsorted(starts, points) > torch.searchsorted(stops, points, right=True)


def _warn(marks: Tensor, cause: str, remedy: str) -> None:
    if (count := int(marks.sum())) > max(1, _TOLERATED_SHARE * len(marks)):
        warn(
            f"{cause.format(counted(count, 'row'))}. The fit cannot tell for how much of that "
            f"stretch they were at risk, which biases it. {remedy}."
        )
