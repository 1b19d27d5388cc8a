"""Typical values of the predictors, at which to hold those that are not being varied."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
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


def completed(model: Model, rows: Any, elsewhere: Collection[str]) -> tuple[Any, dict[str, Any]]:
    """Named rows with any missing predictors at their typical values, and those values.

    Nothing is filled in beside a name that the fit does not know, since that may be a misspelling.
    """
    if not cols.is_table(rows):
        return rows, {}
    parts = [part for name, part in model.parts.items() if name not in elsewhere]
    wanted = [name for part in parts for name in part.design.variables]
    wanted += [name for design in model.designs[len(model.parts) :] for name in design.variables]
    if model.strata is not None and model.strata_labels is not None and "strata" not in elsewhere:
        wanted.append(model.strata.column)
    frame = cols.as_frame(rows, "a and b").rename(columns=str)
    known = {*wanted, *_optional_columns(model)}
    if set(wanted) <= set(frame.columns) or not set(frame.columns) <= known:
        return rows, {}
    summaries = _summaries(model, [])
    held = {name: summaries[name][0] for name in wanted if name not in frame.columns}
    return frame.assign(**held), held


def described(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {listed([value])}" for name, value in values.items())


def observed_range(model: Model, name: str, points: int) -> Any:
    """A predictor's categories or two values, as a list; or an even grid over its values."""
    if model.strata is not None and model.strata.labels is not None and name == model.strata.column:
        return model.strata.labels
    for design in model.designs:
        if isinstance(design, FormulaDesign) and (categories := design.categories_of(name)):
            return categories
    _, least, greatest, *further = _summaries(model, [name])[name]
    return [least, greatest] if any(further[2:]) else np.linspace(least, greatest, points)


def few_values(model: Model, name: str) -> list[Any]:
    """A predictor's categories, or its median and quartiles."""
    if isinstance(spread := observed_range(model, name, 5), list):
        return spread
    median, _, _, *further = _summaries(model, [name])[name]
    middle = sorted({float(f"{each:.4g}") for each in (median, *further[:2])})
    return middle if len(middle) > 1 else sorted({median, *spread[1:4].tolist()})


def quartiles(model: Model, name: str) -> list[float]:
    if found := _summaries(model, [name])[name][3:5]:
        return found
    raise ValueError(
        f"This fit was saved without the quartiles of {name!r}. Give them in ranges=, or refit."
    )


def _summaries(model: Model, wanted: list[str]) -> dict[str, list[Any]]:
    summaries = dict(model.summaries)
    if model.strata is not None and model.strata.labels is not None:
        summaries[model.strata.column] = [model.strata.labels[int(model.strata.counts.argmax())]]
    optional = _optional_columns(model)
    if unknown := [name for name in wanted if name not in (*summaries, *optional)]:
        raise ValueError(
            f"{listed(unknown)} is not a predictor of the fit. Use {listed(summaries)}."
        )
    return summaries


def _optional_columns(model: Model) -> list[str | None]:
    return [model.sample.offset_column, *(c for each in model.groupings for c in each.columns)]
