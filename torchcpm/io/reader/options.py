"""How a file is to be read. Every caller's arguments are checked and given one form here."""

import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class ReadOptions:
    """Each is detected when None; see :func:`~torchcpm.read_table`.

    Codes and rows may be given singly or in any collection. They are kept as tuples.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    missing: Any = ()
    not_missing: Any = ()
    skip_rows: Any = ()
    row_names: bool | None = None
    value_labels: bool = True
    keep_rows: Any = ()

    def __post_init__(self) -> None:
        for name in ("delimiter", "decimal", "encoding", "sheet"):
            if not isinstance(value := getattr(self, name), str | None):
                raise ValueError(f"{name} is {value!r}. Give it as text.")
        for name in ("row_names", "value_labels"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise ValueError(f"{name} is {value!r}. Pass True or False.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal {self.decimal} is unknown. Use '.' or ','.")
        plain: dict[str, Any] = {
            "missing": _missing_codes(self.missing),
            "not_missing": as_texts(self.not_missing),
            "skip_rows": tuple(_row(row, "--skip-rows") for row in _items(self.skip_rows)),
            "keep_rows": tuple(_row(row, "--keep-rows") for row in _items(self.keep_rows)),
        }
        if self.header_row is not None:
            plain["header_row"] = _row(self.header_row, "--header-row")
        for name, value in plain.items():
            object.__setattr__(self, name, value)


def as_texts(values: Any) -> tuple[str, ...]:
    """None, one value or a collection of them, as a tuple of text."""
    return tuple(map(str, _items(values)))


def is_tied(code: str) -> bool:
    """Whether a missing code is written as ``column=code``."""
    return bool(re.fullmatch(r"\w[^=]*=.+", code))


def code_text(code: Any) -> str:
    """A number is written so that no file's marks can change it: 9.999 is not 9,999."""
    text = str(code)
    could_be_grouped = isinstance(code, float | np.floating) and re.search(r"\.\d{3}$", text)
    return f"{text}0" if could_be_grouped else text


def _missing_codes(missing: Any) -> tuple[str, ...]:
    if not isinstance(missing, Mapping):
        return tuple(map(code_text, _items(missing)))
    return tuple(
        f"{name}={code_text(code)}" for name, codes in missing.items() for code in _items(codes)
    )


def _items(values: Any) -> list[Any]:
    if values is None:
        return []
    alone = isinstance(values, str | bytes) or getattr(values, "ndim", None) == 0
    return list(values) if isinstance(values, Iterable) and not alone else [values]


def _row(row: Any, flag: str) -> int:
    if not isinstance(row, numbers.Real) or row % 1 != 0 or not -1 < float(row) < 2**53:
        raise ValueError(f"{flag} {row!r} is not a row's number. Count the lines from 1.")
    return int(float(row))
