"""Where a smooth head's outcome can lie, and what happens at each end."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.inputs.messages import counted
from torchcpm.outcomes import (
    TIE_TOLERANCE,
    Bounds,
    Outcome,
    as_bounds,
    as_tolerance,
    beyond_bounds,
    ends,
)
from torchcpm.outcomes.levels import Levels

_FAR = 10


class Support(NamedTuple):
    """An end is censored at a bound, an atom at its limit, a pole that is never reached, or free.

    Attributes:
        limits: No outcome lies beyond these.
        heaps: Where the mass beyond is gathered: a bound, or a limit that some outcomes equal.
    """

    limits: Bounds
    heaps: Bounds
    counts: bool

    @classmethod
    def read(cls, y: Outcome, bounds: Bounds, support: Any, counts: bool) -> "Support":
        low, high = ends(y)
        floor, ceiling = as_bounds(support, name="support")
        tolerance = as_tolerance(TIE_TOLERANCE, y)
        if counts:
            floor = 0 if floor is None else floor
            _require_whole(y, (floor, ceiling, *bounds))
        outside = torch.zeros_like(low, dtype=torch.bool)
        if floor is not None:
            outside |= ~beyond_bounds(high, (None, floor), tolerance)[1]
        if ceiling is not None:
            outside |= ~beyond_bounds(low, (ceiling, None), tolerance)[0]
        if outside.any():
            raise ValueError(
                f"y has {counted(int(outside.sum()), 'value')} outside the support "
                f"{(floor, ceiling)}. Correct them, or widen it."
            )
        limits = floor, ceiling
        lower, upper = bounds
        if (lower is not None and lower == floor) or (upper is not None and upper == ceiling):
            raise ValueError(
                "bounds and support share a limit. Keep bounds if outcomes there are censored, or "
                "support if they are exact."
            )
        # A bound that censors no row changes nothing.
        if floor is not None and not beyond_bounds(high, bounds, tolerance)[0].any():
            lower = floor if beyond_bounds(high, limits, tolerance)[0].any() else lower
        if ceiling is not None and not beyond_bounds(low, bounds, tolerance)[1].any():
            upper = ceiling if beyond_bounds(low, limits, tolerance)[1].any() else upper
        return cls(limits, (lower, upper), counts)

    @property
    def censoring(self) -> Bounds:
        return self._where(self.heaps, [heap != limit for limit, heap in self._sides])

    @property
    def atoms(self) -> Bounds:
        marks = [heap == limit or (heap is None and self.counts) for limit, heap in self._sides]
        return self._where(self.limits, marks)

    @property
    def poles(self) -> Bounds:
        return self._where(
            self.limits, [heap is None and not self.counts for _, heap in self._sides]
        )

    def knot_candidates(self, levels: Levels, masses: Tensor) -> tuple[Tensor, Tensor]:
        """Points on a smoothed marginal CDF: their outcomes, and their probabilities."""
        values, above = levels.values.double().clone(), masses.cumsum(0)
        # A level's mass lies around it, except that censored mass lies wholly beyond it.
        cdf = above - masses / 2
        if self.counts:
            values[:-1], cdf[:-1] = values[:-1] + 0.5, above[:-1]
            if levels.open_above and len(values) > 2:
                return values[:-1], cdf[:-1]
            return values, cdf
        if levels.open_below:
            cdf[0] = above[0]
        if levels.open_above:
            cdf[-1] = above[-2]
        below, beyond = far_ends(levels)
        # No mass was seen between the last level and a distant limit, so almost none starts there.
        if below:
            cdf[1] = above[0] + masses[1] / 1000
        if beyond:
            cdf[-2] = above[-2] - masses[-2] / 1000
        return values, cdf

    @property
    def _sides(self) -> list[tuple[float | None, float | None]]:
        return list(zip(self.limits, self.heaps, strict=True))

    @staticmethod
    def _where(values: Bounds, marks: list[bool]) -> Bounds:
        return values[0] if marks[0] else None, values[1] if marks[1] else None


def far_ends(levels: Levels) -> tuple[bool, bool]:
    """Whether each end is censored, at a limit much further out than the levels' spacing."""
    values = levels.values.double()
    if len(values) < 3 + levels.open_below + levels.open_above:
        return False, False
    gaps, near = values.diff(), min(10, len(values) - 3)
    return (
        levels.open_below and bool(gaps[0] > _FAR * gaps[1 : 1 + near].mean()),
        levels.open_above and bool(gaps[-1] > _FAR * gaps[-1 - near : -1].mean()),
    )


def _require_whole(y: Outcome, limits: tuple[float | None, ...]) -> None:
    low, high = ends(y)
    fractions = (low == high) & (low.double() % 1 != 0)
    if fractions.any() or any(limit is not None and limit % 1 for limit in limits):
        raise ValueError(
            f"counts=True, but y has {counted(int(fractions.sum()), 'fraction')}, or a limit is "
            "one. Round them, or leave counts off for a density."
        )
