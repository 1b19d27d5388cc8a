"""A file's table. Rows are labelled with their lines, so that any later error can name them."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa

from torchcpm.inputs.messages import listed, warn
from torchcpm.io.columns import side_by_side
from torchcpm.io.limits import require_cells
from torchcpm.io.reader import cells, extra_rows, formats, typed
from torchcpm.io.reader.body import Body
from torchcpm.io.reader.header import Header, Layout
from torchcpm.io.reader.numbers import find_decimal
from torchcpm.io.reader.options import ReadOptions, code_text, is_tied
from torchcpm.io.reader.source import ZIP, content_of, name_of, unpacked
from torchcpm.io.reader.text import as_utf8, delimited, first_lines, lacks_last_cell, layout_of
from torchcpm.io.reader.workbook import sheet_as_text

Labels = Mapping[str, Sequence[Any]]


class _Names(tuple[str, ...]):
    """pandas copies a table's ``attrs`` with every column that is taken. These need no copy."""

    def __deepcopy__(self, memo: Any) -> "_Names":
        return self


class TableFile:
    """The names that the caller will ask for, ``wanted``, help find the header.

    ``usual`` is how a file like it was read, as in ``attrs["reading"]``. Its decimal mark and its
    choice of row names are used where this file leaves them in doubt.
    """

    def __init__(
        self,
        path: Any,
        options: ReadOptions | None = None,
        wanted: Collection[str] = (),
        content: bytes | None = None,
        usual: Mapping[str, Any] | None = None,
    ) -> None:
        self.path = name_of(path)
        self.options = options or ReadOptions()
        self._usual = usual or {}
        with errors_named(self.path):
            content = unpacked(content_of(path) if content is None else content)
            self._typed = formats.typed_table(content, self.options.encoding)
            if self._typed is None:
                self._find_header(content, set(wanted))
                self.columns = [name for name in self._header.names if name]
            else:
                self.columns = list(self._typed.table.columns)

    def _find_header(self, content: bytes, wanted: set[str]) -> None:
        options = self.options
        self._is_sheet = content.startswith(ZIP)
        if self._is_sheet:
            self._text = text = sheet_as_text(content, options.sheet)
            self._delimiter = "\t"
        else:
            text = as_utf8(content, options.encoding)
            self._text, self._delimiter = delimited(
                text, options.delimiter, options.header_row, wanted
            )
        lines = first_lines(self._text, self._delimiter, max(0, (options.header_row or 1) - 1))
        if options.header_row is not None and (
            len(lines) < 2 or lines[0][0] - "".join(lines[0][1]).count("\n") != options.header_row
        ):
            raise ValueError(
                f"--header-row {options.header_row} is blank, or has no rows below it."
            )
        lines = [each for each in lines if each[0] not in options.skip_rows]
        layout = Layout() if self._is_sheet else layout_of(self._text, self._delimiter, lines)
        if self._delimiter == " " and lacks_last_cell(text, lines):
            raise ValueError(
                "it looks like R's write.table with row names and an empty last column, which "
                'spaces cannot show. Write it again with sep="\\t" or row.names=FALSE.'
            )
        self._header = Header.find(lines, options, wanted, layout, self._usual.get("row_names"))

    def table(
        self,
        labels: Labels | None = None,
        used: Collection[Any] | None = None,
        kept: Collection[str] = (),
    ) -> pd.DataFrame:
        """The columns as numbers, text and missing values. ``attrs["reading"]`` says how.

        Args:
            labels: The columns that hold categories or IDs, with any labels known for them.
            used: If given, only these and the labelled columns are read.
            kept: Columns to leave as they were written, in ``self.as_written``.
        """
        labels = labels or {}
        codes = self._missing_codes()
        names = set(self.columns if used is None else [*used, *labels])
        if used is not None:
            self._require_single({*names, *kept})
        about: dict[str, Any] = {"columns": _Names(self.columns)}
        reading: dict[str, Any] = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self.options).items()
            if name not in ("skip_rows", "keep_rows", "row_names")
        }
        with errors_named(self.path):
            if self._typed is None:
                table, lost, reading["decimal"] = self._from_text(names, labels, set(kept), codes)
                about["header_row"] = self._header.line
                reading["delimiter"] = None if self._is_sheet else self._delimiter
                if self._header.row_names is not None:
                    reading["row_names"] = self._header.row_names
            else:
                table, lost = self._from_types(names, labels, set(kept), codes)
        if lost := {name: count for name, count in lost.items() if count}:
            self._note(
                "--missing blanked " + ", ".join(f"{n:,} in {name!r}" for name, n in lost.items())
            )
        reading["missing"] = [
            self._portable(code, reading["decimal"]) for code in reading["missing"]
        ]
        table.attrs = {**about, "reading": reading}
        return table

    def _from_text(
        self,
        names: Collection[str],
        labels: Labels,
        kept: Collection[str],
        codes: Mapping[str, list[str]],
    ) -> tuple[pd.DataFrame, dict[str, int], str | None]:
        header = self._header
        options = self.options
        asked = [
            i for i, name in enumerate(header.names) if name and (name in names or name in kept)
        ]
        first = next(i for i, name in enumerate(header.names) if name)
        require_cells(self._text.count(b"\n"), len(asked))
        body = Body(self._text, self._delimiter, header, sorted({0, first, *asked}))
        self._note(header.note)
        self._note_left_out(extra_rows.leave_out(body, options.skip_rows, options.keep_rows))
        if not len(body.lines):
            raise ValueError("it has no rows of data. It needs a header and at least one row.")
        present = {}
        lost = defaultdict[str, int](int)
        for i in (i for i in asked if header.names[i] in names):
            name = header.names[i]
            known = {*options.not_missing, *map(str, labels.get(name, ()))}
            usual = cells.blanked(body.cells[i], cells.MISSING - known)
            present[i] = cells.blanked(usual, codes[name])
            lost[name] += present[i].null_count - usual.null_count
        measured = {
            header.names[i]: each for i, each in present.items() if header.names[i] not in labels
        }
        try:
            decimal = options.decimal or find_decimal(measured, body.lines, self._delimiter)
        except ValueError:
            if (decimal := self._usual.get("decimal")) is None:
                raise
        columns = []
        for i, text in present.items():
            name = header.names[i]
            values = cells.typed(text, decimal or ".", options.not_missing).reset_index(drop=True)
            gone = cells.coded(values, codes[name], decimal)
            lost[name] += int(gone.sum())
            if name in labels:
                values = cells.as_labels(text, values, set(map(str, labels[name])))
            columns.append(cells.without(values, gone).rename(name))
        table = side_by_side(columns, pd.Index(body.lines))
        self.as_written = pd.DataFrame(
            {
                header.names[i]: cells.as_text(body.cells[i]).set_axis(body.lines)
                for i in asked
                if header.names[i] in kept
            },
            body.lines,
        )
        while table.index[-1] not in options.keep_rows and extra_rows.sums_the_rest(table, body):
            self._note_left_out({table.index[-1]: "the sums or means of the others"})
            table, self.as_written = table.iloc[:-1], self.as_written.iloc[:-1]
        if totals := [
            k for k in extra_rows.subtotals(body) if k in table.index and k not in options.keep_rows
        ]:
            self._note(
                f"row {listed(totals, 4)} reads like a summary, but is kept. See --skip-rows"
            )
        return table, lost, decimal

    def _from_types(
        self,
        names: Collection[str],
        known: Labels,
        kept: Collection[str],
        codes: Mapping[str, list[str]],
    ) -> tuple[pd.DataFrame, dict[str, int]]:
        assert self._typed is not None
        options = self.options
        whole = self._typed.table.drop(list(options.skip_rows), errors="ignore")
        self.as_written = pd.DataFrame(
            {
                name: typed.with_whole_numbers(column)
                for name, column in whole.items()
                if name in kept
            },
            whole.index,
        )
        columns = []
        lost = {}
        for name, column in (each for each in whole.items() if each[0] in names):
            labels = self._typed.labels.get(name, {})
            gone = typed.coded(column, codes[name], labels, options.decimal)
            lost[name] = int(gone.sum())
            column = typed.with_decimal_points(cells.without(column, gone), options.decimal)
            if labels and options.value_labels:
                column, note = typed.labelled(column, labels)
                self._note(note)
            if known.get(name):
                column = typed.spelt_as(column, known[name])
            columns.append(column)
        return side_by_side(columns, whole.index), lost

    def name_columns_as_text(self) -> None:
        """A table that pandas wrote may have numbers for names, which no flag could spell."""
        if self._typed is not None:
            self.columns = [str(name) for name in self.columns]
            self._typed.table.columns = self.columns

    def tied_to(self, code: str) -> list[str]:
        """The columns that a code of the form ``column=code`` names."""
        starts = (code[:i] for i, letter in enumerate(code) if letter == "=")
        return [name for name in starts if name in self._counts]

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.columns)

    def _require_single(self, names: Collection[Any]) -> None:
        if repeated := [
            name for name, count in self._counts.items() if count > 1 and name in names
        ]:
            raise ValueError(
                f"{self.path} has more than one column {listed(repeated)}. Rename the others."
            )

    def _portable(self, code: str, decimal: str | None) -> str:
        """The code as a file with any decimal mark will understand it."""
        prefix = next((f"{name}=" for name in self.tied_to(code)), "")
        number = cells.code_number(code[len(prefix) :], decimal)
        has_mark = number is not None and re.search("[.,]", code[len(prefix) :])
        return prefix + code_text(number) if has_mark else code

    def _missing_codes(self) -> dict[str, list[str]]:
        """Each column's: those for all, and any written as ``column=code``."""
        codes: dict[str, list[str]] = {name: [] for name in self.columns}
        for code in self.options.missing:
            if not (tied := self.tied_to(code)) and is_tied(code):
                raise ValueError(
                    f"--missing {code}: {self.path} has no such column: {listed(self.columns)}."
                )
            for name in tied or self.columns:
                codes[name].append(code[len(name) + 1 :] if tied else code)
        return codes

    def _note_left_out(self, rows: Mapping[int, str]) -> None:
        for what in dict.fromkeys(rows.values()):
            self._note(
                f"left out row {listed(sorted(k for k, v in rows.items() if v == what))}: {what} "
                "(--keep-rows keeps it)"
            )

    def _note(self, message: str | None) -> None:
        if message:
            warn(f"{self.path}: {message}.")


@contextmanager
def errors_named(path: Any) -> Iterator[None]:
    """Start every error of reading with the file's name."""
    try:
        yield
    except ImportError as error:
        needed = (error.name or "").partition(".")[0]
        raise ValueError(f"{path}: reading it needs a package: pip install {needed}") from error
    except MemoryError:
        raise ValueError(
            f"{path}: too little memory is free to read it. Use a smaller file."
        ) from None
    except (ValueError, csv.Error, pa.ArrowException) as error:
        raise ValueError(f"{path}: {error}") from error
