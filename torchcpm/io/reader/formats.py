"""Tell a file's format from its first bytes, and open all but delimited text."""

import csv
import io
import re
import tempfile
import unicodedata
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pyarrow import feather, ipc, parquet

from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import listed, warn
from torchcpm.io.reader.numbers import NATIVE
from torchcpm.io.reader.source import damage_named
from torchcpm.io.reader.typed import Typed


def typed_table(content: bytes, encoding: str | None) -> Typed | None:
    """None unless the format has its own types."""
    readers: dict[str, tuple[bool, Callable[[bytes, str | None], Typed]]] = {
        "a Parquet file": (content.startswith(b"PAR1"), _arrow(parquet.read_table)),
        "a Feather file": (content.startswith((b"ARROW1", b"FEA1")), _arrow(feather.read_table)),
        "an Arrow stream": (
            content.startswith(b"\xff" * 4),
            _arrow(lambda f: ipc.open_stream(f).read_all()),
        ),
        "a Stata file": (
            content.startswith(b"<stata_dta>") or content[1:4] in (b"\1\1\0", b"\2\1\0"),
            _stata,
        ),
        "an SPSS file": (
            content.startswith((b"$FL2", b"$FL3")) or b"ASCII SPSS PORT FILE" in content[:200],
            _spss,
        ),
        "a SAS file": (
            content.startswith(b"HEADER RECORD*") or content[12:16] == b"\xc2\xea\x81\x60",
            _sas,
        ),
    }
    for kind, (is_so, read) in readers.items():
        if is_so:
            with damage_named(kind):
                table, labels = read(content, encoding)
            table = table.reset_index(drop=not any(table.index.names))
            return Typed(table.set_axis(pd.RangeIndex(1, len(table) + 1)), labels)
    return None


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


def _arrow(read: Callable[[Any], Any]) -> Callable[[bytes, str | None], Typed]:
    return lambda content, _: Typed(as_pandas(read(io.BytesIO(content))), {})


def _stata(content: bytes, encoding: str | None) -> Typed:
    table = pd.read_stata(io.BytesIO(content), convert_categoricals=False, preserve_dtypes=False)
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        sets = reader.value_labels()
        labels = {
            name: sets[own] for name, own in zip(table, reader._lbllist, strict=True) if own in sets
        }
    return Typed(table.replace("", None), labels)


def _spss(content: bytes, encoding: str | None) -> Typed:
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "table").write_bytes(content)
        read = partial(pyreadstat.read_sav, encoding=encoding)
        table, about = (read if content.startswith(b"$FL") else pyreadstat.read_por)(
            f"{folder}/table"
        )
    return Typed(pd.DataFrame(table).replace("", None), dict(about.variable_value_labels))


def _sas(content: bytes, encoding: str | None) -> Typed:
    kind, usual = ("xport", "cp1252") if content.startswith(b"HEADER") else ("sas7bdat", "infer")
    table = pd.read_sas(io.BytesIO(content), format=kind, encoding=encoding or usual)
    # pandas reads a transport file's zero as the least number that the format has.
    return Typed(table.replace({"": None, 16.0**-65: 0.0}), {})
