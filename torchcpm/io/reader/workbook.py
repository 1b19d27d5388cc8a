"""Turn a workbook's sheet into text, for the reader of delimited files."""

import csv
import io
import re
import unicodedata
import zipfile
from typing import Any

from torchcpm.inputs.messages import listed, warn
from torchcpm.io.reader.numbers import NATIVE
from torchcpm.io.reader.source import damage_named


def sheet_as_text(content: bytes, sheet: str | None) -> bytes:
    """A workbook's sheet as tab-separated text, with a line for each of its rows."""
    import openpyxl

    with damage_named("an xlsx workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    filled = [
        page.title for page in book.worksheets if any(c is not None for r in page.values for c in r)
    ]
    if (sheet is None and len(filled) > 1) or sheet not in (None, *book.sheetnames):
        raise ValueError(f"it has the sheets {listed(filled)}. Choose one with --sheet.")

    def written(cell: Any) -> str:
        value = "" if cell.value is None else cell.value
        text = " ".join(str(value).removesuffix(" 00:00:00").splitlines())
        # A cell's format may be all that shows its < or >.
        if isinstance(value, int | float) and (
            sign := re.match(r'["\\]?([<>])', cell.number_format)
        ):
            return NATIVE + sign[1] + text
        return NATIVE + text if isinstance(value, float) else text

    text, rows = io.StringIO(), book[sheet or filled[0]].iter_rows() if filled else ()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        map(written, row) for row in rows
    )
    with zipfile.ZipFile(io.BytesIO(content)) as parts:
        pages = (parts.read(name) for name in parts.namelist() if "worksheets/" in name)
        if any(
            re.search(rb'<c r="\w+"( s="\d+")?><f>[^<]*</f>(<v ?/>|<v></v>|</c>)', page)
            for page in pages
        ):
            warn("Some formulas in the workbook were never computed, so they count as missing.")
    return unicodedata.normalize("NFC", text.getvalue()).encode()
