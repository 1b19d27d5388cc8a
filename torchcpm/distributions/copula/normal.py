"""Normal scores far into the tails.

They are exact while a tail's area fits in a float, and follow its asymptotic series from there.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcpm.backend import is_traced, uses_shortcuts
from torchcpm.elementary import is_exported
from torchcpm.links import Link, Probit

# An open end. Infinity itself would put NaN in the gradients.
OPEN = 1e9


def is_recorded() -> bool:
    """Under a compiler, an exporter or ``torch.func``, which need the plain operations."""
    return is_traced() or is_exported()


def surely_above(values: Tensor, limit: float) -> bool:
    """Lets the CPU skip the tails' series. It is false where looking would wait for a device."""
    if not uses_shortcuts(values.device) or is_recorded() or type(values) is not Tensor:
        return False
    return bool(values.detach().numpy().min(initial=math.inf) >= limit)


def edge_of(dtype: torch.dtype) -> float:
    """The distance at which the series take over."""
    return 24.0 if dtype == torch.float64 else 8.0


def reach(dtype: torch.dtype) -> tuple[float, float]:
    """The least and greatest finite score. A narrow cell further out would round to nothing."""
    far = 1e6 if dtype == torch.float64 else 500.0
    return -far, far


def normal_scores(link: Link, z: Tensor) -> Tensor:
    """The normal quantile of G(z), within :func:`reach`; ``OPEN`` where z is infinite."""
    plain = z.detach()
    infinite = plain.isinf()
    scores = z.masked_fill(infinite, 0)
    if type(link) is not Probit:
        limits = link.reach(z.dtype)
        scores = scores if limits == (None, None) else scores.clamp(*limits)
        scores = from_log_tails(link.log_cdf(scores), link.log_sf(scores))
    return torch.where(infinite, plain.sign() * OPEN, scores.clamp(*reach(z.dtype)))


def from_log_tails(below: Tensor, above: Tensor) -> Tensor:
    """The score with these log areas on either side. The smaller one has kept its digits."""
    lower = below < above
    smaller = torch.where(lower, below, above)
    score = _lower_quantile(smaller) if is_recorded() else _LowerQuantile.apply(smaller)
    return torch.where(lower, score, -score)


def _lower_quantile(log_p: Tensor) -> Tensor:
    switch = edge_of(log_p.dtype) ** 2
    if surely_above(log_p, -switch / 2):
        return torch.special.ndtri(log_p.exp())
    inside = torch.special.ndtri(log_p.clamp(min=-switch / 2).exp())
    square = -2 * log_p.clamp(-1e30, -switch / 2)
    log, log_switch = (2 * math.pi * square).log(), math.log(2 * math.pi * switch)
    distance = (square - log + (log - 2) / square).sqrt()
    return inside - (distance - math.sqrt(switch - log_switch + (log_switch - 2) / switch))


class _LowerQuantile(torch.autograd.Function):
    """Its derivative is Mills's ratio, which saves differentiating the series."""

    @staticmethod
    def forward(ctx: Any, log_p: Tensor) -> Tensor:
        ctx.save_for_backward(score := _lower_quantile(log_p))
        return score

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (score,) = ctx.saved_tensors
        mills: Tensor = torch.special.erfcx(score * -math.sqrt(0.5)) * math.sqrt(math.pi / 2)
        return gradient * mills
