"""Write a table in each format that the reader takes."""

import struct

import numpy as np
import pyarrow as pa
import pyreadstat
from pyarrow import feather, parquet


def sas7bdat(table, path, deleted=(), width=8, formats=None):
    """One page of a 32-bit, little-endian data set, since no library writes the format."""
    cells, attributes, names, styles, place = [], b"", b"", [], 0
    text = bytes(8) + b" " * 28
    for name, column in table.items():
        numeric = column.dtype.kind in "iuf"
        size = width if numeric else 24
        cells.append(
            [struct.pack("<d", v)[8 - size :] for v in column.to_numpy(float, na_value=np.nan)]
            if numeric
            else [v.encode().ljust(size) for v in column.fillna("")]
        )
        attributes += struct.pack("<IIHBx", place, size, 0, 1 if numeric else 2)
        place += size
        style = (formats or {}).get(name, "")
        names += struct.pack("<4H", 0, len(text), len(name), 0)
        styles.append(b"\xfe\xfb\xff\xff" + struct.pack("<32xHH12x", len(text) + 12, len(style)))
        text += (name.ljust(12) + style.ljust(12)).encode()
    rows, columns = table.shape
    sizes = struct.pack("<16x3I4xI20xI", place, rows, len(deleted), columns, rows)
    subheaders = [
        b"\xf7" * 4 + sizes.ljust(476, b"\0"),
        b"\xf6" * 4 + struct.pack("<II", columns, 0),
        b"\xfd\xff\xff\xff" + struct.pack("<H", len(text) - 8) + text[2:],
        b"\xff" * 4 + struct.pack("<H6x", len(names) + 8) + names + bytes(8),
        b"\xfc\xff\xff\xff" + struct.pack("<H6x", len(attributes) + 8) + attributes + bytes(8),
        *styles,
    ]
    page_size = 2**15
    starts = page_size - np.cumsum([len(each) for each in subheaders])
    kind = 0x280 if deleted else 0x200
    page = struct.pack("<16x3H2x", kind, rows + len(subheaders), len(subheaders))
    for start, each in zip(starts, subheaders, strict=True):
        page += struct.pack("<II4x", start, len(each))
    page += bytes(len(page) % 8) + b"".join(map(b"".join, zip(*cells, strict=True)))
    page += np.packbits(np.isin(range(rows), deleted)).tobytes()
    header = bytearray(1024)
    header[12:32] = bytes.fromhex("c2ea8160 b31411cf bd920800 09c7318c 181f1011")
    header[32:40] = b'""\x002"\x01\x022'
    header[70] = 20  # UTF-8
    header[196:208] = struct.pack("<3I", len(header), page_size, 1)
    header[216:224] = b"9.0401M0"
    path.write_bytes(header + page.ljust(starts[-1], b"\0") + b"".join(reversed(subheaders)))


def _arrow(table):
    """As programs other than pandas write it."""
    return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def _floats(table):
    return table.astype({name: float for name, c in table.items() if c.dtype.kind in "iu"})


def _stata(version):
    def write(table, path):
        text = {name: "" for name, column in table.items() if column.dtype.kind == "O"}
        table.fillna(text).to_stata(path, write_index=False, version=version)

    return write


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: (
        table.to_excel(path.with_suffix(".xlsx"), index=False)
        or path.with_suffix(".xlsx").replace(path)
    ),
    "parquet": lambda table, path: table.to_parquet(path),
    "bare parquet": lambda table, path: parquet.write_table(_arrow(table), path),
    "feather": lambda table, path: feather.write_feather(_arrow(table), path),
    "stata 114": _stata(114),
    "stata 117": _stata(117),
    "stata 118": _stata(118),
    "sav": lambda table, path: pyreadstat.write_sav(_floats(table), str(path)),
    "zsav": lambda table, path: pyreadstat.write_sav(_floats(table), str(path), compress=True),
    "xpt 5": lambda table, path: pyreadstat.write_xport(
        _floats(table), str(path), file_format_version=5
    ),
    "xpt 8": lambda table, path: pyreadstat.write_xport(_floats(table), str(path)),
    "sas7bdat": sas7bdat,
}
