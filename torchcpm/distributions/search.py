"""Bisection in a fixed number of steps, which neither syncs a device nor stops a compiler."""

from collections.abc import Callable

import torch
from torch import Tensor

_BISECTIONS = 60


def first_index(
    holds: Callable[[Tensor], Tensor], count: int, shape: torch.Size, device: torch.device
) -> Tensor:
    """The first index at which a monotone condition holds, or the last index if none does."""
    low = torch.zeros(shape, dtype=torch.int64, device=device)
    high = torch.full_like(low, count - 1)
    for _ in range((count - 1).bit_length()):
        middle = (low + high) // 2
        found = holds(middle)
        low, high = torch.where(found, low, middle + 1), torch.where(found, middle, high)
        low = low.minimum(high)
    return high


def least_value(holds: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The least float from ``low`` to ``high`` at which a monotone condition holds."""
    # It may hold at an atom at the low end, which bisection only approaches.
    high = torch.where(holds(low), low, high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        reached = holds(middle)
        low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
    return high
