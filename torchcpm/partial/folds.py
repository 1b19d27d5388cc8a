"""Which rows each network may not see."""

from typing import NamedTuple

import torch
from torch import Tensor


class Folds(NamedTuple):
    """``held`` (members, n) marks each member's held-out rows. A row has one member a repeat."""

    held: Tensor

    @classmethod
    def draw(cls, units: Tensor, count: int, repeats: int) -> "Folds":
        """Deal whole units (n,), numbered in the order of their outcomes, to ``count`` folds.

        Neighbours go to different folds, so that each gets its share of a rare outcome.
        """
        sizes = torch.bincount(units)
        rounds = -(-len(sizes) // count)
        held = []
        for _ in range(repeats):
            dealt = torch.rand(rounds, count, device="cpu").argsort(1).flatten()[: len(sizes)]
            # Units of a like size share a round, which evens out the folds' rows.
            fold = torch.empty_like(sizes).scatter_(0, sizes.argsort(stable=True), dealt)
            held.append(fold[units] == torch.arange(count, device="cpu")[:, None])
        return cls(torch.cat(held))

    def padded(self, most: int | None = None) -> tuple[Tensor, Tensor]:
        """Each member's held-out rows (members, m), and marks of those that are not padding."""
        longest = int(self.held.sum(1).max())
        places = torch.linspace(0, longest - 1, min(longest, most or longest), dtype=torch.float64)
        rows = (~self.held).argsort(dim=1, stable=True)[
            :, places.round().long().to(self.held.device)
        ]
        return rows, self.held.gather(1, rows)
