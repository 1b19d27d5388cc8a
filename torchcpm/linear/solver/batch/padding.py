"""Many fits' rows side by side, each tensor with a line for each fit; and their cells.

Each row is exact, missing, or open on one side.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import OpenRows
from torchcpm.linear.solver.problem import Problem
from torchcpm.outcomes import nudged
from torchcpm.outcomes.nonparametric import rows_per_mass, totals

_SELF_CONSISTENCY_STEPS = 12
EXACT, LEFT, RIGHT, MISSING = range(4)


class Batch(NamedTuple):
    """As ``Problem``, with no row closed at both ends that spans cells.

    Attributes:
        Z: (p, m, n).
        first, last, weights, offset: (m, n). A missing row spans every cell.
        cells: (m, 1), each fit's K. Tables are padded to the greatest.
    """

    Z: Tensor
    first: Tensor
    last: Tensor
    cells: Tensor
    weights: Tensor | None
    offset: Tensor | None

    @classmethod
    def of(cls, problems: list[Problem]) -> "Batch":
        def stacked(name: str) -> Tensor | None:
            parts = [getattr(each, name) for each in problems]
            return None if parts[0] is None else torch.stack(parts)

        first, last = (
            torch.stack([getattr(each, end) for each in problems]) for end in ("first", "last")
        )
        cells = first.new_tensor([[each.cells] for each in problems])
        Z = torch.stack([each.Z for each in problems], 1)
        return cls(Z, first, last, cells, stacked("weights"), stacked("offset"))

    def take(self, fits: Tensor) -> "Batch":
        rest = (None if each is None else each[fits] for each in self[1:])
        return Batch(self.Z[:, fits], *rest)  # type: ignore[arg-type]

    def open_rows(self) -> OpenRows:
        """Positions among all m n rows."""
        below, above = self.first == 0, self.last == self.cells - 1
        return OpenRows(
            *(marks.flatten().nonzero()[:, 0] for marks in (below, above, below & above))
        )

    def counts(self) -> Tensor:
        """(m, n): each row's weight, or zero if it says nothing."""
        informative = ((self.first > 0) | (self.last < self.cells - 1)).double()
        return informative if self.weights is None else informative * self.weights

    def marginal_cdf(self, size: int) -> Tensor:
        """(m, size), at each cutpoint; only near it if rows span cells."""
        counts = self.counts()
        if not ((self.first != self.last) & (counts > 0)).any():
            masses = totals(self.first, counts, size + 1)
        else:
            masses = (torch.arange(size + 1, device=counts.device) < self.cells).double()
            for _ in range(_SELF_CONSISTENCY_STEPS):
                masses = masses * rows_per_mass(masses, self.first, self.last, counts).clamp(min=0)
        return (masses.cumsum(1) / masses.sum(1, keepdim=True))[:, :size]


class BatchCells(NamedTuple):
    """``order``, ``first`` and ``last`` are (m, n), and ``sizes`` (m, 1).

    ``simple`` (m,) is false where mass may lie between the exact values, which these cells omit.
    """

    order: Tensor
    first: Tensor
    last: Tensor
    sizes: Tensor
    simple: Tensor


def as_points(
    low: Tensor, high: Tensor, lower: Tensor | float, upper: Tensor | float, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Each row's one finite end and its kind, once censored at the bounds."""
    kind = (low == -torch.inf) * LEFT + (high == torch.inf) * RIGHT
    value = torch.where(kind == LEFT, high, low)
    under, over = nudged(value, -tolerance) <= lower, nudged(value, tolerance) >= upper
    # Y > l says nothing if l lies below the bound.
    vacuous = (kind == RIGHT) & (nudged(value, tolerance) < lower)
    under, over = under & (kind != RIGHT), over & (kind != LEFT)
    kind = kind.masked_fill(under, LEFT).masked_fill_(over, RIGHT)
    kind.masked_fill_(vacuous | ~value.isfinite(), MISSING)
    value = torch.where(under, lower, torch.where(over, upper, value))
    return value.masked_fill_(kind == MISSING, torch.inf), kind


def find_cells(value: Tensor, kind: Tensor, tolerance: float) -> BatchCells:
    value, order = value.sort(dim=1)
    kind = kind.gather(1, order)
    run = pad(nudged(value[:, 1:], -tolerance) > value[:, :-1], (1, 0)).cumsum(1)
    if ((run.diff() == 0) & (kind.diff() < 0)).any():
        # Among ties, a censored row must follow the exact ones.
        again = (4 * run + kind).argsort(dim=1)
        order, kind = order.gather(1, again), kind.gather(1, again)
    exact, left, right, missing = (kind == each for each in (EXACT, LEFT, RIGHT, MISSING))
    seen = (exact & pad(run.diff() > 0, (1, 0), value=True)).cumsum(1)
    levels = seen[:, -1:]
    below, above = (left & (seen == 0)).any(1, True), (right & (seen == levels)).any(1, True)
    cell, count = seen + below - 1, levels + below + above
    first = torch.where(right, cell + 1, cell).masked_fill_(left | missing, 0)
    last = torch.where(right | missing, count - 1, cell)
    return BatchCells(order, first, last, count, ~(right[:, :-1] & left[:, 1:]).any(1))
