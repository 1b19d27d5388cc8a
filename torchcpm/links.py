"""Link functions: the error distribution G in P(Y <= y | x) = G(A(y) - eta)."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchcpm.elementary import (
    atan2,
    is_exported,
    log1mexp,
    log1p,
    log_ndtr,
    logaddexp,
    logsigmoid,
    ndtr,
    ndtri,
    ndtri_exp,
    sigmoid,
)

# Below this ratio of log tail areas, subtracting them loses more than quadrature does.
_NARROW = 0.01
_NEWTON_STEPS = 8
_GAUSS_NODE = 0.5 - 0.5 / math.sqrt(3)


class Link(ABC):
    """A continuous distribution on the whole real line. Subclass it for a link of your own.

    Define ``log_cdf``, ``log_sf``, ``log_pdf`` and ``icdf``. Each maps a tensor of any shape
    and precision to a like one, and should stay accurate far in the tails.

    Example:
        >>> class WideLogit(torchcpm.Link):
        ...     name = "wide logit"
        ...     def log_cdf(self, z): return torch.nn.functional.logsigmoid(z / 2)
        ...     def log_sf(self, z): return self.log_cdf(-z)
        ...     def log_pdf(self, z): return self.log_cdf(z) + self.log_sf(z) - math.log(2)
        ...     def icdf(self, p): return 2 * torch.logit(p)
        >>> torchcpm.CPMHead.from_outcomes([1, 2], link=WideLogit()).link.name
        'wide logit'
    """

    name: str = "custom"
    finite_mean: bool = True

    @abstractmethod
    def log_cdf(self, z: Tensor) -> Tensor:
        """log G(z)."""

    @abstractmethod
    def log_sf(self, z: Tensor) -> Tensor:
        """log(1 - G(z))."""

    @abstractmethod
    def log_pdf(self, z: Tensor) -> Tensor:
        """log G'(z)."""

    @abstractmethod
    def icdf(self, p: Tensor) -> Tensor:
        """The inverse of G."""

    def cdf(self, z: Tensor) -> Tensor:
        """G(z), where z may be infinite."""
        infinite = z.isinf()
        return torch.where(infinite, z > 0, self.log_cdf(z.masked_fill(infinite, 0)).exp())

    def sf(self, z: Tensor) -> Tensor:
        """1 - G(z), where z may be infinite."""
        infinite = z.isinf()
        return torch.where(infinite, z < 0, self.log_sf(z.masked_fill(infinite, 0)).exp())

    def log_tails(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """log G(z) and log(1 - G(z)), where z may be infinite.

        An extreme-value tail would overflow, so beyond :meth:`reach` it grows linearly.
        """
        finite = z.masked_fill(z.isinf(), 0)
        least, most = self.reach(z.dtype)
        near = finite if least is None and most is None else finite.clamp(least, most)
        below = self.log_cdf(near) * (1 + (near - finite).relu())
        above = self.log_sf(near) * (1 + (finite - near).relu())
        return (
            below.masked_fill(z == math.inf, 0).masked_fill(z == -math.inf, -math.inf),
            above.masked_fill(z == -math.inf, 0).masked_fill(z == math.inf, -math.inf),
        )

    def from_log_tails(self, below: Tensor, above: Tensor) -> Tensor:
        """The inverse of :meth:`log_tails`, which works in the smaller tail."""
        lower = below <= above
        log_area = torch.where(lower, below, above)
        empty = log_area == -math.inf
        log_area = log_area.masked_fill(empty, -1)
        z = torch.where(lower, self._in_lower_tail(log_area), self._in_upper_tail(log_area))
        return z.masked_fill(empty & lower, -math.inf).masked_fill(empty & ~lower, math.inf)

    def _in_lower_tail(self, log_area: Tensor) -> Tensor:
        start = self.icdf(log_area.exp().clamp(min=torch.finfo(log_area.dtype).tiny))
        return self._refined(start, log_area, self.log_cdf, 1)

    def _in_upper_tail(self, log_area: Tensor) -> Tensor:
        start = self.icdf(1 - log_area.exp().clamp(min=torch.finfo(log_area.dtype).eps))
        return self._refined(start, log_area, self.log_sf, -1)

    def _refined(self, z: Tensor, log_area: Tensor, log_tail: Any, direction: int) -> Tensor:
        """Newton's method, for areas that are too small for ``icdf``."""
        for _ in range(_NEWTON_STEPS):
            z = z.detach()
            found = log_tail(z)
            z = z + direction * (log_area - found) * torch.exp(found - self.log_pdf(z))
        return z

    def log_pdf_slope(self, z: Tensor) -> Tensor:
        """G''(z) / G'(z), which Newton's method needs. The default uses autograd."""
        with torch.inference_mode(False), torch.enable_grad():
            z = z.detach().clone().requires_grad_()
            return torch.autograd.grad(self.log_pdf(z).sum(), z)[0]

    def log_between(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        """log(G(high) - G(low)) for finite ends, given ``gap`` = high - low without rounding."""
        # Work in the smaller tail, whose log area has not rounded to zero.
        below = self.log_cdf(low)
        upper = below > -math.log(2)
        near = torch.where(upper, self.log_sf(low), self.log_cdf(high))
        far = torch.where(upper, self.log_sf(high), below)
        ratio = near - far
        narrow = ratio < _NARROW
        wide = near + log1mexp(torch.where(narrow, 1.0, ratio))
        gap = torch.where(narrow, gap, _NARROW)
        left = self.log_pdf(torch.add(low, gap, alpha=_GAUSS_NODE))
        right = self.log_pdf(torch.add(low, gap, alpha=1 - _GAUSS_NODE))
        return torch.where(narrow, logaddexp(left, right) + torch.log(0.5 * gap), wide)

    def log_cell(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        """:meth:`log_between`, where ``low`` may be -inf and ``high`` +inf."""
        no_low, no_high = low == -math.inf, high == math.inf
        is_open = no_low | no_high
        # Infinities go before the arithmetic: masking afterwards leaves NaN gradients.
        closed = self.log_between(
            low.masked_fill(is_open, 0), high.masked_fill(is_open, 1), torch.where(is_open, 1, gap)
        )
        below = self.log_cdf(high.masked_fill(no_high, 0))
        above = self.log_sf(low.masked_fill(no_low, 0))
        result = torch.where(no_low, below, torch.where(no_high, above, closed))
        return result.masked_fill(no_low & no_high, 0)

    def reach(self, dtype: torch.dtype) -> tuple[float | None, float | None]:
        """The z beyond which a training loss stops growing, so that its gradient stays finite."""
        return None, None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class _Symmetric(Link):
    def log_sf(self, z: Tensor) -> Tensor:
        return self.log_cdf(-z)

    def _in_upper_tail(self, log_area: Tensor) -> Tensor:
        return -self._in_lower_tail(log_area)


class _OpenEnded(Link):
    """A link whose ``log_between``, and its gradient, already hold at an infinite end."""

    def log_cell(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        return self.log_between(low, high, gap)


class Logit(_Symmetric, _OpenEnded):
    """G(z) = 1 / (1 + exp(-z)): proportional odds."""

    name = "logit"

    def log_cdf(self, z: Tensor) -> Tensor:
        return logsigmoid(z)

    def log_pdf(self, z: Tensor) -> Tensor:
        return 2 * logsigmoid(z) - z

    def icdf(self, p: Tensor) -> Tensor:
        return torch.logit(p)

    def _in_lower_tail(self, log_area: Tensor) -> Tensor:
        return log_area - log1mexp(-log_area)

    def cdf(self, z: Tensor) -> Tensor:
        return sigmoid(z)

    def sf(self, z: Tensor) -> Tensor:
        return sigmoid(-z)

    def log_pdf_slope(self, z: Tensor) -> Tensor:
        return 1 - 2 * torch.sigmoid(z)

    def log_between(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        return logsigmoid(high) + logsigmoid(-low) + log1mexp(gap)


class Probit(_Symmetric):
    """G is the standard normal distribution function."""

    name = "probit"

    def log_cdf(self, z: Tensor) -> Tensor:
        return log_ndtr(z)

    def log_pdf(self, z: Tensor) -> Tensor:
        return -0.5 * (z * z + math.log(2 * math.pi))

    def icdf(self, p: Tensor) -> Tensor:
        return ndtri(p)

    def _in_lower_tail(self, log_area: Tensor) -> Tensor:
        return ndtri_exp(log_area)

    def cdf(self, z: Tensor) -> Tensor:
        return ndtr(z)

    def sf(self, z: Tensor) -> Tensor:
        return self.cdf(-z)

    def log_pdf_slope(self, z: Tensor) -> Tensor:
        return -z

    def reach(self, dtype: torch.dtype) -> tuple[float | None, float | None]:
        far = 1e6 if dtype == torch.float64 else 500.0
        return -far, far

    def log_between(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        upper = low > 0
        near = self.log_cdf(torch.where(upper, -low, high))
        ratio = near - self.log_cdf(torch.where(upper, -high, low))
        narrow = ratio < _NARROW
        gap = torch.where(narrow, gap, _NARROW)
        square = torch.add(low, gap, alpha=0.5).square()
        # The midpoint rule, with its first correction.
        width = torch.addcmul(gap, gap**3, square - 1, value=1 / 24)
        thin = torch.add(width.log(), square + math.log(2 * math.pi), alpha=-0.5)
        return torch.where(narrow, thin, near + log1mexp(ratio.clamp(min=_NARROW)))

    def log_cell(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        # Nothing of the tail is left this far out, so it does for infinity.
        return self.log_between(low.clamp(min=-1e8), high.clamp(max=1e8), gap)


class Cauchit(_Symmetric):
    """G(z) = 1/2 + atan(z) / pi. Its likelihood is not concave."""

    name = "cauchit"
    finite_mean = False

    def log_cdf(self, z: Tensor) -> Tensor:
        return torch.log(atan2(z.new_ones(()), -z) / math.pi)

    def log_pdf(self, z: Tensor) -> Tensor:
        return -torch.log(math.pi * (1 + z * z))

    def icdf(self, p: Tensor) -> Tensor:
        tail = torch.sin(math.pi * torch.minimum(p, 1 - p))
        return torch.sin(math.pi * (p - 0.5)) / tail

    def _in_lower_tail(self, log_area: Tensor) -> Tensor:
        # The density squares z, which must not overflow.
        return self.icdf(log_area.exp().clamp(min=torch.finfo(log_area.dtype).tiny ** 0.45))

    def log_pdf_slope(self, z: Tensor) -> Tensor:
        return -2 * z / (1 + z * z)

    def log_between(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        return torch.log(atan2(gap, 1 + low * high) / math.pi)

    def log_cell(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        # ONNX rounds a number in the code to float32.
        if low.dtype != torch.float64 or is_exported():
            return super().log_cell(low, high, gap)
        # This far out does for infinity, and the gradient's squares still fit in float64.
        low, high = low.clamp(min=-1e50), high.clamp(max=1e50)
        return self.log_between(low, high, torch.where(gap.isinf(), high - low, gap))


class CLogLog(_OpenEnded):
    """G(z) = 1 - exp(-exp(z)): proportional hazards, with log hazard ratio -beta."""

    name = "cloglog"

    def log_cdf(self, z: Tensor) -> Tensor:
        # In float64 the function is exactly z below -40 and exactly 0 above 7.
        return torch.where(z < -40, z, log1mexp(z.clamp(-40, 7).exp()))

    def log_sf(self, z: Tensor) -> Tensor:
        return -z.exp()

    def log_pdf(self, z: Tensor) -> Tensor:
        return z - z.exp()

    def icdf(self, p: Tensor) -> Tensor:
        return torch.log(-log1p(-p))

    def _in_lower_tail(self, log_area: Tensor) -> Tensor:
        return torch.where(log_area < -40, log_area, self.icdf(log_area.clamp(min=-40).exp()))

    def _in_upper_tail(self, log_area: Tensor) -> Tensor:
        return torch.log(-log_area)

    def sf(self, z: Tensor) -> Tensor:
        return torch.exp(-z.clamp(max=7).exp())

    def log_pdf_slope(self, z: Tensor) -> Tensor:
        return 1 - z.exp()

    def reach(self, dtype: torch.dtype) -> tuple[float | None, float | None]:
        return -1e9, 40.0

    def log_between(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        return self.log_cdf(high + log1mexp(gap)) - low.exp()


class LogLog(_OpenEnded):
    """G(z) = exp(-exp(-z)): the mirror image of :class:`CLogLog`."""

    name = "loglog"
    _mirror = CLogLog()

    def log_cdf(self, z: Tensor) -> Tensor:
        return self._mirror.log_sf(-z)

    def log_sf(self, z: Tensor) -> Tensor:
        return self._mirror.log_cdf(-z)

    def log_pdf(self, z: Tensor) -> Tensor:
        return self._mirror.log_pdf(-z)

    def icdf(self, p: Tensor) -> Tensor:
        return -torch.log(-torch.log(p))

    def _in_lower_tail(self, log_area: Tensor) -> Tensor:
        return -self._mirror._in_upper_tail(log_area)

    def _in_upper_tail(self, log_area: Tensor) -> Tensor:
        return -self._mirror._in_lower_tail(log_area)

    def cdf(self, z: Tensor) -> Tensor:
        return self._mirror.sf(-z)

    def log_pdf_slope(self, z: Tensor) -> Tensor:
        return torch.exp(-z) - 1

    def reach(self, dtype: torch.dtype) -> tuple[float | None, float | None]:
        return -40.0, 1e9

    def log_between(self, low: Tensor, high: Tensor, gap: Tensor) -> Tensor:
        return self._mirror.log_between(-high, -low, gap)


LINKS: dict[str, Link] = {
    link.name: link for link in (Logit(), Probit(), CLogLog(), LogLog(), Cauchit())
}


def get_link(link: str | Link) -> Link:
    if isinstance(link, Link):
        return link
    if isinstance(link, str) and link in LINKS:
        return LINKS[link]
    raise ValueError(f"link: {link!r} is unknown. Use one of {', '.join(LINKS)}, or a Link object.")


def link_state(link: Link) -> str | Link:
    """What a pickle holds: a built-in link's name, or the user's own object."""
    return link.name if link_key(link) in LINKS else link


def link_key(link: Link) -> str:
    """How saved files name a link. A subclass never passes for the link it inherits from."""
    built_in = type(link) is type(LINKS.get(link.name))
    return link.name if built_in else f"custom:{type(link).__name__}"
