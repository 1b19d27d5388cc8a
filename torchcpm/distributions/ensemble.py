"""The average of several models' predictions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from torchcpm.backend import is_traced
from torchcpm.distributions.base import OneOf, OutcomeDistribution, same_levels
from torchcpm.distributions.link_pooling import pooled_on_link
from torchcpm.distributions.search import first_index, least_value
from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.likelihood import pick
from torchcpm.links import LINKS, Link, link_key
from torchcpm.outcomes import Outcome


class EnsembleDistribution(OutcomeDistribution):
    """The average of several predictive distributions, with the same methods as each.

    Args:
        members: Distributions of one batch shape, all from step heads or all from smooth heads.
            ``log_prob`` needs step heads to share their levels.
        pooling: ``"linear"`` averages F, which gives a mixture. ``"link"`` averages G^-1 F, which
            gives a transformation model again: its shift is the mean of the members' shifts, and
            so are its log odds ratios. The members must then share a link, and levels or bounds.

    Example:
        >>> head = torchcpm.SmoothCPMHead.from_outcomes(torch.arange(50.0))
        >>> both = torchcpm.EnsembleDistribution([head(-torch.ones(3)), head(torch.ones(3))])
        >>> both.icdf(0.5).shape
        torch.Size([3])
    """

    pooling = "linear"

    def __new__(cls, members: Any = (), pooling: str = "linear") -> "EnsembleDistribution":
        on_link = cls is EnsembleDistribution and pooling == "link"
        return super().__new__(LinkEnsemble if on_link else cls)

    def __init__(self, members: Sequence[OutcomeDistribution], pooling: str = "linear") -> None:
        if pooling != self.pooling:
            raise ValueError(f"pooling is {pooling!r}. Use 'linear' or 'link'.")
        self.members = list(members)
        if not self.members or not all(isinstance(m, OutcomeDistribution) for m in self.members):
            raise ValueError("members: pass one or more distributions, each from head(eta).")
        if len({(m.is_discrete, m.has_enumerate_support) for m in self.members}) > 1:
            raise ValueError(
                "members mixes step and smooth heads, and a mass cannot be added to a density. "
                "Use one kind of head."
            )
        lead = self.members[0]
        if any(member.batch_shape != lead.batch_shape for member in self.members):
            raise ValueError("members differ in batch shape. Predict the same rows with each.")
        if len({None if m.labels is None else tuple(m.labels) for m in self.members} - {None}) > 1:
            raise ValueError("members differ in their categories. Declare the same ones for each.")
        self.is_discrete = lead.is_discrete
        self.labels = lead.labels
        self.huge = all(member.huge for member in self.members)
        super().__init__(
            lead.batch_shape, lead.dtype, lead.value_dtype, lead.device, lead.compute_dtype
        )

    @property
    def link(self) -> Link:  # type: ignore[override]
        """The members' link if they share one, and otherwise the probit."""
        shared = len({link_key(member.link) for member in self.members}) == 1
        return self.members[0].link if shared else LINKS["probit"]

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self.members[0].has_enumerate_support

    @property
    def support(self) -> constraints.Constraint:
        if self.has_enumerate_support:
            return OneOf(self._every_level())
        own = [member.support for member in self.members]
        return own[0] if len(set(map(repr, own))) == 1 else constraints.real

    def _expanded(self, batch_shape: Any) -> "EnsembleDistribution":
        return EnsembleDistribution([m.expand(batch_shape) for m in self.members], self.pooling)

    def _log_prob(self, y: Outcome) -> Tensor:
        self._require_shared_levels()
        return _log_mean([member._log_prob(y) for member in self.members])

    def _log_probs(self) -> Tensor:
        self._require_shared_levels()
        return _log_mean([member._log_probs() for member in self.members])

    def _log_sf(self, y: Tensor) -> Tensor:
        return _log_mean([member._log_sf(y) for member in self.members])

    def _tails(self, t: Tensor) -> tuple[Tensor, Tensor]:
        below, above = zip(*(member._tails(t) for member in self.members), strict=True)
        return torch.stack(below).mean(0), torch.stack(above).mean(0)

    def _log_tails(self, y: Tensor, strict: bool = False) -> tuple[Tensor, Tensor]:
        below, above = zip(*(member._log_tails(y, strict) for member in self.members), strict=True)
        return _log_mean(list(below)), _log_mean(list(above))

    def _require_shared_levels(self) -> None:
        if self.has_enumerate_support:
            first, *others = (member._level_values() for member in self.members)
            if not all(same_levels(first, other) for other in others):
                raise ValueError(
                    "members have different levels, so their masses are those of different cells. "
                    "Build the heads from the same outcomes, or score with crps."
                )

    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high = zip(*(member._probability_range(y) for member in self.members), strict=True)
        return torch.stack(low).mean(0), torch.stack(high).mean(0)

    def _log_range(self, y: Outcome) -> tuple[Tensor, ...]:
        self._require_shared_levels()
        each = zip(*(member._log_range(y) for member in self.members), strict=True)
        return tuple(_log_mean(list(logs)) for logs in each)

    @torch.no_grad()
    def _from_latent(self, z: Tensor) -> Tensor:
        if self.has_enumerate_support:
            return super()._from_latent(z)
        tails = self.link.log_tails(z)
        each = [member._from_latent(member.link.from_log_tails(*tails)) for member in self.members]
        return self._least_between(each, self._reaches(z))

    def _cdf(self, y: Tensor) -> Tensor:
        return torch.stack([member._cdf(y) for member in self.members]).mean(0)

    @torch.no_grad()
    def _icdf(self, q: Tensor) -> Tensor:
        each = [member._icdf(q) for member in self.members]
        if self.has_enumerate_support:
            values, *each = aligned(self._every_level(), *each)
            low, high = torch.stack(each).aminmax(dim=0)

            def reaches(index: Tensor) -> Tensor:
                return self._cdf(pick(values, index)).to(self.dtype) >= q.to(self.dtype)

            found = pick(values, first_index(reaches, len(values), low.shape, self.device))
            return torch.where(q == 1, high, found.clamp(low, high))
        return self._least_between(each, lambda y: self._cdf(y) >= q)

    def _least_between(self, quantiles: list[Tensor], holds: Callable[[Tensor], Tensor]) -> Tensor:
        """A mixture's quantile lies between its members'."""
        each = torch.stack([one.to(self.compute_dtype) for one in quantiles])
        found = least_value(holds, *each.aminmax(dim=0))
        return found.round() if self.is_discrete else found

    def _draw(self, sample_shape: Any) -> Tensor:
        draws = torch.stack([member._draw(sample_shape) for member in self.members])
        chosen = torch.randint(len(draws), draws.shape[1:], device=self.device)
        return draws.gather(0, chosen[None])[0]

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        lower, upper = zip(*(member._censored_ends for member in self.members), strict=True)
        return any(lower), any(upper)

    def _every_level(self) -> Tensor:
        """The levels of all the members, in order."""
        each = [member._level_values() for member in self.members]
        if is_traced():
            # A compiler must know the length, so the repeats stay.
            return torch.cat(aligned(*each)).sort().values
        if not all(torch.equal(*aligned(each[0], other)) for other in each[1:]):
            each = [as_stored(levels) for levels in each]
        return torch.cat(aligned(*each)).unique()

    def _level_values(self) -> Tensor:
        return self.members[0]._level_values() if is_traced() else self._every_level()

    def _breakpoints(self) -> Tensor:
        if self.has_enumerate_support:
            return self._every_level().to(self.compute_dtype)
        return torch.cat([member._breakpoints() for member in self.members]).sort(0).values

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        return torch.stack([member._moment(power, about) for member in self.members]).mean(0)


