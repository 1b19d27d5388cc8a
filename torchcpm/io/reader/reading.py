"""The public door to the reader."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchcpm.io import columns as cols
from torchcpm.io.reader.file import TableFile
from torchcpm.io.reader.non_detects import flag_column, with_limits
from torchcpm.io.reader.options import ReadOptions, as_texts


def read_table(
    source: Any,
    columns: Sequence[str] | None = None,
    *,
    categorical: Sequence[str] = (),
    missing: Any = (),
    not_missing: Sequence[str] = (),
    outcome: str | None = None,
    limit: str | float | None = None,
    flag: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    skip_rows: Sequence[int] = (),
    keep_rows: Sequence[int] = (),
    row_names: bool | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a table as it was published, with each row labelled by its line in the file.

    It reads delimited text, xlsx, Parquet, Feather, Stata, SAS and SPSS, compressed or not. What it
    leaves out it reports in a warning, and what is ambiguous it refuses. Messages spell these
    arguments as the command line does, so ``--header-row`` is ``header_row``.

    Args:
        source: A path, an open file, or ``"-"`` for standard input.
        columns: Read only these, which is faster and helps to find the header.
        categorical: Columns of codes, whose spelling must be kept.
        missing: Further codes for a missing value, such as ``[-999]``, or ``{"age": 99}``.
        not_missing: Usual codes that are real values here, such as ``"NA"`` for Namibia.
        outcome, limit, flag: The column whose non-detects to write as ``<limit``. ``limit`` is a
            number or a column, for the rows that state no limit of their own. ``flag`` is a column
            that marks non-detects, or ``"column=code"``.
        delimiter, decimal, encoding, header_row, sheet: Each is detected if it can be.
        skip_rows, keep_rows: Lines, from 1, to leave out; or to keep though they look like totals.
        row_names: Whether each row starts with a name that the header lacks.
        value_labels: False gives the codes of Stata's and SPSS's labelled columns.

    Example:
        >>> _ = (folder / "lab.csv").write_text("Site 4\\nage;lead\\n31;1,5\\n45;ND\\n")
        >>> torchcpm.read_table(folder / "lab.csv", outcome="lead", limit=0.2)["lead"].to_dict()
        {3: 1.5, 4: '<0.2'}
    """
    if (outcome is None) != (limit is None and flag is None):
        raise ValueError("outcome names the column that limit or flag describes. Pass both.")
    for name, value in {"outcome": outcome, "flag": flag}.items():
        if not isinstance(value, str | None):
            raise ValueError(f"{name} is {value!r}. Pass the name of one column.")
    options = ReadOptions(
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header_row=header_row,
        sheet=sheet,
        missing=missing,
        not_missing=not_missing,
        skip_rows=skip_rows,
        keep_rows=keep_rows,
        row_names=row_names,
        value_labels=value_labels,
    )
    categorical = as_texts(categorical)
    asked = [*as_texts(columns), *categorical, *as_texts(outcome)]
    file = TableFile(source, options, asked)
    helpers = limit_columns(file, limit, flag)
    table = file.table(
        {name: [] for name in categorical}, None if columns is None else [*asked, *helpers]
    )
    cols.require_columns(table, [*asked, *helpers], str(file.path))
    if outcome is not None:
        table[outcome] = with_limits(table, outcome, limit, flag)
    table = table if columns is None else table[list(dict.fromkeys(asked))]
    # Only the way of reading outlives the reader, so that a saved fit can remember it.
    table.attrs = {"reading": table.attrs["reading"]}
    return table


def limit_columns(file: TableFile, limit: str | float | None, flag: str | None) -> list[str]:
    names = [limit] if isinstance(limit, str) else []
    return names if flag is None else [*names, flag_column(flag, file.columns)]
