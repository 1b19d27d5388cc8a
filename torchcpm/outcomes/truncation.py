"""Rows that were seen only because low < Y <= high: their windows, and where those fail to meet."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import argsort
from torchcpm.inputs.messages import counted
from torchcpm.inputs.precision import aligned
from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import Outcome, ends, nudged
from torchcpm.outcomes.strata import Stratified

Limits = tuple[Tensor | None, Tensor | None]


class Windows(NamedTuple):
    """The sorted rows' own cells and their windows' cells, each within one segment.

    Where no row links two levels, the likelihood falls apart into segments with a free gap between.

    Attributes:
        edges: Segment k has the cells from ``edges[k]`` to ``edges[k + 1]``.
        main: For each stratum, the segment over which its distribution is identified.
        until: For each stratum, the value beyond which it is not; infinite if there is none.
    """

    cells: tuple[Tensor, Tensor]
    window: tuple[Tensor, Tensor]
    edges: Tensor
    main: Tensor
    until: Tensor


def within_windows(y: Outcome, limits: Limits, tolerance: float) -> Outcome:
    """Refuse rows that could not have been seen, and narrow censored ones to their windows."""
    low, high = (end if end.is_floating_point() else end.double() for end in ends(y))
    entry, exit = (
        torch.full_like(low, far) if limit is None else limit
        for limit, far in zip(limits, (-math.inf, math.inf), strict=True)
    )
    narrowed = low.maximum(entry.to(low.dtype)), high.minimum(exit.to(high.dtype))
    low, high, entry, exit = aligned(low, high, entry, exit)
    over_entry, under_exit = nudged(entry, tolerance), nudged(exit, tolerance)
    early = (high <= over_entry) | (
        high.isinf() & low.isfinite() & (nudged(low, tolerance) < entry)
    )
    late = torch.where(low == high, low > under_exit, low >= exit)
    late |= low.isinf() & high.isfinite() & (high > under_exit)
    if count := int((early | late | (entry >= exit)).sum()):
        raise ValueError(
            f"truncation: {counted(count, 'row')} of {len(low):,} could not have been seen, since "
            f"the outcome must be above the lower limit ({int(early.sum()):,} are not) and at most "
            f"the upper ({int(late.sum()):,} are not). Correct or drop them."
        )
    if not isinstance(y, Censored):
        return y
    exact = y.low == y.high
    return Censored.unchecked(
        torch.where(exact, y.low, narrowed[0]), torch.where(exact, y.high, narrowed[1])
    )


def find_windows(
    found: Stratified, y: Outcome, strata: Tensor | None, limits: Limits, entered: Tensor | None
) -> Windows:
    """``limits`` may have been moved to the edges of bins; ``y`` and ``entered`` have not."""
    table, edges = found.table, found.edges
    first, last, values = table.first, table.last, table.levels.values.double()
    stratum = torch.zeros_like(first) if strata is None else strata[table.order]
    entry, exit = (None if limit is None else limit[table.order] for limit in limits)
    low = edges[stratum] if entry is None else found.count_up_to(entry, stratum).minimum(first)
    high = edges[stratum + 1] - 1
    if exit is not None:
        high = (found.count_up_to(exit, stratum) - 1).maximum(last)
    cells, unlinked = [low, first, last, high], []
    for upwards in (True, False):
        # Unless a row at risk of a level outlives it, that level takes all the mass that is left.
        low, first, last, high = cells
        links = _covered(*((low, first) if upwards else (last, high)), len(values))
        links[edges[1:] - 1] = True
        unlinked.append((~links).nonzero()[:, 0] + 1)
        if len(unlinked[-1]):
            edges = torch.cat([edges, unlinked[-1]]).sort().values
            segment = torch.searchsorted(edges, first if upwards else last, right=True)
            cells = [each.clamp(edges[segment - 1], edges[segment] - 1) for each in cells]
    ups, downs = (pad(each, (1, 0)) for each in unlinked)
    start = downs[torch.searchsorted(downs, found.edges[1:]) - 1].maximum(found.edges[:-1])
    main = torch.searchsorted(edges, start)
    stop = edges[main + 1]
    # The level that ends a segment is not identified either.
    top = values[stop - 1]
    until = (top - 1e-11 * top.abs().clamp(min=1e-30)).masked_fill(~torch.isin(stop, ups), math.inf)
    if entered is not None:
        until = until.minimum(_first_gap(y, entered, strata, len(main)))
    return Windows((cells[1], cells[2]), (cells[0], cells[3]), edges, main, until)


def _covered(start: Tensor, stop: Tensor, size: int) -> Tensor:
    """Marks the positions that lie in some range from ``start`` up to ``stop``."""
    one = start.new_ones(()).expand_as(start)
    return (
        start.new_zeros(size).scatter_add_(0, start, one).scatter_add_(0, stop, -one).cumsum(0) > 0
    )


def _first_gap(y: Outcome, entry: Tensor, strata: Tensor | None, count: int) -> Tensor:
    """Each stratum's first time after which nobody is at risk, though somebody enters later."""
    low, high, entry = (each.double() for each in aligned(*ends(y), entry))
    leaving = torch.where(high.isinf(), low, high)
    followed = (leaving > entry).nonzero()[:, 0]
    leaving, entry = leaving[followed], entry[followed].clamp(min=leaving[followed].min())
    stratum = torch.zeros_like(followed) if strata is None else strata[followed]
    # Moving each stratum past the one before lets one running maximum serve them all.
    shift = stratum * (1 + 2 * (leaving.max() - entry.min()))
    order = argsort(entry + shift)
    reached, holder = (leaving + shift)[order].cummax(0)
    stratum, entering = stratum[order], nudged((entry + shift)[order], -1e-12)
    gaps = ((entering[1:] > reached[:-1]) & (stratum.diff() == 0)).nonzero()[:, 0]
    # The answer is one of the outcomes, in their own precision.
    own_low, own_high = (end[followed].double() for end in ends(y))
    starts = torch.where(own_high.isinf(), own_low, own_high)[order[holder[gaps]]]
    return low.new_full((count,), math.inf).scatter_reduce(0, stratum[gaps], starts, "amin")
