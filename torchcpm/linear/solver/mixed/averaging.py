"""Averages over a normal random effect."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_REACH = 7.5


def averaged(function: Callable[[Tensor], Tensor], z: Tensor, spread: Tensor) -> Tensor:
    """E function(z - spread * N(0, 1)), by the trapezoid rule, which is exact to about 1e-10."""
    widest = float(spread.nan_to_num(0).max()) if spread.numel() else 0.0
    if not widest:
        return function(z)
    step = max(min(0.7, 0.35 / widest), 0.005)
    count = math.ceil(_REACH / step)
    points = [step * i for i in range(-count, count + 1)]
    weights = [math.exp(-x * x / 2) for x in points]
    terms = (
        w * function(torch.add(z, spread, alpha=x)) for x, w in zip(points, weights, strict=True)
    )
    return sum(terms, z.new_zeros(())) / math.fsum(weights)
