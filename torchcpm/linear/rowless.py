"""Forms of a fit that hold no row, for files that others may see."""

import math
import numbers
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.precision import common_dtype
from torchcpm.likelihood import Cutpoints
from torchcpm.linear import refusals
from torchcpm.linear.baselines import Baseline, Baselines
from torchcpm.linear.fitted_model import Model, RowlessModel, SampleSummary
from torchcpm.linear.inference.summary import facts_of
from torchcpm.linear.parts.part import Parts
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Point, Shape
from torchcpm.outcomes.binning import Bins, bin_means
from torchcpm.outcomes.nonparametric import totals

FEWEST_ROWS = 10
_MOST_CUTPOINTS = 2000


def form_to_save(model: Model, rows: bool, max_levels: int | None) -> Model:
    if max_levels is not None and rows:
        raise ValueError("max_levels is for a file without rows. Pass rows=False too.")
    if max_levels is not None:
        return coarsened(model, max_levels)
    return model if rows else without_rows(model)


def without_rows(model: Model) -> Model:
    """It predicts as before."""
    if not model.has_rows:
        return model
    return _rowless(
        model, _bare_maximum(model), model.parts, model.baselines, _summary(model), None
    )


def coarsened(model: Model, most: int) -> Model:
    """It is known only at a few round outcomes, with many rows between any two."""
    if not (isinstance(most, numbers.Integral) and most >= 2):
        raise ValueError(f"max_levels is {most!r}. Use a whole number, at least 2.")
    model.require(refusals.COARSE_FILE)
    problem, parts, baselines = model.problem, model.parts, model.baselines
    maximum, summary = _bare_maximum(model), _summary(model)
    counts = totals(problem.first, (problem.first == problem.last).double(), problem.cells)
    facts = dict(summary.facts or {})
    if "Truncated" in facts:
        facts["Truncated"] = facts["Truncated"].split(";")[0]
    few = problem.cells <= most and counts.min() >= FEWEST_ROWS and baselines.bins is None
    kept = torch.arange(problem.cells - 1, device=model.device)
    if baselines.categories is None and not few:
        baselines, kept = _binned(model, counts, most)
        maximum, parts = _at_cutpoints(maximum, parts, baselines, kept)
        facts.pop("Counts", None)
        facts["Saved"] = f"at {len(kept) + 1:,} levels, each of which stands for those up to it"
        summary = replace(summary, heavy_ties=counts.new_zeros(len(kept) + 1, dtype=torch.bool))
    if len(kept) > _MOST_CUTPOINTS:
        raise ValueError(f"max_levels leaves {len(kept):,} cutpoints in all. Ask for fewer.")
    blurred = {name: _blurred(each) for name, each in model.predictor_summaries.items()}
    summary = replace(summary, predictor_summaries=blurred, facts=facts)
    return _rowless(model, maximum, parts, baselines, summary, kept)


def _rowless(
    model: Model,
    maximum: Maximum,
    parts: Parts,
    baselines: Baselines,
    summary: SampleSummary,
    cutpoints: Tensor | None,
) -> RowlessModel:
    sample = replace(
        model.sample,
        order=maximum.problem.first,
        index=pd.RangeIndex(0),
        censoring=None,
        strata=None,
        table=None,
    )
    return RowlessModel(
        parts=Parts(tuple(part.without_rows() for part in parts)),
        baselines=baselines,
        maximum=maximum,
        uncertainty=model.uncertainty.without_rows(maximum, cutpoints),
        sample=sample,
        solver=model.solver,
        ridge=model.ridge,
        summary=summary,
    )


def _bare_maximum(model: Model) -> Maximum:
    solution = model.maximum.solution._replace(kept=None, cross=None)
    return Maximum(model.problem.without_rows(), solution)


def _summary(model: Model) -> SampleSummary:
    return SampleSummary(
        rows=model.rows,
        total_weight=model.total_weight,
        parameter_count=model.parameter_count,
        censored_counts=model.censored_counts,
        heavy_ties=model.heavy_ties,
        predictor_summaries=model.predictor_summaries,
        typical_offset=model.typical_offset,
        facts=facts_of(model),
    )


class _RoundBins(NamedTuple):
    """One stratum's bins, and the last of the fit's cells in each."""

    tops: Tensor
    bins: Bins


