"""A(y), and the conditional probabilities that are G of it, with intervals and bands."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import listed, warn
from torchcpm.linear import intervals
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.answers import Columns, by_stratum, curves_of
from torchcpm.linear.inference.curves import Curves
from torchcpm.linear.inference.queries import Settings, outcome_values
from torchcpm.outcomes import nudged

BAND_DRAWS = 2_000


class Index(NamedTuple):
    """The index at y, (n, m). ``cutpoint`` (1, m) is which cutpoint that is, wherever finite."""

    value: Tensor
    cutpoint: Tensor
    censored: Tensor


def index_at(curves: Curves, y: Tensor) -> Index:
    _warn_between_bins(curves, y)
    levels, starts = curves.levels, curves.baseline.starts
    edge, censored = levels.edge_at(y), levels.beyond_censoring(y)
    if starts is not None:
        # The data do not say where in its interval a level's mass lies.
        following = levels.count_up_to(y)
        start = starts[following.clamp(max=len(levels) - 1)]
        past_start = nudged(y.to(start.dtype), -levels.tolerance) > start
        censored = censored | ((following < len(levels)) & past_start)
    value = curves.edges(edge[None]).masked_fill(censored, torch.nan)
    return Index(value, (edge[None] - 1).clamp(0, len(levels) - 2), censored.expand_as(value))


def at_origin(model: Model, stratum: Any, centred: bool = False) -> list[tuple[Any, Curves]]:
    """The curve that is A itself, for the strata named or else for all, each with its label."""
    labels, numbers = model.strata_labels, [0]
    if labels is None and stratum is not None:
        raise ValueError("stratum: the fit has no strata. Leave it out.")
    if labels is not None:
        chosen = None if stratum is None else queries.stratum_numbers(model, stratum, "stratum")
        numbers = list(range(len(labels))) if chosen is None else chosen.tolist()
    origin, baselines = queries.origin(model, centred), {s: model.baseline(s) for s in numbers}
    known = {s: each for s, each in baselines.items() if len(each.levels) > 1}
    if not known:
        raise ValueError("The data identify no part of this A: it has one level. Choose another.")
    return [
        (labels and labels[s], curves_of(model, each, origin, ordered=False))
        for s, each in known.items()
    ]


def transformation(
    model: Model,
    y: Any,
    level: float | None,
    simultaneous: bool,
    seed: int,
    stratum: Any,
    centred: bool = False,
) -> pd.DataFrame:
    tables, given = [], None if y is None else outcome_values(model, y)[0]
    for label, curves in at_origin(model, stratum, centred):
        values = curves.levels.values[:-1] if given is None else given
        index = index_at(curves, values)
        columns = {"estimate": index.value}
        if level is not None:
            errors = _errors(curves, index, level, simultaneous, seed)
            se, reach = (each.masked_fill(~index.value.isfinite(), torch.nan) for each in errors)
            columns.update(se=se, lower=index.value - reach, upper=index.value + reach)
        at = {} if model.strata_labels is None else {"stratum": np.full(len(values), label, object)}
        at["y"] = queries.shown(model, values)
        tables.append(queries.long_table(None, at, {**columns, "censored": index.censored}))
    return pd.concat(tables, ignore_index=True)


def probability(
    model: Model,
    rows: Settings,
    y: Any,
    above: bool,
    level: float | None,
    simultaneous: bool,
    seed: int,
) -> pd.DataFrame:
    values, written = outcome_values(model, y)
    errors = partial(_errors, simultaneous=simultaneous, seed=seed)

    def answer(curves: Curves) -> Columns:
        index, tail = index_at(curves, values), model.link.sf if above else model.link.cdf
        columns = {"estimate": tail(index.value)}
        if level is not None:
            se, reach = errors(curves, index, level)
            reach = -reach if above else reach
            columns["se"] = density(model, index.value) * se
            columns.update(lower=tail(index.value - reach), upper=tail(index.value + reach))
        return {**columns, "censored": index.censored}

    return queries.long_table(rows.labels, {"y": written}, by_stratum(model, rows, answer))


def _warn_between_bins(curves: Curves, y: Tensor) -> None:
    if curves.model.bin_means is None:
        return
    edges = curves.levels.values.unique()
    between = ~torch.isin(y.float(), edges.float()) & y.isfinite()
    if between.any():
        whose = "" if curves.model.strata_labels is None else " of this stratum"
        warn(
            f"max_levels binned the outcome, so {listed(y[between].tolist(), 3)} counts as the "
            f"level below it. Ask at the levels{whose}, {listed(edges.tolist(), 20)}, or bin y "
            "yourself at the values that matter."
        )


def density(model: Model, z: Tensor) -> Tensor:
    return model.link.log_pdf(z).exp().masked_fill(z.isinf(), 0)


def _errors(
    curves: Curves, index: Index, level: float, simultaneous: bool, seed: int
) -> tuple[Tensor, Tensor]:
    """The index's standard error, and the half-width of its interval."""
    critical, covariance = intervals.critical_value(level, curves.model.df), curves.model.covariance
    if covariance is None:
        unknown = torch.full_like(index.value, torch.nan)
        return unknown, unknown
    se = curves.linearised(index.cutpoint).variance(covariance).sqrt()
    if not simultaneous or not len(curves):
        return se, critical * se
    return se, _band_multipliers(curves, level, seed).clamp(min=critical)[:, None] * se


def _band_multipliers(curves: Curves, level: float, seed: int) -> Tensor:
    """For each row, the level quantile of the largest standardised error over all cutpoints."""
    covariance, device = curves.model.band_covariance, curves.alpha.device
    largest = curves.alpha.new_empty(len(curves), BAND_DRAWS)
    for rows in curves.blocks(len(curves.alpha) // 16):
        generator = torch.Generator(device).manual_seed(seed)
        moves = curves.linearised(curves.every, rows)._replace(slope=1.0)
        precision, p = moves.variance(covariance).clamp(min=1e-20).rsqrt(), moves.z.shape[1]
        for draws in bounded_blocks(BAND_DRAWS, covariance.width, device):
            gamma, cutpoints = covariance.draw(draws.stop - draws.start, generator)
            shifts, cutpoints = moves.z @ gamma[:, :p].T, cutpoints[:, curves.baseline.cutpoints]
            for part in bounded_blocks(len(shifts), cutpoints.numel(), device):
                errors = cutpoints - shifts[part, :, None]
                if moves.extras is not None:
                    errors -= gamma[:, p:] @ moves.extras[part].mT
                largest[rows][part, draws] = errors.abs_().mul_(precision[part, None]).amax(-1)
    return intervals.largest_error(largest, level, curves.model.df, generator)
