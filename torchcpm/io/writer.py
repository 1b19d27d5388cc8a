"""Write a table in the format that its file's name asks for."""

import bz2
import gzip
import importlib.util
import json
import lzma
import math
import sys
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from torchcpm.inputs.precision import plain_number
from torchcpm.io.atomic import replacing, require_writable
from torchcpm.io.csv_writer import csv_text

_COMPRESSED = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_BINARY = (".xlsx", ".parquet", ".pq", ".feather", ".arrow")
_UNWRITTEN = (
    ".xls .xlsm .xlsb .ods .dta .sav .sas7bdat .xpt .rds .rdata .zip .zst .h5 .pkl .html .pdf"
)
_SHEET_ROWS = 2**20 - 1


def require_destination(path: str) -> None:
    """Refuse now what could otherwise fail only after the work."""
    require_writable(path)
    kind, compression = _format(path)
    if kind in _UNWRITTEN.split() or (compression and kind in _BINARY):
        raise ValueError(
            f"{path}: that format is not written. Use .csv, .tsv, .json, .xlsx or .parquet."
        )
    if kind == ".xlsx" and importlib.util.find_spec("openpyxl") is None:
        raise ValueError(f"{path}: writing it needs a package: pip install openpyxl")


def write_table(table: pd.DataFrame, path: str) -> None:
    """Any other name gets CSV, as does ``-``, which is standard output."""
    kind, compression = _format(path)
    if path == "-":
        sys.stdout.write(csv_text(table))
        return
    with replacing(path) as stream:
        if kind == ".xlsx":
            _write_workbook(table, stream)
        elif kind in _BINARY:
            (table.to_parquet if kind in (".parquet", ".pq") else table.to_feather)(stream)
        else:
            delimiter = "\t" if kind in (".tsv", ".tab") else ","
            text = _json_text(table) if kind == ".json" else csv_text(table, delimiter)
            stream.write(
                _COMPRESSED[compression].compress(text.encode()) if compression else text.encode()
            )


def _format(path: str) -> tuple[str, str]:
    name = Path(path.lower())
    return (
        (name.with_suffix("").suffix, name.suffix)
        if name.suffix in _COMPRESSED
        else (name.suffix, "")
    )


def _json_text(table: pd.DataFrame) -> str:
    columns = [_json_cells(column) for _, column in table.items()]
    rows = [dict(zip(table.columns, row, strict=True)) for row in zip(*columns, strict=True)]
    return json.dumps(rows, separators=(",", ":"))


def _json_cells(column: pd.Series) -> list[Any]:
    """pandas would round small probabilities and long IDs, so it writes only what is no number."""
    cells = [plain_number(cell) for cell in column.astype(object)]
    numeric = np.array([isinstance(cell, int | float) for cell in cells], dtype=bool)
    others = iter(json.loads(column[~numeric].to_json(orient="values")))
    return [
        (cell if math.isfinite(cell) else None) if is_number else next(others)
        for cell, is_number in zip(cells, numeric, strict=True)
    ]


def _long_integers_as_text(column: pd.Series) -> pd.Series:
    """A sheet keeps 15 digits of a number."""
    if column.dtype.kind not in "iuO":
        return column
    cells = [plain_number(cell) for cell in column.astype(object)]
    if not any(isinstance(cell, int) and abs(cell) >= 10**15 for cell in cells):
        return column
    cells = [str(cell) if isinstance(cell, int) else cell for cell in cells]
    return pd.Series(cells, column.index, object)


def _write_workbook(table: pd.DataFrame, stream: BinaryIO) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) > _SHEET_ROWS:
        raise ValueError(
            f"{len(table):,} rows are more than a sheet holds. Write .csv or .parquet."
        )
    table = table.apply(_long_integers_as_text)
    with pd.ExcelWriter(stream, engine="openpyxl") as book:
        table.replace(ILLEGAL_CHARACTERS_RE, "\ufffd", regex=True).to_excel(book, index=False)
        for row in book.book.active.iter_rows():
            for cell in (cell for cell in row if isinstance(cell.value, str) and cell.value):
                # openpyxl takes text that starts with = for a formula.
                cell.data_type = "s"
