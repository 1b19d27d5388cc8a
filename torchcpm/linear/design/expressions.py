"""Evaluate the Python expressions inside a formula, on either side of the ~."""

import copy
from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from torchcpm.io import columns as cols
from torchcpm.linear.design.rcs import MAX_BASIS, rcs
from torchcpm.linear.design.rows import as_integers
from torchcpm.linear.design.syntax import (
    for_formulaic,
    is_python,
    is_safe,
    largest_basis,
    variable_for,
    variables_in,
    with_names,
)
from torchcpm.outcomes import Censored

FUNCTIONS: dict[str, Any] = {"rcs": rcs, "sqrt": np.sqrt, "abs": np.abs, "Censored": Censored}

# What to do instead of calling one of R's functions.
_FROM_R = {
    "factor": "Write C(x).",
    "Surv": "Write Censored.from_events(time, event).",
    "ns": "Write rcs(x, 4).",
    "strata": "Leave it out of the formula, and name its column in strata=.",
    "strat": "Leave it out of the formula, and name its column in strata=.",
    "cluster": "Leave it out of the formula, and name its column in cluster=.",
    "frailty": "Write (1 | id) for a random intercept.",
}


def as_scope(context: Mapping[str, Any]) -> dict[str, Any]:
    """Functions are called by their own names; values are read as columns are."""
    return {**context, **{variable_for(name): value for name, value in context.items()}}


def evaluate(
    factor: list[str],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    state: MutableMapping[str, Any],
) -> Any:
    if not is_python(factor):
        return frame[factor[0]]
    if (size := largest_basis(factor)) > MAX_BASIS:
        raise ValueError(
            f"formula: {factor[0]} asks for about {size:,} columns, and the limit for a spline or "
            f"polynomial is {MAX_BASIS}. Three to seven usually suffice."
        )
    columns = {variable_for(name): frame[name] for name in variables_in(factor) if name in frame}
    scope = {**TRANSFORMS, **as_scope(context), **columns}
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(for_formulaic(factor), scope, None, state, None)
    except Exception as error:
        hint, cause = "", with_names(str(error)).rstrip(".")
        if isinstance(error, NameError):
            hint = " " + _FROM_R.get(error.name or "", "Pass functions of your own as context=.")
        raise ValueError(f"formula: {factor[0]} failed: {cause}.{hint}") from error


def pools_rows(
    factor: list[str],
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    state: MutableMapping[str, Any],
) -> bool:
    """Whether a row's value depends on the other rows, as in x - mean(x)."""
    if not is_python(factor) or is_safe(factor, list(frame.columns)):
        return False

    def values(rows: Any) -> pd.DataFrame:
        part = frame.iloc[rows].reset_index(drop=True)
        result = evaluate(factor, part, context, copy.deepcopy(state))
        result = getattr(result, "__wrapped__", result)
        return pd.DataFrame(result if isinstance(result, dict) else np.asarray(result))

    whole, parts = values(slice(None)), [np.array([0])]
    for name in set(variables_in(factor)).intersection(frame.columns):
        parts += np.array_split(frame[name].argsort().to_numpy(), 2)
    try:
        for rows in parts:
            expected = whole.iloc[rows].reset_index(drop=True)
            pd.testing.assert_frame_equal(values(rows), expected, check_dtype=False, atol=0)
    except (AssertionError, ValueError):
        return True
    return False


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
