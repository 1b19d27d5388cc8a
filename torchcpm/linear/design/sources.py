"""Read a fit's design, predictors and rows from arrays, or from a formula and a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import are_whole, as_cells, as_weights, require_length
from torchcpm.io import columns as cols
from torchcpm.linear.design.columns import ColumnDesign
from torchcpm.linear.design.expressions import FUNCTIONS, read_outcome, require_whole_intervals
from torchcpm.linear.design.formula import FormulaDesign
from torchcpm.linear.design.parsing import (
    ParsedFormula,
    RandomTerm,
    columns_read,
    parse_formula,
    parse_terms,
    split_random,
)
from torchcpm.linear.design.rows import LIMITS, NUMERIC_ARGUMENTS, Rows, assemble
from torchcpm.outcomes import as_outcome_rows

Design = ColumnDesign | FormulaDesign


class Predictors(NamedTuple):
    design: Design
    X: Tensor


class Source(NamedTuple):
    """``predictors`` has the ``location``'s and any others. ``table`` has a formula's variables.

    ``random`` has each random term, with the predictors of its slopes.
    """

    predictors: dict[str, Predictors]
    rows: Rows
    table: pd.DataFrame | None = None
    random: tuple[tuple[RandomTerm, Predictors | None], ...] = ()

    def predictor_table(self) -> pd.DataFrame | None:
        parts = [*self.predictors.values(), *(slopes for _, slopes in self.random if slopes)]
        names = dict.fromkeys(name for part in parts for name in part.design.variables)
        return None if self.table is None else self.table[list(names)]


def from_arrays(
    arrays: Mapping[str, Any], y: Any, given: Mapping[str, Any], device: torch.device
) -> Source:
    """``arrays`` has ``X``, and the other parts' predictors."""
    n, predictors = len(as_outcome_rows(y)), {}
    for name, values in arrays.items():
        design, matrix = ColumnDesign.learn(values, n, device, name)
        if name == "X":
            require_length(n, "y", len(matrix))
        require_length(len(matrix), name, n)
        predictors["location" if name == "X" else name] = Predictors(design, matrix.to(device))
    rows = assemble(y, "y", given, cols.shared_index(**arrays, y=y, **given), device)
    if rows.used is not None:
        predictors = {name: each._replace(X=each.X[rows.used]) for name, each in predictors.items()}
    if rows.groups is None:
        return Source(predictors, rows)
    term = RandomTerm((str(rows.groups.name),), True, None)
    return Source(predictors, rows, None, ((term, None),))


def from_table(
    formula: str,
    other_parts: Mapping[str, Any],
    data: Any,
    given: Mapping[str, Any],
    context: Mapping[str, Any],
    device: torch.device,
    robust: bool,
) -> Source:
    data, functions = cols.as_frame(data, "data"), {**FUNCTIONS, **context}
    constants = {name: v for name, v in given.items() if name in LIMITS and _is_constant(v, data)}
    given = {name: value for name, value in given.items() if name not in constants}
    named = [value for value in given.values() if isinstance(value, str)]
    columns = [c for c in data.columns if isinstance(c, str) and c not in named]
    parsed = {name: parse_terms(text, name, columns) for name, text in other_parts.items()}
    taken = columns_read(parsed["nominal"].factors, columns, ()) if "nominal" in parsed else []
    fixed, terms = split_random(formula, columns)
    grouping = [name for term in terms for name in term.grouping]
    location = parse_formula(fixed, columns, [*taken, *grouping])._replace(text=formula)
    parsed = {"location": location, **parsed}
    outcome = location.outcome
    formulas = [*parsed.values(), *(term.slopes for term in terms if term.slopes)]
    factors = [factor for each in formulas for factor in each.factors]
    needed = list(
        dict.fromkeys([*columns_read([outcome, *factors], data.columns, functions), *grouping])
    )
    cols.require_columns(data, [*needed, *named], "data")
    require_whole_intervals(outcome, data)
    extras = {name: _as_column(data, name, value) for name, value in given.items()}
    complete, gaps = _complete_rows(data[needed], extras)
    used = complete
    if "weights" in extras:
        weights = extras["weights"] = cols.as_numbers(extras["weights"])
        as_weights(weights[complete], int(complete.sum()), device)
        used = complete & (weights != 0).to_numpy()
    table = data.loc[used, needed]
    extras = {
        name: cols.as_numbers(column[used]) if name in NUMERIC_ARGUMENTS else column[used]
        for name, column in extras.items()
    }
    y, name = read_outcome(outcome, table, functions), f"the outcome {outcome[0]!r}"
    require_length(len(as_outcome_rows(y, name)), name, len(table))
    rows = replace(
        assemble(y, name, {**extras, **constants}, table.index, device),
        dropped=int((~complete).sum()),
        gaps=gaps,
        columns={k: given[k] for k in ("weights", "cluster") if isinstance(given.get(k), str)},
        offset_column=given["offset"] if isinstance(given.get("offset"), str) else None,
    )
    counts = extras["weights"].to_numpy() if "weights" in extras else None
    sandwich = robust or rows.clusters is not None
    if rows.weights is not None and sandwich and not are_whole(rows.weights):
        # The scale of sampling weights must not move a spline's knots.
        counts = extras["weights"].to_numpy() / extras["weights"].mean()

    def learnt(terms: ParsedFormula) -> Predictors:
        design, X = FormulaDesign.learn(terms, table, counts, context)
        return Predictors(design, X.to(device))

    random = tuple((term, learnt(term.slopes) if term.slopes else None) for term in terms)
    return Source({part: learnt(each) for part, each in parsed.items()}, rows, table, random)


def _is_constant(limit: Any, data: pd.DataFrame) -> bool:
    """Text names a column, unless it is a category of some ordered column and no column's name."""
    if not isinstance(limit, str):
        return np.ndim(as_cells(limit)) == 0
    ordered = [dtype.categories for dtype in data.dtypes if getattr(dtype, "ordered", False)]
    return limit not in data.columns and any(limit in each for each in ordered)


def _complete_rows(
    table: pd.DataFrame, extras: Mapping[str, pd.Series]
) -> tuple[np.ndarray, dict[str, int]]:
    """Marks the rows with no missing value, and counts those values by column."""
    columns = [*(column for _, column in table.items()), *extras.values()]
    missing, gaps = np.zeros(len(table), dtype=bool), {}
    for column in columns:
        if (own := column.isna().to_numpy()).any():
            missing |= own
            gaps[str(column.name)] = int(own.sum())
    if len(table) and missing.all():
        raise ValueError(
            f"data: all {len(table):,} rows have a missing value in a column that the fit uses. "
            f"Fill or leave out the emptiest, {min(columns, key=pd.Series.count).name!r}."
        )
    return ~missing, gaps


def _as_column(data: pd.DataFrame, name: str, value: Any) -> pd.Series:
    if isinstance(value, str):
        return data[value]
    names = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    if names and len(value) != len(data) and set(value) <= set(data.columns):
        raise ValueError(
            f"{name} takes one column. For a combination, pass "
            f"data.groupby({list(value)}).ngroup()."
        )
    cols.shared_index(data=data, **{name: value})
    if isinstance(value, pd.Series) and value.dtype.kind in "iu":
        # As an array, nullable integers with a gap would become floats.
        require_length(len(value), name, len(data))
        return value.set_axis(data.index).rename(name)
    cells = as_cells(value)
    require_length(cells.size, name, len(data))
    return pd.Series(cells.reshape(-1), index=data.index, name=name)
