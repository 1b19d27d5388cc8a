"""Decide what a table's column holds, the same way for formulas, files and Lightning."""

import difflib
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torchcpm.arrays import counted, listed
from torchcpm.censored import LAB_RESULT, Censored

MAX_CATEGORIES = 1_000


def as_frame(data: Any, name: str) -> pd.DataFrame:
    """A DataFrame from itself, a mapping of columns, one row, or a list of rows."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if one_row else dict(data))
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    raise ValueError(f"{name} is a {type(data).__name__}. Pass a DataFrame with named columns.")


def require_columns(frame: pd.DataFrame, wanted: Iterable[Any], name: str) -> None:
    wanted = list(wanted)
    missing = [column for column in wanted if column not in frame.columns]
    if missing:
        names = {str(column).casefold(): column for column in frame.columns}
        close = [names[n] for n in difflib.get_close_matches(str(missing[0]).casefold(), names, 1)]
        hint = f"Did you mean {close[0]!r}?" if close else "Add it, or correct the name."
        raise ValueError(
            f"{name} has no column {listed(missing)}; it has {listed(frame.columns)}. {hint}"
        )
    repeated = set(frame.columns[frame.columns.duplicated()]).intersection(wanted)
    if repeated:
        raise ValueError(f"{name} has more than one column {listed(repeated)}. Rename the others.")


def require_complete(frame: pd.DataFrame, name: str) -> None:
    gaps = frame.isna()
    if gaps.any(axis=None):
        rows = frame.index[gaps.any(axis=1)]
        raise ValueError(
            f"{name} has missing values in column {listed(frame.columns[gaps.any()])}, in "
            f"{counted(len(rows), 'row')} (row {listed(rows, 3)}). Fill them, or drop those rows."
        )


def holds_numbers(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        return all(isinstance(cell, numbers.Number | np.bool_) for cell in column.dropna())
    return types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype)


def as_numbers(column: pd.Series) -> pd.Series:
    """Float64, or an error that gives the row of any text."""
    _refuse_dates(column)
    if not holds_numbers(column):
        text = column[column.notna() & _parsed(column).isna()]
        if len(text):
            raise ValueError(f"{_stray_text(column, text)} Correct it, or leave the cell empty.")
        column = _parsed(column)
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return pd.Series(values, index=column.index, name=column.name)


def as_labels(column: pd.Series) -> pd.Series:
    """Categories as text, so that 2, 2.0 and "2" are one category."""
    codes, cells = pd.factorize(column)
    texts = np.array([*(_label(cell) for cell in cells), None], dtype=object)
    return pd.Series(texts[codes], index=column.index, name=column.name, dtype=object)


def find_categories(column: pd.Series, remedy: str) -> list[str] | None:
    """A predictor's categories, in order; None if it is numeric."""
    if holds_numbers(column):
        return None
    _refuse_dates(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [_label(cell) for cell in column.cat.remove_unused_categories().cat.categories]
    refuse_stray_text(column, remedy)
    categories = pd.Series(sorted(as_labels(column).dropna().unique()), dtype=object)
    alike = categories[categories.map(str.casefold).map(str.strip).duplicated(keep=False)]
    if len(alike):
        warnings.warn(
            f"Column {column.name!r} has the categories {listed(alike)}, which differ only in case "
            "or spacing. They are kept apart; spell them alike to merge them.",
            stacklevel=2,
        )
    return list(categories)


def refuse_stray_text(column: pd.Series, remedy: str) -> None:
    """A few words among numbers are a mistake, and must not make the column categorical."""
    present = column.dropna()
    text = present[_parsed(present).isna()]
    if 0 < 2 * len(text) <= len(present):
        raise ValueError(f"{_stray_text(column, text)} Correct it, or {remedy}.")


def require_known(column: pd.Series, categories: list[Any], name: str) -> None:
    unseen = column[column.notna() & ~column.isin(categories)]
    if len(unseen):
        raise ValueError(
            f"{name}: column {column.name!r} has the unseen category {listed(unseen.unique())} "
            f"(row {listed(unseen.index, 3)}). The model knows {listed(categories)}."
        )


def require_few_categories(name: str, count: int, rows: int) -> None:
    if count > MAX_CATEGORIES or count > max(20, 0.9 * rows):
        raise ValueError(
            f"{name!r} has {count:,} categories in {counted(rows, 'row')}, like an ID. The limit "
            f"is {MAX_CATEGORIES:,}, and fewer than the rows. Drop it, or use it as the cluster."
        )


def outcome_column(column: pd.Series) -> Any:
    """Laboratory results such as "<0.5" become ``Censored``; anything else is left as it is."""
    if holds_numbers(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    readable = sum(LAB_RESULT.fullmatch(str(cell)) is not None for cell in column)
    return Censored.from_text(column) if 2 * readable >= len(column) > 0 else column


def _parsed(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.astype(object), errors="coerce")


def _label(cell: Any) -> str:
    whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    return str(int(cell) if whole else cell)


def _stray_text(column: pd.Series, text: pd.Series) -> str:
    return (
        f"Column {column.name!r} should hold numbers, but has {counted(len(text), 'text value')}: "
        f"{listed(text, 3)} in row {listed(text.index, 3)}."
    )


def _refuse_dates(column: pd.Series) -> None:
    if column.dtype.kind in "mM":
        raise ValueError(
            f"Column {column.name!r} holds dates. Convert it to a number, such as days."
        )
