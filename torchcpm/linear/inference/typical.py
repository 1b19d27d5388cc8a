"""Typical values of the predictors, at which to hold those that are not being varied."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.design import quartiles as spread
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
    if model.strata is not None and model.strata.labels is not None and name == model.strata.column:
        return model.strata.labels
    for design in model.designs:
        if isinstance(design, FormulaDesign):
            marked = (
                v
                for k, v in design.categories.items()
                if k.replace("`", "").startswith((f"C({name})", f"C({name},"))
            )
            if (categories := design.variables.get(name) or next(marked, None)) is not None:
                return categories
    least, greatest = _summaries(model, [name])[name][1:3]
    return np.linspace(least, greatest, points)


def quartiles(model: Model, name: str) -> list[float]:
    if found := _summaries(model, [name])[name][3:]:
        return found
    raise ValueError(
        f"This fit was saved without the quartiles of {name!r}. Give them in ranges=, or refit."
    )


def _summaries(model: Model, wanted: list[str]) -> dict[str, list[Any]]:
    summaries: dict[str, list[Any]] = {}
    for kind, (design, *_) in model.parts.items():
        if isinstance(design, FormulaDesign):
            summaries = {**summaries, **design.summaries}
        elif kind != "varying":
            X, order = model.training_predictors(kind).sort(0)
            weights = model.problem.weights
            each = torch.ones_like(X) if weights is None else weights[order]
            counts = each.cumsum(0)
            median = X.gather(0, (counts < counts[-1] / 2).sum(0, keepdim=True))[0]
            columns = torch.stack([median, X[0], X[-1]], 1).tolist()
            for column, x, w in zip(columns, X.T.cpu().numpy(), each.T.cpu().numpy(), strict=True):
                # Undoing the whitening leaves rounding error on equal values.
                column += spread.quartiles(x.round(12 - int(np.log10(abs(x).max() + 1))), w)
            summaries = {**summaries, **dict(zip(design.names, columns, strict=True))}
    for design in model.designs[len(model.parts) :]:
        summaries = {**getattr(design, "summaries", {}), **summaries}
    if model.strata is not None and model.strata.labels is not None:
        summaries[model.strata.column] = [model.strata.labels[int(model.strata.counts.argmax())]]
    optional = [model.sample.offset_column, *(c for each in model.groupings for c in each.columns)]
    if unknown := [name for name in wanted if name not in (*summaries, *optional)]:
        raise ValueError(
            f"{listed(unknown)} is not a predictor of the fit. Use {listed(summaries)}."
        )
    return summaries
