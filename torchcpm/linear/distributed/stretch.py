"""One process's stretch of the cutpoints, and sums that run across all the stretches."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.distributed.team import Team


@dataclass(frozen=True)
class Stretch:
    """``spans`` has each process's first and last cutpoint. Neighbours share one or two.

    A process's cells run from the one below its first cutpoint to the one above its last.
    """

    team: Team
    spans: list[list[int]]
    device: torch.device

    @property
    def first(self) -> int:
        return self.spans[self.team.rank][0]

    @property
    def size(self) -> int:
        return self.spans[self.team.rank][1] - self.first + 1

    @property
    def count(self) -> int:
        """All the cutpoints, K - 1."""
        return self.spans[-1][1] + 1

    @property
    def borrowed(self) -> int:
        """How many of the first cutpoints an earlier process has too."""
        return self.spans[self.team.rank - 1][1] + 1 - self.first if self.team.rank else 0

    @cached_property
    def joints(self) -> Tensor:
        """The cutpoints that any process may share: the two at each end of each stretch."""
        ends = {j for a, b in self.spans for j in (a, a + 1, b - 1, b) if a <= j <= b}
        return torch.tensor(sorted(ends), device=self.device)

    def own_part(self, chosen: Tensor) -> tuple[slice, Tensor]:
        """Which of some increasing cutpoints are in this stretch, and where in it."""
        start, stop = torch.searchsorted(
            chosen, chosen.new_tensor([self.first, self.first + self.size])
        ).tolist()
        return slice(start, stop), chosen[start:stop] - self.first

    def summed(self, values: Tensor) -> Tensor:
        """Values (..., size) with every process's share added at the joints."""
        part, places = self.own_part(self.joints)
        shared = pad(values[..., places], (part.start, len(self.joints) - part.stop))
        return values.index_copy(-1, places, self.team.total(shared)[..., part])

    def owned(self, values: Tensor) -> Tensor:
        """Values (..., size) with zero at the borrowed cutpoints, so that each counts once."""
        return pad(values[..., self.borrowed :], (self.borrowed, 0))

    def running(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Cumulative sums over all cutpoints up to each of these, and the grand total.

        The first process to have a cutpoint speaks for it.
        """
        own = self.owned(values).cumsum(0)
        totals = self.team.gather(own[-1:])[:, 0]
        return self.summed(self.owned(own + totals[: self.team.rank].sum())), totals.sum()
