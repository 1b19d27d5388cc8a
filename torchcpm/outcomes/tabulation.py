"""Find the levels of a training outcome."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import argsort
from torchcpm.inputs.messages import counted
from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import Bounds, Outcome, beyond_bounds, censor_at, nudged
from torchcpm.outcomes.levels import Levels
from torchcpm.outcomes.sorting import stable_order


@dataclass(frozen=True)
class Tabulation:
    """Training rows sorted by outcome: row ``order[i]`` covers cells ``first[i]`` to ``last[i]``.

    ``starts`` is the lower end of each level's interval (the level itself where it is exact),
    and ``censoring`` marks each sorted row 0 if exact, else 1 left, 2 right or 3 interval.
    Both are None when no row is censored.
    """

    levels: Levels
    order: Tensor
    first: Tensor
    last: Tensor
    starts: Tensor | None = None
    censoring: Tensor | None = None


def tabulate(y: Outcome, bounds: Bounds, tolerance: float) -> Tabulation:
    if isinstance(y, Censored) and bool((y.low == y.high).all()):
        y = y.low
    if isinstance(y, Censored):
        table = _tabulate_censored(y, bounds, tolerance)
    else:
        table = _tabulate_exact(y, bounds, tolerance if y.is_floating_point() else 0.0)
    if len(table.levels) < 2:
        shared = table.censoring is not None
        cause = "are censored around one common value" if shared else "have the same value"
        raise ValueError(
            f"y has only 1 level: its {counted(len(y), 'row')} {cause}. "
            "A model needs at least two distinct outcomes."
        )
    return table


def distinct(ascending: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The largest value of each run of ties, and each value's run."""
    new = nudged(ascending[1:], -tolerance) > ascending[:-1]
    if new.all():
        return ascending, torch.arange(len(ascending), device=ascending.device)
    return ascending[pad(new, (0, 1), value=True)], pad(new, (1, 0)).cumsum(0)


def _tabulate_exact(y: Tensor, bounds: Bounds, tolerance: float) -> Tabulation:
    order = stable_order(y)
    y = y.index_select(0, order)
    lower = upper = censoring = None
    if bounds != (None, None):
        under, over = beyond_bounds(y, bounds, tolerance)
        _require_rows_inside(under | over, bounds)
        lower, upper = bounds[0] if under.any() else None, bounds[1] if over.any() else None
        for bound, rows in ((lower, under), (upper, over)):
            if bound is not None:
                if not y.is_floating_point() and bound != int(bound):
                    y = y.double()
                y = y.masked_fill(rows, bound if y.is_floating_point() else int(bound))
                censoring = under + 2 * over
    values, cell = distinct(y, tolerance)
    levels = Levels(values, lower is not None, upper is not None, (lower, upper), tolerance)
    return Tabulation(levels, order, cell, cell, None, censoring)


def _tabulate_censored(y: Censored, bounds: Bounds, tolerance: float) -> Tabulation:
    bounds = active_bounds(y, bounds, tolerance)
    y = censor_at(y, bounds, tolerance)
    starts, values = _innermost_intervals(y, tolerance)
    open_below, open_above = bool(starts[0] == -math.inf), bool(values[-1] == math.inf)
    values = torch.where(values.isinf(), starts, values)
    levels = Levels(values, open_below, open_above, bounds, tolerance)
    first, last = levels.cells_of(y)
    assert last is not None
    censoring = censoring_marks(y)
    order = argsort(first * len(levels) + last)
    return Tabulation(levels, order, first[order], last[order], starts, censoring[order])


def censoring_marks(y: Censored) -> Tensor:
    return torch.where(y.high.isinf(), 2, torch.where(y.low.isinf(), 1, 3 * (y.low != y.high)))


def active_bounds(y: Censored, bounds: Bounds, tolerance: float) -> Bounds:
    def censors(side: Bounds) -> bool:
        cut = censor_at(y, side, tolerance)
        return bool(((cut.low != y.low) | (cut.high != y.high)).any())

    under = beyond_bounds(y.high, bounds, tolerance)[0]
    _require_rows_inside(under | beyond_bounds(y.low, bounds, tolerance)[1], bounds)
    lower, upper = bounds
    return lower if censors((lower, None)) else None, upper if censors((None, upper)) else None


def _innermost_intervals(y: Censored, tolerance: float) -> tuple[Tensor, Tensor]:
    """Turnbull's intervals: each runs from a row's lower end to the very next upper end."""
    both = torch.cat([y.low, y.high])
    order = argsort(both)
    points, run = distinct(both[order], tolerance)
    low, high = torch.empty_like(run).scatter_(0, order, run).chunk(2)
    # Point r has position 2r; an excluded lower end sits just after it.
    openings = (2 * low + (low < high)).unique()
    closings = (2 * high).unique()
    opened = torch.searchsorted(openings, closings, right=True)
    innermost = opened > pad(opened[:-1], (1, 0))
    return points[openings[opened[innermost] - 1] // 2], points[closings[innermost] // 2]


def _require_rows_inside(outside: Tensor, bounds: Bounds) -> None:
    if outside.all():
        raise ValueError(
            f"bounds {bounds} censor all {counted(len(outside), 'row')} of y. "
            "Widen them so that some outcomes lie strictly between L and U."
        )
