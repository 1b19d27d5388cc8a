"""Each stratum's transformation: its levels, and where its cutpoints lie among all of them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.outcomes.levels import Levels


class Baseline(NamedTuple):
    """K levels, their intervals' lower ends if any, and the K - 1 cutpoints from ``first``."""

    levels: Levels
    starts: Tensor | None
    first: int

    @property
    def cutpoints(self) -> slice:
        return slice(self.first, self.first + len(self.levels) - 1)


@dataclass(frozen=True)
class Strata:
    """A truncated fit without strata has one, with no label.

    Attributes:
        column: The column of new data that names a row's stratum.
        main: (S,), the segment of the problem over which each is identified.
        open: (S, 2), whether its first and last level hold censored mass.
        until: (S,), the value beyond which truncation leaves it unknown.
        counts: (S,), its rows.
    """

    labels: list[Any] | None
    column: str
    main: Tensor
    open: Tensor
    until: Tensor
    counts: Tensor

    def baseline(
        self, stratum: int, levels: Levels, starts: Tensor | None, edges: Tensor
    ) -> Baseline:
        """What truncation leaves unknown becomes a censored end."""
        first, stop = edges[self.main[stratum] + torch.arange(2, device=edges.device)].tolist()
        (below, above), until = self.open[stratum].tolist(), float(self.until[stratum])
        values, starts = levels.values[first:stop], None if starts is None else starts[first:stop]
        if until < torch.inf:
            known, above = int((values[:-1] <= until).sum()), True
            end = self.until[stratum, None]
            values = torch.cat([values[:known].double(), end])
            starts = None if starts is None else torch.cat([starts[:known].double(), end])
        lower, upper = levels.bounds
        bounds = lower if below else None, upper if above and until == torch.inf else None
        own = replace(levels, values=values, open_below=below, open_above=above, bounds=bounds)
        return Baseline(own, starts, first)
