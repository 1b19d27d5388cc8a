"""What every predictive distribution offers."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from torchcpm.backend import is_traced, without_autocast
from torchcpm.distributions import quadrature
from torchcpm.distributions.search import first_index
from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.messages import warn
from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.likelihood import pick
from torchcpm.links import LINKS, Link
from torchcpm.outcomes import Censored, Outcome, as_outcome, ends

_NO_LEVELS = "needs a distribution on a fixed set of levels. Use CPMHead, or log_prob on a grid."
_Answer = TypeVar("_Answer", bound=Callable[..., Any])


def _in_own_precision(answer: _Answer) -> _Answer:
    """Autocast is meant for the network, and would round the sums over levels."""

    @functools.wraps(answer)
    def shielded(self: "OutcomeDistribution", *args: Any, **kwargs: Any) -> Any:
        with without_autocast(self.device):
            return answer(self, *args, **kwargs)

    return cast(_Answer, shielded)


class OneOf(constraints.Constraint):
    """The support of a distribution that has mass on ``values`` alone."""

    is_discrete = True

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def check(self, value: Tensor) -> Tensor:
        return torch.isin(*aligned(value, self.values))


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
    is_discrete: bool
    # The G of ``to_latent``, which is the normal one for a distribution that has no other.
    link: Link = LINKS["probit"]
    labels: list[str] | None = None
    compute_dtype = torch.float64
    # Whether the levels are integers that ``value_dtype`` could not hold, and so stay int64.
    huge = False

    def __init__(
        self,
        batch_shape: torch.Size,
        dtype: torch.dtype,
        value_dtype: torch.dtype,
        device: Any,
        compute_dtype: torch.dtype = torch.float64,
    ) -> None:
        """``dtype`` is for probabilities; ``value_dtype`` for results on the outcome's scale."""
        super().__init__(batch_shape, validate_args=False)
        self.dtype = dtype
        self.device = torch.device(device)
        self.compute_dtype = compute_dtype
        self.value_dtype = value_dtype if compute_dtype == torch.float64 else compute_dtype

    @abstractmethod
    def _log_prob(self, y: Outcome) -> Tensor:
        """Like the methods below: in ``compute_dtype``, on arguments that are already checked."""

    @abstractmethod
    def _cdf(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def _icdf(self, q: Tensor) -> Tensor: ...

    @abstractmethod
    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]: ...

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        """Whether the least and the greatest value stand for all that lie beyond."""
        return False, False

    @abstractmethod
    def _breakpoints(self) -> Tensor:
        """Sorted points (m, ...) that span the mass, with the CDF smooth between neighbours."""

    @abstractmethod
    def _expanded(self, batch_shape: Any) -> "OutcomeDistribution": ...

    def _loss(self, y: Outcome) -> Tensor:
        """Minus ``_log_prob``, except that no outcome that can occur makes it infinite."""
        return -self._log_prob(y)

    def _log_sf(self, y: Tensor) -> Tensor:
        return torch.log1p(-self._cdf(y))

    def _tails(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """P(Y <= t) and P(Y > t), for integrating."""
        return self._cdf(t), self._log_sf(t).exp()

    def _log_tails(self, y: Tensor, strict: bool = False) -> tuple[Tensor, Tensor]:
        """log P(Y <= y) and log P(Y > y); if ``strict``, log P(Y < y) and log P(Y >= y).

        They serve to rank: where a log would overflow, any number in the right order will do.
        """
        if not strict:
            return self._cdf(y).log(), self._log_sf(y)
        below = self._probability_range(y)[0]
        return below.log(), torch.log1p(-below)

    def _log_range(self, y: Outcome) -> tuple[Tensor, ...]:
        """log F and log(1 - F) just below the cell that holds y, and then at its top."""
        low, high = self._probability_range(y)
        return low.log(), torch.log1p(-low), high.log(), torch.log1p(-high)

    def _to_latent(self, y: Outcome, uniform: Tensor) -> Tensor:
        return drawn_within(self.link, self._log_range(y), uniform)

    def _from_latent(self, z: Tensor) -> Tensor:
        if not self.has_enumerate_support:
            # A finite z must not round to an end of the distribution.
            limits = torch.finfo(z.dtype)
            q = self.link.cdf(z)
            return self._icdf(torch.where(z.isinf(), q, q.clamp(limits.tiny, 1 - limits.eps / 2)))
        values, shape = self._every_level(), torch.broadcast_shapes(z.shape, self.batch_shape)
        reaches = self._reaches(z)
        index = first_index(lambda at: reaches(pick(values, at)), len(values), shape, self.device)
        found = pick(values, index)
        missing = self._cdf(values[0]).isnan()
        return found if self.huge else found.to(self.value_dtype).masked_fill(missing, torch.nan)

    def _reaches(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        """A test of F(y) >= G(z), on the log odds, which round in neither tail."""
        wanted = torch.sub(*self.link.log_tails(z))
        return lambda y: torch.sub(*self._log_tails(y)) >= wanted

    def _every_level(self) -> Tensor:
        return self._level_values()

    def _far_breakpoints(self, power: int) -> Tensor:
        """Breakpoints that reach as far into the tails as that moment needs."""
        return self._breakpoints()

    def _level_values(self) -> Tensor:
        """The levels (K,) of a distribution that has them, in their own dtype."""
        return self._breakpoints()

    def _log_probs(self) -> Tensor:
        """The log mass (..., K) of each level."""
        grid = self._level_values().view(-1, *[1] * len(self.batch_shape))
        return self._log_prob(grid).movedim(0, -1)

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        """Whether all the mass lies on one finite set of levels."""
        return self.is_discrete

    @property
    def support(self) -> constraints.Constraint:
        return OneOf(self._level_values()) if self.has_enumerate_support else constraints.real

    def expand(self, batch_shape: Any, _instance: Any = None) -> "OutcomeDistribution":
        """The same distributions, broadcast to a larger ``batch_shape``."""
        expanded = self._expanded(batch_shape)
        expanded.labels = self.labels
        return expanded

    @_in_own_precision
    def log_prob(self, value: Any) -> Tensor:
        """Log mass (step) or log density (smooth); log probability for a censored value."""
        return self._log_prob(self._observed(value)).to(self.dtype)

    @_in_own_precision
    def cdf(self, value: Any) -> Tensor:
        """P(Y <= value)."""
        y = self._plain(self._read(value), "cdf")
        return self._cdf(y).masked_fill(y.isnan(), torch.nan).to(self.dtype)

    @_in_own_precision
    def sf(self, value: Any) -> Tensor:
        """P(Y > value), accurate where ``1 - cdf(value)`` would round to zero."""
        y = self._plain(self._read(value), "sf")
        return self._log_sf(y).exp().masked_fill(y.isnan(), torch.nan).to(self.dtype)

    @_in_own_precision
    def cumulative_hazard(self, value: Any) -> Tensor:
        """-log P(Y > value), accurate where that probability would underflow."""
        y = self._plain(self._read(value), "cumulative_hazard")
        return (0 - self._log_sf(y)).masked_fill(y.isnan(), torch.nan).to(self.dtype)

    @_in_own_precision
    def icdf(self, value: Any) -> Tensor:
        """The smallest y with P(Y <= y) >= value."""
        q = self._broadcastable(as_tensor(value, "value", self.compute_dtype))
        valid = (q >= 0) & (q <= 1)
        if not is_traced() and not valid.all():
            raise ValueError("value: icdf takes probabilities. Pass numbers from 0 to 1.")
        values = self._on_outcome_scale(self._icdf(q.to(self.compute_dtype)))
        return values.masked_fill(~valid, torch.nan) if values.is_floating_point() else values

    @_in_own_precision
    def crps(self, value: Any) -> Tensor:
        """The continuous ranked probability score of an observed value; lower is better."""
        y = self._plain(self._observed(value), "crps")
        return self._crps(y.to(self.compute_dtype)).to(self.value_dtype)

    @_in_own_precision
    def probability_range(self, value: Any) -> tuple[Tensor, Tensor]:
        """The CDF just below and at the top of the cell, atom or interval that holds a value."""
        low, high = self._probability_range(self._observed(value))
        return low.to(self.dtype), high.to(self.dtype)

    @_in_own_precision
    def to_latent(self, value: Any, generator: torch.Generator | None = None) -> Tensor:
        """z = G^-1 F(value), a residual that follows the link's G if the model is right.

        For a value that has mass, or is censored, z is drawn from G within its cell.

        Example:
            >>> head = torchcpm.SmoothCPMHead.from_outcomes(torch.arange(50.0))
            >>> z = head(torch.zeros(1)).to_latent(20.0)
            >>> bool(head(torch.ones(1)).from_latent(z) > 20)  # the same rank, at another x
            True
        """
        y = self._observed(value)
        shape = torch.broadcast_shapes(y.shape, self.batch_shape)
        z = self._to_latent(y, self._uniform(shape, generator))
        return nan_where_invalid(z, y).to(self.dtype)

    @_in_own_precision
    def from_latent(self, z: Any) -> Tensor:
        """The smallest y with F(y) >= G(z). It undoes :meth:`to_latent`, far into the tails."""
        z = self._broadcastable(as_tensor(z, "z", self.compute_dtype)).to(self.compute_dtype)
        values = self._on_outcome_scale(self._from_latent(z))
        return values.masked_fill(z.isnan(), torch.nan) if values.is_floating_point() else values

    @property
    @_in_own_precision
    def mean(self) -> Tensor:
        """E(Y), of shape ``batch_shape``. Censored mass counts at its bound."""
        return self._moment(1).to(self.value_dtype)

    @property
    @_in_own_precision
    def variance(self) -> Tensor:
        """Var(Y), of shape ``batch_shape``. Censored mass counts at its bound."""
        return self._moment(2, self._moment(1)).to(self.value_dtype)

    @property
    def probs(self) -> Tensor:
        """The mass (..., K) of each level; for ordered categories, of each declared category."""
        if not self.has_enumerate_support:
            raise AttributeError(f"probs {_NO_LEVELS}")
        return self._masses()[1].exp().to(self.dtype)

    @property
    def mode(self) -> Tensor:
        """The most probable level; the lowest, if several are."""
        values, log_probs = self._masses("mode")
        return self._on_outcome_scale(values[log_probs.argmax(-1)])

    def entropy(self) -> Tensor:
        """-sum p log p over the levels, in nats."""
        log_probs = self._masses("entropy")[1]
        return -_expectation(log_probs, log_probs).to(self.dtype)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """The values (K, ...) to which the columns of ``probs`` belong."""
        values = self._on_outcome_scale(self._masses("enumerate_support")[0])
        values = values.view(-1, *[1] * len(self.batch_shape))
        return values.expand(-1, *self.batch_shape) if expand else values

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape``."""
        with torch.no_grad():
            return self._draw(sample_shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)})"

    @_in_own_precision
    def _masses(self, wanted: str = "probs") -> tuple[Tensor, Tensor]:
        """Every possible value (K,), and its log mass (..., K)."""
        if not self.has_enumerate_support:
            raise NotImplementedError(f"{wanted} {_NO_LEVELS}")
        values, log_probs = self._level_values(), self._log_probs()
        if self.labels is None or len(self.labels) == len(values):
            return values, log_probs
        every = log_probs.new_full((*log_probs.shape[:-1], len(self.labels)), -torch.inf)
        codes = torch.arange(len(self.labels), dtype=values.dtype, device=self.device)
        return codes, every.scatter(-1, values.long().expand_as(log_probs), log_probs)

    @_in_own_precision
    def _draw(self, sample_shape: Any) -> Tensor:
        uniform = self._uniform(torch.Size(sample_shape) + self.batch_shape)
        return self._on_outcome_scale(self._icdf(uniform))

    def _uniform(self, shape: Any, generator: torch.Generator | None = None) -> Tensor:
        """Strictly between 0 and 1."""
        seeded: dict[str, Any] = {} if generator is None else {"generator": generator}
        device = self.device if generator is None else generator.device
        uniform = torch.rand(shape, dtype=self.compute_dtype, device=device, **seeded)
        return uniform.to(self.device).clamp(min=torch.finfo(self.compute_dtype).eps / 4)

    def _on_outcome_scale(self, values: Tensor) -> Tensor:
        return values if self.huge else values.to(self.value_dtype)

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        """E(Y) when ``about`` is None, else E (Y - about)^power."""
        median = self._icdf(self._constant(0.5)).detach() if about is None else about
        split = median.to(self.compute_dtype)

        def integrand(t: Tensor) -> Tensor:
            below, above = self._tails(t)
            return power * (t - split) ** (power - 1) * torch.where(t >= split, above, -below)

        integral = self._integrate(integrand, self._far_breakpoints(power), split, 6)
        return integral + split if about is None else integral

    def _crps(self, y: Tensor) -> Tensor:
        def integrand(t: Tensor) -> Tensor:
            below, above = self._tails(t)
            return torch.where(t >= y, above, below).square()

        return self._integrate(integrand, self._breakpoints(), y, 4)

    def _integrate(self, integrand: Any, points: Tensor, split: Tensor, nodes: int) -> Tensor:
        split = split.expand(torch.broadcast_shapes(split.shape, self.batch_shape))
        nodes = 1 if self.has_enumerate_support else nodes
        return quadrature.integrate(integrand, points.detach(), split, nodes)

    def _constant(self, value: Any) -> Tensor:
        return torch.tensor(value, dtype=self.compute_dtype, device=self.device)

    def _on_own_scale(self, value: Any) -> Outcome:
        return as_outcome(value, "value", self.labels, self.compute_dtype)

    def _read(self, value: Any) -> Outcome:
        y: Outcome = self._broadcastable(self._on_own_scale(value))
        return y

    def _broadcastable(self, value: Any) -> Any:
        for have, want in zip(reversed(value.shape), reversed(self.batch_shape), strict=False):
            if have != 1 and want != 1 and have != want:
                raise ValueError(
                    f"value has shape {tuple(value.shape)}, which does not broadcast against the "
                    f"batch {tuple(self.batch_shape)}. Pass one value a row, or a grid as (m, 1)."
                )
        return value.to(self.device)

    def _observed(self, value: Any) -> Outcome:
        y, batch = self._read(value), self.batch_shape
        if y.ndim == len(batch) + 1 and y.shape == (*batch, 1) and batch.numel() > 1:
            warn(
                f"value has shape {tuple(y.shape)}, so every value is scored against every row. "
                "To score each row's own outcome, pass value.squeeze(-1)."
            )
        return y

    @staticmethod
    def _plain(y: Outcome, method: str) -> Tensor:
        if isinstance(y, Censored):
            raise ValueError(f"value: {method} is undefined for Censored rows. Pass exact values.")
        return y


@register_kl(OutcomeDistribution, OutcomeDistribution)
def _kl_on_levels(p: OutcomeDistribution, q: OutcomeDistribution) -> Tensor:
    (values, log_p), (others, log_q) = p._masses("kl_divergence"), q._masses("kl_divergence")
    if not same_levels(values, others):
        raise ValueError(
            "kl_divergence: the distributions have different levels, so their masses are those "
            "of different cells. Build both heads from the same outcomes."
        )
    return _expectation(log_p, log_p - log_q).to(p.dtype)


def drawn_within(link: Link, log_range: tuple[Tensor, ...], uniform: Tensor) -> Tensor:
    """G^-1 of the probability that lies a share ``uniform`` of the way through a ``_log_range``."""
    below_low, above_low, below_high, above_high = log_range
    of_low, of_high = torch.log1p(-uniform), uniform.log()
    return link.from_log_tails(
        torch.logaddexp(below_low + of_low, below_high + of_high),
        torch.logaddexp(above_low + of_low, above_high + of_high),
    )


def same_levels(first: Tensor, second: Tensor) -> bool:
    """A compiler can compare only their number."""
    if first.shape != second.shape:
        return False
    return is_traced() or torch.equal(*aligned(as_stored(first), as_stored(second)))


def _expectation(log_probs: Tensor, values: Tensor) -> Tensor:
    """A level with no mass adds nothing, whatever its value."""
    return (log_probs.exp() * torch.where(log_probs == -torch.inf, 0, values)).sum(-1)


def nan_where_invalid(log_prob: Tensor, y: Outcome) -> Tensor:
    """A missing outcome must not get a finite score; raising instead would sync the device."""
    low, high = ends(y)
    if not low.is_floating_point():
        return log_prob
    # Arithmetic such as y * 0 would be cheaper, but a compiler folds it away.
    valid = low <= high if isinstance(y, Censored) else low.abs() < torch.inf
    return torch.where(valid, log_prob, torch.nan)
