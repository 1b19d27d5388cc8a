"""Get a file's bytes from a path or a stream, and undo any compression, within the size limit."""

import bz2
import gzip
import io
import lzma
import os
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchcpm.inputs.messages import listed
from torchcpm.io.limits import most_bytes, require_size

ZIP = b"PK\x03\x04"
_BLOCK = 2**22
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"RDX": "an R workspace",
    b"X\n\0\0\0": "an R object",
    b"**COMPRESSED**": "a file from SAS's PROC CPORT",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "an HDF5 or MATLAB file",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x28\xb5\x2f\xfd": "compressed by zstd",
}


def name_of(source: Any) -> Any:
    """What messages call it."""
    if hasattr(source, "read"):
        return getattr(source, "name", "the file")
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"source is a {type(source).__name__}. Pass a path or an open file.")
    return source


def content_of(source: Any) -> bytes:
    """All the bytes of a path, an open file, or ``-`` for standard input."""
    limit = most_bytes()
    if isinstance(source, str | os.PathLike) and source != "-":
        path = Path(os.path.expanduser(source))
        if path.is_file():
            require_size(path.stat().st_size, limit)
            return path.read_bytes()
        with path.open("rb") as pipe:
            return content_of(pipe)
    stream = sys.stdin.buffer if source == "-" else source
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block.encode() if isinstance(block, str) else block)
        require_size(content.tell(), limit)
    return content.getvalue()


def unpacked(content: bytes) -> bytes:
    """What is inside any compression, or inside a zip file of one table."""
    limit = most_bytes(len(content))
    start = content[:3] + b"9" + content[4:7] if content.startswith(b"BZh") else content[:7]
    for mark, module in _COMPRESSED.items():
        if start.startswith(mark):
            stream = module.open(io.BytesIO(content))
            content = _expanded(stream, f"a {module.__name__} file", limit)
    if content.startswith(ZIP):
        content = _unzipped(content, limit)
    for mark, kind in _REFUSED.items():
        if content.startswith(mark):
            raise ValueError(f"it is {kind}, which is not read. Save it as CSV, xlsx or Parquet.")
    return content


@contextmanager
def as_path(content: bytes) -> Iterator[str]:
    """A temporary file, for a library that reads only paths."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "content"
        path.write_bytes(content)
        yield str(path)


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library passes on whatever its own parts raise.
        raise ValueError(f"it is damaged, or not {kind} ({error}). Save it again.") from None


def _expanded(stream: Any, kind: str, limit: int) -> bytes:
    """These formats state no size that can be relied on, so it is counted as it comes."""
    content = io.BytesIO()
    with damage_named(kind), stream:
        while content.tell() <= limit and (block := stream.read(_BLOCK)):
            content.write(block)
    require_size(content.tell(), limit, "unpacked, it is")
    return content.getvalue()


def _unzipped(content: bytes, limit: int) -> bytes:
    """A workbook stays as it is."""
    with damage_named("an xlsx workbook or a zip file"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    require_size(sum(each.file_size for each in archive.infolist()), limit, "unpacked, it is")
    files = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith(("__MACOSX", "."))
    ]
    if "[Content_Types].xml" in files:
        return content
    if len(files) != 1:
        raise ValueError(f"it is a zip file of {listed(files)}. Unpack the one to read.")
    with damage_named("a zip file"):
        member = archive.open(files[0])
    return _expanded(member, "a zip file", limit)
