"""Coefficients beyond the main table: along the outcome, with A, and for each group."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.arrays import as_finite_vector
from torchcpm.inputs.messages import listed
from torchcpm.linear import intervals, refusals
from torchcpm.linear.design.rows import texts_of
from torchcpm.linear.design.syntax import with_names
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import Gradient, added
from torchcpm.linear.inference.estimates import long_table
from torchcpm.linear.inference.predictions.probabilities import IndexAt
from torchcpm.linear.parts.random_part import Random
from torchcpm.linear.parts.variance_components import VarianceComponents


def functionals(
    model: Model, h: Sequence[Callable[[Tensor], Any]], y: Any, stratum: Any
) -> tuple[pd.Series, pd.DataFrame]:
    h = h if isinstance(h, Sequence) else [h]
    baseline, *others = model.baselines.chosen(stratum)
    if others and (h or y is not None):
        raise ValueError("Each stratum has its own A. Choose one with stratum=.")
    index = model.index(baseline, model.origin(), monotone=False)
    count, jumps = len(index.alpha), baseline.levels.values[1:-1].double()
    names, weights = list(model.parts.names), [index.alpha.new_zeros(0, count)]
    for number, function in enumerate(h, 1):
        values = as_finite_vector(
            function(jumps.clone()), f"h{number}(y)", len(jumps), model.device
        )
        # A jump is one cutpoint minus the one before it.
        weights.append(-pad(values, (1, 1)).diff()[None])
        names.append(f"A[h{number}]")
    if y is not None:
        values, shown = model.baselines.read(y)
        at = IndexAt.of(index, values)
        if at.censored.any() or not at.value.isfinite().all():
            raise ValueError(
                "y: A is infinite or unknown at some values. Stay within the levels, and with "
                "max_levels at them."
            )
        weights.append(index.alpha.new_zeros(len(values), count).scatter_(1, at.nearest.T, 1))
        names.extend(f"A({value})" for value in shown)
    by_index, cutpoints = torch.cat(weights), len(model.maximum.cutpoints.values)
    estimate = torch.cat([model.coefficients.values, by_index @ index.at(index.every)[0]])
    gradients = [Gradient.in_gamma(model.coefficients.jacobian), index.chained(by_index, cutpoints)]
    covariance = model.uncertainty.covariance(Gradient.stacked(gradients, cutpoints))
    return (
        pd.Series(estimate.cpu().numpy(), index=names, name="estimate"),
        pd.DataFrame(covariance.cpu().numpy(), index=names, columns=names),
    )


def varying_effect(model: Model, name: str, level: float, stratum: Any) -> pd.DataFrame:
    """What a column adds to eta at each cutpoint, through all the parts that have it."""
    parts = [part for part in model.parts.fixed if part.in_latent_units]
    if name not in (known := dict.fromkeys(each for part in parts for each in part.column_names)):
        raise ValueError(f"{name!r} is not a column of the model. Use {listed(known)}.")
    values, tables = model.coefficients.values, []
    for baseline in model.baselines.chosen(stratum):
        edges = torch.arange(baseline.first + 1, baseline.cells.stop, device=model.device)
        weights = values.new_zeros(len(edges), len(values))
        for part in parts:
            if name in part.column_names and (basis := part.along_outcome(edges)) is not None:
                start = part.start + part.column_names.index(name) * len(basis)
                weights[:, start : start + len(basis)] = basis.T
        variance = model.uncertainty.variance(
            Gradient.in_gamma(weights @ model.coefficients.jacobian)
        )
        keys = model.baselines.table_keys(
            baseline, model.baselines.shown(baseline.levels.values[:-1])
        )
        columns = intervals.symmetric_interval(weights @ values, variance, level, model.df)
        tables.append(long_table(None, keys, columns))
    return pd.concat(tables, ignore_index=True)


def knots(model: Model) -> dict[str, list[float]]:
    states = {k: v for design in model.parts.designs for k, v in design.state.items()}
    return {with_names(k): [*map(float, v["knots"])] for k, v in states.items() if "knots" in v}


def random_part(model: Model) -> Random:
    if isinstance(part := model.parts.each[-1], Random):
        return part
    raise ValueError("The fit has no random effects. Add a term such as (1 | id), or groups=.")


def variance_components(model: Model) -> VarianceComponents:
    return random_part(model).components(model.maximum, model.coefficients)


def group_effects(model: Model, level: float) -> pd.DataFrame:
    part, direction, tables = random_part(model), model.coefficients.unit_direction, []
    model.require(refusals.GROUP_EFFECTS)
    unit = (direction @ model.maximum.gamma).exp()
    for grouping in part.groupings:
        # Each line is the shift of a made-up row whose only predictor is one effect's.
        d, count = len(grouping.effects), len(grouping.labels[0])
        every = torch.arange(count * d, device=model.device)
        columns = [g.whiten[:, every % len(g.whiten)] * (g is grouping) for g in part.groupings]
        codes = [every // d * (each is grouping) for each in part.groupings]
        shift, jacobian = part.group_shift(columns, codes, model.maximum)[0]
        gradient = Gradient.in_gamma(added(jacobian, shift[:, None] * direction)).scaled(unit)
        labels = grouping.labels[0]
        if len(grouping.labels) > 1:
            labels = [":".join(each) for each in zip(*map(texts_of, grouping.labels), strict=True)]
        keys = {
            "factor": np.full(count * d, grouping.name, object),
            "group": pd.Series(labels).to_numpy().repeat(d),
            "effect": np.tile(grouping.effects, count),
        }
        found = intervals.symmetric_interval(
            shift * unit, model.uncertainty.variance(gradient), level
        )
        tables.append(long_table(None, keys, found))
    return pd.concat(tables, ignore_index=True)
