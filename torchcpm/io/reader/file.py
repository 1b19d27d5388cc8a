"""Read a table however it was saved: delimited text, an xlsx workbook, or Parquet.

Rows are labelled with their line numbers in the file, so that any later error can name them.
"""

import csv
import io
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchcpm.inputs.messages import listed
from torchcpm.io.reader import cells
from torchcpm.io.reader.header import Lines, below_header, filled_lines
from torchcpm.io.reader.text import decode, text_lines


@dataclass(frozen=True)
class ReadOptions:
    """Each is detected when None. ``header_row`` counts from 1."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()


class TableFile:
    """A file's cells. The names that the caller will ask for, ``wanted``, help find the header."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: ReadOptions | None = None,
        wanted: Collection[str] = (),
    ) -> None:
        self.path, self.options = path, options or ReadOptions()
        self._delimiter: str | None = None
        self._header_row: int | None = None
        content = Path(path).read_bytes()
        with self._errors_named():
            if content.startswith(b"PAR1"):
                self._cells = _read_parquet(content)
            else:
                lines = self._lines(content, wanted)
                self._cells, self._header_row = below_header(
                    lines, self.options.header_row, wanted, ragged=self._delimiter is None
                )

    @property
    def columns(self) -> list[str]:
        return list(self._cells.columns)

    def table(
        self, labels: Mapping[str, Sequence[Any]] | None = None, used: Collection[Any] | None = None
    ) -> pd.DataFrame:
        """The cells as numbers, text and missing values.

        Args:
            labels: The columns that hold categories or IDs, with any labels known for them.
            used: If given, only these columns need agree on a decimal mark.
        """
        options = self.options
        if self._header_row is None:
            return cells.without_codes(self._cells, options.missing)
        codes = cells.MissingCodes(set(options.missing), set(options.not_missing))
        with self._errors_named():
            table = cells.typed_columns(
                self._cells, options.decimal, self._delimiter, codes, labels or {}, used
            )
        table.attrs["header_row"] = self._header_row
        return table

    def as_written(self, names: Sequence[str]) -> pd.DataFrame:
        return self._cells[list(names)]

    def _lines(self, content: bytes, wanted: Collection[str]) -> Lines:
        options = self.options
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
        if content.startswith(b"PK\x03\x04"):
            return _workbook_lines(content, options.sheet)
        text = decode(content, options.encoding)
        lines, self._delimiter = text_lines(text, options.delimiter, options.header_row, wanted)
        return lines

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except ImportError as error:
            needed = (error.name or "").partition(".")[0]
            raise ValueError(
                f"{self.path}: reading it needs a package: pip install {needed}"
            ) from error
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{self.path}: {error}") from error


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.read_table(io.BytesIO(content)).to_pandas()
    except (ValueError, OSError, KeyError, pyarrow.ArrowException) as error:
        raise ValueError(f"the Parquet file is damaged ({error}). Save it again.") from None
    table = table.reset_index(drop=not any(table.index.names))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def _workbook_lines(content: bytes, sheet: str | None) -> Lines:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except MemoryError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
        raise ValueError(
            "it is damaged, or not an xlsx workbook. Save it as xlsx or CSV."
        ) from None
    sheets = {page.title: filled_lines(enumerate(page.values, 1)) for page in book.worksheets}
    filled = [name for name, lines in sheets.items() if lines]
    if sheet is None and len(filled) <= 1:
        return sheets[filled[0]] if filled else []
    if sheet not in sheets:
        raise ValueError(f"it has the sheets {listed(filled)}. Choose one with --sheet.")
    return sheets[sheet]
