"""Give each non-detect its limit, so that it reads as a result such as <0.5."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.io import columns as cols
from torchcpm.io.reader.cells import coded
from torchcpm.outcomes.results import is_non_detect, read_result

_YES_OR_NO = {"0", "1", "y", "n", "yes", "no", "t", "f", "true", "false"}


def with_limits(
    table: pd.DataFrame, outcome: str, limit: str | float | None, flag: str | None
) -> pd.Series:
    """The outcome with its non-detects written as <limit. ``flag`` may be ``column=code``.

    A row's limit is the first there is of: the one in its cell, that in the column ``limit``, its
    own value if it is flagged, and the number ``limit``.
    """
    column = table[outcome]
    results = _as_cells(column)
    read = stated_results(results)
    limits = _limit_of_each_row(table, limit)
    below = results.map(is_non_detect).astype(bool)
    above = pd.Series(False, results.index)
    if flag is not None:
        flagged, above = _flags(table, flag)
        below |= flagged & ~read["is_below"]
        # A flagged 0 is a placeholder, as is a negative number where limits are positive.
        own = read["value"].where(below & (read["value"] != 0))
        own = own.mask((own < 0) & (limits > 0))
        limits = _with_own_limits(limits, own, below, limit, outcome)
    if len(rows := results.index[(below & limits.isna()) | (above & read["value"].isna())]):
        raise ValueError(
            f"{outcome!r} has {counted(len(rows), 'non-detect')} with no limit (row "
            f"{listed(rows, 3)}). Give it with --limit, as a number or a column that has it."
        )
    if not (below.any() or above.any()):
        return column
    return results.mask(below, "<" + limits.map(str)).mask(above, ">" + read["value"].map(str))


def stated_results(cells: pd.Series) -> pd.DataFrame:
    """Each cell's ``value``, and whether the cell says that the truth ``is_below`` it."""
    read = [read_result(cell) or ("", np.nan) for cell in cells]
    columns = {
        "is_below": np.array([sign in ("<", "<=", "≤") for sign, _ in read], dtype=bool),
        "value": np.array([value for _, value in read], dtype=float),
    }
    return pd.DataFrame(columns, cells.index)


def _as_cells(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column.astype(object)
    if column.dtype.itemsize == 4:
        # Among text, nothing would show that they were float32, so they become their decimals.
        decimals = column.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float)
        return pd.Series(decimals, column.index, object, column.name)
    return cols.as_numbers(column).astype(object)


def _limit_of_each_row(table: pd.DataFrame, limit: Any) -> pd.Series:
    if isinstance(limit, str):
        return cols.as_numbers(table[limit])
    try:
        limits = cols.as_numbers(pd.Series(limit, table.index))
    except (TypeError, ValueError):
        limits = None
    if limits is None or np.isinf(limits).any():
        raise ValueError(f"--limit is {limit!r}. Give a finite number, or a column's name.")
    return limits


def _with_own_limits(
    given: pd.Series, own: pd.Series, below: pd.Series, limit: Any, outcome: str
) -> pd.Series:
    """Choose between the flagged rows' own values and the given limits, and say so."""
    differs = own.notna() & given.notna() & ~np.isclose(own, given, rtol=2**-23, atol=0)
    values = own[differs].unique()
    rows = f"{counted(int(differs.sum()), 'flagged row')} of {outcome!r} ({listed(values, 3)})"
    if isinstance(limit, str):
        if differs.any():
            warn(f"--limit: the limits in {limit!r} are used, and not the values of {rows}.")
        return given.fillna(own)
    if len(values) == 1 and differs.equals(below) and _stands_in(own[below] / given[below]):
        warn(f"--limit: the one value of {rows} is taken as a stand-in for a result under {limit}.")
        return given
    if differs.any():
        warn(
            f"--limit {limit} is only for rows with no limit of their own, and not for {rows}. If "
            f"those values are not limits, blank them with --missing {outcome}=VALUE."
        )
    return own.where(differs).fillna(given).fillna(own)


def _stands_in(shares: pd.Series) -> bool:
    """Non-detects are commonly filled in with the limit over 2, or over the root of 2."""
    return any(np.allclose(shares, usual, rtol=0.05, atol=0) for usual in (0.5, 0.5**0.5))


def flag_column(flag: str, columns: list[str]) -> str:
    return flag if flag in columns else flag.partition("=")[0]


def _flags(table: pd.DataFrame, flag: str) -> tuple[pd.Series, pd.Series]:
    name = flag_column(flag, list(table.columns))
    labels = cols.as_labels(table[name]).fillna("").astype(str)
    if name != flag:
        codes = flag[len(name) + 1 :].lower().split(",")
        # A column of TRUE and FALSE has been read as 1 and 0.
        codes += [{"true": "1", "false": "0"}.get(code, code) for code in codes]
        below = labels.str.lower().isin(codes) | coded(table[name], [c for c in codes if c])
    else:
        below = labels.map(_marks_non_detect).astype(bool)
    above = labels.isin([">", ">=", "≥"])
    found = labels[labels != ""].unique()
    if not (below.any() or above.any()) or (
        name == flag and _YES_OR_NO & {v.lower() for v in found}
    ):
        raise ValueError(
            f"--flag: column {name!r} holds {listed(found) or 'nothing'}. Say which of those mark "
            f"a non-detect, as in --flag {name}=CODE."
        )
    others = labels[~below & ~above & ~labels.str.fullmatch(r"(?i)|=|J|D|detect(ed)?")].unique()
    if name == flag and len(others):
        warn(
            f"--flag: rows marked {listed(others)} in {name!r} count as detected. If not, "
            f"list every code for a non-detect, as in --flag {name}=U,X."
        )
    return below, above


def _marks_non_detect(label: str) -> bool:
    """Qualifiers may be combined, as in U,H or U*."""
    parts = [label, *re.split(r"[^A-Za-z]+", label)]
    return label.startswith(("<", "≤")) or any(is_non_detect(p) or p in ("LT", "JU") for p in parts)
