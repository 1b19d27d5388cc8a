"""Group an outcome's levels into bins of about equal mass."""

import math
import numbers

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import Bounds, Outcome
from torchcpm.outcomes.levels import Levels
from torchcpm.outcomes.nonparametric import marginal_masses
from torchcpm.outcomes.tabulation import tabulate
from torchcpm.outcomes.truncation import Limits


def quantile_bins(levels: Levels, masses: Tensor, most: int) -> Tensor:
    """The levels that close bins of about equal mass. A censored end keeps its own bin."""
    censored = levels.open_below + levels.open_above
    fewest = max(2, censored + 1)
    if not isinstance(most, numbers.Integral) or most < fewest:
        raise ValueError(f"max_levels is {most!r}. Use a whole number, at least {fewest}.")
    index = torch.arange(len(levels), device=masses.device)
    if len(levels) <= most:
        return index
    start, stop = int(levels.open_below), len(levels) - levels.open_above
    bins = most - censored
    # A heavy tie fills one bin however heavy it is, and leaves the other bins to the rest.
    share = masses[start:stop]
    for _ in range(20):
        share = share.clamp(max=share.sum() / bins)
    targets = (index[:bins].double() + 1) / bins * share.sum() * (1 - 1e-12)
    closing = start + torch.searchsorted(share.cumsum(0), targets)
    kept = torch.cat([index[:start], closing, index[stop - 1 :]]).unique()
    if len(kept) < 2:
        kept = index[-2:]
    if not levels.open_above:
        # The top cell is open-ended, so it can stand at a typical value, not at the maximum.
        top = index[int(kept[-2]) + 1 :]
        values = levels.values[top].double()
        typical = values @ masses[top] / masses[top].sum()
        kept = torch.cat([kept[:-1], top[(values - typical).abs().argmin()][None]])
    return kept


def binned(
    y: Outcome, weights: Tensor | None, bounds: Bounds, tolerance: float, most: int, limits: Limits
) -> tuple[Outcome, Limits]:
    """Each row moved to the level that stands for its bin; unchanged if the levels are few enough.

    A censoring or truncation limit inside a bin goes to the nearer edge, as in a life table.
    Moving them all one way would miscount the rows at risk, and so bias every estimate.
    """
    table = tabulate(y, bounds, tolerance)
    counts = None if weights is None else weights[table.order]
    masses = marginal_masses(table.first, table.last, counts, len(table.levels))
    kept = quantile_bins(table.levels, masses, most)
    if len(kept) == len(table.levels):
        return y, limits
    levels = table.levels.subset(kept)
    cdf = masses.cumsum(0)
    edges = pad(torch.cat([cdf[kept[:-1]], cdf[-1:]]), (1, 0))
    middles = torch.searchsorted(cdf, (edges[:-1] + edges[1:]) / 2)
    first, last = (torch.searchsorted(kept[:-1], cell) for cell in (table.first, table.last))
    late, early = (table.first > middles[first]).long(), (table.last < middles[last]).long()
    room = last - first >= late + early
    first, last = (
        torch.empty_like(cell).scatter_(0, table.order, cell)
        for cell in (first + late * room, last - early * room)
    )
    tops = pad(levels.values[:-1].double(), (1, 0), value=-math.inf)
    tops = pad(tops, (0, 1), value=math.inf)
    halfway = table.levels.subset(middles)
    entry, exit = (None if limit is None else tops[halfway.count_up_to(limit)] for limit in limits)
    limits = None if entry is None else entry.clamp(max=tops[-2]), exit
    if not isinstance(y, Censored):
        return levels.values[first], limits
    top, values = len(levels) - 1, levels.values
    below = pad(values[:-1], (1, 0), value=-math.inf)
    if levels.open_above:
        below[top], values = values[top], pad(values[:-1], (0, 1), value=math.inf)
    exact = (
        (first == last) & ~(levels.open_below & (first == 0)) & ~(levels.open_above & (last == top))
    )
    # A row that was open above says nothing of where the top bin ends.
    high = values[last].masked_fill(y.high.isinf() & ~exact, math.inf)
    return Censored.unchecked(torch.where(exact, high, below[first]), high), limits
