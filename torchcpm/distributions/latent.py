"""What the heads' distributions share: P(Y <= y) is the link's G at a standardised y."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchcpm.backend import is_traced
from torchcpm.distributions.base import OutcomeDistribution, drawn_within
from torchcpm.links import Link
from torchcpm.outcomes import Outcome


class LatentDistribution(OutcomeDistribution):
    @abstractmethod
    def _standardised(self, y: Tensor) -> Tensor:
        """(A(y) - eta) / scale; infinite where all or none of the mass is at or below y."""

    @abstractmethod
    def _standardised_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        """The same at the two ends of the cell, atom or interval that holds y."""

    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high = self._standardised_range(y)
        return self.link.cdf(low), self.link.cdf(high)

    def _log_tails(self, y: Tensor, strict: bool = False) -> tuple[Tensor, Tensor]:
        z = self._standardised_range(y)[0] if strict else self._standardised(y)
        return self.link.log_tails(z)

    def _log_range(self, y: Outcome) -> tuple[Tensor, ...]:
        low, high = self._standardised_range(y)
        return *self.link.log_tails(low), *self.link.log_tails(high)

    def _to_latent(self, y: Outcome, uniform: Tensor) -> Tensor:
        low, high = self._standardised_range(y)
        exact = low >= high
        # Harmless ends for the exact rows keep the gradient finite.
        ends = low.masked_fill(exact, 0), high.masked_fill(exact, 1)
        logs = *self.link.log_tails(ends[0]), *self.link.log_tails(ends[1])
        drawn = drawn_within(self.link, logs, uniform).clamp(*ends).to(self.dtype)
        if not is_traced():
            # Rounding must not carry a draw into the next cell.
            at = drawn.detach()
            inward = at.nextafter(torch.where(at <= low, torch.inf, -torch.inf).to(at.dtype))
            drawn = drawn + torch.where((at <= low) | (at > high), inward - at, 0).nan_to_num(0)
        return torch.where(exact, high.to(self.dtype), drawn)

    def _cdf(self, y: Tensor) -> Tensor:
        return self.link.cdf(self._standardised(y))

    def _tails(self, t: Tensor) -> tuple[Tensor, Tensor]:
        z = self._standardised(t)
        return self.link.cdf(z), self.link.sf(z)

    def _log_sf(self, y: Tensor) -> Tensor:
        z = self._standardised(y)
        log_sf = self.link.log_sf(z.masked_fill(z.isinf(), 0))
        return log_sf.masked_fill(z == -torch.inf, 0).masked_fill(z == torch.inf, -torch.inf)


def capped_log_cell(link: Link, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
    """A cell beyond the link's reach counts as lying at its edge."""
    least, most = link.reach(low.dtype)
    low = low if most is None else low.clamp(max=most)
    return link.log_cell(low, high if least is None else high.clamp(min=least), gap)


def rescaled(z: Tensor, log_scale: Tensor | None) -> Tensor:
    """z / scale, keeping infinite ends away from the scale's gradient."""
    if log_scale is None:
        return z
    infinite = z.isinf()
    return torch.where(infinite, z, z.masked_fill(infinite, 0) * torch.exp(-log_scale))