def _binned(model: Model, counts: Tensor, most: int) -> tuple[Baselines, Tensor]:
    """The baselines on round bins, and the cutpoints that those keep."""
    problem, each = model.problem, model.baselines.each()
    cdf = pad(problem.marginal_cdf(), (0, 1))
    found = [_round_bins(own, counts[own.cells], cdf[own.cells], most) for own in each]
    sizes = [len(own.tops) for own in found]
    if max(sizes) < 2:
        raise ValueError(
            f"max_levels: no two bins would have {FEWEST_ROWS} rows each. Share the coefficients."
        )
    strata = (
        stratum._replace(
            first=stop - size,
            stop=stop,
            open_below=own.levels.open_below,
            open_above=own.levels.open_above,
            until=math.inf,
        )
        for stratum, own, size, stop in zip(
            model.baselines.strata, each, sizes, accumulate(sizes), strict=True
        )
    )
    bins = Bins(*map(torch.cat, zip(*(own.bins for own in found), strict=True)))
    # The levels keep their precision, so that a value is compared with them as it was.
    dtype = common_dtype(model.baselines.levels.values.dtype, torch.float64)
    baselines = replace(
        model.baselines,
        levels=replace(model.baselines.levels, values=bins.highs.to(dtype)),
        strata=tuple(strata),
        starts=None,
        bins=bins,
        coarse=True,
    )
    return baselines, torch.cat([own.tops for own in found])[:-1].clamp(max=problem.cells - 2)


def _at_cutpoints(
    maximum: Maximum, parts: Parts, baselines: Baselines, kept: Tensor
) -> tuple[Maximum, Parts]:
    problem, at_edges = maximum.problem, pad(kept + 1, (1, 1))
    edges = kept.new_tensor([0, *(each.stop for each in baselines.strata)])
    problem = replace(
        problem,
        cells=len(kept) + 1,
        edges=edges if len(edges) > 2 else None,
        shapes=tuple(Shape(columns, basis[:, at_edges]) for columns, basis in problem.shapes),
    )
    alpha = maximum.cutpoints.values[kept]
    solution = maximum.solution._replace(point=Point(maximum.gamma, Cutpoints(alpha, alpha.diff())))
    return Maximum(problem, solution), Parts(tuple(part.at_edges(at_edges) for part in parts))


def _round_bins(baseline: Baseline, counts: Tensor, cdf: Tensor, most: int) -> _RoundBins:
    """``counts`` and ``cdf`` (K,) are the exact rows at each level, and the share up to it."""
    levels, (lows, highs) = baseline.levels, baseline.intervals
    cdf = pad(cdf[:-1], (0, 1), value=1.0)
    shares = torch.arange(1, most, dtype=cdf.dtype, device=cdf.device) / most
    wanted = torch.searchsorted(cdf, shares).unique()
    if levels.open_below and counts[0] >= FEWEST_ROWS and len(wanted) > 1:
        wanted[0] = 0
    rows = pad(counts.cumsum(0), (1, 0)).tolist()
    is_common = (counts >= FEWEST_ROWS) & (lows == highs)
    reach = max(FEWEST_ROWS, len(levels) // (4 * most))
    tops, edges = list[int](), list[float]()
    for cell in wanted[wanted < len(levels) - 1].tolist():
        near = highs[[max(0, cell - reach), cell, min(len(levels) - 1, cell + reach)]].tolist()
        edge = near[1] if counts[cell] >= FEWEST_ROWS or baseline.bins else _roundest(*near)
        place = baseline.locate(highs.new_tensor([edge]))
        top = int(place.edge) - 1
        below, above = rows[top + 1] - rows[tops[-1] + 1 if tops else 0], rows[-1] - rows[top + 1]
        if not place.unknown and 0 <= top < len(levels) - 1 and min(below, above) >= FEWEST_ROWS:
            tops.append(top)
            edges.append(edge)
    # An extreme that few rows share is rounded outwards.
    least = float(lows[0]) if is_common[0] else -_rounded_up(-float(lows[0]))
    greatest = float(highs[-1]) if is_common[-1] else _rounded_up(float(highs[-1]))
    if levels.open_above:
        greatest = edges[-1] if edges else 0.0
    last = torch.tensor([*tops, len(levels) - 1], device=cdf.device)
    means = bin_means(baseline.typical_values, cdf.diff(prepend=cdf.new_zeros(1)), last)
    new_highs = highs.new_tensor([*edges, greatest])
    alone = last.diff(prepend=last.new_full((1,), -1)) == 1
    new_lows = new_highs.where(
        alone & is_common[last] & (highs[last] == new_highs), highs.new_tensor([least, *edges])
    )
    bins = Bins(new_lows, new_highs, means.clamp(new_lows, new_highs))
    return _RoundBins(baseline.first + last, bins)


def _rounded_up(value: float) -> float:
    if math.isinf(value):
        return value
    return _roundest(value, value + abs(value) / 2, value + abs(value) + 1e-300)


def _roundest(low: float, near: float, high: float) -> float:
    """The number with the fewest digits from ``low`` to ``high``, and then the nearest."""
    start = -math.ceil(math.log10(max(abs(low), abs(high), 1e-300)))
    choices = (round(near, digits) for digits in range(start, start + 17))
    return next((each for each in choices if low <= each <= high), near)


def _blurred(summary: list[Any]) -> list[Any]:
    """A number's extremes belong to one row each, so they are rounded outwards."""
    if len(summary) < 3 or any(summary[5:]):
        return summary
    median, least, greatest, *rest = summary
    step = 10.0 ** math.floor(math.log10((greatest - least) / 2))
    return [median, step * math.floor(least / step), step * math.ceil(greatest / step), *rest]
