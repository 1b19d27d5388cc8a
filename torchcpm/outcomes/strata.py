"""The levels of every stratum at once, laid end to end, with no loop over the strata."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import argsort
from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import Bounds, Outcome, censor_at
from torchcpm.outcomes.levels import Levels
from torchcpm.outcomes.tabulation import (
    Tabulation,
    active_bounds,
    censoring_marks,
    distinct,
    tabulate,
)


class Stratified(NamedTuple):
    """Stratum s has the cells from ``edges[s]`` to ``edges[s + 1]``, and ``open`` (S, 2) ends."""

    table: Tabulation
    edges: Tensor
    open: Tensor

    def count_up_to(self, y: Tensor, stratum: Tensor) -> Tensor:
        """For each y, the first cell of its stratum whose mass lies above it."""
        levels = self.table.levels
        places = levels.values.double().clone()
        if self.table.starts is not None and levels.bounds[1] is None:
            # The mass beyond the last censoring point is above any limit.
            tops = self.edges[1:] - 1
            places[tops] = places[tops].masked_fill(self.open[:, 1], math.inf)
        places = places.float() if levels.values.dtype == torch.float32 else places
        if len(self.open) == 1:
            return replace(levels, values=places).count_up_to(y)
        grid, ranks = places.unique(return_inverse=True)
        owners = torch.repeat_interleave(self.edges.diff(), output_size=len(places))
        keys = stratum * (len(grid) + 1) + replace(levels, values=grid).count_up_to(y)
        return torch.searchsorted(owners * (len(grid) + 1) + ranks, keys)


def tabulate_strata(
    y: Outcome, strata: Tensor | None, bounds: Bounds, tolerance: float
) -> Stratified:
    """``strata`` (n,) numbers them from zero; None puts all the rows in one."""
    if strata is not None and isinstance(y, Censored) and not bool((y.low == y.high).all()):
        return _of_censored(y, strata, bounds, tolerance)
    table = tabulate(y, bounds, tolerance)
    levels = table.levels
    is_open = torch.tensor([[levels.open_below, levels.open_above]], device=y.device)
    if strata is None:
        return Stratified(table, torch.tensor([0, len(levels)], device=y.device), is_open)
    by_stratum = argsort(strata[table.order])
    order, rank = table.order[by_stratum], table.first[by_stratum]
    stratum = strata[order]
    new = pad((rank.diff() != 0) | (stratum.diff() != 0), (1, 0), value=True)
    cell, rank, edges = new.cumsum(0) - 1, rank[new], _edges(stratum[new])
    at_end = torch.stack([rank[edges[:-1]] == 0, rank[edges[1:] - 1] == len(levels) - 1], 1)
    censoring = None if table.censoring is None else table.censoring[by_stratum]
    table = Tabulation(levels.subset(rank), order, cell, cell, None, censoring)
    return Stratified(table, edges, is_open & at_end)


def _of_censored(y: Censored, strata: Tensor, bounds: Bounds, tolerance: float) -> Stratified:
    """Ranks, moved to a separate range for each stratum, share no innermost interval."""
    bounds = active_bounds(y, bounds, tolerance)
    y = censor_at(y, bounds, tolerance)
    both = torch.cat([y.low, y.high])
    order = argsort(both)
    points, run = distinct(both[order], tolerance)
    ranks = torch.empty_like(run).scatter_(0, order, run).view(2, -1)
    keys = Censored.unchecked(*(ranks + strata * len(points)).double())
    table = tabulate(keys, (None, None), 0.0)
    key_ends = table.levels.values.long()
    key_starts = key_ends if table.starts is None else table.starts.long()
    starts, values = points[key_starts % len(points)], points[key_ends % len(points)]
    edges = _edges(key_ends // len(points))
    is_open = torch.stack([starts[edges[:-1]].isinf(), values[edges[1:] - 1].isinf()], 1)
    levels = Levels(torch.where(values.isinf(), starts, values), False, False, bounds, tolerance)
    marks = censoring_marks(y)[table.order]
    return Stratified(replace(table, levels=levels, starts=starts, censoring=marks), edges, is_open)


def _edges(ascending: Tensor) -> Tensor:
    return pad(ascending.unique_consecutive(return_counts=True)[1].cumsum(0), (1, 0))
