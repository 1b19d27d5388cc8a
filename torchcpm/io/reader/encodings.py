"""Decode the text of formats that do not state their encoding."""

import codecs
import contextlib
import re
from typing import Any

import pandas as pd

from torchcpm.inputs.messages import warn
from torchcpm.io.reader.typed import Typed

# It maps bytes to letters one to one, so text that was read in it can be decoded again.
BYTEWISE = "iso-8859-1"
_SAMPLE = 2**20


def standard_name(encoding: str) -> str:
    """A spelling that both Python and iconv know."""
    try:
        return codecs.lookup(encoding).name.replace("_", "-").removesuffix("-sig")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None


def doubt_western(text: str) -> None:
    """Warn if text taken as Windows-1252 has the long runs of accents that other scripts give."""
    runs = re.findall(r"[^\0-\x7f]+", text[:_SAMPLE])
    long = [run for run in runs if len(run.strip()) > 2 and len(set(run)) > 1]
    if 2 * sum(map(len, long)) > sum(map(len, runs)):
        warn(
            f"The file is not UTF-8, so it was read as Windows-1252, which gives {long[0]!r}. If "
            "that is wrong, pass --encoding, such as cp1251, gbk, cp932 or cp949."
        )


def decoded(typed: Typed, encoding: str | None, is_utf8: bool = False) -> Typed:
    """Decode a table that was read ``BYTEWISE``, by default as UTF-8 or else Windows-1252.

    In a format that ``is_utf8``, ``encoding`` is only for the cells that are not.
    """
    choices = ["utf-8", "cp1252", BYTEWISE]
    if encoding is not None:
        choices = ["utf-8", encoding] if is_utf8 else [encoding]

    guesses = []

    def decode(text: Any) -> Any:
        if not isinstance(text, str) or text.isascii():
            return text
        for name in choices:
            with contextlib.suppress(UnicodeDecodeError, LookupError):
                result = text.encode(BYTEWISE).decode(name)
                if encoding is None and name != "utf-8":
                    guesses.append(result)
                return result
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
    doubt_western(" ".join(guesses))
    return Typed(table, labels)
