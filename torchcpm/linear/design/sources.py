"""Read a fit's design, predictors and rows from arrays, or from a formula and a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import are_whole, as_cells, as_weights, require_length
from torchcpm.inputs.messages import counted, listed, warn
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
from torchcpm.linear.design.survey import Survey, SurveyColumns, relative_weights
from torchcpm.linear.design.syntax import count_dots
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
    arrays: Mapping[str, Any],
    y: Any,
    given: Mapping[str, Any],
    device: torch.device,
    survey: Survey | None = None,
) -> Source:
    """``arrays`` has ``X``, and the other parts' predictors."""
    n, predictors = len(as_outcome_rows(y)), {}
    for name, values in arrays.items():
        design, matrix = ColumnDesign.learn(values, n, device, name)
        if name == "X":
            require_length(n, "y", len(matrix))
        require_length(len(matrix), name, n)
        predictors["location" if name == "X" else name] = Predictors(design, matrix.to(device))
    index = cols.shared_index(**arrays, y=y, **given)
    if survey is None:
        rows = assemble(y, "y", given, index, device)
    else:
        labels = pd.DataFrame(index=pd.RangeIndex(n) if index is None else index)
        sample = _survey_columns(survey, labels, given, has_columns=False)
        rows = assemble(y, "y", {**given, "weights": sample.weights}, index, device)
        rows = _with_survey(rows, sample, (sample.weights > 0).to_numpy())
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
    survey: Survey | None = None,
) -> Source:
    data, functions = cols.as_frame(data, "data"), {**FUNCTIONS, **context}
    constants = {name: v for name, v in given.items() if name in LIMITS and _is_constant(v, data)}
    given = {name: value for name, value in given.items() if name not in constants}
    named = [value for value in given.values() if isinstance(value, str)]
    sample = None if survey is None else _survey_columns(survey, data, given, has_columns=True)
    named += [] if survey is None else survey.column_names
    columns = [c for c in data.columns if isinstance(c, str) and c not in named]
    parsed = {name: parse_terms(text, name, columns) for name, text in other_parts.items()}
    taken = columns_read(parsed["nominal"].factors, columns, ()) if "nominal" in parsed else []
    fixed, terms = split_random(formula, columns)
    grouping = [name for term in terms for name in term.grouping]
    location = parse_formula(fixed, columns, [*taken, *grouping])._replace(text=formula)
    _warn_of_unnamed_columns(formula, data)
    parsed = {"location": location, **parsed}
    outcome = location.outcome
    formulas = [*parsed.values(), *(term.slopes for term in terms if term.slopes)]
    factors = [factor for each in formulas for factor in each.factors]
    needed = list(
        dict.fromkeys([*columns_read([outcome, *factors], data.columns, functions), *grouping])
    )
    cols.require_columns(data, [*needed, *named], "data")
    require_whole_intervals(outcome, data)
    extras = {name: cols.as_column(data, name, value) for name, value in given.items()}
    outside = None
    if sample is not None:
        extras["weights"], outside = sample.weights, (sample.weights == 0).to_numpy()
    complete, gaps = _complete_rows(data[needed], extras, outside)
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
    # The scale of sampling weights must not move a spline's knots.
    if sample is not None:
        rows = _with_survey(rows, sample, used)
        counts = None if rows.weights is None else rows.weights.cpu().numpy()
    elif rows.weights is not None and sandwich and not are_whole(rows.weights):
        counts = extras["weights"].to_numpy() / extras["weights"].mean()

    def learnt(terms: ParsedFormula) -> Predictors:
        design, X = FormulaDesign.learn(terms, table, counts, context)
        return Predictors(design, X.to(device))

    random = tuple((term, learnt(term.slopes) if term.slopes else None) for term in terms)
    return Source({part: learnt(each) for part, each in parsed.items()}, rows, table, random)


def _survey_columns(
    survey: Survey, data: pd.DataFrame, given: Mapping[str, Any], has_columns: bool
) -> SurveyColumns:
    for name, own in {"weights": "weights", "cluster": "psu"}.items():
        if name in given:
            raise ValueError(f"{name}= is part of a survey's design. Pass it as Survey({own}=...).")
    return SurveyColumns(survey, data, has_columns)


def _with_survey(rows: Rows, sample: SurveyColumns, used: np.ndarray) -> Rows:
    assert rows.weights is not None
    return replace(
        rows,
        weights=relative_weights(rows.weights),
        survey=sample.design(used, rows.weights.device),
        columns=sample.names,
    )


def _is_constant(limit: Any, data: pd.DataFrame) -> bool:
    """Text names a column, unless it is a category of some ordered column and no column's name."""
    if not isinstance(limit, str):
        return np.ndim(as_cells(limit)) == 0
    ordered = [dtype.categories for dtype in data.dtypes if getattr(dtype, "ordered", False)]
    return limit not in data.columns and any(limit in each for each in ordered)


def _complete_rows(
    table: pd.DataFrame, extras: Mapping[str, pd.Series], ignored: np.ndarray | None = None
) -> tuple[np.ndarray, dict[str, int]]:
    """Marks the rows with no missing value, and counts those values by column.

    The ``ignored`` rows will not be fitted, so they lack nothing.
    """
    wanted = np.ones(len(table), dtype=bool) if ignored is None else ~ignored
    columns = [*(column for _, column in table.items()), *extras.values()]
    missing, gaps = np.zeros(len(table), dtype=bool), {}
    for column in columns:
        if (own := column.isna().to_numpy() & wanted).any():
            missing |= own
            gaps[str(column.name)] = int(own.sum())
    if len(table) and missing[wanted].all():
        raise ValueError(
            f"data: all {wanted.sum():,} rows have a missing value in a column that the fit uses. "
            f"Fill or leave out the emptiest, {min(columns, key=pd.Series.count).name!r}."
        )
    return ~missing, gaps


def _warn_of_unnamed_columns(formula: str, data: pd.DataFrame) -> None:
    unnamed = [name for name in data.columns if not isinstance(name, str)]
    if unnamed and count_dots(formula):
        warn(
            f"formula: the dot leaves out {counted(len(unnamed), 'column')} whose name is not "
            f"text: {listed(unnamed, 3)}. To use them, pass data.rename(columns=str)."
        )
