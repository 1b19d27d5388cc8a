"""Write results as CSV in which no text can become a spreadsheet formula."""

import csv
import re
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
_NEGATIVE_NUMBER = re.compile(r"-\d+([.,]\d+)?([eE][-+]?\d+)?", re.ASCII)


def csv_text(table: pd.DataFrame, delimiter: str = ",") -> str:
    safe = table.apply(_inert_column).rename(columns=_inert)
    # Quoting keeps a cell whole in a spreadsheet that splits on semicolons or tabs.
    texts = [*safe.columns, *safe.select_dtypes(exclude=["number", "bool"]).to_numpy().ravel()]
    risky = any(set(str(text)) & set(";\t\r,") - {delimiter} for text in texts)
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    return str(safe.to_csv(index=False, sep=delimiter, lineterminator="\n", quoting=quoting))


def _inert_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biuf":
        return column
    cells = pd.Series([_inert(cell) for cell in column.astype(object)], column.index, object)
    # Inferring a dtype would turn integers with a gap into floats.
    return cells.infer_objects() if column.dtype.kind in "mM" else cells


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str) or _NEGATIVE_NUMBER.fullmatch(cell):
        return cell
    active = cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if active else cell
