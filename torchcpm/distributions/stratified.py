"""One batch of rows, of which each stratum's have a distribution on levels of their own."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.outcomes import Censored, Outcome, ends


class StratifiedDistribution(OutcomeDistribution):
    """``members[s]`` is the distribution of the rows ``rows[s]``, along the last batch dimension.

    ``probs`` has a column for every level of any stratum.
    """

    is_discrete = True

    def __init__(self, members: Sequence[OutcomeDistribution], rows: Sequence[Tensor]) -> None:
        self.members, self.rows = list(members), list(rows)
        self._order = torch.cat(self.rows).argsort()
        lead = members[0]
        shape = torch.Size([*lead.batch_shape[:-1], len(self._order)])
        super().__init__(shape, lead.dtype, lead.value_dtype, lead.device, lead.compute_dtype)
        self.link, self.labels = lead.link, lead.labels

    def _by_member(
        self, answer: Callable[[OutcomeDistribution, Any], Tensor], value: Outcome
    ) -> Tensor:
        shape = torch.broadcast_shapes(value.shape, self.batch_shape)
        low, high = (end.expand(shape) for end in ends(value))
        whole = Censored.unchecked(low, high) if isinstance(value, Censored) else low
        pairs = zip(self.members, self.rows, strict=True)
        return torch.cat([answer(each, whole[..., rows]) for each, rows in pairs], -1)[
            ..., self._order
        ]

    def _log_prob(self, y: Outcome) -> Tensor:
        return self._by_member(lambda each, own: each._log_prob(own), y)

    def _cdf(self, y: Tensor) -> Tensor:
        return self._by_member(lambda each, own: each._cdf(own), y)

    def _log_sf(self, y: Tensor) -> Tensor:
        return self._by_member(lambda each, own: each._log_sf(own), y)

    def _icdf(self, q: Tensor) -> Tensor:
        return self._by_member(lambda each, own: each._icdf(own), q)

    def _to_latent(self, y: Outcome, uniform: Tensor) -> Tensor:
        draws = iter([uniform[..., rows] for rows in self.rows])
        return self._by_member(lambda each, own: each._to_latent(own, next(draws)), y)

    def _from_latent(self, z: Tensor) -> Tensor:
        return self._by_member(lambda each, own: each._from_latent(own), z)

    def _crps(self, y: Tensor) -> Tensor:
        return self._by_member(lambda each, own: each._crps(own), y)

    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high = self._by_member(lambda each, own: torch.stack(each._probability_range(own)), y)
        return low, high

    def _log_tails(self, y: Tensor, strict: bool = False) -> tuple[Tensor, Tensor]:
        below, above = self._by_member(
            lambda each, own: torch.stack(each._log_tails(own, strict)), y
        )
        return below, above

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        if about is None:
            return self._by_member(lambda each, _: each._moment(power), self._constant(0.0))
        return self._by_member(lambda each, own: each._moment(power, own), about)

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        below, above = zip(*(each._censored_ends for each in self.members), strict=True)
        return any(below), any(above)

    def _breakpoints(self) -> Tensor:
        return torch.cat([each._breakpoints() for each in self.members]).unique()

    def _level_values(self) -> Tensor:
        return torch.cat([each._level_values() for each in self.members]).unique()

    def _log_probs(self) -> Tensor:
        values, tables = self._level_values(), []
        for each in self.members:
            probs, own = each._log_probs().exp(), each._level_values().to(values.dtype)
            table = probs.new_zeros(*each.batch_shape, len(values))
            tables.append(table.index_add(-1, torch.searchsorted(values, own), probs))
        return torch.cat(tables, -2)[..., self._order, :].log()

    def _expanded(self, batch_shape: Any) -> "StratifiedDistribution":
        pairs = zip(self.members, self.rows, strict=True)
        members = [each.expand((*batch_shape[:-1], len(rows))) for each, rows in pairs]
        return StratifiedDistribution(members, self.rows)
