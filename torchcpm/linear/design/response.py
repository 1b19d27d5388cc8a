"""The left side of a formula."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchcpm.io import columns as cols
from torchcpm.linear.design.expressions import evaluate
from torchcpm.linear.design.rows import as_integers
from torchcpm.linear.design.syntax import is_python, variables_in


def require_whole_intervals(outcome: list[str], data: pd.DataFrame) -> None:
    if is_python(outcome) and outcome[0].startswith("Censored("):
        cols.require_both_ends(data[[n for n in dict.fromkeys(variables_in(outcome)) if n in data]])


def read_outcome(outcome: list[str], table: pd.DataFrame, functions: Mapping[str, Any]) -> Any:
    if not is_python(outcome):
        return cols.outcome_column(table[outcome[0]])
    read = {name: table[name] for name in variables_in(outcome) if name in table}
    # Arithmetic on narrow or unsigned integers would wrap around.
    wide = {name: as_integers(c) for name, c in read.items() if c.dtype.kind in "iu"}
    try:
        y = evaluate(outcome, table.assign(**wide), functions, {})
    except ValueError:
        for column in read.values():
            if column.dtype == object:
                cols.refuse_stray_text(column, "leave the cell empty")
        raise
    return cols.outcome_column(y) if isinstance(y, pd.Series) else y
