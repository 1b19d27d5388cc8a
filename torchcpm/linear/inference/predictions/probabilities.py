"""A(y), and the conditional probabilities that are G of it, with intervals and bands.

``band_seed`` is None for pointwise intervals, or else the seed from which a band is simulated.
"""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import listed, warn
from torchcpm.linear import intervals
from torchcpm.linear.baselines import Baseline, Place
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.index import Index
from torchcpm.linear.inference.estimates import Columns, Estimate, long_table
from torchcpm.linear.inference.new_rows import NewRows, answer_by_stratum

BAND_DRAWS = 2_000
_MOST_LINES = 10**7
_MOST_LEVELS_WITH_ERRORS = 5000


class BinWarning(UserWarning):
    """An answer rests on where in their bins the outcomes lie."""


class IndexAt(NamedTuple):
    """The index (n, m) at some outcome values; NaN where the data do not tell it.

    Inside a bin, ``value`` is interpolated between ``least`` and ``greatest``, which are the index
    at the bin's ``edges``. Elsewhere the two of each pair are one tensor.
    """

    value: Tensor
    least: Tensor
    greatest: Tensor
    edges: tuple[Tensor, Tensor]
    nearest: Tensor
    censored: Tensor

    @classmethod
    def of(cls, index: Index, y: Tensor) -> "IndexAt":
        """``nearest`` (1, m) is the cutpoint whose error counts as the value's."""
        place = locate(index.baseline, y)
        below = above = nearest = place.edge[None]
        value = least = greatest = index.at_edges(below).masked_fill(place.unknown, torch.nan)
        if place.in_bin.any():
            above, nearest = below + place.in_bin, below + (place.share > 0.5)
            greatest = index.at_edges(above).masked_fill(place.unknown, torch.nan)
            between = index.link.cdf(least).lerp(index.link.cdf(greatest), place.share)
            value = index.link.icdf(between).where(place.in_bin, least)
        return cls(
            value=value,
            least=least,
            greatest=greatest,
            edges=(below, above),
            nearest=index.nearest_cutpoint(nearest),
            censored=(place.unknown | place.in_bin).expand_as(value),
        )


def locate(baseline: Baseline, y: Tensor) -> Place:
    place = baseline.locate(y)
    if baseline.bins is not None and place.in_bin.any():
        whose = "" if baseline.label is None else " of this stratum"
        edges = listed(baseline.levels.values[:-1].tolist(), 20)
        warn(
            f"max_levels binned the outcome, and {listed(y[place.in_bin].tolist(), 3)} is inside a "
            "bin. The estimate is interpolated and flagged as censored, and its limits cover the "
            f"bin. Ask at the levels{whose}, {edges}, or bin y yourself at the values that matter.",
            BinWarning,
        )
    return place


def transformation(
    model: Model,
    y: Any,
    level: float | None,
    band_seed: int | None,
    stratum: Any,
    centred: bool = False,
) -> pd.DataFrame:
    baselines, origin, tables = model.baselines, model.origin(centred), []
    given = None if y is None else baselines.read(y)
    for baseline in baselines.chosen(stratum):
        own = baseline.levels.values[:-1]
        values, shown = given or (own, baselines.shown(own))
        index = model.index(baseline, origin, monotone=False)
        at = IndexAt.of(index, values)
        columns = {"estimate": at.value}
        if level is not None:
            limits = _limits(model, index, at, level, band_seed)
            columns |= {
                k: v.masked_fill(~at.value.isfinite(), torch.nan) for k, v in limits.items()
            }
        keys = baselines.table_keys(baseline, shown)
        tables.append(long_table(None, keys, columns | {"censored": at.censored}))
    return pd.concat(tables, ignore_index=True)


def probability_table(
    model: Model, rows: NewRows, y: Any, above: bool, level: float | None, band_seed: int | None
) -> pd.DataFrame:
    """P(Y <= y) or, ``above``, P(Y > y). The limits are G of the index's."""
    values, shown = model.baselines.read(y)
    tail = model.link.sf if above else model.link.cdf

    def answer(index: Index) -> Columns:
        at = IndexAt.of(index, values)
        columns = {"estimate": tail(at.value)}
        if level is not None:
            se, *limits = _limits(model, index, at, level, band_seed).values()
            lower, upper = map(tail, reversed(limits) if above else limits)
            columns |= {"se": index.density(at.value) * se, "lower": lower, "upper": upper}
        return columns | {"censored": at.censored}

    return long_table(rows.labels, {"y": shown}, answer_by_stratum(model, rows, answer))


def probability(index: Index, y: Tensor, above: bool) -> Estimate:
    """The same probabilities (n, m), with their gradient."""
    at = IndexAt.of(index, y)
    tail = index.link.sf if above else index.link.cdf
    slope = index.density(at.value)
    return Estimate(
        value=tail(at.value),
        gradient=index.gradient(at.nearest).scaled(-slope if above else slope).expanded(),
        least=tail(at.greatest if above else at.least),
        greatest=tail(at.least if above else at.greatest),
        censored=at.censored,
    )


