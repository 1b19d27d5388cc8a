"""Read SAS data sets and transport files."""

import importlib.metadata
import io
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.sas.sas_constants import sas_date_formats, sas_datetime_formats

from torchcpm.inputs.messages import warn
from torchcpm.inputs.precision import to_digits
from torchcpm.io.reader.encodings import BYTEWISE, decoded
from torchcpm.io.reader.source import as_path, damage_named
from torchcpm.io.reader.typed import Typed

# Older ones are not known to pass over deleted rows.
_LEAST_PYREADSTAT = (1, 3, 8)
_INSTALL = "pip install --upgrade pyreadstat"
_RECORD = 80
_UNIX_DAY = 3653
_LAST_SECOND = 2.6e11


def read_transport(content: bytes, encoding: str | None) -> Typed:
    """Versions 5 and 8 of the format. Dates stay numbers."""
    members = len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}", content))
    if members > 1:
        raise ValueError(f"it holds {members} SAS data sets. Export the one to read by itself.")
    if len(content) % _RECORD:
        warn("The SAS transport file ends within a record, so it may have lost its last rows.")
    if _has_pyreadstat():
        table, about = _with_pyreadstat("read_xport", content, BYTEWISE)
        # On export SAS may add a byte to a short number, which then holds no more digits.
        table = _with_decimals(table, about.variable_storage_width, padded=True)
    elif content.startswith(b"HEADER RECORD*******LIBV8"):
        raise ValueError(f"a SAS transport file of version 8 needs a package: {_INSTALL}")
    else:
        table = _with_pandas(content, "xport", BYTEWISE, "lose its last rows")
    return decoded(Typed(table, {}), encoding)


def read_data_set(content: bytes, encoding: str | None) -> Typed:
    """A .sas7bdat file, without the rows that are marked as deleted."""
    if not _has_pyreadstat():
        return Typed(_with_pandas(content, "sas7bdat", encoding, "keep its deleted rows"), {})
    table, about = _with_pyreadstat("read_sas7bdat", content, encoding)
    table = _with_decimals(table, about.variable_storage_width)
    for name, shown_as in about.original_variable_types.items():
        style = (shown_as or "").rstrip("0123456789.")
        if style in (*sas_date_formats, *sas_datetime_formats) and table[name].dtype.kind == "f":
            table[name] = _as_dates(table[name], 86400 if style in sas_date_formats else 1)
    return Typed(table, {})


def _has_pyreadstat() -> bool:
    try:
        version = importlib.metadata.version("pyreadstat")
    except ImportError:
        return False
    return tuple(map(int, re.findall(r"\d+", version))) >= _LEAST_PYREADSTAT


def _with_pyreadstat(reader: str, content: bytes, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    read = getattr(pyreadstat, reader)
    with as_path(content) as path, damage_named("a SAS file"):
        table, about = read(path, encoding=encoding, disable_datetime_conversion=True)
    return table.replace("", None), about


def _with_pandas(content: bytes, kind: str, encoding: str | None, fault: str) -> pd.DataFrame:
    warn(f"Without pyreadstat, a SAS file may {fault} and round short numbers: {_INSTALL}")
    with damage_named("a SAS file"):
        table = pd.read_sas(io.BytesIO(content), format=kind, encoding=encoding or "infer")
    # pandas reads a transport file's zero as the least number that the format has.
    return table.replace({"": None, 16.0**-65: 0.0})


def _as_dates(column: pd.Series, seconds_each: int) -> pd.Series:
    """SAS counts from 1960. pyreadstat's own conversion fails on some formats."""
    seconds = column * seconds_each - _UNIX_DAY * 86400
    if (seconds.abs() > _LAST_SECOND).any():
        return column
    return pd.Series((seconds * 1000).round().to_numpy().astype("datetime64[ms]"), column.index)


def _with_decimals(
    table: pd.DataFrame, widths: dict[str, int], padded: bool = False
) -> pd.DataFrame:
    for name, width in widths.items():
        if width < 8 and table[name].dtype.kind == "f":
            values = table[name].to_numpy()
            spare_byte = padded and width > 3 and not (values % _step(values, width - 1) > 0).any()
            table[name] = _untruncated(values, width - spare_byte)
    return table


def _untruncated(values: np.ndarray, width: int) -> np.ndarray:
    """The shortest decimals that become these values when SAS keeps only their first bytes.

    It cuts toward zero, so in 4 bytes 0.28 is 0.27999997, which is not its float32 either.
    """
    size = np.abs(values)
    if (np.isnan(size) | (to_digits(size, 6) == size)).all():
        return values
    step = _step(size, width)
    unsettled = size % 1 > 0
    restored = size.copy()
    for digits in range(1, 16):
        decimals = to_digits(size + step / 2, digits)
        found = unsettled & (size <= decimals) & (decimals < size + step)
        restored[found] = decimals[found]
        unsettled &= ~found
    return np.copysign(restored, values)


def _step(values: np.ndarray, width: int) -> np.ndarray:
    """The gap between neighbouring numbers of this many bytes, of which 11 bits are no digits."""
    return np.ldexp(1.0, np.frexp(values)[1] - (8 * width - 11))
