"""Turn a workbook's sheet into text, for the reader of delimited files."""

import csv
import html
import io
import re
import unicodedata
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from torchcpm.inputs.messages import listed, warn
from torchcpm.io.limits import require_cells
from torchcpm.io.reader.number_formats import shown_result
from torchcpm.io.reader.numbers import NATIVE
from torchcpm.io.reader.source import damage_named

_UNCOMPUTED = re.compile(rb'<c r="\w+"( s="\d+")?><f>[^<]*</f>(<v ?/>|<v></v>|</c>)')
_CONDITIONAL_STYLE = re.compile(rb'<dxf>(?:(?!</dxf>).)*?formatCode="([^"]*)"', re.DOTALL)


def sheet_as_text(content: bytes, sheet: str | None) -> bytes:
    """A workbook's sheet as tab-separated text, with a line for each of its rows."""
    import openpyxl

    with damage_named("an xlsx workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            # The stated extent may be wrong, or reach a stray cell in the far corner.
            page.reset_dimensions()
        filled = [page.title for page in book.worksheets if _has_values(page)]
        pages = {page.title: page for page in book.worksheets}
    if (sheet is None and len(filled) > 1) or sheet not in (None, *pages):
        raise ValueError(f"it has the sheets {listed(filled)}. Choose one with --sheet.")
    with damage_named("an xlsx workbook"):
        rows = _rows(pages[sheet or filled[0]]) if filled else []
        hidden = list(_hidden_values(content))
    for message in hidden:
        warn(message)
    width = max((max(row) + 1 for row in rows if row), default=0)
    require_cells(len(rows), width, len(content))
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [row.get(i, "") for i in range(width)] for row in rows
    )
    return unicodedata.normalize("NFC", text.getvalue()).encode()


def _has_values(page: Any) -> bool:
    return any(value is not None for row in page.values for value in row)


def _rows(page: Any) -> list[dict[int, str]]:
    """The text of each row's filled cells, by position."""
    rows: list[dict[int, str]] = []
    qualified: dict[int, dict[int, str]] = defaultdict(dict)
    unqualified = set()
    for line, cells in enumerate(page.iter_rows()):
        rows.append(row := {})
        for i, cell in enumerate(cells):
            value = cell.value
            if value is None:
                continue
            if isinstance(value, bool) or not isinstance(value, int | float):
                row[i] = " ".join(str(value).removesuffix(" 00:00:00").splitlines())
                continue
            row[i] = f"{NATIVE}{value}" if isinstance(value, float) else str(value)
            result = shown_result(value, cell.number_format)
            if result is not None and result.endswith(" U"):
                qualified[i][line] = result
            else:
                unqualified.add(i)
                row[i] = result or row[i]
    # A U after every number of a column is its unit.
    for i in unqualified.intersection(qualified):
        for line, result in qualified[i].items():
            rows[line][i] = result
    return rows


def _hidden_values(content: bytes) -> Iterator[str]:
    """Warnings of what a spreadsheet would show, but the file's cells do not hold."""
    with zipfile.ZipFile(io.BytesIO(content)) as parts:
        names = parts.namelist()
        if any(_UNCOMPUTED.search(parts.read(name)) for name in names if "worksheets/" in name):
            yield "Some formulas in the workbook were never computed, so they count as missing."
        styles = parts.read("xl/styles.xml") if "xl/styles.xml" in names else b""
    formats = [html.unescape(each.decode()) for each in _CONDITIONAL_STYLE.findall(styles)]
    if any(shown_result(value, style) for style in formats for value in (1.0, 0.0, -1.0)):
        yield (
            "Conditional formatting in the workbook shows some numbers as non-detects, but they "
            "are read as plain numbers. Mark them with --flag, or censor them with --bounds."
        )
