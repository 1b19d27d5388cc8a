"""The log odds of P(Y <= y) and their inverse: a scale for ranks that does not saturate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcpm.backend import without_autocast
from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.distributions.search import first_index
from torchcpm.inputs.precision import aligned
from torchcpm.likelihood import pick
from torchcpm.outcomes import Outcome, as_outcome

# The tail areas between which another library's log odds give the slope that continues them.
_OUTER, _INNER = 1e-3, 1e-2
_TRIALS = 2048


class LogOdds(ABC):
    """Attributes:
    result_dtype: The precision of the distribution's probabilities.
    """

    device: torch.device
    result_dtype: torch.dtype

    @abstractmethod
    def read(self, y: Any) -> Outcome: ...

    @abstractmethod
    def through(self, y: Tensor) -> Tensor:
        """The log odds of P(Y <= y)."""

    @abstractmethod
    def below(self, y: Tensor) -> Tensor:
        """The log odds of P(Y < y)."""

    @abstractmethod
    def limit(self, log_odds: float, far: float) -> Tensor:
        """The least y whose log odds reach these; ``far`` if they, or a censored end, go there."""


def log_odds_of(dist: Distribution) -> LogOdds:
    return _OfOwn(dist) if isinstance(dist, OutcomeDistribution) else _OfForeign(dist)


class _OfOwn(LogOdds):
    def __init__(self, dist: OutcomeDistribution) -> None:
        self.dist = dist
        self.device = dist.device
        self.result_dtype = dist.dtype

    def read(self, y: Any) -> Outcome:
        return self.dist._on_own_scale(y)

    def through(self, y: Tensor) -> Tensor:
        return self._log_odds(y, strict=False)

    def below(self, y: Tensor) -> Tensor:
        beyond = torch.gt(*aligned(y, self._end(1))) & (self.through(y) == math.inf)
        return self._log_odds(y, strict=True).masked_fill(beyond | (y == math.inf), math.inf)

    def limit(self, log_odds: float, far: float) -> Tensor:
        dist = self.dist
        lowest, highest = self._end(0), self._end(1)
        if dist.has_enumerate_support:
            values = dist._level_values()
            index = first_index(
                lambda at: self.through(pick(values, at)) >= log_odds,
                len(values),
                dist.batch_shape,
                self.device,
            )
            found = pick(values, index)
            inside = lowest
        else:
            found = _first_float(lambda y: self.through(y) >= log_odds, lowest)
            # The search stops within the tie tolerance of a bound, not at it.
            found = torch.where(self.through(found) == math.inf, highest, found.maximum(lowest))
            inside = dist._icdf(dist._constant(0.5))
        # A missing eta shows at a value that is inside the support.
        missing = self.through(inside).isnan() | inside.isnan()
        censored = (found == (highest if far > 0 else lowest)) & dist._censored_ends[far > 0]
        found = dist._on_outcome_scale(found)
        found = found if found.is_floating_point() else found.to(dist.compute_dtype)
        found = found.masked_fill(censored | (log_odds == far), far)
        return found.masked_fill(missing, math.nan)

    def _log_odds(self, y: Tensor, strict: bool) -> Tensor:
        with without_autocast(self.device):
            below, above = self.dist._log_tails(y, strict)
        return below - above

    def _end(self, probability: int) -> Tensor:
        """The least possible value for 0, and the greatest for 1."""
        if self.dist.has_enumerate_support:
            return self.dist._level_values()[-probability]
        with without_autocast(self.device):
            return self.dist._icdf(self.dist._constant(probability))


class _OfForeign(LogOdds):
    """Only ``cdf`` and ``icdf`` are known. For a location-scale family the ranks are exact."""

    def __init__(self, dist: Distribution) -> None:
        self.dist = dist
        self._centre = dist.icdf(torch.tensor(0.5, device="cpu"))
        self.device = self._centre.device
        self.result_dtype = self._centre.dtype
        self._lowest, low, high, self._highest = (
            self._quantile(q) for q in (_OUTER, _INNER, 1 - _INNER, 1 - _OUTER)
        )
        self._edge = math.log((1 - _OUTER) / _OUTER)
        rise = self._edge - math.log((1 - _INNER) / _INNER)
        # How far y moves in each tail for one unit of log odds.
        self._lower_run = (low - self._lowest) / rise
        self._upper_run = (self._highest - high) / rise

    def read(self, y: Any) -> Outcome:
        return as_outcome(y)

    def through(self, y: Tensor) -> Tensor:
        y = y.to(self._centre)
        under, over = y < self._lowest, y > self._highest
        # Torch's distributions refuse a value outside their support.
        inside = torch.where(under | over | y.isnan(), self._centre, y)
        found = self.dist.cdf(inside).logit(_OUTER)
        found = torch.where(under, (y - self._lowest) / self._lower_run - self._edge, found)
        return torch.where(over, (y - self._highest) / self._upper_run + self._edge, found)

    def below(self, y: Tensor) -> Tensor:
        return self.through(y)

    def limit(self, log_odds: float, far: float) -> Tensor:
        if log_odds == far:
            return torch.full_like(self._centre, far)
        found = _first_float(lambda y: self.through(y) >= log_odds, self._centre)
        return torch.where(self._centre.isnan(), self._centre, found)

    def _quantile(self, q: float) -> Tensor:
        return self.dist.icdf(self._centre.new_tensor(q))


def _first_float(holds: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The least float at which a monotone condition holds, found from its highest bit down.

    A closed form could round past a tied outcome. Few rows try several bits at once.
    """
    bits = torch.finfo(like.dtype).bits
    integers = {16: torch.int16, 32: torch.int32, 64: torch.int64}[bits]
    infinity = torch.full_like(like, math.inf).view(integers)

    def value(rank: Tensor) -> Tensor:
        rank = rank.clamp(-infinity, infinity)
        return rank.abs().view(like.dtype) * rank.sign()

    # The greatest rank known to fail. Ranks count the floats from zero, in both directions.
    failing = holds(torch.zeros_like(like)).to(integers) * torch.iinfo(integers).min
    at_once = max(1, (_TRIALS // max(1, like.numel())).bit_length() - 1)
    for left in range(bits - 1, 0, -at_once):
        step = 2 ** max(0, left - at_once)
        trials = torch.arange(1, 2**left // step, dtype=integers, device=like.device) * step
        fails = ~holds(value(failing + trials.view(-1, *[1] * like.ndim)))
        failing = failing + fails.sum(0, dtype=integers) * step
    return value(failing.minimum(infinity) + 1)
