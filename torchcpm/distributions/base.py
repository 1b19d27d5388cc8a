"""What every predictive distribution offers, and the moments that follow from its CDF."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.distributions.blocks import recomputed
from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.messages import warn
from torchcpm.outcomes import Censored, Outcome, as_outcome, ends


class OutcomeDistribution(Distribution, ABC):
    """A batch of distributions over the outcome, as every head returns.

    Arguments broadcast against ``batch_shape`` by torch's rules: with a batch of n, a value of
    shape (n,) gives (n,), and a grid of shape (m, 1) gives (m, n).

    Example:
        >>> dist = torchcpm.CPMHead.from_outcomes([1.0, 2.0, 4.0])(torch.zeros(5))
        >>> dist.cdf(torch.tensor([[1.0], [2.0]])).shape, dist.sample((7,)).shape
        (torch.Size([2, 5]), torch.Size([7, 5]))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real
    is_discrete: bool
    labels: list[str] | None = None

    def __init__(
        self, batch_shape: torch.Size, dtype: torch.dtype, value_dtype: torch.dtype, device: Any
    ) -> None:
        """``dtype`` is for probabilities; ``value_dtype`` for results on the outcome's scale."""
        super().__init__(batch_shape, validate_args=False)
        self.dtype, self.value_dtype, self.device = dtype, value_dtype, device

    @abstractmethod
    def _log_prob(self, y: Outcome) -> Tensor:
        """Like the methods below: float64, on arguments that are already checked."""

    @abstractmethod
    def _cdf(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def _icdf(self, q: Tensor) -> Tensor: ...

    @abstractmethod
    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _breakpoints(self) -> Tensor:
        """Sorted points (m, ...) that span the mass, with the CDF smooth between neighbours."""

    @abstractmethod
    def _expanded(self, batch_shape: Any) -> "OutcomeDistribution": ...

    def expand(self, batch_shape: Any, _instance: Any = None) -> "OutcomeDistribution":
        """The same distributions, broadcast to a larger ``batch_shape``."""
        expanded = self._expanded(batch_shape)
        expanded.labels = self.labels
        return expanded

    def log_prob(self, value: Any) -> Tensor:
        """Log mass (step) or log density (smooth); log probability for a censored value."""
        return self._log_prob(self._observed(value)).to(self.dtype)

    def cdf(self, value: Any) -> Tensor:
        """P(Y <= value)."""
        y = self._plain(self._broadcastable(as_outcome(value, "value", self.labels)), "cdf")
        return self._cdf(y).masked_fill(y.isnan(), torch.nan).to(self.dtype)

    def icdf(self, value: Any) -> Tensor:
        """The smallest y with P(Y <= y) >= value."""
        q = self._broadcastable(as_tensor(value, "value"))
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError("value: icdf takes probabilities. Pass numbers from 0 to 1.")
        return self._on_outcome_scale(self._icdf(q.double()))

    def crps(self, value: Any) -> Tensor:
        """The continuous ranked probability score of an observed value; lower is better."""
        return self._crps(self._plain(self._observed(value), "crps").double()).to(self.value_dtype)

    def probability_range(self, value: Any) -> tuple[Tensor, Tensor]:
        """The CDF just below and at the top of the cell, atom or interval that holds a value."""
        low, high = self._probability_range(self._observed(value))
        return low.to(self.dtype), high.to(self.dtype)

    @property
    def mean(self) -> Tensor:
        """E(Y), of shape ``batch_shape``. Censored mass counts at its bound."""
        return self._moment(1).to(self.value_dtype)

    @property
    def variance(self) -> Tensor:
        """Var(Y), of shape ``batch_shape``. Censored mass counts at its bound."""
        return self._moment(2, self._moment(1)).to(self.value_dtype)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape``."""
        with torch.no_grad():
            return self._draw(sample_shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)})"

    def _draw(self, sample_shape: Any) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        uniform = torch.rand(shape, dtype=torch.float64, device=self.device)
        return self._on_outcome_scale(self._icdf(uniform.clamp(min=2**-54)))

    def _on_outcome_scale(self, values: Tensor) -> Tensor:
        return values if self.is_discrete else values.to(self.value_dtype)

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        """E(Y) when ``about`` is None, else E (Y - about)^power."""
        split = self._icdf(self._constant(0.5)).detach().double() if about is None else about

        def integrand(t: Tensor, cdf: Tensor) -> Tensor:
            return power * (t - split) ** (power - 1) * ((t >= split).double() - cdf)

        integral = self._integrate(integrand, split)
        return integral + split if about is None else integral

    def _crps(self, y: Tensor) -> Tensor:
        return self._integrate(lambda t, cdf: (cdf - (t >= y).double()).square(), y)

    def _integrate(self, integrand: Callable[[Tensor, Tensor], Tensor], split: Tensor) -> Tensor:
        """Integrate a function of t and F(t) that jumps at ``split``, a few panels at a time."""
        shape = torch.broadcast_shapes(split.shape, self.batch_shape)
        points = self._breakpoints().detach().movedim(0, -1)
        points = pad(pad(points, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
        rule = np.polynomial.legendre.leggauss(1 if self.is_discrete else 4)
        nodes, weights = (self._constant(part).view(-1, 1, *[1] * len(shape)) for part in rule)

        def panels(around: Tensor) -> Tensor:
            # Clamping the split between neighbours inserts it among them, in order.
            edges = split[..., None].expand(*shape, 1).clamp(around[..., :-1], around[..., 1:])
            edges = edges.movedim(-1, 0)
            half = edges.diff(dim=0) / 2
            t = edges[:-1] + half * (1 + nodes)
            return (integrand(t, self._cdf(t)) * half * weights).sum((0, 1))

        blocks = bounded_blocks(points.shape[-1] - 2, 16 * shape.numel(), self.device)
        if len(blocks) == 1:
            return panels(points)
        total = self._constant(0.0)
        for block in blocks:
            total = total + recomputed(panels, points[..., block.start : block.stop + 2])
        return total

    def _constant(self, value: Any) -> Tensor:
        return torch.tensor(value, dtype=torch.float64, device=self.device)

    def _broadcastable(self, value: Any) -> Any:
        for have, want in zip(reversed(value.shape), reversed(self.batch_shape), strict=False):
            if have != want and 1 not in (have, want):
                raise ValueError(
                    f"value has shape {tuple(value.shape)}, which does not broadcast against the "
                    f"batch {tuple(self.batch_shape)}. Pass one value a row, or a grid as (m, 1)."
                )
        return value.to(self.device)

    def _observed(self, value: Any) -> Outcome:
        y: Outcome = self._broadcastable(as_outcome(value, "value", self.labels))
        if self.batch_shape.numel() > 1 and y.shape == (*self.batch_shape, 1):
            warn(
                f"value has shape {tuple(y.shape)}, so every value is scored against every row. "
                "To score each row's own outcome, pass value.squeeze(-1).",
            )
        return y

    @staticmethod
    def _plain(y: Outcome, method: str) -> Tensor:
        if isinstance(y, Censored):
            raise ValueError(f"value: {method} is undefined for Censored rows. Pass exact values.")
        return y


def nan_where_invalid(log_prob: Tensor, y: Outcome) -> Tensor:
    """A missing outcome must not get a finite score; raising instead would sync the device."""
    low, high = ends(y)
    if isinstance(y, Censored):
        return torch.where(low <= high, log_prob, torch.nan)
    return log_prob + low.detach() * 0 if low.is_floating_point() else log_prob


def rescaled(z: Tensor, log_scale: Tensor | None) -> Tensor:
    """z / scale, keeping infinite ends away from the scale's gradient."""
    if log_scale is None:
        return z
    infinite = z.isinf()
    return torch.where(infinite, z, z.masked_fill(infinite, 0) * torch.exp(-log_scale))
