"""Decode the text of formats that do not state their encoding."""

import codecs
import contextlib
from typing import Any

import pandas as pd

from torchcpm.io.reader.typed import Typed

# It maps bytes to letters one to one, so text that was read in it can be decoded again.
BYTEWISE = "iso-8859-1"


def standard_name(encoding: str) -> str:
    """A spelling that both Python and iconv know."""
    try:
        return codecs.lookup(encoding).name.replace("_", "-").removesuffix("-sig")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None


def decoded(typed: Typed, encoding: str | None, is_utf8: bool = False) -> Typed:
    """Decode a table that was read ``BYTEWISE``, by default as UTF-8 or else Windows-1252.

    In a format that ``is_utf8``, ``encoding`` is only for the cells that are not.
    """
    choices = ["utf-8", "cp1252", BYTEWISE]
    if encoding is not None:
        choices = ["utf-8", encoding] if is_utf8 else [encoding]

    def decode(text: Any) -> Any:
        if not isinstance(text, str) or text.isascii():
            return text
        for name in choices:
            with contextlib.suppress(UnicodeDecodeError, LookupError):
                return text.encode(BYTEWISE).decode(name)
        raise ValueError(f"{text!r} is not text in {encoding}. Pass another --encoding.")

    table = typed.table.rename(columns=decode)
    for i, (_, column) in enumerate(list(table.items())):
        if column.dtype.kind == "O":
            mended = {text: decode(text) for text in column.dropna().unique()}
            table.isetitem(i, pd.Series(column.map(mended), dtype=column.dtype))
    labels = {
        decode(name): {value: decode(label) for value, label in own.items()}
        for name, own in typed.labels.items()
    }
    return Typed(table, labels)
