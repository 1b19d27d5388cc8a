"""What the commands share: opening the table, and checking where results will go."""

import argparse
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from torchcpm.datasets import NHANES_PATH
from torchcpm.io.atomic import is_stream, require_writable
from torchcpm.io.reader.file import TableFile
from torchcpm.io.reader.options import ReadOptions
from torchcpm.linear.design.parsing import ParsedFormula, columns_read


def data_path(name: Any) -> Any:
    return NHANES_PATH if name == "nhanes" and not Path(name).is_file() else name


def read_options(
    options: argparse.Namespace, usual: Mapping[str, Any] | None = None
) -> ReadOptions:
    """The flags that were given, over any ``usual`` ones."""
    chosen = dict(usual or {})
    for name in (each.name for each in fields(ReadOptions)):
        if isinstance(value := getattr(options, name), list):
            chosen[name] = (*chosen.get(name, ()), *value)
        elif value is not None:
            chosen[name] = value
    return ReadOptions(**chosen)


def open_table(options: argparse.Namespace, wanted: Collection[str]) -> TableFile:
    return TableFile(data_path(options.data), read_options(options), wanted)


def model_table(
    file: TableFile,
    options: argparse.Namespace,
    parts: Iterable[ParsedFormula],
    others: Iterable[str],
    labels: Mapping[Any, list[str]],
) -> pd.DataFrame:
    """The columns that some formulas read, those of the shared flags, and ``others``."""
    parts = list(parts)
    marked = [*(name for part in parts for name in part.marked_categorical), options.cluster]
    used = columns_read([factor for part in parts for factor in part.factors], file.columns, ())
    used += [*others, options.weights, options.offset]
    return file.table({**{name: [] for name in marked}, **labels}, used)


def bound(text: str, order: list[str] | None, flag: str = "--bounds", other: str = "") -> Any:
    if order and text in order:
        return text
    if text.lower() in ("none", "na", "null"):
        return None
    try:
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    except ValueError:
        raise ValueError(f"{flag}: {text!r} is not {other}a number. Use one, or 'none'.") from None


def detection_limit(options: argparse.Namespace, file: TableFile) -> Any:
    """A column's name or a number, or None."""
    if options.limit is None or options.limit in file.columns:
        return options.limit
    return bound(options.limit, None, "--limit", "a column or ")


def require_new_file(flag: str, target: str | None, *inputs: str | None) -> None:
    if target is None or is_stream(target):
        return
    require_writable(target)
    existing = [each for each in inputs if each and os.path.exists(each) and os.path.exists(target)]
    if any(os.path.samefile(each, target) for each in existing):
        raise ValueError(f"{flag} {target} would overwrite an input. Choose another name.")
