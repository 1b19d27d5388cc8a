"""The levels of an outcome, and the cell in which any value falls."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcpm.elementary import count_below, exactly
from torchcpm.inputs.precision import FLOAT32_ROUNDING, aligned, common_dtype
from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import Bounds, Outcome, censor_at, nudged


@dataclass(frozen=True)
class Levels:
    """The K places where a step distribution has mass.

    Attributes:
        values: (K,), in the outcome's dtype. Mass on an interval stands at its upper end,
            except the mass above the last censoring point, which stands at that point.
        open_below, open_above: Whether the first or last level is censored mass.
        bounds: The bounds that censored a row; None for any other.
        tolerance: The relative distance within which floats are one level.
        match_float32: Whether a float64 that is exactly a float32, such as 0.2800000012, is the
            level that rounds to it. See :func:`survive_float32`.
    """

    values: Tensor
    open_below: bool
    open_above: bool
    bounds: Bounds
    tolerance: float
    match_float32: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def subset(self, kept: Tensor) -> "Levels":
        return replace(self, values=self.values[kept])

    def cell_of(self, y: Tensor) -> Tensor:
        """The cell (v[j-1], v[j]] that holds y. Only y >= U reaches a censored top cell."""
        values, y = self._aligned(y)
        cell = count_below(values[:-1], self._nudged(y, -1))
        if self.open_above:
            inside = self._nudged(y, 1) < values[-1]
            cell = torch.where(inside, cell.clamp(max=len(self) - 2), cell)
        return cell

    def cells_of(self, y: Outcome) -> tuple[Tensor, Tensor | None]:
        """Each row's first and last cell; the last is None for plain values."""
        if not isinstance(y, Censored):
            return self.cell_of(y), None
        y = y.to(common_dtype(self.values.dtype, y.dtype))
        y = Censored.unchecked(*(at_bounds(end, self.bounds) for end in (y.low, y.high)))
        y = censor_at(y, self.bounds, self.tolerance)
        first = self.count_up_to(y.low)
        last = self.count_up_to(y.high) - 1
        if self.open_above:
            first = first.clamp(max=len(self) - 1)
            last = torch.where(y.high.isinf(), last, last.clamp(max=len(self) - 2))
        # An exact value, or an interval that holds no level, is scored by the cell around it.
        around = self.cell_of(y.high)
        empty = (last < first) | (y.low == y.high)
        return torch.where(empty, around, first), torch.where(empty, around, last)

    def count_up_to(self, y: Tensor) -> Tensor:
        """How many levels are at or below y."""
        values, y = self._aligned(y)
        return count_below(values, self._nudged(y, 1), right=True)

    def edge_at(self, y: Tensor) -> Tensor:
        """The index of A(y) among the K + 1 cell edges. A(U) is A(U-)."""
        count = self.count_up_to(y)
        return count.clamp(max=len(self) - 1) if self.open_above else count

    def beyond_censoring(self, y: Tensor) -> Tensor:
        """Where y is strictly inside a censored end, so that A(y) is unknown."""
        values, y = self._aligned(y)
        below = (self._nudged(y, 1) < values[0]) & self.open_below
        return below | ((self._nudged(y, -1) > values[-1]) & self.open_above)

    def _nudged(self, y: Tensor, direction: int) -> Tensor:
        return past_ties(y, direction, self.tolerance, self.match_float32)

    def _aligned(self, y: Tensor) -> tuple[Tensor, Tensor]:
        values, y = aligned(self.values, y.detach())
        return values, y.contiguous()


def past_ties(y: Tensor, direction: int, tolerance: float, match_float32: bool) -> Tensor:
    """y moved up (1) or down (-1), just past any level that is the same value."""
    if not match_float32 or y.dtype != torch.float64:
        return nudged(y, direction * tolerance)
    slack = torch.where(y.float() == y, FLOAT32_ROUNDING, tolerance)
    return torch.addcmul(y, y.abs().clamp(max=1e38), slack, value=direction)


def survive_float32(values: Tensor) -> bool:
    """Whether float32 would alter some of these levels, yet leave each nearest to its own."""
    if values.dtype != torch.float64:
        return False
    size = values.abs()
    apart = values.diff() > 2 * FLOAT32_ROUNDING * size[1:].maximum(size[:-1])
    return bool((values.float() != values).any() & apart.all() & (size.max() < 2**24))


def at_bounds(y: Tensor, bounds: Bounds) -> Tensor:
    """Float64s that are a bound's float32, such as 0.2800000012, moved back to the bound."""
    for bound in bounds if y.dtype == torch.float64 else ():
        if bound is not None:
            fraction, power = math.frexp(bound)
            rounded = math.ldexp(round(fraction * 2**24), power - 24)
            if rounded != bound and rounded % 1:
                y = torch.where(y == rounded, exactly(bound, y), y)
    return y