def _of_pooled(name: str) -> Any:
    return lambda self, *args, **kwargs: getattr(self.pooled, name)(*args, **kwargs)


class LinkEnsemble(EnsembleDistribution):
    """What ``pooling="link"`` makes. Its answers are those of ``pooled``, a single model's."""

    pooling = "link"

    def __init__(self, members: Sequence[OutcomeDistribution], pooling: str = "link") -> None:
        super().__init__(members, pooling)
        self.pooled: Any = pooled_on_link(self.members)
        self.has_rsample = self.pooled.has_rsample

    def as_transform(self) -> Transform:
        """As for :meth:`SmoothDistribution.as_transform`."""
        if self.is_discrete:
            raise ValueError(
                "A discrete distribution is no bijection. Use to_latent and from_latent."
            )
        transform: Transform = self.pooled.as_transform()
        return transform

    rsample = _of_pooled("rsample")
    _on_own_scale = _of_pooled("_on_own_scale")
    _on_outcome_scale = _of_pooled("_on_outcome_scale")
    _log_prob = _of_pooled("_log_prob")
    _log_probs = _of_pooled("_log_probs")
    _cdf = _of_pooled("_cdf")
    _log_sf = _of_pooled("_log_sf")
    _tails = _of_pooled("_tails")
    _log_tails = _of_pooled("_log_tails")
    _probability_range = _of_pooled("_probability_range")
    _log_range = _of_pooled("_log_range")
    _icdf = _of_pooled("_icdf")
    _to_latent = _of_pooled("_to_latent")
    _from_latent = _of_pooled("_from_latent")
    _draw = _of_pooled("_draw")
    _breakpoints = _of_pooled("_breakpoints")
    _moment = _of_pooled("_moment")
    _crps = _of_pooled("_crps")


def _log_mean(logs: list[Tensor]) -> Tensor:
    each = torch.stack(logs)
    # logsumexp has no gradient where every term is -inf.
    empty = (each == -math.inf).all(0)
    return (each.masked_fill(empty, 0).logsumexp(0) - math.log(len(logs))).masked_fill(
        empty, -math.inf
    )
