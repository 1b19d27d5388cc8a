"""The rows that the ensemble trains on, in an order that does not depend on the user's."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcpm.inputs.arrays import are_whole
from torchcpm.outcomes import Outcome, ends

_MOST_PIECES = 200_000


class Rows(NamedTuple):
    """Encoded inputs (n, inputs), and the rest (n,). Rows of one group are held out together."""

    x: Tensor
    y: Outcome
    weights: Tensor | None = None
    offset: Tensor | None = None
    groups: Tensor | None = None

    def subset(self, rows: Any) -> "Rows":
        return Rows(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def to(self, device: torch.device) -> "Rows":
        """In float32, but for the outcome, whose precision is the head's affair."""
        x, weights, offset = (
            None if part is None else part.float().to(device)
            for part in (self.x, self.weights, self.offset)
        )
        return Rows(x, self.y.to(device), weights, offset)  # type: ignore[arg-type]

    def merged(self) -> "Rows":
        """Copies become one row with their total weight, so that none is its own held-out row."""
        extras = [part for part in (self.offset, self.groups) if part is not None]
        keys = np.column_stack([part.double().numpy() for part in (self.x, *ends(self.y), *extras)])
        distinct, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        weights = None if self.weights is None else self.weights.numpy()
        totals = torch.from_numpy(np.bincount(place.ravel(), weights).astype(np.float64))
        rows = self.subset(torch.from_numpy(first))._replace(weights=totals)
        patterns = 1 + int(np.diff(distinct[:, : self.x.shape[1]], axis=0).any(1).sum())
        if patterns > max(32, 0.75 * len(totals)):
            return rows
        # With few patterns of x, holding out a merged row would hold out a whole cell of the table.
        copies = totals if are_whole(totals) else torch.from_numpy(np.bincount(place.ravel()))
        cells = patterns * len(np.unique(distinct[:, self.x.shape[1]]))
        if not are_whole(totals) and len(totals) == len(self.x) > 0.75 * cells and patterns > 1:
            # The table came tallied, with sampling weights.
            copies = (200 * totals / totals.mean()).clamp(min=1)
        pieces = copies.round().clamp(max=max(20, _MOST_PIECES // len(totals))).long()
        return rows._replace(weights=totals / pieces).subset(torch.repeat_interleave(pieces))

    def folds(
        self, members: int, fraction: float, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Each member's held-out rows and training rows."""
        rows = len(self.x)
        size = min(max(1, round(fraction * rows)), 1000, rows - 1)
        shuffled = torch.randperm(rows, generator=generator, device="cpu")
        if self.groups is not None:
            shuffled = shuffled[self.groups.unique(return_inverse=True)[1]].argsort(stable=True)
        turned = torch.stack([shuffled.roll(-member * size) for member in range(members)])
        return turned[:, :size], turned[:, size:]
