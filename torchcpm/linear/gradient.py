"""The one form in which any estimate's gradient is handed to the delta method."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Gradient(NamedTuple):
    """d estimate = factor * (by_cutpoint . d alpha[cutpoints] + by_gamma . d gamma).

    The estimates may have any shape, and dimensions of 1 broadcast. So a table of probabilities
    holds each row's predictors once, and only the cutpoints that it reads.

    Attributes:
        cutpoints: (..., t), the few cutpoints that each estimate depends on; or None for all.
        by_cutpoint: (..., t), or (m, K - 1) for all.
        by_gamma: (..., width), for the first entries of gamma.
    """

    cutpoints: Tensor | None
    by_cutpoint: Tensor
    by_gamma: Tensor
    factor: Tensor | float = 1.0

    @classmethod
    def in_gamma(cls, by_gamma: Tensor) -> "Gradient":
        none = by_gamma[..., :0]
        return cls(none.long(), none, by_gamma)

    @classmethod
    def in_one_cutpoint(cls, cutpoint: Tensor, by_gamma: Tensor, factor: Tensor) -> "Gradient":
        return cls(cutpoint[..., None], factor.new_ones(1, 1, 1), by_gamma, factor)

    @classmethod
    def stacked(cls, parts: Sequence["Gradient"], cutpoints: int) -> "Gradient":
        dense = [each.dense(cutpoints) for each in parts]
        width = max(each.by_gamma.shape[1] for each in dense)
        by_gamma = torch.cat([widened(each.by_gamma, width) for each in dense])
        return cls(None, torch.cat([each.by_cutpoint for each in dense]), by_gamma)

    @property
    def in_gamma_alone(self) -> bool:
        return not self.by_cutpoint.shape[-1]

    def scaled(self, slope: Tensor | float) -> "Gradient":
        """That of a function of the estimates, with this slope."""
        return self._replace(factor=self.factor * slope)

    def expanded(self) -> "Gradient":
        """With nothing left to broadcast, and the factor multiplied in."""
        factor = torch.as_tensor(self.factor, dtype=torch.float64, device=self.by_gamma.device)
        parts = [self.by_cutpoint * factor[..., None], self.by_gamma * factor[..., None]]
        parts += [] if self.cutpoints is None else [self.cutpoints]
        shape = torch.broadcast_shapes(*(each.shape[:-1] for each in parts))
        by_cutpoint, by_gamma, *cutpoints = (each.expand(*shape, each.shape[-1]) for each in parts)
        return Gradient(cutpoints[0] if cutpoints else None, by_cutpoint, by_gamma)

    def minus(self, other: "Gradient") -> "Gradient":
        """Both must have one shape, and both list their cutpoints or neither."""
        a, b = self.expanded(), other.expanded()
        by_gamma = added(a.by_gamma, -b.by_gamma)
        if a.cutpoints is None or b.cutpoints is None:
            return Gradient(None, a.by_cutpoint - b.by_cutpoint, by_gamma)
        cutpoints = torch.cat([a.cutpoints, b.cutpoints], -1)
        return Gradient(cutpoints, torch.cat([a.by_cutpoint, -b.by_cutpoint], -1), by_gamma)

    def dense(self, cutpoints: int) -> "Gradient":
        """The estimates as a flat list (m,), each with a slope in all the cutpoints."""
        listed, by_cutpoint, by_gamma, _ = self.expanded()
        by_cutpoint, by_gamma = by_cutpoint.flatten(0, -2), by_gamma.flatten(0, -2)
        if listed is not None:
            every = by_gamma.new_zeros(len(by_gamma), cutpoints)
            by_cutpoint = every.scatter_add_(1, listed.flatten(0, -2), by_cutpoint)
        return Gradient(None, by_cutpoint, by_gamma)


def widened(by_gamma: Tensor, width: int) -> Tensor:
    """With zeros for the later entries of gamma."""
    extra = width - by_gamma.shape[-1]
    return pad(by_gamma, (0, extra)) if extra else by_gamma


def added(a: Tensor, b: Tensor) -> Tensor:
    """The sum of two gradients in gamma, which may stop at different entries."""
    if not b.shape[-1]:
        return a
    width = max(a.shape[-1], b.shape[-1])
    return widened(a, width) + widened(b, width)
