"""Tell from its first bytes whether a file has its own types, and read it if so."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader
from pyarrow import feather, ipc, parquet

from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.precision import float32_decimals
from torchcpm.io.limits import require_cells
from torchcpm.io.reader import sas
from torchcpm.io.reader.encodings import BYTEWISE, decoded, standard_name
from torchcpm.io.reader.source import as_path, damage_named
from torchcpm.io.reader.typed import Typed

Reader = Callable[[bytes, str | None], Typed]


def typed_table(content: bytes, encoding: str | None) -> Typed | None:
    """None unless the format has its own types. Its rows are numbered from 1."""
    read = _reader_of(content)
    if read is None:
        return None
    table, labels = read(content, encoding and standard_name(encoding))
    return Typed(table.set_axis(pd.RangeIndex(1, len(table) + 1)), labels)


def states_its_encoding(content: bytes) -> bool:
    return _reader_of(content) in (_spss, sas.read_data_set)


def _reader_of(content: bytes) -> Reader | None:
    readers: dict[Reader, bool] = {
        _parquet: content.startswith(b"PAR1") and (b"\0" in content or content[4:5] == b" "),
        _feather: content.startswith((b"ARROW1", b"FEA1")) and b"\0" in content,
        _arrow_stream: content.startswith(b"\xff" * 4),
        _stata: content.startswith(b"<stata_dta>") or content[1:4] in (b"\1\1\0", b"\2\1\0"),
        _spss: content.startswith((b"$FL2", b"$FL3")) or b"ASCII SPSS PORT FILE" in content[:200],
        sas.read_transport: content.startswith(b"HEADER RECORD*"),
        sas.read_data_set: content[12:16] == b"\xc2\xea\x81\x60",
    }
    return next((read for read, is_so in readers.items() if is_so), None)


def _parquet(content: bytes, encoding: str | None) -> Typed:
    with damage_named("a Parquet file"):
        file = parquet.ParquetFile(pa.BufferReader(content))
    require_cells(file.metadata.num_rows, file.metadata.num_columns, len(content))
    with damage_named("a Parquet file"):
        return _from_arrow(file.read())


def _feather(content: bytes, encoding: str | None) -> Typed:
    if content.startswith(b"ARROW1"):
        from pyarrow.dataset import IpcFileFormat

        with damage_named("a Feather file"):
            file = IpcFileFormat().make_fragment(pa.py_buffer(content))
            shape = file.count_rows(), len(file.physical_schema)
        require_cells(*shape, len(content))
    with damage_named("a Feather file"):
        return _from_arrow(feather.read_table(pa.BufferReader(content)))


def _arrow_stream(content: bytes, encoding: str | None) -> Typed:
    with damage_named("an Arrow stream"):
        return _from_arrow(ipc.open_stream(content).read_all())


def _from_arrow(arrow: pa.Table) -> Typed:
    """An index that has a name is a column, unless it only repeats one."""
    table = as_pandas(arrow)
    named = any(name and name not in table.columns for name in table.index.names)
    table = table.reset_index(drop=not named, allow_duplicates=True)
    table.attrs = {}
    return Typed(table, {})


class _BytewiseStataReader(StataReader):
    """pandas has no option for the encoding."""

    def _set_encoding(self) -> None:
        self._encoding = BYTEWISE


def _stata(content: bytes, encoding: str | None) -> Typed:
    with damage_named("a Stata file"):
        reader: Any = _BytewiseStataReader(io.BytesIO(content), convert_categoricals=False)
        with reader:
            table = reader.read()
            sets = reader.value_labels()
    labels = {
        name: sets[own] for name, own in zip(table, reader._lbllist, strict=True) if own in sets
    }
    columns = {
        name: _stata_column(table[name], stored)
        for name, stored in zip(table, reader._typlist, strict=True)
    }
    return decoded(Typed(pd.DataFrame(columns), labels), encoding, reader._format_version >= 118)


def _stata_column(column: pd.Series, stored: Any) -> pd.Series:
    """``stored`` is b, h or l for an integer, and f for a 4-byte float."""
    if column.dtype.kind not in "if":
        return column.replace("", None)
    if stored in ("b", "h", "l"):
        return column.astype("Int64" if column.hasnans else np.int64)
    if stored == "f" and not (column.abs() >= 2**24).any():
        # Any other column stays float32, so that comparisons allow for its rounding.
        decimals = float32_decimals(column.to_numpy())
        return column if decimals is None else pd.Series(decimals, column.index)
    return column


def _spss(content: bytes, encoding: str | None) -> Typed:
    import pyreadstat

    with as_path(content) as path, damage_named("an SPSS file"):
        if content.startswith(b"$FL"):
            table, about = pyreadstat.read_sav(path, encoding=encoding)
        else:
            table, about = pyreadstat.read_por(path)
    return Typed(pd.DataFrame(table).replace("", None), dict(about.variable_value_labels))
