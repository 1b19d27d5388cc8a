"""The one door for polars and Arrow data, which become pandas. It is imported only for them."""

from __future__ import annotations

import re
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def is_pandas(value: Any, kind: str) -> bool:
    """Whether it is of one of pandas' classes, such as "Series". None is until pandas is loaded."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind, ()))


def is_foreign_table(values: Any) -> bool:
    kind = type(values)
    return hasattr(kind, "collect_schema") or (
        hasattr(kind, "to_pandas") and hasattr(kind, "columns")
    )


def as_pandas(values: Any) -> Any:
    """A polars or Arrow table or column as pandas; anything else as it is.

    Integers stay integers. An Enum or an ordered dictionary keeps its order. Other categories are
    sorted, since their own order is only that in which the rows came.
    """
    if not (hasattr(type(values), "to_pandas") or hasattr(type(values), "collect")):
        return values
    library = type(values).__module__.partition(".")[0]
    if library == "polars" and hasattr(values, "collect"):
        values = values.collect()
    if not hasattr(type(values), "to_pandas"):
        return values
    converted = values.to_pandas()
    if is_pandas(converted, "Series"):
        column = _in_order(_integers_kept(converted, values), getattr(values, "dtype", None))
        return column.rename(converted.name or None)
    if library not in ("polars", "pyarrow"):
        return converted
    from_pandas = getattr(values.schema, "pandas_metadata", None)
    indexes = from_pandas["index_columns"] if from_pandas else ()
    names = values.columns if library == "polars" else values.column_names
    sources = values.get_columns() if library == "polars" else values.columns
    sources = [each for name, each in zip(names, sources, strict=True) if name not in indexes]
    for i, ((_, column), source) in enumerate(zip(list(converted.items()), sources, strict=True)):
        mended = _integers_kept(column, source)
        mended = mended if from_pandas else _in_order(mended, getattr(source, "dtype", None))
        if mended is not column:
            converted.isetitem(i, mended)
    return converted


def _integers_kept(column: pd.Series, source: Any) -> pd.Series:
    """The conversion turns integers with a gap into floats, which would merge long IDs."""
    import pandas as pd

    kind = str(getattr(source, "type", getattr(source, "dtype", ""))).lower()
    if column.dtype.kind != "f" or not re.fullmatch(r"u?int(8|16|32|64)", kind):
        return column
    arrow = source.to_arrow() if hasattr(source, "to_arrow") else source
    dtype = pd.UInt64Dtype() if kind == "uint64" else pd.Int64Dtype()
    return pd.Series(
        arrow.to_pandas(types_mapper=lambda _: dtype).array, column.index, name=column.name
    )


def _in_order(column: pd.Series, polars_dtype: Any) -> pd.Series:
    if not is_pandas(column.dtype, "CategoricalDtype"):
        return column
    if type(polars_dtype).__name__ == "Enum":
        return column.cat.set_categories(polars_dtype.categories.to_list(), ordered=True)
    if column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())
