"""Decide what a table's column holds, the same way for formulas, files and Lightning."""

import contextlib
import datetime
import difflib
import html
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api import types
from torch import Tensor

from torchcpm.inputs.arrays import as_cells, require_length, unmasked
from torchcpm.inputs.foreign import as_pandas, is_foreign_table
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.inputs.precision import float32_decimal, plain_number, positions, widened
from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.results import is_non_detect, read_result

MAX_CATEGORIES = 1_000
# Text that has many values like these is a measurement in disguise.
_MEASUREMENT = re.compile(r"[<>≤≥=~$€£ ]*[-+]?\d[\d.,]*(\s*[%€]|\s+\S{1,8})?|\d+[-/.]\d+[-/.]\d+.*")
# HTML tags, a terminal's colours, and a workbook's escaped control characters.
_MARKUP = re.compile(r"</?[a-zA-Z][^<>]*>|\x1b\[[\d;]*m|_x00[01][0-9A-Fa-f]_")
_EMPHASIS = re.compile(r"(\*{1,2}|_{1,2}|`)(.+?)\1")
FEW_CATEGORIES = 12


def is_table(data: Any) -> bool:
    columns = isinstance(data, Mapping) and not hasattr(data, "shape")
    return columns or isinstance(data, pd.DataFrame) or is_foreign_table(data)


def on_host(values: Any) -> Any:
    """A tensor, or each one in a mapping of columns, as an array that pandas can read."""
    if isinstance(values, Mapping) and is_table(values):
        return {name: on_host(column) for name, column in values.items()}
    values = unmasked(values)
    if not isinstance(values, Tensor):
        return values
    # NumPy has no bfloat16.
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()


def as_frame(data: Any, name: str) -> pd.DataFrame:
    """A DataFrame from itself, a mapping of columns, one row, or a list of rows."""
    if is_foreign_table(data):
        data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(as_pandas(data))
    if isinstance(data, Mapping):
        data = {name: _exact(unmasked(values)) for name, values in data.items()}
        one_row = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if one_row else dict(data))
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame([{k: unmasked(v) for k, v in row.items()} for row in data])
    raise ValueError(f"{name} is a {type(data).__name__}. Pass a DataFrame with named columns.")


def side_by_side(columns: list[pd.Series], index: pd.Index) -> pd.DataFrame:
    """A table of named columns, which are paired by position. Names may be repeated."""
    table = pd.DataFrame({i: c.set_axis(index) for i, c in enumerate(columns)}, index, copy=False)
    return table.set_axis([column.name for column in columns], axis=1)


def with_columns(table: pd.DataFrame, new: Mapping[Any, pd.Series]) -> pd.DataFrame:
    """Replace some columns at once. One at a time, the cost grows as the width squared."""
    if not new:
        return table
    columns = [new.get(name, column).rename(name) for name, column in table.items()]
    result = side_by_side(columns, table.index)
    result.attrs = table.attrs
    return result


def require_columns(frame: pd.DataFrame, wanted: Iterable[Any], name: str) -> None:
    wanted = list(wanted)
    missing = [column for column in wanted if column not in frame.columns]
    if missing:
        # A file's unused columns are not read.
        present = frame.attrs.get("columns", frame.columns)
        names = {str(column).casefold(): column for column in present}
        close = [names[n] for n in difflib.get_close_matches(str(missing[0]).casefold(), names, 1)]
        hint = f"Did you mean {close[0]!r}?" if close else "Add it, or correct the name."
        if not close and "header_row" in frame.attrs:
            hint += f" If the names are not in row {frame.attrs['header_row']}, pass --header-row."
        raise ValueError(
            f"{name} has no column {listed(missing)}; it has {listed(present)}. {hint}"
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


def require_both_ends(ends: pd.DataFrame) -> None:
    """Dropping the rows that leave an open end blank would drop just the censored ones."""
    gaps = ends.isna()
    rows = ends.index[gaps.any(axis=1) & ~gaps.all(axis=1)]
    if len(rows):
        raise ValueError(
            f"One end of the outcome ({listed(ends.columns)}) is missing in "
            f"{counted(len(rows), 'row')} (row {listed(rows, 3)}). Write -inf or inf for an open "
            "end, or leave both empty to drop the row."
        )


def shared_index(**inputs: Any) -> pd.Index | None:
    """Rows are paired by position, so the same labels in another order are a mistake."""
    labelled = {k: v.index for k, v in inputs.items() if isinstance(v, pd.DataFrame | pd.Series)}
    lead = next(iter(labelled.values()), None)
    for name, index in labelled.items():
        if lead is None or index.equals(lead) or len(index) != len(lead):
            continue
        if index.isin(lead).all() and lead.isin(index).all():
            raise ValueError(
                f"{name} has the same row labels as {next(iter(labelled))} in another order. "
                "Align them with .loc, or pass .to_numpy() to pair the rows by position."
            )
    return lead


def as_column(data: pd.DataFrame, name: str, value: Any) -> pd.Series:
    """An argument that names a column of ``data``, or has a value for each of its rows."""
    if isinstance(value, str):
        return data[value]
    names = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    if names and len(value) != len(data) and set(value) <= set(data.columns):
        raise ValueError(
            f"{name} takes one column. For a combination, pass "
            f"data.groupby({list(value)}).ngroup()."
        )
    shared_index(data=data, **{name: value})
    if isinstance(value, pd.Series) and value.dtype.kind in "iu":
        # As an array, nullable integers with a gap would become floats.
        require_length(len(value), name, len(data))
        return value.set_axis(data.index).rename(name)
    cells = as_cells(value)
    require_length(cells.size, name, len(data))
    return pd.Series(cells.reshape(-1), index=data.index, name=name)


def holds_text(column: pd.Series) -> bool:
    """Whether it may hold results such as "<0.5", whichever dtype pandas keeps text in."""
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.CategoricalDtype)


