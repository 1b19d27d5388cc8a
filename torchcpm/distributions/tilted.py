"""A step distribution whose masses a network has reweighted, level by level."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions.base import nan_where_invalid
from torchcpm.distributions.latent import LatentDistribution, capped_log_cell
from torchcpm.distributions.step import StepDistribution
from torchcpm.elementary import logcumsumexp
from torchcpm.likelihood import Cutpoints, pick
from torchcpm.links import Link
from torchcpm.outcomes import Outcome
from torchcpm.outcomes.levels import Levels


class TiltedDistribution(StepDistribution):
    """P(Y = v[k]) is proportional to exp(tilt[k]) times its mass under parallel slopes.

    Any such masses are a cumulative model's, with cutpoints that differ from row to row. The
    likelihood needs only the masses, so those cutpoints are worked out on request.
    """

    def __init__(self, link: Link, levels: Levels, log_masses: Tensor, dtype: torch.dtype) -> None:
        self.link = link
        self.levels = levels
        self.log_masses = log_masses
        # The cutpoints hold the shift too, which leaves eta only to mark a missing row.
        first = log_masses[..., 0].detach()
        self.eta = torch.where(first.isnan(), first, 0)
        self.log_scale = None
        value_dtype = dtype if levels.values.dtype == torch.float32 else torch.float64
        LatentDistribution.__init__(
            self, first.shape, dtype, value_dtype, first.device, first.dtype
        )

    @classmethod
    def of(cls, parallel: StepDistribution, tilt: Tensor) -> "TiltedDistribution":
        """``tilt`` is (..., K)."""
        log_masses = capped_log_cell(parallel.link, *parallel._every_cell()) + tilt
        return cls(parallel.link, parallel.levels, log_masses.log_softmax(-1), parallel.dtype)

    @property
    def cutpoints(self) -> Cutpoints:  # type: ignore[override]
        below = logcumsumexp(self.log_masses[..., :-1])
        above = logcumsumexp(self.log_masses[..., 1:].flip(-1)).flip(-1)
        values = self.link.from_log_tails(below, above)
        gaps = values[..., 1:] - values[..., :-1]
        return Cutpoints(values, gaps.clamp(min=torch.finfo(gaps.dtype).tiny ** 0.5))

    def _expanded(self, batch_shape: Any) -> "TiltedDistribution":
        log_masses = self.log_masses.expand(*batch_shape, -1)
        twin = TiltedDistribution(self.link, self.levels, log_masses, self.dtype)
        twin.exhaustive = self.exhaustive
        twin.huge = self.huge
        return twin

    def _log_mass(self, y: Outcome) -> Tensor:
        first, last = self.levels.cells_of(y)
        if last is None:
            return pick(self.log_masses, first)
        cells = torch.arange(len(self.levels), device=self.device)
        inside = (cells >= first[..., None]) & (cells <= last[..., None])
        return torch.where(inside, self.log_masses, -torch.inf).logsumexp(-1)

    def _loss(self, y: Outcome) -> Tensor:
        return nan_where_invalid(-self._log_mass(y), y)

    def _log_probs(self) -> Tensor:
        return self.log_masses
