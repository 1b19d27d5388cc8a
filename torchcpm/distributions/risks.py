"""The first of several events, and its cause."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions.incidence import Hazard, incidence
from torchcpm.distributions.latent import LatentDistribution
from torchcpm.distributions.several import Margins
from torchcpm.inputs.precision import common_dtype
from torchcpm.outcomes import Censored
from torchcpm.outcomes.causes import as_causes, as_times, censored_for, unknown_causes


class CompetingRisksDistribution:
    """The time and cause of the first event, as :class:`~torchcpm.CompetingRisksHead` returns.

    Times broadcast against ``batch_shape``, so a grid of shape (m, 1) gives (m, n). At any time,
    the incidences and ``sf`` sum to one.

    Example:
        >>> head = torchcpm.CompetingRisksHead.from_outcomes([1, 2, 3, 4], [1, 2, 1, 0])
        >>> dist = head(torch.zeros(1, 2))
        >>> dist.incidence(3).tolist(), dist.sf(3).tolist()
        ([[0.5, 0.25]], [0.25])
    """

    def __init__(
        self, margins: Sequence[LatentDistribution], names: Sequence[str] | None = None
    ) -> None:
        self._margins = list(margins)
        self._hazards = [Hazard.of(margin) for margin in margins]
        self.names = None if names is None else list(names)
        self.batch_shape, self.device = margins[0].batch_shape, margins[0].device
        self.compute_dtype = common_dtype(*[margin.compute_dtype for margin in margins])
        wide = any(margin.dtype == torch.float64 for margin in margins)
        self.dtype = self.compute_dtype if wide else torch.float32

    @property
    def margins(self) -> Margins:
        """The cause-specific distributions. A ``cdf`` of theirs is not an incidence: it ignores
        that another cause may come first.
        """
        return Margins(self._margins, self.names)

    def incidence(self, value: Any) -> Tensor:
        """(..., causes): the probability of each cause's event by this time. Cause 1 is first."""
        t = self._times(value)
        found = incidence(self._hazards, t, self.compute_dtype)
        return found.masked_fill(t.isnan()[..., None], math.nan).to(self.dtype)

    def sf(self, value: Any) -> Tensor:
        """The probability of no event of any cause by this time."""
        return self._hazards_at(value).sum(-1).neg().exp().to(self.dtype)

    def cdf(self, value: Any) -> Tensor:
        """The probability of some event by this time: the sum of the incidences."""
        return (0 - self._hazards_at(value).sum(-1).neg().expm1()).to(self.dtype)

    def cumulative_hazard(self, value: Any) -> Tensor:
        """(..., causes): the cause-specific cumulative hazards, whose sum is -log ``sf``."""
        return self._hazards_at(value).to(self.dtype)

    def log_prob(self, time: Any, cause: Any) -> Tensor:
        """The log mass or density of an event; for cause 0, the log probability of none so far."""
        first = self._margins[0]
        time = as_times(first._observed(as_times(time, widest=self.compute_dtype)))
        cause = as_causes(cause, self.compute_dtype)
        unknown = unknown_causes(cause, len(self._margins)).to(self.device)
        time, cause = torch.broadcast_tensors(time, first._broadcastable(cause))
        pairs = zip(self._margins, self._outcomes(time, cause), strict=True)
        total = torch.stack([margin._log_prob(y) for margin, y in pairs]).sum(0)
        return total.masked_fill(unknown | time.isinf(), math.nan).to(self.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> tuple[Tensor, Tensor]:
        """Times and causes, each of shape ``sample_shape + batch_shape``.

        A draw that outlasts step heads' follow-up is censored at its end, with cause 0.
        """
        shape, times, ends = torch.Size(sample_shape) + self.batch_shape, [], []
        for margin, hazard in zip(self._margins, self._hazards, strict=True):
            share = torch.rand(shape, dtype=margin.compute_dtype, device=self.device)
            time = margin._icdf(share.clamp(min=torch.finfo(share.dtype).eps / 4))
            time = time.to(torch.promote_types(time.dtype, self.dtype))
            never = -torch.log1p(-share) > hazard.at(margin._constant(math.inf))
            times.append(time.masked_fill(never, math.inf))
            ends.append(time)
        time, first = torch.stack(times).min(0)
        lasted = time.isinf()
        return time.where(~lasted, torch.stack(ends).amax(0)), (first + 1).masked_fill(lasted, 0)

    def __repr__(self) -> str:
        shape, causes = tuple(self.batch_shape), len(self._margins)
        return f"CompetingRisksDistribution(batch_shape={shape}, causes={causes})"

    def _outcomes(self, time: Tensor, cause: Tensor) -> list[Censored]:
        """What each cause's margin is to score."""
        return [
            censored_for(own, time, cause, hazard.jumps)
            for own, hazard in enumerate(self._hazards, 1)
        ]

    def _times(self, value: Any) -> Tensor:
        t: Tensor = self._margins[0]._broadcastable(as_times(value, "value", self.compute_dtype))
        return t

    def _hazards_at(self, value: Any) -> Tensor:
        t = self._times(value)
        each = torch.stack([hazard.at(t) for hazard in self._hazards], -1)
        return each.masked_fill(t.isnan()[..., None], math.nan)
