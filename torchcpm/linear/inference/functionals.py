"""Linear functions of the coefficients and of A, with their covariance."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.arrays import as_finite_vector
from torchcpm.inputs.messages import listed
from torchcpm.linear import intervals
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.differences import covariance_of
from torchcpm.linear.inference.probabilities import at_origin, index_at
from torchcpm.linear.inference.queries import outcome_values


def joint(
    model: Model, h: Sequence[Callable[[Tensor], Any]], y: Any, stratum: Any
) -> tuple[pd.Series, pd.DataFrame]:
    h, chosen = h if isinstance(h, Sequence) else [h], at_origin(model, stratum)
    if len(chosen) > 1 and (h or y is not None):
        raise ValueError("Each stratum has its own A. Choose one with stratum=.")
    curves = chosen[0][1]
    count, jumps = len(curves.alpha), curves.levels.values[1:-1].double()
    names, weights = model.names, [curves.alpha.new_zeros(0, count)]
    for number, function in enumerate(h, 1):
        values = as_finite_vector(
            function(jumps.clone()), f"h{number}(y)", len(jumps), model.device
        )
        # A jump is one cutpoint minus the one before it.
        weights.append(-pad(values, (1, 1)).diff()[None])
        names.append(f"A[h{number}]")
    if y is not None:
        values, written = outcome_values(model, y)
        index = index_at(curves, values)
        if not index.value.isfinite().all():
            raise ValueError("y: A is infinite or unknown at some values. Stay within the levels.")
        weights.append(curves.alpha.new_zeros(len(values), count).scatter_(1, index.cutpoint.T, 1))
        names.extend(f"A({value})" for value in written)
    by_index, (coefficients, jacobian) = torch.cat(weights), model.coefficients
    estimate = torch.cat([coefficients, by_index @ curves.index(curves.every)[0]])
    H, by_gamma = curves.gradient(by_index)
    jacobian = pad(jacobian, (0, by_gamma.shape[1] - jacobian.shape[1]))
    matrix = covariance_of(model, pad(H, (0, 0, len(jacobian), 0)), torch.cat([jacobian, by_gamma]))
    return (
        pd.Series(estimate.cpu().numpy(), index=names, name="estimate"),
        pd.DataFrame(matrix.cpu().numpy(), index=names, columns=names),
    )


def varying_effect(model: Model, name: str, level: float, stratum: Any) -> pd.DataFrame:
    """A column's location coefficient at each cutpoint."""
    holders = {k: part for k, part in model.parts.items() if k != "scale"}
    places = {k: [part.design.names[i] for i in part.columns] for k, part in holders.items()}
    if name not in (known := [each for names in places.values() for each in names]):
        raise ValueError(
            f"{name!r} is not a column of the model. Use {listed(dict.fromkeys(known))}."
        )
    values, tables = model.coefficients[0], []
    for label, curves in at_origin(model, stratum):
        edges = curves.baseline.first + 1 + curves.every[0]
        bases = [
            values.new_ones(1, len(edges)),
            *(shape.basis[:, edges] for shape in model.problem.shapes),
        ]
        weights = values.new_zeros(len(edges), len(values))
        for (kind, part), basis in zip(holders.items(), bases, strict=True):
            if name in places[kind]:
                start = model.spans[kind].start + places[kind].index(name) * len(basis)
                weights[:, start : start + len(basis)] = torch.linalg.solve(part.report.T, basis).T
        variance = ((weights @ model.coefficient_covariance) * weights).sum(1)
        at = {} if model.strata_labels is None else {"stratum": np.full(len(edges), label, object)}
        at["y"] = queries.shown(model, curves.levels.values[:-1])
        tables.append(
            queries.long_table(
                None, at, intervals.symmetric_interval(weights @ values, variance, level, model.df)
            )
        )
    return pd.concat(tables, ignore_index=True)
