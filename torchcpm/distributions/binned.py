"""A step distribution whose levels are bins, with each one's mass spread over its outcomes."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions import quadrature
from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.distributions.latent import rescaled
from torchcpm.distributions.search import first_index
from torchcpm.distributions.step import StepDistribution
from torchcpm.inputs.precision import common_dtype
from torchcpm.outcomes import Outcome, ends, nudged
from torchcpm.outcomes.binning import Bins


class BinnedDistribution(StepDistribution):
    """``probs`` and ``log_prob`` are the bins' masses. The rest spread those as ``Bins`` says."""

    def __init__(self, steps: StepDistribution, bins: Bins) -> None:
        super().__init__(
            steps.link, steps.levels, steps.cutpoints, steps.eta, steps.log_scale, steps.dtype
        )
        self._steps, self.bins = steps, bins

    def _expanded(self, batch_shape: Any) -> "BinnedDistribution":
        return BinnedDistribution(self._steps._expanded(batch_shape), self.bins)

    def _standardised(self, y: Tensor) -> Tensor:
        dtype = common_dtype(self.levels.values.dtype, y.dtype, torch.float64)
        value = nudged(y.to(dtype), self.levels.tolerance).contiguous()
        passed = torch.searchsorted(self.bins.highs.to(dtype), value, right=True)
        cell = passed.clamp(max=len(self.levels) - 1)
        share = self.bins.share_at(cell, y.double()).masked_fill(passed > cell, 1)
        return self.link.icdf(torch.lerp(*self._edges_of(cell), share))

    def _edges_of(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        """The CDF below and above a bin."""
        edges = self.cutpoints.cells(cell, None)[:2]
        below, above = (self.link.cdf(rescaled(end - self.eta, self.log_scale)) for end in edges)
        return below, above

    def _icdf(self, q: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(q.shape, self.batch_shape)
        cell = first_index(
            lambda j: self._edges_of(j)[1] >= q, len(self.levels), shape, self.device
        )
        below, above = self._edges_of(cell)
        return self.bins.value_at(cell, ((q - below) / (above - below)).nan_to_num(0).clamp(0, 1))

    def _to_latent(self, y: Outcome, uniform: Tensor) -> Tensor:
        """Only a tie or a censored value is drawn. Any other has its own place in its bin."""
        low, high = ends(y)
        bins = self.bins.take(self.levels.cell_of(high))
        is_placed = (
            (low == high)
            & (bins.lows < bins.highs)
            & (high > self.bins.lows[0])
            & (high < self.bins.highs[-1])
        )
        return self._standardised(high).where(is_placed, super()._to_latent(y, uniform))

    def _from_latent(self, z: Tensor) -> Tensor:
        return self._icdf(self.link.cdf(z))

    def _breakpoints(self) -> Tensor:
        every = torch.arange(len(self.levels), device=self.device)
        limits = [self.bins.value_at(every, self._constant(share)) for share in (0.0, 1.0)]
        return torch.cat([*limits, self.bins.means]).unique()

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        return OutcomeDistribution._moment(self, power, about)

    def _crps(self, y: Tensor) -> Tensor:
        return OutcomeDistribution._crps(self, y)

    def _integrate(self, integrand: Any, points: Tensor, split: Tensor, nodes: int) -> Tensor:
        split = split.expand(torch.broadcast_shapes(split.shape, self.batch_shape))
        return quadrature.integrate(integrand, points, split, nodes)
