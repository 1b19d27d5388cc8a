"""One outcome of a Gaussian copula, given others."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcpm.backend import bounded_blocks, is_traced
from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.distributions.blocks import recomputed
from torchcpm.distributions.copula.boxes import widened
from torchcpm.distributions.copula.cells import Cell
from torchcpm.distributions.copula.normal import (
    OPEN,
    from_log_tails,
    normal_scores,
    reach,
)
from torchcpm.distributions.copula.truncated import log_mass
from torchcpm.distributions.latent import LatentDistribution
from torchcpm.links import LINKS
from torchcpm.outcomes import Outcome

_BISECTIONS = 48
# Scores at which to cut an integral over the outcome: -6 to 6, in halves.
_PANELS = 25


class ConditionalMargin(OutcomeDistribution):
    """A margin whose normal score follows a mixture of normal distributions, not the standard one.

    Args:
        log_weights, means: (..., components).
        sd: (...), shared by the components.
    """

    def __init__(
        self, margin: LatentDistribution, log_weights: Tensor, means: Tensor, sd: Tensor
    ) -> None:
        self.margin, self.log_weights, self.means, self.sd = margin, log_weights, means, sd
        self.is_discrete, self.labels, self.huge = margin.is_discrete, margin.labels, margin.huge
        dtypes = margin.dtype, margin.value_dtype
        super().__init__(sd.shape, *dtypes, margin.device, margin.compute_dtype)

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self.margin.has_enumerate_support

    @property
    def support(self) -> constraints.Constraint:
        return self.margin.support

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        return self.margin._censored_ends

    def _expanded(self, batch_shape: Any) -> "ConditionalMargin":
        mixture = (each.expand(*batch_shape, -1) for each in (self.log_weights, self.means))
        log_weights, means = mixture
        return ConditionalMargin(self.margin, log_weights, means, self.sd.expand(batch_shape))

    def _log_prob(self, y: Outcome) -> Tensor:
        cell = Cell.holding(self.margin, y)
        low = self._score(cell.low)
        if cell.high is None:
            low = low.clamp(*reach(low.dtype))
            given = self._log_mean(lambda z: -z.square() / 2, low) - self.sd.log()
            return self.margin._log_prob(y) + (given + low.square() / 2)
        ends = widened(low, self._score(cell.high))
        return self.margin._log_prob(y) + (self._log_mean(log_mass, *ends) - log_mass(*ends))

    def _cdf(self, y: Tensor) -> Tensor:
        return self._log_tails(y)[0].exp()

    def _log_sf(self, y: Tensor) -> Tensor:
        return self._log_tail(self._score(self.margin._standardised(y)), -1)

    def _log_tails(self, y: Tensor, strict: bool = False) -> tuple[Tensor, Tensor]:
        margin = self.margin
        score = self._score(margin._standardised_range(y)[0] if strict else margin._standardised(y))
        return self._log_tail(score, 1), self._log_tail(score, -1)

    def _tails(self, t: Tensor) -> tuple[Tensor, Tensor]:
        if self.has_enumerate_support or not self.is_discrete:
            below, above = self._log_tails(t)
            return below.exp(), above.exp()
        # Counts far from their median are integrated as if they were smooth.
        tiny = torch.finfo(self.compute_dtype).tiny
        below, above = self.margin._tails(t)
        score = from_log_tails(below.clamp(min=tiny).log(), above.clamp(min=tiny).log())
        score = score.masked_fill(below == 0, -OPEN).masked_fill(above == 0, OPEN)
        return self._log_tail(score, 1).exp(), self._log_tail(score, -1).exp()

    def _log_range(self, y: Outcome) -> tuple[Tensor, ...]:
        scores = [self._score(end) for end in self.margin._standardised_range(y)]
        return tuple(self._log_tail(score, side) for score in scores for side in (1, -1))

    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, _, high, _ = self._log_range(y)
        return low.exp(), high.exp()

    @torch.no_grad()
    def _icdf(self, q: Tensor) -> Tensor:
        # A mixture's quantile lies between its components'.
        distance = self.sd * torch.special.ndtri(q)
        low, high = self.means.amin(-1) + distance, self.means.amax(-1) + distance
        for _ in range(_BISECTIONS if self.means.shape[-1] > 1 else 0):
            middle = (low + high) / 2
            short = self._log_tail(middle, 1) < q.log()
            low, high = middle.where(short, low), high.where(short, middle)
        if not self.is_discrete:
            return at_scores(self.margin, high)
        # Rounding may put the score on either side of a level's edge, where icdf(cdf(v)) is v.
        slack = torch.finfo(self.dtype).eps ** 0.5
        lower, upper = (at_scores(self.margin, high + side * slack) for side in (-1, 1))
        return lower.where(self._cdf(lower).to(self.dtype) >= q.to(self.dtype), upper)

    def _level_values(self) -> Tensor:
        return self.margin._level_values()

    def _breakpoints(self) -> Tensor:
        return self._far_breakpoints(0)

    @torch.no_grad()
    def _far_breakpoints(self, power: int) -> Tensor:
        if self.has_enumerate_support:
            return self.margin._far_breakpoints(power)
        margin = self.margin._expanded(self.batch_shape)
        steps = torch.linspace(-6, 6, _PANELS, dtype=self.sd.dtype, device=self.device)
        weights = self.log_weights.exp()
        mean = (weights * self.means).sum(-1)
        variance = (weights * (self.means - mean[..., None]).square()).sum(-1) + self.sd.square()
        own = at_scores(self.margin, mean + steps.view(-1, *[1] * mean.ndim) * variance.sqrt())
        return torch.cat([margin._far_breakpoints(power), own]).sort(0).values

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        if not self.margin.link.finite_mean and not self.has_enumerate_support:
            # Where the margin has no moment, the integral's truncation would pass for one.
            undefined = self.margin._moment(1).isnan()
            return super()._moment(power, about).masked_fill(undefined, torch.nan)
        return super()._moment(power, about)

    def _score(self, z: Tensor) -> Tensor:
        return normal_scores(self.margin.link, z)

    def _log_tail(self, score: Tensor, side: int) -> Tensor:
        """The log probability below a score if ``side`` is 1, and above it if -1."""
        finite = score.masked_fill(score.abs() == OPEN, 0)
        found = self._log_mean(lambda z: torch.special.log_ndtr(side * z), finite).clamp(max=0)
        found = found.masked_fill(side * score == OPEN, 0)
        return found.masked_fill(side * score == -OPEN, -torch.inf)

    def _log_mean(self, function: Callable[..., Tensor], *scores: Tensor) -> Tensor:
        """The log of the mixture's average of exp(function(each score, standardised))."""

        def part(log_weights: Tensor, means: Tensor, sd: Tensor, *scores: Tensor) -> Tensor:
            standard = [(each[..., None] - means) / sd[..., None] for each in scores]
            return (log_weights + function(*standard)).logsumexp(-1)

        if is_traced():
            return part(self.log_weights, self.means, self.sd, *scores)
        cells = torch.broadcast_shapes(scores[0].shape, self.batch_shape).numel()
        total = None
        for block in bounded_blocks(self.means.shape[-1], cells, self.device):
            mixture = self.log_weights[..., block], self.means[..., block], self.sd
            found = recomputed(part, *mixture, *scores)
            total = found if total is None else total.logaddexp(found)
        assert total is not None
        return total


def at_scores(margin: LatentDistribution, scores: Tensor) -> Tensor:
    """The least outcomes whose normal scores reach these."""
    tails = LINKS["probit"].log_tails(scores.to(margin.compute_dtype))
    return margin._from_latent(margin.link.from_log_tails(*tails))