def holds_numbers(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        return all(isinstance(cell, numbers.Number | np.bool_) for cell in column.dropna())
    return types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype)


def as_numbers(column: pd.Series) -> pd.Series:
    """Float64, in which a float32's 0.28 is 0.28; or an error that gives the row of any text."""
    _refuse_dates(column)
    if not holds_numbers(column):
        text = column[column.notna() & _parsed(column).isna()]
        if len(text):
            raise ValueError(
                f"{_stray_text(column, text)} Correct it, or leave the cell empty."
                + _file_remedy(column)
            )
        column = _parsed(column)
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = values if column.dtype.kind in "biu" else widened(values)
    return pd.Series(values, index=column.index, name=column.name)


def as_labels(column: pd.Series, known: Iterable[str] = ()) -> pd.Series:
    """Categories as text, so that 2, 2.0 and "2" are one category, as are both floats of 0.1.

    A number takes the spelling of the one ``known`` label that is the same value.
    """
    codes, cells = pd.factorize(column)
    texts = np.array([*(_label(cell) for cell in cells), None], dtype=object)
    if spellings := set(known):
        unknown = [i for i, text in enumerate(texts[:-1]) if text not in spellings]
        for i, label in zip(unknown, known_labels(cells[unknown], spellings), strict=True):
            texts[i] = label or texts[i]
    return pd.Series(texts[codes], index=column.index, name=column.name, dtype=object)


def known_labels(values: Any, known: Iterable[str]) -> np.ndarray:
    """For each number, the one label that spells it, as 1, 1.0 or 1,0; otherwise None."""
    spelt = {label: as_number(label.replace(",", ".")) for label in known}
    counts = Counter(spelt.values())
    single = {
        number: k for k, number in spelt.items() if number is not None and counts[number] == 1
    }
    return np.array([*single.values(), None], dtype=object)[positions(values, list(single))]


def as_number(text: str) -> float | None:
    """An int if it is written as one, so that no digit is lost."""
    with contextlib.suppress(ValueError):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return None


def find_categories(column: pd.Series, remedy: str) -> list[str] | None:
    """A predictor's categories, in order; None if it is numeric."""
    if holds_numbers(column):
        return None
    _refuse_dates(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [_label(cell) for cell in column.cat.remove_unused_categories().cat.categories]
    refuse_stray_text(column, remedy)
    categories = pd.Series(sorted(as_labels(column).dropna().unique()), dtype=object)
    measured = categories.map(_MEASUREMENT.fullmatch).notna()
    if len(categories) > FEW_CATEGORIES and measured.mean() > 0.5:
        raise ValueError(
            f"Column {column.name!r} is text, but its {len(categories):,} values look like numbers "
            f"or dates: {listed(categories[measured], 3)}. Convert it to numbers, or {remedy}."
        )
    # A tab or a line break in a label may hide a remark that follows it.
    starts = categories.map(lambda label: re.split(r"[\t\n\r]", label)[0])
    alike = categories[
        starts.where(starts.isin(categories), categories).map(_loosely).duplicated(keep=False)
    ]
    if len(alike):
        warn(
            f"Column {column.name!r} has the categories {listed(alike)}, which differ only in "
            "case, spacing, markup, invisible characters or a full stop. They are kept apart; "
            "spell them alike to merge them.",
        )
    return list(categories)


def refuse_stray_text(column: pd.Series, remedy: str) -> None:
    """A few words among numbers are a mistake, and must not make the column categorical."""
    present = column.dropna()
    text = present[_parsed(present).isna()]
    if len(text) and (2 * len(text) <= len(present) or 2 * text.nunique() < present.nunique()):
        raise ValueError(
            f"{_stray_text(column, text)} Correct it, or {remedy}.{_file_remedy(column)}"
        )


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
    """Laboratory results such as "<0.5" become ``Censored``; anything else keeps its dtype."""
    if column.dtype == np.float64:
        return as_numbers(column)
    if holds_numbers(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    readable = sum(bool(read_result(cell)) or is_non_detect(cell) for cell in column)
    return Censored.from_text(column) if 2 * readable >= len(column) > 0 else column


def _exact(values: Any) -> Any:
    """pandas would turn a list of integers with a None into floats, which merges long IDs."""
    if isinstance(values, Tensor):
        return as_cells(values)
    if not isinstance(values, list | tuple) or types.infer_dtype(values) != "integer":
        return values
    return pd.array(values) if any(value is None for value in values) else values


def _parsed(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.astype(object), errors="coerce")


def _label(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    cell = plain_number(cell)
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    return str(float32_decimal(cell))


def _loosely(label: str) -> str:
    label = match[2] if (match := _EMPHASIS.fullmatch(label)) else label
    words = unicodedata.normalize("NFKC", _MARKUP.sub("", html.unescape(label))).casefold().split()
    visible = (c for c in " ".join(words) if unicodedata.category(c) not in ("Cc", "Cf"))
    return "".join(visible).strip().rstrip(".")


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


def _file_remedy(column: pd.Series) -> str:
    from_file = "header_row" in column.attrs
    return " --missing names a code, and --skip-rows leaves rows out." if from_file else ""
