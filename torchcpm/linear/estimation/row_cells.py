"""From the rows' outcomes, strata and truncation to baselines and the solver's cells."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.inputs.precision import aligned
from torchcpm.linear.baselines import Baselines, Stratum
from torchcpm.linear.design.rows import Rows
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.newton import Report
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.solver.start import starting_point
from torchcpm.linear.solver.support import find_support
from torchcpm.links import Link, link_key
from torchcpm.outcomes import Bounds, Censored, Outcome, as_tolerance, ends
from torchcpm.outcomes.binning import Binned, Bins, binned
from torchcpm.outcomes.nonparametric import totals
from torchcpm.outcomes.strata import Stratified, tabulate_strata
from torchcpm.outcomes.tabulation import Tabulation
from torchcpm.outcomes.truncation import Limits, Windows, find_windows, within_windows

_TOLERATED_SHARE = 0.02


class SortedRows(NamedTuple):
    """Row i of ``problem``, which has no predictors yet, is row ``order[i]`` of the data."""

    problem: Problem
    baselines: Baselines
    order: Tensor
    censoring: Tensor | None


def sort_rows(
    rows: Rows, link: Link, bounds: Bounds, tolerance: float, max_levels: int | None = None
) -> SortedRows:
    tolerance = as_tolerance(tolerance, rows.y)
    truncated = any(limit is not None for limit in rows.limits)
    y = unbinned = within_windows(rows.y, rows.limits, tolerance) if truncated else rows.y
    limits, binning = rows.limits, None
    _warn_of_hidden_limits(y, limits, bounds)
    if max_levels is not None:
        binning = binned(y, rows.weights, bounds, tolerance, max_levels, limits)
        y, limits = binning.y, binning.limits
    found = tabulate_strata(y, rows.strata, bounds, tolerance)
    table, edges = found.table, found.edges
    windows = (
        find_windows(found, unbinned, rows.strata, limits, rows.limits[0]) if truncated else None
    )
    strata = _strata(found, windows, rows)
    if windows is not None:
        edges = windows.edges
        _warn_of_truncation(rows, link, strata, found)
    if len(edges) > 2 and (edges.diff() < 2).all():
        raise ValueError(
            "No two different outcomes can be compared: each stratum has one level, or no row is "
            "at risk of another's outcome. Merge the strata, or check the truncation limits."
        )
    if rows.strata_labels is not None and (
        lone := (found.edges.diff() < 2).nonzero()[:, 0].tolist()
    ):
        warn(
            f"strata: {len(lone):,} of {len(strata):,} have one level, so their rows add nothing "
            f"and cannot be predicted: {listed(rows.strata_labels[i] for i in lone)}."
        )
    bins = None if binning is None else _bins(binning, table, unbinned, rows.weights)
    baselines = Baselines(
        levels=table.levels,
        strata=strata,
        column=None if rows.strata is None else rows.strata_column,
        categories=rows.labels,
        starts=table.starts if bins is None else None,
        bins=bins,
        truncated=truncated,
    )
    first, last = (table.first, table.last) if windows is None else windows.cells
    problem = Problem(
        link=link,
        Z=first.new_empty(0, len(first), dtype=torch.float64),
        first=first,
        last=last,
        cells=len(table.levels),
        weights=None if rows.weights is None else rows.weights[table.order],
        offset=None if rows.offset is None else rows.offset[table.order],
        edges=edges if len(edges) > 2 else None,
        window=None if windows is None else windows.window,
    )
    return SortedRows(problem, baselines, table.order, table.censoring)


def with_settled_cells(
    problem: Problem, baselines: Baselines, report: Report | None = None
) -> tuple[Problem, Baselines]:
    """Drop the cells with no mass, which under a shape would have some for some rows."""
    if problem.optional_cells is None:
        return problem, baselines
    kept = find_support(problem, starting_point(problem), report, Evaluator(problem))[0]
    return replace(problem.on_cells(kept), settled=True), baselines.on_cells(kept)


def _strata(found: Stratified, windows: Windows | None, rows: Rows) -> tuple[Stratum, ...]:
    edges = found.edges.tolist()
    starts = firsts = edges[:-1]
    stops = edges[1:]
    untils = [math.inf] * len(firsts)
    if windows is not None:
        firsts, stops = (windows.edges[windows.main + side].tolist() for side in (0, 1))
        untils = windows.until.tolist()
    counts = [len(rows.y)]
    if rows.strata is not None:
        counts = totals(rows.strata, torch.ones_like(rows.strata), len(firsts)).tolist()
    labels = rows.strata_labels or [None]
    return tuple(
        Stratum(
            label=labels[i],
            first=firsts[i],
            stop=stops[i],
            # Mass below the identified levels is unknown, like that of a censored end.
            open_below=below or firsts[i] > starts[i],
            open_above=above,
            until=untils[i],
            rows=counts[i],
        )
        for i, (below, above) in enumerate(found.open.tolist())
    )


def _bins(binning: Binned, table: Tabulation, y: Outcome, weights: Tensor | None) -> Bins | None:
    """For the levels that each stratum has, with the mean of its own exact outcomes in each."""
    if binning.bins is None:
        return None
    values = table.levels.values
    lows, highs, means = binning.bins.take(binning.levels.cell_of(values))
    if table.starts is not None:
        # A censoring interval may span several bins.
        lows = table.starts.double().where(table.starts.isfinite() & (table.starts < values), lows)
    low, high = (end[table.order].double() for end in ends(y))
    weights = (low == high) * (low.new_ones(()) if weights is None else weights[table.order])
    mass, moment = (
        totals(table.first, v, len(values)) for v in (weights, weights * low.nan_to_num(0, 0, 0))
    )
    return Bins(lows, highs, (moment / mass).where(mass > 0, means).clamp(lows, highs))


def _warn_of_truncation(
    rows: Rows, link: Link, strata: tuple[Stratum, ...], found: Stratified
) -> None:
    values, starts = found.table.levels.values, found.edges[:-1].tolist()
    cut_short = {each.label: each.until for each in strata if each.until < math.inf}
    pairs = zip(strata, starts, strict=True)
    late = {each.label: float(values[each.first]) for each, start in pairs if each.first > start}
    for side, places in (("beyond", cut_short), ("below", late)):
        if places:
            where = f" in {len(places):,} of the strata ({listed(places)}), first"
            warn(
                f"truncation: the risk set empties{'' if rows.strata is None else where} at "
                f"{next(iter(places.values())):.6g}, so the curve {side} that is not identified, "
                "and is flagged as censored. To condition on getting past it, move the limits "
                "there and drop the rows that end before."
            )
    # Under these links, conditioning on one side leaves a model of the same form.
    for limit, closed in zip(rows.limits, ("cloglog", "loglog"), strict=True):
        shared = limit is not None and (limit == limit[0]).all() and limit[0].isfinite()
        if limit is not None and shared and link_key(link) != closed:
            warn(
                f"truncation: all {counted(len(limit), 'row')} share the limit "
                f"{float(limit[0]):g}, and a free A cannot learn the mass beyond it. The fit "
                f"describes the outcome within that limit; only under link={closed!r} are its "
                "coefficients the population's too."
            )


def _warn_of_hidden_limits(y: Outcome, limits: Limits, bounds: Bounds) -> None:
    """Of rows that come and go within a stretch of the outcome that the likelihood cannot see into.

    Its events are all counted there, but not the part of it for which each row was at risk.
    """
    if bounds == (None, None) and limits[0] is None and limits[1] is None:
        return
    low, high = ends(y)
    for sign, bound, limit in zip((1, -1), bounds, limits, strict=True):
        # The upper side is the lower one in a mirror.
        near, far = (low, high) if sign > 0 else (-high, -low)
        if bound is not None and isinstance(y, Censored) and (far <= sign * bound).any():
            straddling = near.isfinite() & (near < sign * bound) & (far == math.inf)
            _warn(
                straddling,
                f"bounds: {{}} were lost to follow-up beyond the bound {bound:g}",
                "Move the bound outwards, or drop it",
            )
        if limit is not None:
            limit, near, far = (each.double() for each in aligned(sign * limit, near, far))
            if bound is not None:
                near = near.masked_fill(far <= sign * bound, -math.inf)
                far = far.clamp(min=sign * bound)
            _warn(
                _inside(limit, near, far) & (limit > limit.min()),
                "truncation: {} have a limit inside a censoring interval or beyond a bound",
                "Move those limits inwards to that stretch's end, and drop the rows left outside",
            )


def _inside(points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Marks the points strictly within an interval that has an upper end and no exact outcome."""
    exact = high[low == high].sort().values
    counts = [torch.searchsorted(exact, end.contiguous(), right=True) for end in (low, high)]
    closed = (low < high) & high.isfinite() & (counts[0] == counts[1])
    starts, stops = low[closed].sort().values, high[closed].sort().values
    return torch.searchsorted(starts, points) > torch.searchsorted(stops, points, right=True)


def _warn(marks: Tensor, cause: str, remedy: str) -> None:
    if (count := int(marks.sum())) > max(1, _TOLERATED_SHARE * len(marks)):
        warn(
            f"{cause.format(counted(count, 'row'))}. The fit cannot tell for how much of that "
            f"stretch they were at risk, which biases it. {remedy}."
        )
