"""A smooth distribution's map from the link's scale to the outcome's, as a torch Transform."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints


class LatentTransform(Transform):
    """z -> y, which is ``from_latent``. Its ``inv`` is ``to_latent``."""

    domain = constraints.real
    bijective = True
    sign = 1

    def __init__(self, dist: Any, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.dist = dist
        self.codomain = dist.support

    def with_cache(self, cache_size: int = 1) -> "LatentTransform":
        return LatentTransform(self.dist, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return torch.as_tensor(self.dist.from_latent(x))

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.as_tensor(self.dist.to_latent(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """log dy/dz."""
        dist = self.dist
        log_slope: Tensor = dist.spline.evaluate(y.to(dist.compute_dtype))[1]
        log_slope = log_slope if dist.log_scale is None else log_slope - dist.log_scale
        return -log_slope.expand(self.forward_shape(y.shape)).to(dist.dtype)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size(torch.broadcast_shapes(shape, self.dist.batch_shape))

    inverse_shape = forward_shape
