"""Functions that stay accurate in the tails, also once they have been exported.

ONNX spells log1p(x) as log(1 + x) and erfc as 1 - erf, and its runtime has no erf or atan in
float64. So under an exporter each function here is written out in operations that survive.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_SHORT_TABLE = 64


def is_exported() -> bool:
    # torch 2.6 can tell only of ONNX's exporter.
    exporting = getattr(torch.compiler, "is_exporting", None) or torch.onnx.is_in_onnx_export
    return exporting() or torch.jit.is_tracing()


def exactly(number: float | None, like: Tensor) -> Any:
    """A number to compare with ``like``. ONNX would round one that stood in the code to float32."""
    if number is None or like.dtype != torch.float64 or not is_exported():
        return number
    return torch.tensor(number, dtype=like.dtype, device=like.device)


def log1p(x: Tensor) -> Tensor:
    """For finite x >= -1."""
    if not is_exported():
        return torch.log1p(x)
    rounded = 1 + x
    return rounded.log() - (rounded - 1 - x) / rounded.masked_fill(rounded == 0, 1)


def log1mexp(x: Tensor) -> Tensor:
    """log(1 - exp(-x)) for x > 0."""
    if not is_exported():
        return torch.log(-torch.expm1(-x))
    small, large = x.clamp(max=1), x.clamp(min=1)
    rounded = torch.exp(-small)
    near_zero = torch.log(1 - rounded + (rounded.log() + small) * rounded)
    return torch.where(x < 1, near_zero, log1p(-torch.exp(-large)))


def logsigmoid(z: Tensor) -> Tensor:
    if not is_exported():
        return functional.logsigmoid(z)
    positive = z > 0
    return z.masked_fill(positive, 0) - log1p(torch.where(positive, -z, z).exp())


def sigmoid(z: Tensor) -> Tensor:
    return logsigmoid(z).exp() if is_exported() else torch.sigmoid(z)


def softplus(z: Tensor) -> Tensor:
    return -logsigmoid(-z) if is_exported() else functional.softplus(z)


def logaddexp(a: Tensor, b: Tensor) -> Tensor:
    """For finite a and b."""
    return a + softplus(b - a) if is_exported() else torch.logaddexp(a, b)


def logcumsumexp(x: Tensor) -> Tensor:
    """Along a short last dimension."""
    if not is_exported():
        return x.logcumsumexp(-1)
    index = torch.arange(x.shape[-1], device=x.device)
    return torch.where(index <= index[:, None], x[..., None, :], -math.inf).logsumexp(-1)


def _log_erfcx_series() -> list[float]:
    """log(exp(x^2) erfc(x) / t) as a polynomial in 2t - 1, where t = 2 / (2 + x)."""

    def exact(s: Any) -> Any:
        t = (torch.from_numpy(s) + 1) / 2
        return (torch.special.erfcx(2 / t - 2) / t).log().numpy()

    chebyshev = np.polynomial.chebyshev
    return [float(each) for each in chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, 22))]


_LOG_ERFCX = _log_erfcx_series()


def log_ndtr(z: Tensor) -> Tensor:
    """The log of the standard normal distribution function."""
    if not is_exported():
        return torch.special.log_ndtr(z)
    positive = z > 0
    distance = torch.where(positive, z, -z).clamp(max=1e18)
    t = 2 / (2 + distance * math.sqrt(0.5))
    powers = torch.arange(len(_LOG_ERFCX), dtype=z.dtype, device=z.device)
    terms = torch.tensor(_LOG_ERFCX, dtype=z.dtype, device=z.device)
    series = ((2 * t[..., None] - 1) ** powers * terms).sum(-1)
    log_tail = series + torch.log(t / 2) - distance * distance / 2
    return torch.where(positive, log1p(-log_tail.exp()), log_tail)


def ndtr(z: Tensor) -> Tensor:
    """The standard normal distribution function. torch's own rounds to zero below -8.3."""
    return log_ndtr(z).exp() if is_exported() else 0.5 * torch.erfc(-z * math.sqrt(0.5))


def ndtri_exp(log_p: Tensor) -> Tensor:
    """The standard normal quantile of exp(log_p), for finite log_p up to about log(1/2)."""
    target = log_p.detach()
    # Newton's method, from a start that is right at the median and in the far tail.
    depth = (-2 * target - math.log(4)).clamp(min=0)
    z = -(depth - torch.log(1 + depth * math.pi / 2) * depth / (2 + depth)).sqrt()
    for step in range(5):
        z = z.detach()
        found = log_ndtr(z)
        # The tail's area over the density, which far out would cancel in their logs.
        near = z.clamp(min=-30)
        ratio = torch.exp(found.clamp(min=-460) + near * near / 2) * math.sqrt(2 * math.pi)
        ratio = torch.where(z > -30, ratio, -z / (1 + z.clamp(max=-1).square()))
        z = z + ((log_p if step == 4 else target) - found) * ratio
    return z


def ndtri(p: Tensor) -> Tensor:
    """The standard normal quantile function."""
    if not is_exported():
        return torch.special.ndtri(p)
    tail = torch.minimum(p, 1 - p)
    z = ndtri_exp(tail.masked_fill(tail == 0, 0.5).log()).masked_fill(tail == 0, -math.inf)
    return torch.where(p > 0.5, -z, z)


def sinh(x: Tensor) -> Tensor:
    """To absolute, not relative, precision near zero."""
    return (x.exp() - (-x).exp()) / 2 if is_exported() else x.sinh()


def atan2(y: Tensor, x: Tensor) -> Tensor:
    """For y > 0."""
    if not is_exported():
        return torch.atan2(y, x)
    rough = torch.where(x > y, (y / x).float().atan(), math.pi / 2 - (x / y).float().atan())
    rough = rough.detach().to(x.dtype)
    # The tangent of what float32 left of the angle, which is too small to differ from it.
    sine, cosine = rough.sin(), rough.cos()
    return rough + (y * cosine - x * sine) / (x * cosine + y * sine)


def count_below(ascending: Tensor, values: Tensor, right: bool = False) -> Tensor:
    """``searchsorted``, which ONNX lacks, in one table (m,) or a batch of short ones (..., m)."""
    if ascending.ndim == 1 and not is_exported():
        return torch.searchsorted(ascending, values.contiguous(), right=right)
    below = torch.le if right else torch.lt
    length = ascending.shape[-1]
    if ascending.ndim > 1 or length <= _SHORT_TABLE:
        return below(ascending, values[..., None]).sum(-1)
    # Bisection, since comparing every pair would take memory for rows x levels.
    count = torch.zeros_like(values, dtype=torch.int64)
    for bit in reversed(range(int(length).bit_length())):
        trial = (count + 2**bit).clamp(max=length)
        count = torch.where(below(ascending[trial - 1], values), trial, count)
    return count
