"""What the commands share: opening the table, and checking where results will go."""

import argparse
import fnmatch
import os
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchcpm.datasets import NHANES_PATH
from torchcpm.inputs.messages import listed
from torchcpm.inputs.precision import float32_decimals
from torchcpm.io import columns as cols
from torchcpm.io.atomic import is_stream, require_writable
from torchcpm.io.reader.file import TableFile
from torchcpm.io.reader.options import ReadOptions
from torchcpm.io.reader.typed import is_nested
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
    file = TableFile(data_path(options.data), read_options(options), wanted)
    file.name_columns_as_text()
    return file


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
    used = columns_read(
        [factor for part in parts for factor in part.factors], set(file.columns), ()
    )
    used += [*others, options.weights, options.offset]
    table = file.table({**{name: [] for name in marked}, **labels}, used)
    decimals = {}
    for name in table.columns[table.dtypes != np.float64]:
        column = table[name]
        if is_nested(column):
            raise ValueError(f"Column {name!r} holds lists or records. Give each part a column.")
        # Results then show a float32's 0.28 as 0.28, as they do for the same table in CSV.
        if column.dtype == np.float32 and float32_decimals(column.to_numpy()) is not None:
            decimals[name] = cols.as_numbers(column)
    return cols.with_columns(table, decimals)


def matching_columns(
    flag: str, patterns: list[str], columns: list[str], taken: Container[str | None]
) -> list[str]:
    """From names, patterns and ranges. The last two pass over the columns with another role."""
    found: list[str] = []
    place = {name: i for i, name in enumerate(columns)}
    for pattern in patterns:
        if pattern in place:
            found.append(pattern)
            continue
        first, _, last = pattern.partition(":")
        if first in place and last in place:
            matched = columns[place[first] : place[last] + 1]
        else:
            matched = fnmatch.filter(columns, pattern)
        if not (matched := [name for name in matched if name not in taken]):
            raise ValueError(f"{flag} {pattern} matches none of the columns {listed(columns)}.")
        found += matched
    return list(dict.fromkeys(found))


def bound(text: str, order: list[Any] | None, flag: str = "--bounds", other: str = "") -> Any:
    if order and (label := category_named(text, order)) is not None:
        return label
    if text.lower() in ("none", "na", "null"):
        return None
    if (number := cols.as_number(text)) is None:
        raise ValueError(f"{flag}: {text!r} is not {other}a number. Use one, or 'none'.")
    return number


def category_named(text: str, categories: list[Any]) -> Any:
    """The category with this spelling, or else the one that is the same number; or None."""
    spelt = {str(category): category for category in categories}
    return spelt.get(text if text in spelt else cols.known_labels([cols.as_number(text)], spelt)[0])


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
