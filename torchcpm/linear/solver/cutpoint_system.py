"""Solve with the cutpoints' block T of the information matrix.

T is tridiagonal unless an interval-censored row or a window spans several cells.
Each such row is a bridge
between two distant cutpoints. Conjugate gradients then solve T, preconditioned by two
tridiagonal stand-ins: one that ties each bridge's ends to the ground, which is right for rough
vectors, and one that lays it along the gaps beneath it, which is right for smooth ones.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import inner_products
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.tridiagonal import Tridiagonal, factor

EXACT = 1e-11
_STEPS_BETWEEN_CHECKS = 8
_MOST_CHECKS = 250


class NotPositiveDefiniteError(ArithmeticError):
    pass


class Bridges(NamedTuple):
    low: Tensor
    high: Tensor
    coupling: Tensor
    along_gaps: Tensor

    @classmethod
    def between(cls, low: Tensor, high: Tensor, coupling: Tensor, at: Cutpoints) -> "Bridges":
        tension = coupling.clamp(min=0) * (at.values[high] - at.values[low])
        change = torch.zeros_like(at.values).scatter_add_(0, low, tension)
        covering = change.scatter_add_(0, high, -tension).cumsum(0)[:-1]
        return cls(low, high, coupling, covering.clamp(min=0) / at.gaps)

    def merged(self) -> "Bridges":
        """One bridge for each pair of cutpoints."""
        (low, high), place = torch.stack([self.low, self.high]).unique(dim=1, return_inverse=True)
        total = self.coupling.new_zeros(len(low)).index_add_(0, place, self.coupling)
        return Bridges(low, high, total, self.along_gaps)

    def spread_(self, out: Tensor, force: Tensor) -> Tensor:
        out.scatter_add_(-1, self.high.expand_as(force), force)
        return out.scatter_add_(-1, self.low.expand_as(force), -force)


@dataclass(frozen=True)
class CutpointSystem:
    excess: Tensor
    coupling: Tensor
    bridges: Bridges | None
    band: Tridiagonal
    smooth_band: Tridiagonal | None
    firm: tuple[Tensor, Tensor] | None

    @classmethod
    def build(
        cls,
        excess: Tensor,
        coupling: Tensor,
        bridges: Bridges | None,
        scratch: Tensor | None = None,
        firm: tuple[Tensor, Tensor] | None = None,
    ) -> "CutpointSystem":
        """``firm`` stands in for the excess and coupling where those alone are not positive."""
        scratch = excess.new_empty(2, len(excess)) if scratch is None else scratch
        diagonal, adjacent = excess, coupling
        smooth_band = None
        if bridges is not None:
            diagonal, adjacent = firm or (excess, coupling)
            strength = bridges.coupling.clamp(min=0)
            smooth_band = factor(diagonal, adjacent + bridges.along_gaps, torch.empty_like(scratch))
            diagonal = diagonal.scatter_add(0, bridges.low, strength)
            diagonal.scatter_add_(0, bridges.high, strength)
        band = factor(diagonal, adjacent, scratch)
        if band is None or (bridges is not None and smooth_band is None):
            raise NotPositiveDefiniteError
        return cls(excess, coupling, bridges, band, smooth_band, firm)

    def without_rows(self) -> "CutpointSystem":
        """With one bridge for each pair of cutpoints, instead of one for each row."""
        return replace(self, bridges=self.bridges and self.bridges.merged())

    def solve(self, b: Tensor, accuracy: float = EXACT) -> Tensor:
        return self.band.solve(b) if self.bridges is None else self._iterate(b, accuracy)

    def reduce_(self, b: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """Consume b (m, K - 1). Return b inv(T) b', and rows that ``finish_`` makes inv(T) b."""
        if self.bridges is None:
            half = self.band.forward_(b)
            return inner_products(half, half), half
        solved = self.solve(b, accuracy)
        return b @ solved.T, solved

    def finish_(self, rows: Tensor) -> Tensor:
        return self.band.backward_(rows) if self.bridges is None else rows

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws from N(0, inv(T)); slightly too wide if T has both bridges and negative excess."""

        def noise(scale: Tensor) -> Tensor:
            return white_noise(count, len(scale), generator) * scale.clamp(min=0).sqrt()

        if self.bridges is None:
            return self.band.backward_(white_noise(count, len(self.excess), generator))
        forces = noise(self.excess), noise(self.coupling), noise(self.bridges.coupling)
        return self.solve(self._assemble(*forces), 1e-4)

    def _assemble(self, own: Tensor, adjacent: Tensor, across: Tensor) -> Tensor:
        assert self.bridges is not None
        own[..., 1:] += adjacent
        own[..., :-1] -= adjacent
        return self.bridges.spread_(own, across)

    def _multiply(self, x: Tensor) -> Tensor:
        assert self.bridges is not None
        low, high, coupling, _ = self.bridges
        shape = (*x.shape[:-1], -1)
        across = (x.gather(-1, high.expand(shape)) - x.gather(-1, low.expand(shape))) * coupling
        return self._assemble(x * self.excess, x.diff() * self.coupling, across)

    def _precondition(self, b: Tensor) -> Tensor:
        assert self.smooth_band is not None
        return self.band.solve(b).add_(self.smooth_band.solve(b))

    def _iterate(self, b: Tensor, accuracy: float) -> Tensor:
        x, residual = torch.zeros_like(b), b.clone()
        direction = self._precondition(residual)
        size = (residual * direction).sum(-1, keepdim=True)
        enough = size * accuracy**2
        for _ in range(_MOST_CHECKS):
            for _ in range(_STEPS_BETWEEN_CHECKS):
                image = self._multiply(direction)
                curvature = (direction * image).sum(-1, keepdim=True)
                # Negative curvature turns into NaN, which the check below reports.
                length = size / curvature.masked_fill(curvature <= 0, torch.nan)
                length = length.masked_fill(size <= enough, 0)
                x.addcmul_(length, direction)
                residual.addcmul_(length, image, value=-1)
                smoothed = self._precondition(residual)
                previous, size = size, (residual * smoothed).sum(-1, keepdim=True)
                direction = smoothed.addcmul_(size / previous.clamp(min=1e-300), direction)
            if not (size > enough).any():
                break
        if not (size <= enough).all():
            raise NotPositiveDefiniteError
        return x


def white_noise(count: int, size: int, generator: torch.Generator) -> Tensor:
    # Single precision is ample for Monte Carlo, and several times faster to draw.
    return torch.randn(
        count, size, generator=generator, dtype=torch.float32, device=generator.device
    ).double()
