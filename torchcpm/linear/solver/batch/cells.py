"""The cells of many outcomes at once, where each row is exact, missing, or open on one side."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.outcomes import nudged

EXACT, LEFT, RIGHT, MISSING = range(4)


class Cells(NamedTuple):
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


def find_cells(value: Tensor, kind: Tensor, tolerance: float) -> Cells:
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
    return Cells(order, first, last, count, ~(right[:, :-1] & left[:, 1:]).any(1))
