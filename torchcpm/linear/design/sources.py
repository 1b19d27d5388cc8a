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
from torchcpm.linear.design.expressions import FUNCTIONS
from torchcpm.linear.design.formula import FormulaDesign
from torchcpm.linear.design.parsing import columns_read, parse_formula
from torchcpm.linear.design.response import read_outcome, require_whole_intervals
from torchcpm.linear.design.rows import NUMERIC_ARGUMENTS, Rows, assemble
from torchcpm.outcomes import as_outcome_rows


class Source(NamedTuple):
    """``table`` holds the variables from which a formula made X (n, p)."""

    design: ColumnDesign | FormulaDesign
    X: Tensor
    rows: Rows
    table: pd.DataFrame | None = None


def from_arrays(X: Any, y: Any, given: Mapping[str, Any], device: torch.device) -> Source:
    n = len(as_outcome_rows(y))
    design, matrix = ColumnDesign.learn(X, n, device)
    require_length(n, "y", len(matrix))
    rows = assemble(y, "y", given, cols.shared_index(X=X, y=y, **given), device)
    matrix = matrix.to(device)
    return Source(design, matrix if rows.used is None else matrix[rows.used], rows)


def from_table(
    formula: str,
    data: Any,
    given: Mapping[str, Any],
    context: Mapping[str, Any],
    device: torch.device,
    robust: bool,
) -> Source:
    data, functions = cols.as_frame(data, "data"), {**FUNCTIONS, **context}
    named = [value for value in given.values() if isinstance(value, str)]
    parsed = parse_formula(
        formula, [c for c in data.columns if isinstance(c, str) and c not in named]
    )
    needed = columns_read([parsed.outcome, *parsed.factors], data.columns, functions)
    cols.require_columns(data, [*needed, *named], "data")
    require_whole_intervals(parsed.outcome, data)
    extras = {name: _as_column(data, name, value) for name, value in given.items()}
    complete = used = _complete_rows(data[needed], extras)
    if "weights" in extras:
        weights = extras["weights"] = cols.as_numbers(extras["weights"])
        as_weights(weights[complete], int(complete.sum()), device)
        used = complete & (weights != 0).to_numpy()
    table = data.loc[used, needed]
    extras = {
        name: cols.as_numbers(column[used]) if name in NUMERIC_ARGUMENTS else column[used]
        for name, column in extras.items()
    }
    y, name = read_outcome(parsed.outcome, table, functions), f"the outcome {parsed.outcome[0]!r}"
    require_length(len(as_outcome_rows(y, name)), name, len(table))
    rows = replace(
        assemble(y, name, extras, table.index, device),
        dropped=int((~complete).sum()),
        offset_column=given["offset"] if isinstance(given.get("offset"), str) else None,
    )
    counts = extras["weights"].to_numpy() if "weights" in extras else None
    if (
        rows.weights is not None
        and (robust or rows.clusters is not None)
        and not are_whole(rows.weights)
    ):
        # The scale of sampling weights must not move a spline's knots.
        counts = extras["weights"].to_numpy() / extras["weights"].mean()
    design, matrix = FormulaDesign.learn(parsed, table, counts, context)
    return Source(design, matrix.to(device), rows, table)


def _complete_rows(table: pd.DataFrame, extras: Mapping[str, pd.Series]) -> np.ndarray:
    columns = [*(column for _, column in table.items()), *extras.values()]
    missing = np.zeros(len(table), dtype=bool)
    for column in columns:
        missing |= column.isna().to_numpy()
    if len(table) and missing.all():
        raise ValueError(
            f"data: all {len(table):,} rows have a missing value in a column that the fit uses. "
            f"Fill or leave out the emptiest, {min(columns, key=pd.Series.count).name!r}."
        )
    return ~missing


def _as_column(data: pd.DataFrame, name: str, value: Any) -> pd.Series:
    if isinstance(value, str):
        return data[value]
    cols.shared_index(data=data, **{name: value})
    cells = as_cells(value)
    require_length(cells.size, name, len(data))
    return pd.Series(cells.reshape(-1), index=data.index, name=name)
