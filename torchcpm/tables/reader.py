"""Read a table however it was saved: delimited text, an xlsx workbook, or Parquet.

Rows are labelled with their line numbers in the file, so that any later error can name them.
"""

import codecs
import csv
import io
import os
import re
import unicodedata
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchcpm.arrays import listed
from torchcpm.tables.cells import looks_numeric, typed_columns

Lines = list[tuple[int, list[Any]]]

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_LINES = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class ReadOptions:
    """Each is detected when None. ``header_row`` counts from 1."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


def read_table(path: str | os.PathLike[str], options: ReadOptions | None = None) -> pd.DataFrame:
    options = options or ReadOptions()
    content = Path(path).read_bytes()
    try:
        if content.startswith(b"PAR1"):
            return _read_parquet(content)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
        if content.startswith(b"PK\x03\x04"):
            lines, delimiter = _workbook_lines(content, options.sheet), None
        else:
            lines, delimiter = _text_lines(_decode(content, options.encoding), options)
        cells = _below_header(lines, options.header_row, ragged=delimiter is None)
        return typed_columns(cells, options.decimal, delimiter, options.missing)
    except ImportError as error:
        needed = "openpyxl" if content.startswith(b"PK") else "pyarrow"
        raise ValueError(f"{path}: reading it needs a package: pip install {needed}") from error
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.read_table(io.BytesIO(content)).to_pandas()
    except (ValueError, OSError) as error:
        raise ValueError(f"the Parquet file is damaged ({error}). Save it again.") from None
    table = table.reset_index(drop=not any(table.index.names))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def _workbook_lines(content: bytes, sheet: str | None) -> Lines:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError("it is not an xlsx workbook. Save it as xlsx or CSV.") from None
    sheets = {page.title: _filled(enumerate(page.values, 1)) for page in book.worksheets}
    filled = [name for name, lines in sheets.items() if lines]
    if sheet is None and len(filled) <= 1:
        return sheets[filled[0]] if filled else []
    if sheet not in sheets:
        raise ValueError(f"it has the sheets {listed(filled)}. Choose one with --sheet.")
    return sheets[sheet]


def _decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    sample = content[:2000]
    if encoding or marked:
        choices = [encoding or marked or ""]
    elif sample.count(0) > len(sample) // 4:
        choices = ["utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"]
    else:
        choices = ["utf-8", "cp1252"]
    for name in choices:
        try:
            text = content.decode(name).removeprefix("\ufeff")
        except UnicodeDecodeError as error:
            # Windows-1252 would accept this too, and garble the part that is UTF-8.
            if len(choices) > 1 and name == "utf-8" and _mostly_utf8(content):
                row = content.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"it is UTF-8 except for a byte in row {row}. Mend it, or pass --encoding."
                ) from None
            continue
        except LookupError:
            raise ValueError(f"--encoding {name} is unknown. Try utf-8 or cp1252.") from None
        if "\0" not in text:
            return unicodedata.normalize("NFC", text.rstrip("\x1a"))
    raise ValueError(
        f"it is not text in {' or '.join(choices)}. Name its encoding with --encoding, or save it "
        "as CSV, xlsx or Parquet."
    )


def _mostly_utf8(content: bytes) -> bool:
    readable = content.decode("utf-8", "ignore")
    unreadable = len(content) - len(readable.encode())
    return sum(not letter.isascii() for letter in readable) > unreadable


def _text_lines(text: str, options: ReadOptions) -> tuple[Lines, str]:
    delimiter = {"\\t": "\t", "tab": "\t"}.get(options.delimiter or "", options.delimiter)
    # Excel may name the delimiter on a line of its own.
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    if delimiter is None:
        delimiter = _find_delimiter(text, options.header_row)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter {delimiter} is not one character. Try ',', ';' or tab.")
    return _split(text, delimiter), delimiter


def _split(text: str, delimiter: str) -> Lines:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines = _filled((reader.line_num, row) for row in reader)
    if lines and text.count('"') % 2 and any("\n" in str(c).strip() for c in lines[-1][1]):
        start = lines[-2][0] + 1 if len(lines) > 1 else 1
        raise ValueError(f"a quote opened near row {start} is never closed. Close or remove it.")
    return lines


def _filled(rows: Any) -> Lines:
    """Strip the cells, and leave out blank rows."""
    stripped = (
        (number, [c.strip() if isinstance(c, str) else "" if c is None else c for c in row])
        for number, row in rows
    )
    return [(number, row) for number, row in stripped if any(cell != "" for cell in row)]


def _find_delimiter(text: str, header_row: int | None) -> str:
    """The one that cuts most rows, the header among them, into the same number of cells."""
    start = (header_row or 1) - 1
    sample = [line for line in text[:1_000_000].splitlines()[start:] if line.strip()]
    scores = {}
    for delimiter in _DELIMITERS:
        rows = list(csv.reader(sample[:_SAMPLE_LINES], delimiter=delimiter, skipinitialspace=True))
        for width, count in Counter(map(len, rows)).most_common(1):
            if width > 1:
                header = next(row for row in rows if len(row) == width)
                scores[delimiter] = (
                    not any(map(looks_numeric, header)),
                    round(count / len(rows), 1),
                )
    # On a tie the comma loses: it also occurs in names, and as the decimal mark.
    return max(scores, key=scores.__getitem__, default=",")


def _below_header(lines: Lines, header_row: int | None, ragged: bool) -> pd.DataFrame:
    if len(lines) < 2:
        raise ValueError("it has no rows of data. It needs a header and at least one row.")
    numbers = [number for number, _ in lines]
    if header_row is not None and header_row not in numbers[:-1]:
        raise ValueError(f"--header-row {header_row} is blank, or has no rows below it.")
    start = _find_header(lines) if header_row is None else numbers.index(header_row)
    header, body = [" ".join(str(cell).split()) for cell in lines[start][1]], lines[start + 1 :]
    named = max(i for i, name in enumerate(header) if name) + 1
    for number, row in body:
        if any(cell != "" for cell in row[len(header) :]) or (len(row) < named and not ragged):
            raise ValueError(
                f"row {number} has {len(row)} cells, and the header in row {numbers[start]} has "
                f"{len(header)}. Mend that row, or pass --delimiter or --header-row."
            )
    padded = [(row + [""] * len(header))[: len(header)] for _, row in body]
    table = pd.DataFrame(padded, index=numbers[start + 1 :], columns=header, dtype=object)
    return table.loc[:, [name != "" for name in header]]


def _find_header(lines: Lines) -> int:
    """The first row that fills about as many cells as the table has columns."""
    sample = [row for _, row in lines[:_SAMPLE_LINES]]
    filled = [sum(cell != "" for cell in row) for row in sample]
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    used = max(count for count, row in zip(filled, sample, strict=True) if len(row) == width)

    def names_columns(index: int) -> bool:
        # The first column may be an unnamed index, as pandas and R write it.
        unnamed = sample[index][0] == ""
        return filled[index] + unnamed >= used

    start = next(index for index in range(len(sample)) if names_columns(index))
    numeric = sum(map(looks_numeric, sample[start]))
    if 2 * numeric >= filled[start] or start == len(lines) - 1:
        earlier = [
            i for i in range(start) if filled[i] > 1 and not any(map(looks_numeric, sample[i]))
        ]
        if earlier:
            return earlier[-1]
        raise ValueError(
            f"row {lines[start][0]} looks like data, and no row above it names every column. "
            "Add a header, or say which row it is with --header-row."
        )
    return start
