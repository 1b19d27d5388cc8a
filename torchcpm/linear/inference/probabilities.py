"""A(y), and the conditional probabilities that are G of it, with intervals and bands."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.covariance import Covariance
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.queries import Settings
from torchcpm.outcomes import nudged

BAND_DRAWS = 2_000


class Index(NamedTuple):
    """A(y) - eta, (n, m). ``cutpoint`` (m,) is which cutpoint that is, wherever it is finite."""

    value: Tensor
    cutpoint: Tensor
    censored: Tensor


def index_at(model: Model, rows: Settings, y: Tensor) -> Index:
    levels = model.levels
    edge, censored = levels.edge_at(y), levels.beyond_censoring(y)
    if model.starts is not None:
        # The data do not say where in its interval a level's mass lies.
        following = levels.count_up_to(y)
        start = model.starts[following.clamp(max=len(levels) - 1)]
        past_start = nudged(y.to(start.dtype), -levels.tolerance) > start
        censored = censored | ((following < len(levels)) & past_start)
    height = model.cutpoints.padded()[edge].masked_fill(censored, torch.nan)
    value = height - rows.eta[:, None]
    return Index(value, (edge - 1).clamp(0, len(levels) - 2), censored.expand_as(value))


def transformation(
    model: Model, y: Any, level: float | None, simultaneous: bool, seed: int
) -> pd.DataFrame:
    if y is None:
        values = model.levels.values[:-1]
        written = queries.shown(model, values)
    else:
        values, written = queries.outcome_values(model, y)
    rows = queries.origin(model)
    index = index_at(model, rows, values)
    columns = {"estimate": index.value}
    if level is not None:
        se, reach = _errors(model, rows, index, level, simultaneous, seed)
        finite = index.value.isfinite()
        se, reach = se.masked_fill(~finite, torch.nan), reach.masked_fill(~finite, torch.nan)
        columns.update(se=se, lower=index.value - reach, upper=index.value + reach)
    return queries.long_table(None, {"y": written}, {**columns, "censored": index.censored})


def probability(
    model: Model,
    rows: Settings,
    y: Any,
    above: bool,
    level: float | None,
    simultaneous: bool,
    seed: int,
) -> pd.DataFrame:
    values, written = queries.outcome_values(model, y)
    index = index_at(model, rows, values)
    tail = model.link.sf if above else model.link.cdf
    columns = {"estimate": tail(index.value)}
    if level is not None:
        se, reach = _errors(model, rows, index, level, simultaneous, seed)
        reach = -reach if above else reach
        columns["se"] = density(model, index.value) * se
        columns.update(lower=tail(index.value - reach), upper=tail(index.value + reach))
    return queries.long_table(rows.labels, {"y": written}, {**columns, "censored": index.censored})


def density(model: Model, z: Tensor) -> Tensor:
    return model.link.log_pdf(z).exp().masked_fill(z.isinf(), 0)


def _errors(
    model: Model, rows: Settings, index: Index, level: float, simultaneous: bool, seed: int
) -> tuple[Tensor, Tensor]:
    """The index's standard error, and the half-width of its interval."""
    critical, covariance = queries.critical_value(level), model.covariance
    if covariance is None:
        unknown = torch.full_like(index.value, torch.nan)
        return unknown, unknown
    se = covariance.index_variances(rows.z, index.cutpoint).clamp(min=0).sqrt()
    if not simultaneous or not len(rows.z):
        return se, critical * se
    return se, _band_multipliers(covariance, rows.z, level, seed).clamp(min=critical)[:, None] * se


def _band_multipliers(covariance: Covariance, z: Tensor, level: float, seed: int) -> Tensor:
    """For each row, the level quantile of the largest standardised error over all cutpoints."""
    every = torch.arange(covariance.problem.cells - 1, device=z.device)
    largest = z.new_empty(len(z), BAND_DRAWS)
    for rows in bounded_blocks(len(z), len(every) // 16, z.device):
        generator = torch.Generator(z.device).manual_seed(seed)
        precision = covariance.index_variances(z[rows], every).clamp(min=1e-20).rsqrt()
        for draws in bounded_blocks(BAND_DRAWS, covariance.width, z.device):
            gamma, cutpoints = covariance.draw(draws.stop - draws.start, generator)
            shifts = z[rows] @ gamma.T
            for part in bounded_blocks(len(shifts), cutpoints.numel(), z.device):
                errors = (cutpoints - shifts[part, :, None]).abs_().mul_(precision[part, None])
                largest[rows][part, draws] = errors.amax(-1)
    return largest.sort(1).values[:, min(BAND_DRAWS - 1, int(level * (BAND_DRAWS + 1)))]
