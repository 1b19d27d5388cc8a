"""Typical values of the predictors, at which to hold those that are not being varied."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.fitted.model import Model


def typical_rows(model: Model, values: Mapping[str, Any]) -> pd.DataFrame:
    summaries = _summaries(model, list(values))
    rows = pd.DataFrame(index=[0])
    for name, choices in values.items():
        rows = rows.merge(
            pd.DataFrame({name: np.atleast_1d(as_cells(choices)).tolist()}), how="cross"
        )
    others = {name: summary[0] for name, summary in summaries.items() if name not in values}
    if model.sample.offset_column is not None:
        others.setdefault(model.sample.offset_column, 0.0)
    return rows.assign(**{name: value for name, value in others.items() if name not in values})


def observed_range(model: Model, name: str, points: int) -> Any:
    """A predictor's categories, or an even grid over its values."""
    design = model.design
    if isinstance(design, FormulaDesign):
        categories = design.variables.get(name) or next(
            (v for k, v in design.categories.items() if k.startswith((f"C({name})", f"C({name},"))),
            None,
        )
        if categories is not None:
            return categories
    _, least, greatest = _summaries(model, [name])[name]
    return np.linspace(least, greatest, points)


def _summaries(model: Model, wanted: list[str]) -> dict[str, list[Any]]:
    if isinstance(model.design, FormulaDesign):
        summaries = model.design.summaries
    else:
        X, order = model.training_predictors().sort(0)
        weights = model.problem.weights
        counts = (torch.ones_like(X) if weights is None else weights[order]).cumsum(0)
        median = X.gather(0, (counts < counts[-1] / 2).sum(0, keepdim=True))[0]
        columns = torch.stack([median, X[0], X[-1]], 1).tolist()
        summaries = dict(zip(model.design.names, columns, strict=True))
    if unknown := [name for name in wanted if name not in (*summaries, model.sample.offset_column)]:
        raise ValueError(
            f"{listed(unknown)} is not a predictor of the fit. Use {listed(summaries)}."
        )
    return summaries
