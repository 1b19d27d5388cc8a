"""A fit that is known only at a few round outcomes, with many rows between any two."""

import math
import numbers
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.fitted.baselines import Baseline
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.stored_covariance import stored_densely
from torchcpm.linear.sharing.rowless import without_rows
from torchcpm.linear.solver.problem import Point, Shape

FEWEST_ROWS = 10
_MOST_CUTPOINTS = 2000


def coarsened(model: Model, most: int) -> Model:
    if not (isinstance(most, numbers.Integral) and most >= 2):
        raise ValueError(f"max_levels is {most!r}. Use a whole number, at least 2.")
    model.require_rows("A coarser file")
    problem, bare = model.problem, without_rows(model)
    assert bare.digest is not None and bare.digest.summaries is not None
    exact = (problem.first == problem.last).double()
    counts = exact.new_zeros(problem.cells).index_add_(0, problem.first, exact)
    summaries = {name: _blurred(each) for name, each in bare.digest.summaries.items()}
    facts = {
        k: v.split(";")[0] if k == "Truncated" else v for k, v in (bare.digest.facts or {}).items()
    }
    digest = replace(bare.digest, summaries=summaries, facts=facts, band_covariance=None)
    if model.sample.labels is not None or (problem.cells <= most and counts.min() >= FEWEST_ROWS):
        cutpoints = torch.arange(problem.cells - 1, device=model.device)
    else:
        bare, cutpoints = _binned(model, bare, counts, most)
        facts = {k: v for k, v in facts.items() if k != "Counts"}
        facts["Saved"] = f"at {len(bare.levels):,} levels, each of which stands for those up to it"
        digest = replace(
            digest, facts=facts, coarse=torch.zeros_like(bare.levels.values, dtype=torch.bool)
        )
    if len(cutpoints) > _MOST_CUTPOINTS:
        raise ValueError(f"max_levels leaves {len(cutpoints):,} cutpoints in all. Ask for fewer.")
    covariance = None if model.covariance is None else stored_densely(model.covariance, cutpoints)
    return replace(bare, digest=replace(digest, covariance=covariance))


def _binned(model: Model, bare: Model, counts: Tensor, most: int) -> tuple[Model, Tensor]:
    """The model on its bins, and the cutpoints that it keeps."""
    problem = model.problem
    cdf = pad(problem.marginal_cdf(), (0, 1)).masked_fill(problem.segments.tops, 1)
    baselines = [model.baseline(s) for s in range(len(model.strata_labels or [0]))]
    tops, values, means = zip(
        *(_bins(model, each, counts, cdf, most) for each in baselines), strict=True
    )
    edges = pad(problem.first.new_tensor([len(each) for each in tops]).cumsum(0), (1, 0))
    if (edges.diff() < 2).all():
        raise ValueError(
            f"max_levels: no two bins would have {FEWEST_ROWS} rows each. Share the coefficients."
        )
    cutpoints = torch.cat(tops)[:-1].clamp(max=problem.cells - 2)
    at_edges = pad(cutpoints + 1, (1, 1))
    candidates = replace(
        bare.candidates,
        cells=int(edges[-1]),
        edges=edges if len(edges) > 2 else None,
        shapes=tuple(
            Shape(columns, basis[:, at_edges]) for columns, basis in bare.candidates.shapes
        ),
    )
    alpha, strata = model.cutpoints.values[cutpoints], model.strata
    if strata is not None:
        is_open = strata.open.new_tensor(
            [[b.levels.open_below, b.levels.open_above] for b in baselines]
        )
        main = torch.arange(len(baselines), device=edges.device)
        strata = replace(
            strata, main=main, open=is_open, until=torch.full_like(strata.until, math.inf)
        )
    return replace(
        bare,
        candidates=candidates,
        solution=bare.solution._replace(point=Point(model.gamma, Cutpoints(alpha, alpha.diff()))),
        levels=replace(model.levels, values=torch.cat(values)),
        starts=None,
        strata=strata,
        bin_means=torch.cat(means),
    ), cutpoints


def _bins(
    model: Model, baseline: Baseline, counts: Tensor, cdf: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    """One stratum's bins: the last cell of each, its upper edge, and its mean."""
    levels, starts, first = baseline
    values, own = levels.values.double(), slice(first, first + len(levels))
    counts, cdf = counts[own], pad(cdf[own][:-1], (0, 1), value=1.0)
    shares = torch.arange(1, most, dtype=cdf.dtype, device=cdf.device) / most
    rows, wanted = pad(counts.cumsum(0), (1, 0)).tolist(), torch.searchsorted(cdf, shares).unique()
    tops, edges = list[int](), list[float]()
    for cell in wanted[wanted < len(levels) - 1].tolist():
        reach = max(FEWEST_ROWS, len(levels) // (4 * most))
        near = values[[max(0, cell - reach), cell, min(len(levels) - 1, cell + reach)]].tolist()
        edge = (
            near[1]
            if counts[cell] >= FEWEST_ROWS or model.bin_means is not None
            else _roundest(*near)
        )
        top = int(levels.edge_at(values.new_tensor([edge]))) - 1
        inside = starts is not None and top + 1 < len(levels) and starts[top + 1] < edge
        below, above = rows[top + 1] - rows[tops[-1] + 1 if tops else 0], rows[-1] - rows[top + 1]
        if not inside and 0 <= top < len(levels) - 1 and min(below, above) >= FEWEST_ROWS:
            tops.append(top)
            edges.append(edge)
    last = float(values[-1])
    if levels.open_above:
        last = edges[-1] if edges else 0.0
    elif counts[-1] < FEWEST_ROWS:
        last = _roundest(last, last + abs(last) / 2, last + abs(last) + 1e-300)
    ends = torch.tensor([*tops, len(levels) - 1], device=cdf.device)
    masses = cdf.diff(prepend=cdf.new_zeros(1))
    positions = values if model.bin_means is None else model.bin_means[own]
    totals, shares = (
        each.cumsum(0)[ends].diff(prepend=cdf.new_zeros(1)) for each in (masses * positions, masses)
    )
    return first + ends, values.new_tensor([*edges, last]), totals / shares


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
