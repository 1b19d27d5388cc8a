"""The one door for polars and Arrow data, which become pandas."""

from typing import Any

import pandas as pd


def is_foreign_table(values: Any) -> bool:
    kind = type(values)
    return hasattr(kind, "collect_schema") or (
        hasattr(kind, "to_pandas") and hasattr(kind, "columns")
    )


def as_pandas(values: Any) -> Any:
    """A polars or Arrow table or column as pandas; anything else as it is.

    An Enum or an ordered dictionary keeps its order. Other categories are sorted, since their own
    order is only that in which the rows came.
    """
    library = type(values).__module__.partition(".")[0]
    if library == "polars" and hasattr(values, "collect"):
        values = values.collect()
    if not hasattr(type(values), "to_pandas"):
        return values
    converted = values.to_pandas()
    if isinstance(converted, pd.Series):
        return _in_order(converted, getattr(values, "dtype", None)).rename(converted.name or None)
    if library not in ("polars", "pyarrow") or getattr(values.schema, "pandas_metadata", None):
        return converted
    dtypes = values.dtypes if library == "polars" else [None] * converted.shape[1]
    for i, dtype in enumerate(dtypes):
        converted.isetitem(i, _in_order(converted.iloc[:, i], dtype))
    return converted


def _in_order(column: pd.Series, polars_dtype: Any) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if type(polars_dtype).__name__ == "Enum":
        return column.cat.set_categories(polars_dtype.categories.to_list(), ordered=True)
    if column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())
