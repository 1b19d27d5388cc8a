"""Write a file whole or not at all; or into a pipe, a device or ``-``, which stay what they are."""

import io
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

Destination = str | os.PathLike[str]


def is_stream(path: Destination) -> bool:
    # Standard output may lead to a plain file, which the shell has open.
    descriptor = re.match(r"/dev/(std(out|err)$|fd/)|/proc/[^/]+/fd/", os.path.abspath(path))
    special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return path == "-" or bool(descriptor) or special


def require_writable(path: Destination) -> None:
    target = Path(path).resolve()
    if is_stream(path):
        return
    if not target.parent.is_dir() or target.is_dir() or os.fspath(path).endswith(os.sep):
        raise ValueError(f"{path} cannot be written. Give a file name in a folder that exists.")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written: its folder is read-only. Choose another.")


@contextmanager
def replacing(path: Destination) -> Iterator[BinaryIO]:
    """A stream that takes the path's place only once it has been written without error."""
    require_writable(path)
    if is_stream(path):
        yield (whole := io.BytesIO())
        sys.stdout.flush()
        if path == "-":
            sys.stdout.buffer.write(whole.getvalue())
            sys.stdout.buffer.flush()
            return
        with open(path, "ab") as pipe:
            pipe.write(whole.getvalue())
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:200]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
