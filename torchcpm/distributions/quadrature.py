"""Integrals over the outcome, from which moments and scores follow."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks, is_traced
from torchcpm.distributions.blocks import recomputed
from torchcpm.elementary import sinh
from torchcpm.links import Link

_RULES = {n: [part.tolist() for part in np.polynomial.legendre.leggauss(n)] for n in (1, 4, 6)}
_NEAR = (1, 2, 3, 4.5, 6, 8, 10, 13, 17, 22, 28)
# Minus the log of each tail area at which a panel ends: for a score, a mean and a variance. A
# tail too thin for a score to notice can hold most of a variance.
_DEPTHS = {0: _NEAR, 1: (*_NEAR, *range(34, 56, 7)), 2: (*_NEAR, *range(34, 112, 7))}
_GRID, _FAR = 256, 32.0


def integrate(
    integrand: Callable[[Tensor], Tensor], points: Tensor, split: Tensor, nodes: int
) -> Tensor:
    """Integrate a function that is smooth between ``points`` (m, ...) but jumps at ``split``."""
    points = pad(pad(points.movedim(0, -1), (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
    at, weights = (
        torch.tensor(part, dtype=split.dtype, device=split.device).view(-1, 1, *[1] * split.ndim)
        for part in _RULES[nodes]
    )

    def panels(around: Tensor) -> Tensor:
        # Clamping the split between neighbours inserts it among them, in order.
        edges = split[..., None].clamp(around[..., :-1], around[..., 1:]).movedim(-1, 0)
        half = edges.diff(dim=0) / 2
        return (integrand(edges[:-1] + half * (1 + at)) * half * weights).sum((0, 1))

    if is_traced():
        return panels(points)
    blocks = bounded_blocks(points.shape[-1] - 2, 4 * max(4, nodes) * split.numel(), split.device)
    if len(blocks) == 1:
        return panels(points)
    total = split.new_zeros(())
    for block in blocks:
        total = total + recomputed(panels, points[..., block.start : block.stop + 2])
    return total


def tail_points(link: Link, power: int, like: Tensor) -> Tensor:
    """Values of z ever further into both tails. ``icdf`` cannot reach the upper one."""
    depth = torch.tensor([0.7, *_DEPTHS[power]], dtype=like.dtype, device=like.device)
    # Searching asinh(z) serves light and heavy tails alike. Two grids keep an exported graph small.
    steps = torch.arange(1, _GRID, dtype=like.dtype, device=like.device)[:, None]
    lower, upper, width = torch.full_like(depth, -_FAR), torch.full_like(depth, -_FAR), 2 * _FAR
    for _ in range(2):
        width /= _GRID
        lower = lower + width * (link.log_cdf(sinh(lower + width * steps)) < -depth).sum(0)
        upper = upper + width * (link.log_sf(sinh(upper + width * steps)) >= -depth).sum(0)
    return sinh(torch.cat([lower, upper[1:]]) + width / 2)
