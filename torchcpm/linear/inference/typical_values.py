"""Typical values of the predictors, at which to hold those that are not being varied."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear.fitted_model import Model


def typical_rows(model: Model, values: Mapping[str, Any]) -> pd.DataFrame:
    summaries = _summaries(model, list(values))
    rows = pd.DataFrame(index=[0])
    for name, choices in values.items():
        column = pd.DataFrame({name: np.atleast_1d(as_cells(choices)).tolist()})
        rows = rows.merge(column, how="cross")
    others = {name: summary[0] for name, summary in summaries.items()}
    if model.sample.offset_column is not None:
        others.setdefault(model.sample.offset_column, model.held_offset)
    return rows.assign(**{name: value for name, value in others.items() if name not in values})


def completed(model: Model, rows: Any, elsewhere: Collection[str]) -> tuple[Any, dict[str, Any]]:
    """Named rows with any missing predictors at their typical values, and those values.

    ``elsewhere`` names the arguments that give some predictors instead. Nothing is filled in beside
    a name that the fit does not know, since that may be a misspelling.
    """
    if not cols.is_table(rows):
        return rows, {}
    given = [part for part in model.parts.fixed if part.name in elsewhere]
    designs = [design for part in model.parts if part not in given for design in part.designs]
    wanted = [name for design in designs for name in design.variables]
    wanted += [] if "strata" in elsewhere else model.baselines.variables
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
    listings = (design.categories_of(name) for design in model.parts.designs)
    if categories := model.baselines.variables.get(name) or next(filter(None, listings), None):
        return categories
    _, least, greatest, *rest = _numeric_summary(model, name)
    is_flag = any(rest[2:])
    return [least, greatest] if is_flag else np.linspace(least, greatest, points)


def few_values(model: Model, name: str) -> list[Any]:
    """A predictor's categories, or its median and quartiles."""
    if isinstance(spread := observed_range(model, name, 5), list):
        return spread
    median, _, _, *rest = _numeric_summary(model, name)
    middle = sorted({float(f"{each:.4g}") for each in (median, *rest[:2])})
    return middle if len(middle) > 1 else sorted({median, *spread[1:4].tolist()})


def quartiles(model: Model, name: str) -> list[float]:
    if found := _numeric_summary(model, name)[3:5]:
        return found
    raise ValueError(
        f"This fit was saved without the quartiles of {name!r}. Give them in ranges=, or refit."
    )


def _numeric_summary(model: Model, name: str) -> list[Any]:
    if (summary := _summaries(model, [name]).get(name)) is None:
        raise ValueError(f"The fit keeps no range of {name!r}. Give the values that you want.")
    return summary


def _summaries(model: Model, wanted: list[str]) -> dict[str, list[Any]]:
    summaries = model.held_values
    if unknown := [name for name in wanted if name not in (*summaries, *_optional_columns(model))]:
        raise ValueError(
            f"{listed(unknown)} is not a predictor of the fit. Use {listed(summaries)}."
        )
    return summaries


def _optional_columns(model: Model) -> list[str | None]:
    return [model.sample.offset_column, *model.parts.optional_columns]
