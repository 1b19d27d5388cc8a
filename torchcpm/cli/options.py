"""What the commands share: the parser's manners, and the flags for reading a table."""

import argparse
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

from torchcpm.datasets import NHANES_PATH
from torchcpm.io.reader.file import ReadOptions, TableFile


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Let -inf and -1e-3 be values, not flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="a CSV, TSV, xlsx or Parquet file; 'nhanes' is the example")
    group = parser.add_argument_group("reading the file (each is detected if it can be)")
    group.add_argument("--delimiter", metavar="CHAR", help="between cells, such as ';' or tab")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", help="such as utf-8, cp1252 or cp1251")
    group.add_argument("--header-row", type=int, metavar="N", help="the row of names, from 1")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--missing", nargs="+", default=[], metavar="CODE", help="such as -999")
    group.add_argument(
        "--not-missing", nargs="+", default=[], metavar="CODE", help="such as NA, for Namibia"
    )


def data_path(name: Any) -> Any:
    return NHANES_PATH if name == "nhanes" and not Path(name).is_file() else name


def open_table(options: argparse.Namespace, wanted: Collection[str]) -> TableFile:
    reading = ReadOptions(
        options.delimiter,
        options.decimal,
        options.encoding,
        options.header_row,
        options.sheet,
        tuple(options.missing),
        tuple(options.not_missing),
    )
    return TableFile(data_path(options.data), reading, wanted)


def require_new_file(flag: str, target: str | None, *inputs: str) -> None:
    if target is None or not os.path.exists(target):
        return
    if any(os.path.exists(each) and os.path.samefile(each, target) for each in inputs):
        raise ValueError(f"{flag} {target} would overwrite an input. Choose another name.")
