"""A versioned file of plain data: a zip of one JSON document and NumPy arrays, with no pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.io.atomic import replacing
from torchcpm.io.limits import most_bytes, require_size

_DOCUMENT = "content.json"
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, RuntimeError, EOFError, zlib.error)


def write(path: str | os.PathLike[str], kind: str, version: int, content: Any) -> None:
    arrays: list[np.ndarray] = []
    document = {"format": kind, "version": version, "content": _encode(content, arrays)}
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str], kind: str, version: int, device: torch.device) -> Any:
    with open(path, "rb") as stream:
        with damage_reported(path):
            archive = zipfile.ZipFile(stream)
        _require_within_limit(archive, path)
        with damage_reported(path):
            document = json.loads(archive.read(_DOCUMENT))
            found = document["format"], int(document["version"])
        if found[0] != kind:
            raise ValueError(
                f"{path} holds a {found[0]!r}, not a {kind}. Open it with what saved it."
            )
        if found[1] > version:
            raise ValueError(
                f"{path} has the newer format {found[1]}, and this torchcpm reads up to {version}. "
                "Upgrade torchcpm."
            )
        with damage_reported(path):
            return _decode(document["content"], archive, device)


def kind_of(path: str | os.PathLike[str]) -> str | None:
    """None for a zip file of another sort, such as a checkpoint."""
    with damage_reported(path):
        archive = zipfile.ZipFile(path)
    with archive:
        _require_within_limit(archive, path)
        with damage_reported(path):
            ours = _DOCUMENT in archive.namelist()
            return str(json.loads(archive.read(_DOCUMENT))["format"]) if ours else None


def can_hold(value: Any) -> bool:
    try:
        _encode(value, [])
    except ValueError:
        return False
    return True


@contextmanager
def damage_reported(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is not a torchcpm model file, or is truncated or damaged ({error}). "
            "Save the model again, or use another copy."
        ) from None


def _require_within_limit(archive: zipfile.ZipFile, path: str | os.PathLike[str]) -> None:
    """Models are saved without compression, so only what compression adds is limited."""
    packed = os.path.getsize(path)
    size = sum(each.file_size for each in archive.infolist())
    require_size(size, max(packed, most_bytes(packed)), f"{path}: unpacked, it is")


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON in which every object is a tag, so that keys need not be strings."""
    match value:
        case np.generic():
            return _encode(value.item(), arrays)
        case None | bool() | int() | float() | str():
            return value
        case Tensor():
            arrays.append(value.detach().cpu().numpy())
            return {"tensor": len(arrays) - 1}
        case np.ndarray() if value.dtype.kind in "biuf":
            arrays.append(value)
            return {"array": len(arrays) - 1}
        case dict():
            return {"dict": [_encode(item, arrays) for item in value.items()]}
        case list() | tuple():
            return [_encode(item, arrays) for item in value]
        case pd.Interval():
            return {"interval": _encode([value.left, value.right, value.closed], arrays)}
        case pd.Timestamp():
            return {"time": value.isoformat()}
    raise ValueError(f"A {type(value).__name__} cannot be saved. Use numbers or text instead.")


def _decode(value: Any, archive: zipfile.ZipFile, device: torch.device) -> Any:
    match value:
        case list():
            return [_decode(item, archive, device) for item in value]
        case {"tensor": int(number)}:
            return torch.from_numpy(_decode({"array": number}, archive, device)).to(device)
        case {"array": int(number)}:
            with archive.open(f"{number}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        case {"dict": list(items)}:
            return dict(_decode(items, archive, device))
        case {"interval": list(parts)}:
            return pd.Interval(*_decode(parts, archive, device))
        case {"time": str(text)}:
            return pd.Timestamp(text)
        case dict():
            raise ValueError(f"unknown entry {list(value)}")
    return value
