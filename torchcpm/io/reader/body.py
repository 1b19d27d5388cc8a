"""Have Arrow cut the rows under the header into cells, and keep each row's line."""

import csv
import io
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc
from pyarrow import csv as arrow_csv

from torchcpm.io.reader.header import Header
from torchcpm.io.reader.numbers import looks_numeric

_PADDING, _BLOCK = " \t\n\u00a0\u2007\u202f\u3000", 2**22


class Body:
    """``cells`` has some columns' stripped text by position, and ``lines`` each row's number.

    ``ragged`` has the rows with too many or too few cells, by line.
    """

    def __init__(
        self, text: bytes, delimiter: str, header: Header, positions: Collection[int]
    ) -> None:
        self._text, self._delimiter, self.header = text, delimiter, header
        records, ragged = self._parse(positions)
        heights = np.ones(len(records) + len(ragged), dtype=np.int64)
        is_ragged = np.isin(np.arange(len(heights)), list(ragged))
        if len(heights) != len(self._ends) - header.line:
            # Some quoted cell spans lines, and it may be in any column.
            whole = self._parse(range(len(header.names)))[0]
            heights[~is_ragged] += sum(np.asarray(pc.count_substring(each, "\n")) for each in whole)
            heights[is_ragged] += np.array(
                [each.count("\n") for each in ragged.values()], dtype=int
            )
        last = header.line + heights.cumsum()
        first = last - heights + 1
        self._heights = dict(
            zip(first[heights > 1].tolist(), heights[heights > 1].tolist(), strict=True)
        )
        for line, height in self._heights.items():
            self._require_one_record(line, height)
        self.lines, self.ragged = (
            first[~is_ragged],
            {int(line): self.row(line) for line in first[is_ragged]},
        )
        self.cells = {int(name): records[name] for name in records.column_names}
        if not text.isascii() or any(each in text for each in (b" ", b"\t", b'"')):
            self.cells = {i: pc.utf8_trim(cells, _PADDING) for i, cells in self.cells.items()}

    def row(self, line: int) -> list[str]:
        """All the cells of the row that starts on this line."""
        source = io.StringIO(self._source(line, self._heights.get(line, 1)))
        return [cell.strip() for cell in next(csv.reader(source, delimiter=self._delimiter), [])]

    def add(self, rows: dict[int, list[str]]) -> None:
        lines = np.concatenate([self.lines, np.array(list(rows), dtype=np.int64)])
        for i, cells in self.cells.items():
            self.cells[i] = pa.chunked_array(
                [
                    *cells.chunks,
                    pa.array([row[i] if i < len(row) else "" for row in rows.values()], cells.type),
                ]
            )
        self.lines = lines
        self.keep(lines.argsort())

    def keep(self, rows: np.ndarray) -> None:
        self.lines, self.cells = (
            self.lines[rows],
            {i: cells.take(rows) for i, cells in self.cells.items()},
        )

    @cached_property
    def _ends(self) -> np.ndarray:
        letters, starts = np.frombuffer(self._text, np.uint8), range(0, len(self._text), _BLOCK)
        ends = np.concatenate(
            [np.flatnonzero(letters[i : i + _BLOCK] == 10) + i + 1 for i in starts]
        )
        return ends if self._text.endswith(b"\n") else np.append(ends, len(self._text))

    def _source(self, line: int, height: int) -> str:
        return self._text[
            self._ends[line - 2] : self._ends[min(line + height - 2, len(self._ends) - 1)]
        ].decode()

    def _parse(self, positions: Collection[int]) -> tuple[pa.Table, dict[int, str]]:
        ragged, names = {}, [str(i) for i in range(len(self.header.names))]

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            ragged[row.number - 1] = row.text
            return "skip"

        def read(threads: bool, block: int) -> pa.Table:
            return arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(self._text)[self._ends[self.header.line - 1] :]),
                arrow_csv.ReadOptions(use_threads=threads, block_size=block, column_names=names),
                arrow_csv.ParseOptions(
                    delimiter=self._delimiter,
                    newlines_in_values=b'"' in self._text,
                    ignore_empty_lines=False,
                    invalid_row_handler=None if threads else set_aside,
                ),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[i] for i in positions],
                ),
            )

        try:
            return read(True, _BLOCK), {}
        except pa.ArrowInvalid:
            # Only a single thread knows a ragged row's number.
            return read(False, min(len(self._text), 2**30)), ragged

    def _require_one_record(self, line: int, height: int) -> None:
        """A stray quote makes one cell of all the rows up to the next."""
        source = self._source(line, height)
        if source.count('"') % 2 and line + height > len(self._ends):
            raise ValueError(f"a quote opened near row {line} is never closed. Close or remove it.")
        row, spanned = self.row(line), [each.split(self._delimiter) for each in source.splitlines()]
        numeric = [i for i, cell in enumerate(row) if looks_numeric(cell)]
        records = sum(
            len(cells) == len(row) and any(looks_numeric(cells[i]) for i in numeric)
            for cells in spanned
        )
        if len(row) > 1 and records >= max(2, len(spanned) / 2):
            raise ValueError(
                f"a quote in row {line} closes only in row {line + height - 1}, which makes one "
                "cell of the rows between. Remove those quotes."
            )