def _limits(
    model: Model, index: Index, at: IndexAt, level: float, band_seed: int | None
) -> Columns:
    critical: Tensor | float = intervals.critical_value(level, model.df)
    if band_seed is not None and len(index) and model.converged:
        critical = _band_multipliers(model, index, level, band_seed).clamp(min=critical)[:, None]

    def error(cutpoint: Tensor) -> Tensor:
        return model.uncertainty.variance(index.gradient(cutpoint)).sqrt()

    se = below = above = error(at.nearest)
    if at.least is not at.greatest:
        below, above = (error(index.nearest_cutpoint(edge)) for edge in at.edges)
    return {"se": se, "lower": at.least - critical * below, "upper": at.greatest + critical * above}


def _band_multipliers(model: Model, index: Index, level: float, seed: int) -> Tensor:
    """For each row, the level quantile of the largest standardised error over all cutpoints."""
    covariance, device = model.uncertainty.for_bands, model.device
    largest = index.alpha.new_empty(len(index), BAND_DRAWS)
    for rows in index.blocks(len(index.alpha) // 16):
        generator = torch.Generator(device).manual_seed(seed)
        gradient = index.gradient(index.every, rows)._replace(factor=1.0)
        by_gamma = gradient.by_gamma
        precision = covariance.variance(gradient).clamp(min=1e-20).rsqrt()
        for draws in bounded_blocks(BAND_DRAWS, covariance.width, device):
            gamma, cutpoints = covariance.draw(draws.stop - draws.start, generator)
            gamma, cutpoints = gamma[:, : by_gamma.shape[2]], cutpoints[:, index.baseline.cutpoints]
            for part in bounded_blocks(len(by_gamma), cutpoints.numel(), device):
                errors = cutpoints + gamma @ by_gamma[part].mT
                largest[rows][part, draws] = errors.abs_().mul_(precision[part, None]).amax(-1)
    return intervals.simulated_quantile(intervals.studentised(largest, model.df, generator), level)


def mass_table(model: Model, rows: NewRows, level: float | None) -> pd.DataFrame:
    """P(Y = level | x), with intervals on the log odds."""
    baselines = model.baselines
    categories = baselines.categories if baselines.bins is None else None
    width = len(categories) if categories else int(model.problem.segments.edges.diff().max())
    if len(rows.labels) * width > _MOST_LINES or (level and width > _MOST_LEVELS_WITH_ERRORS):
        raise ValueError(
            f"{width:,} levels for each of {len(rows.labels):,} rows are too many to list. Use "
            "cdf() at the values that matter, or pass fewer rows and level=None."
        )

    def answer(index: Index) -> Columns:
        levels, found = index.baseline.levels, _masses(model, index, level)
        found["censored"] = index.baseline.censored.expand(len(index), -1)
        y = levels.values.double()
        if categories is None:
            found = {name: pad(each, (0, width - len(y))) for name, each in found.items()}
        else:
            y = torch.arange(width, dtype=y.dtype, device=y.device)
            found = _by_category(found, index.baseline, y)
        lines = torch.full((len(index),), len(y), device=y.device)
        return found | {"y": pad(y, (0, width - len(y))).expand(len(index), -1), "lines": lines}

    columns = answer_by_stratum(model, rows, answer)
    lines, y = columns.pop("lines").clamp(min=1), columns.pop("y")
    y = y if baselines.levels.values.is_floating_point() or y.isnan().any() else y.long()
    table = long_table(rows.labels, {"y": y.new_zeros(width).cpu().numpy()}, columns)
    table["y"] = baselines.shown(y.flatten())
    listed_lines = torch.arange(width, device=y.device) < lines[:, None]
    return table[listed_lines.flatten().cpu().numpy()].reset_index(drop=True)


def _by_category(found: Columns, baseline: Baseline, codes: Tensor) -> Columns:
    """A category that is no level has no mass, unless a censored end hides it."""
    values = baseline.levels.values
    hidden = baseline.levels.beyond_censoring(codes) & ~torch.isin(codes, values.double())
    place = values.long().expand_as(found["estimate"])
    spread = {k: v.new_zeros(len(v), len(codes)).scatter(1, place, v) for k, v in found.items()}
    return {k: v.masked_fill(hidden, k == "censored" or torch.nan) for k, v in spread.items()}


def _masses(model: Model, index: Index, level: float | None) -> Columns:
    edge = torch.arange(len(index.alpha) + 2, device=model.device)[None]
    z = index.at_edges(edge)
    mass = model.link.log_cell(z[:, :-1], z[:, 1:], index.gaps()).exp()
    if level is None:
        return {"estimate": mass}
    low, high = (
        index.gradient(index.nearest_cutpoint(edge[:, side])).scaled(index.density(z[:, side]))
        for side in (slice(-1), slice(1, None))
    )
    variance = model.uncertainty.variance(high.minus(low))
    return intervals.probability_interval(mass, variance, level, model.df)
