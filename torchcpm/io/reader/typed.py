"""Apply the reader's options to the columns of a format that has its own types."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from torchcpm.inputs.messages import listed
from torchcpm.inputs.precision import positions
from torchcpm.io import columns as cols
from torchcpm.io.reader import cells
from torchcpm.io.reader.numbers import with_points


class Typed(NamedTuple):
    """A table, and the labels of each labelled column's values."""

    table: pd.DataFrame
    labels: dict[str, dict[Any, str]]


def coded(
    column: pd.Series, codes: Collection[str], labels: Mapping[Any, str], decimal: str | None
) -> np.ndarray:
    """Marks the values that are one of the codes, or whose label is."""
    if is_nested(column):
        return np.zeros(len(column), dtype=bool)
    marks = cells.coded(column, codes, decimal)
    if named := [value for value, label in labels.items() if label in codes]:
        marks = marks | (positions(column, named) >= 0)
    if codes and _is_text(column):
        # A text column of results may spell the code -999 as -999.0.
        place, texts = pd.factorize(with_decimal_points(column, decimal))
        numbers = pd.Series([*map(cols.as_number, texts), None], dtype=object)
        marks = marks | cells.coded(numbers, codes, decimal)[place]
    return marks & column.notna().to_numpy()


def labelled(column: pd.Series, labels: Mapping[Any, str]) -> tuple[pd.Series, str | None]:
    """Ordered categories if every value has a label; otherwise the codes, with a note."""
    codes, values = pd.factorize(column, sort=True)
    texts = np.array([*labels.values(), None], dtype=object)[positions(values, list(labels))]
    if all(text is not None for text in texts):
        dtype = pd.CategoricalDtype(list(dict.fromkeys(texts)), ordered=True)
        return pd.Series(np.append(texts, [None])[codes], column.index, dtype, column.name), None
    named = [
        f"{value} = {text}"
        for value, text in zip(cols.as_labels(pd.Series(values)), texts, strict=True)
        if text is not None
    ]
    if not named or not cols.holds_numbers(column):
        return column, None
    return column, (
        f"column {column.name!r} is read as numbers, although it labels {listed(named, 4)}. "
        f"If one means missing, pass --missing {column.name}=CODE"
    )


def spelt_as(column: pd.Series, known: Sequence[Any]) -> pd.Series:
    """Numbers as the labels that a flag or a model has for them."""
    spellings = [label for label in known if isinstance(label, str)]
    return cols.as_labels(column, spellings) if spellings else column


def with_decimal_points(column: pd.Series, decimal: str | None) -> pd.Series:
    """Results kept as text, such as <0,5, follow the stated decimal mark."""
    if decimal != "," or not _is_text(column):
        return column
    text = pa.array(column, pa.string(), from_pandas=True)
    plain = pd.Series(with_points(text, decimal)[0].to_pylist(), column.index, name=column.name)
    return plain.where(column.str.contains(",", na=False), column)


def with_whole_numbers(column: pd.Series) -> pd.Series:
    """Whole numbers as integers, since SAS and SPSS store even an ID as a float."""
    if column.dtype.kind != "f":
        return column
    values = cols.as_numbers(column)
    whole = values.isna() | ((values % 1 == 0) & (values.abs() < 2**63))
    return values.astype("Int64") if whole.all() else column


def is_nested(column: pd.Series) -> bool:
    """Whether its cells are Arrow's lists, maps or records."""
    first = next(iter(column.dropna()), None) if column.dtype == object else None
    return isinstance(first, np.ndarray | list | dict)


def _is_text(column: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(column) == "string" and column.notna().any())
