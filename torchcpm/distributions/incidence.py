"""Cumulative incidence from cause-specific hazards, whether those jump or are smooth.

All the causes' jumps and grid points go on one timeline, with tied jumps in the causes' order.
Each fall in overall survival is shared among the causes in proportion to the hazard that they
gained. That is exact for a jump, and the incidences always sum to the whole fall.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks, is_traced
from torchcpm.distributions.blocks import recomputed
from torchcpm.distributions.latent import LatentDistribution
from torchcpm.distributions.smooth import SmoothDistribution
from torchcpm.distributions.step import StepDistribution
from torchcpm.inputs.precision import aligned
from torchcpm.likelihood import pick
from torchcpm.outcomes.levels import Levels

_BETWEEN_KNOTS, _IN_A_TAIL = 24, 96
# Nothing survives this, and unlike infinity it can be subtracted.
_MOST_HAZARD = 1e18


class Hazard(NamedTuple):
    """One cause's cumulative hazard.

    Attributes:
        jumps: The times at which it jumps; None if there are none.
    """

    margin: LatentDistribution
    jumps: Levels | None

    @classmethod
    def of(cls, margin: LatentDistribution) -> "Hazard":
        if isinstance(margin, StepDistribution):
            levels = margin.levels
            if levels.open_above:
                # The last level holds those who outlast the follow-up, so it is no event.
                levels = replace(levels, values=levels.values[:-1])
            parts = margin.cutpoints, margin.eta, margin.log_scale, margin.dtype
            return cls(StepDistribution(margin.link, levels, *parts), levels)
        assert isinstance(margin, SmoothDistribution)
        if margin.atoms[0] is None:
            return cls(margin, None)
        atom = margin.eta.new_full((1,), margin.atoms[0])
        return cls(margin, Levels(atom, False, False, (None, None), margin.tolerance))

    def at(self, t: Tensor) -> Tensor:
        return (0 - self.margin._log_tails(t)[1]).clamp(max=_MOST_HAZARD)

    def grid(self) -> Tensor | None:
        """Times close enough to follow a smooth hazard."""
        if not isinstance(self.margin, SmoothDistribution):
            return None
        knots, poles = self.margin.spline.knots, self.margin.spline.poles
        ramp = torch.arange(_BETWEEN_KNOTS + 1, dtype=knots.dtype, device=knots.device)
        parts = [torch.lerp(knots[:-1, None], knots[1:, None], ramp / _BETWEEN_KNOTS).flatten()]
        ramp = torch.linspace(0, 1, _IN_A_TAIL, dtype=knots.dtype, device=knots.device)
        for pole, end, inner in zip(poles, (0, -1), (1, -2), strict=True):
            if pole is None:
                parts.append(knots[end] + (knots[end] - knots[inner]) * (9 * ramp).sinh() / 2)
            else:
                parts.append(pole + (knots[end] - pole) * (-(5 * ramp).sinh() / 2).exp())
        return torch.cat(parts)


def incidence(hazards: Sequence[Hazard], t: Tensor, dtype: torch.dtype) -> Tensor:
    """Each cause's cumulative incidence (..., causes) at times that broadcast against the batch."""
    batch, count = hazards[0].margin.batch_shape, len(hazards)
    clocks, passed = _timeline(hazards, t, dtype)
    rows = torch.arange(math.prod(batch), device=t.device).view(batch)

    def at(times: Sequence[Tensor]) -> Tensor:
        each = [hazard.at(time).to(dtype) for hazard, time in zip(hazards, times, strict=True)]
        return torch.stack(each, -1)

    def gained(clocks: Tensor, steps: Tensor) -> Tensor:
        """Over the first ``steps`` of a stretch of the timeline."""
        along = at([clock.view(-1, *[1] * len(batch)) for clock in clocks.unbind()])
        along = along.view(along.shape[0], -1, count)
        table = pad(_gains(along[:-1], along[1:]).cumsum(0), (0, 0, 0, 0, 1, 0))
        index = steps * table.shape[1] + rows
        return table.view(-1, count).index_select(0, index.reshape(-1)).view(*index.shape, count)

    total = _gains(at([pick(clock, passed) for clock in clocks.unbind()]), at([t] * count))
    if is_traced():
        return total + gained(clocks, passed)
    for block in bounded_blocks(clocks.shape[1] - 1, count * batch.numel(), t.device):
        steps = (passed - block.start).clamp(0, block.stop - block.start)
        total = total + recomputed(gained, clocks[:, block.start : block.stop + 1], steps)
    return total


def _gains(before: Tensor, after: Tensor) -> Tensor:
    """Each cause's incidence between two values (..., causes) of the cumulative hazards."""
    rises = after - before
    rise = rises.sum(-1, keepdim=True).clamp(min=1e-15)
    return rises * (before.sum(-1, keepdim=True).neg().exp() * (-rise).expm1() / -rise)


def _timeline(hazards: Sequence[Hazard], t: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The time (causes, steps + 1) that each cause has reached after each step, and the number of
    steps up to ``t``.
    """
    grids = [grid for grid in [hazard.grid() for hazard in hazards] if grid is not None]
    passed = torch.zeros_like(t, dtype=torch.int64)
    for grid in grids:
        passed = passed + torch.searchsorted(
            *aligned(grid.sort().values, t.contiguous()), right=True
        )
    jumps = [(own, hazard.jumps) for own, hazard in enumerate(hazards) if hazard.jumps is not None]
    # Smooth hazards must reach the time of a jump before it is taken.
    jumps = [(-1, levels) for _, levels in jumps if grids] + jumps
    for _, levels in jumps:
        passed = passed + levels.count_up_to(t)
    marks = [(-1, grid) for grid in grids] + [(own, levels.values) for own, levels in jumps]
    times, order = torch.cat([values.to(dtype) for _, values in marks]).sort(stable=True)
    owners = torch.cat([torch.full_like(v, own, dtype=torch.int64) for own, v in marks])[order]
    clocks = []
    for own, hazard in enumerate(hazards):
        clock = times.masked_fill(owners != own, -math.inf).cummax(0).values
        if isinstance(hazard.margin, SmoothDistribution):
            clock = times if hazard.jumps is None else times.where(clock.isfinite(), clock)
        clocks.append(clock)
    return pad(torch.stack(clocks), (1, 0), value=-math.inf), passed
