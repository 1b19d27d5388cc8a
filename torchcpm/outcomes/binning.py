"""Group an outcome's levels into bins of about equal mass."""

import math
import numbers
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import Bounds, Outcome
from torchcpm.outcomes.levels import Levels
from torchcpm.outcomes.nonparametric import marginal_masses, totals
from torchcpm.outcomes.tabulation import Tabulation, tabulate
from torchcpm.outcomes.truncation import Limits

# A limit that this share of the rows have is given an edge of its own.
_SHARED_LIMIT = 0.05


class Bins(NamedTuple):
    """Level j stands for the outcomes in (lows[j], highs[j]], whose mean is means[j]. All float64.

    The first bin includes its lower end. Equal ends are one tied value, or the bound of a censored
    end. An end that is not known is infinite.

    Within a bin, the outcome is taken to be uniform on each side of the mean, with the shares that
    give that mean. That is a guess, so answers that rest on it are flagged or warned of.
    """

    lows: Tensor
    highs: Tensor
    means: Tensor

    def take(self, levels: Tensor | slice) -> "Bins":
        return Bins(*(each[levels] for each in self))

    def with_open_ends(self, levels: Levels) -> "Bins":
        """A censored end has no bin: it is just its bound."""
        is_open = torch.zeros_like(levels.values, dtype=torch.bool)
        is_open[0] |= levels.open_below
        is_open[-1] |= levels.open_above
        return Bins(*(levels.values.double().where(is_open, each) for each in self))

    def value_at(self, cell: Tensor, share: Tensor) -> Tensor:
        """The outcome with this share of its bin's mass below it."""
        low, mean, high, below = self._shape(cell)
        rising = low.lerp(mean, (share / below).nan_to_num(1).clamp(0, 1))
        return rising.lerp(high, ((share - below) / (1 - below)).nan_to_num(0).clamp(0, 1))

    def share_at(self, cell: Tensor, y: Tensor) -> Tensor:
        """The inverse of :meth:`value_at`."""
        low, mean, high, below = self._shape(cell)
        under = ((y - low) / (mean - low)).nan_to_num(1).clamp(0, 1)
        over = ((y - mean) / (high - mean)).nan_to_num(1).clamp(0, 1)
        return below * under + (1 - below) * over

    def _shape(self, cell: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Finite ends with the mean between them, and the share of the mass below the mean."""
        low, high, mean = self.take(cell)
        low = low.where(low.isfinite(), 2 * mean - high)
        high = high.where(high.isfinite(), 2 * mean - low)
        return low, mean, high, ((high - mean) / (high - low)).nan_to_num(0.5)


class Binned(NamedTuple):
    """The outcomes and limits, each moved to the level that stands for its bin.

    ``bins`` has a line for each of ``levels``, and is None if no level was merged.
    """

    y: Outcome
    limits: Limits
    levels: Levels
    bins: Bins | None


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
) -> Binned:
    """Bin the outcome by quantile, unless its levels are few enough.

    A censoring or truncation limit inside a bin goes to the nearer edge, as in a life table.
    Moving them all one way would miscount the rows at risk, and so bias every estimate. For
    the same reason, it is the edge that moves where many rows share one limit.
    """
    table = tabulate(y, bounds, tolerance)
    counts = None if weights is None else weights[table.order]
    masses = marginal_masses(table.first, table.last, counts, len(table.levels))
    kept = quantile_bins(table.levels, masses, most)
    if len(kept) == len(table.levels):
        return Binned(y, limits, table.levels, None)
    kept = _with_edges_at(kept, _shared_limits(table, limits, weights), table.levels)
    levels = table.levels.subset(kept)
    bins = _bins_of(table, masses, kept)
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
        return Binned(levels.values[first], limits, levels, bins)
    top, values = len(levels) - 1, levels.values
    below = pad(values[:-1], (1, 0), value=-math.inf)
    if levels.open_above:
        below[top], values = values[top], pad(values[:-1], (0, 1), value=math.inf)
    exact = (
        (first == last) & ~(levels.open_below & (first == 0)) & ~(levels.open_above & (last == top))
    )
    # A row that was open above says nothing of where the top bin ends.
    high = values[last].masked_fill(y.high.isinf() & ~exact, math.inf)
    moved = Censored.unchecked(torch.where(exact, high, below[first]), high)
    return Binned(moved, limits, levels, bins)


def _shared_limits(table: Tabulation, limits: Limits, weights: Tensor | None) -> Tensor:
    """The levels just under a limit that many rows share, as at a study's closing date."""
    weights = (torch.ones_like(table.first) if weights is None else weights).double()
    size, counts = len(table.levels), weights[table.order]
    censored = counts * (table.first < table.last)
    sharing = totals(table.first, censored, size + 1) + totals(table.last + 1, censored, size + 1)
    for limit in (each for each in limits if each is not None):
        sharing = sharing + totals(
            table.levels.count_up_to(limit).expand_as(weights), weights, size + 1
        )
    return (sharing[1:-1] >= _SHARED_LIMIT * counts.sum()).nonzero()[:, 0]


def _with_edges_at(kept: Tensor, wanted: Tensor, levels: Levels) -> Tensor:
    """Move the nearest edge to each wanted level. A censored end keeps its own."""
    edges, top = kept[:-1].tolist(), int(kept[-1])
    ends = [0] * levels.open_below + [len(levels) - 2] * levels.open_above
    free = set(edges) - set(ends) - set(wanted.tolist())
    for level in wanted.tolist():
        if free and level not in edges:
            nearest = min(free, key=lambda edge: (abs(edge - level), edge))
            free.remove(nearest)
            edges[edges.index(nearest)] = level
    return kept.new_tensor([*sorted(edges), max(top, max(edges) + 1)])


def _bins_of(table: Tabulation, masses: Tensor, kept: Tensor) -> Bins:
    values = table.levels.values.double()
    starts = values if table.starts is None else table.starts.double()
    starts = starts.where(starts.isfinite(), values)
    last = pad(kept[:-1], (0, 1), value=len(values) - 1)
    first = pad(kept[:-1] + 1, (1, 0))
    highs = values[last]
    lows = torch.cat([starts[:1], highs[:-1]]).where(starts[first] < highs, highs)
    return Bins(lows, highs, bin_means((starts + values) / 2, masses, last).clamp(lows, highs))


def bin_means(values: Tensor, masses: Tensor, last: Tensor) -> Tensor:
    """Of the levels' ``values`` (K,), in bins that end at the levels ``last``."""
    home = torch.searchsorted(last, torch.arange(len(values), device=values.device))
    return totals(home, masses * values, len(last)) / totals(home, masses, len(last))
