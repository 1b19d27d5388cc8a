"""Several small networks for tables, evaluated together by batched matrix products."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor, nn

_FREQUENCIES = 4
_FREQUENCY_SPREAD = 1.5
# Limits, in log units, on how far a network may rescale the distribution or one piece of A.
_SCALE_LIMIT = 10.0
_SHAPE_LIMIT = 6.0


class FeatureScaler:
    """The average of a column's z-score and its normal score: tame tails, yet no flat ends."""

    def __init__(self, X: np.ndarray) -> None:
        self.centre, spread = X.mean(0), X.std(0)
        self.spread = np.where(np.ptp(X, axis=0) > 0, spread, np.inf)
        self.knots = []
        for column in np.sort(X, axis=0).T:
            values = np.unique(column[np.linspace(0, len(X) - 1, 64).round().astype(int)])
            ranks = np.searchsorted(column, values) + np.searchsorted(column, values, "right")
            self.knots.append((values, ndtri((ranks + 1) / (2 * len(X) + 2))))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        scores = np.stack(
            [np.interp(x, *knots) for x, knots in zip(X.T, self.knots, strict=True)], 1
        )
        return np.asarray(scores + 3 * np.arcsinh((X - self.centre) / self.spread / 3)) / 2


class Members(nn.Module):
    """(members, n, features) -> (members, n, outputs): a shift, a log scale and A's shape.

    Each feature also enters through a few sines of learnt frequency, with which a small network
    can follow fine detail. ``shape_gain`` slows the part of the shape that depends on x.
    """

    def __init__(
        self,
        members: int,
        features: int,
        hidden: Sequence[int],
        outputs: int,
        shape_gain: float,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        device = generator.device
        widths = [features * (1 + 2 * _FREQUENCIES), *hidden, outputs]

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float32, device=device)

        weights = [normal(members, a, b) / a**0.5 for a, b in pairwise(widths)]
        weights[-1] *= 0.05
        # The plain features lead at first, so that stopping early gives a smooth fit.
        weights[0][:, :features] *= 2
        weights[0][:, features:] *= 0.2
        self.weights = nn.ParameterList(weights)
        self.biases = nn.ParameterList(w.new_zeros(members, 1, w.shape[2]) for w in weights)
        self.frequencies = nn.Parameter(
            normal(members, 1, features, _FREQUENCIES) * _FREQUENCY_SPREAD
        )
        gains = weights[0].new_full((outputs,), shape_gain)
        limits = weights[0].new_full((outputs,), _SHAPE_LIMIT)
        gains[:2], limits[0], limits[1] = 1, 1e3, _SCALE_LIMIT
        self.gains: Tensor
        self.limits: Tensor
        self.register_buffer("gains", gains)
        self.register_buffer("limits", limits)

    def forward(
        self, x: Tensor, dropout: float = 0.0, generator: torch.Generator | None = None
    ) -> Tensor:
        angles = (x[..., None] * self.frequencies).flatten(2)
        x = torch.cat([x, 0.5 * angles.sin(), 0.5 * angles.cos()], -1)
        *layers, (last_weight, last_bias) = zip(self.weights, self.biases, strict=True)
        for weight, bias in layers:
            x = nn.functional.silu(torch.baddbmm(bias, x, weight))
            if dropout:
                # Members see different rows, so they can share one mask.
                noise = torch.rand(x.shape[1:], generator=generator, dtype=x.dtype, device=x.device)
                x = x * noise.gt_(dropout).div_(1 - dropout)
        out = torch.baddbmm(
            3 * last_bias / self.limits, x, last_weight * (self.gains / self.limits)
        )
        return out.tanh() * self.limits
