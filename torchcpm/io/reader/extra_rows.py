"""Find the rows under a header that are not data: units, repeated headers, totals and notes."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from pyarrow import compute as pc

from torchcpm.io.reader.body import Body
from torchcpm.io.reader.cells import MISSING, MISSING_AMONG_NUMBERS
from torchcpm.io.reader.numbers import looks_numeric, matches
from torchcpm.outcomes.results import is_non_detect

_TOTAL = r"(?:grand |sub-? ?|column )?(?:totals?|totale|totaal|sum|summe|suma|gesamt|overall)"
_STATISTIC = (
    rf"{_TOTAL}|(?:geo\w* ?|arithmetic )?(?:mean|average)|avg|median|mittelwert|moyenne|promedio"
    r"|m[eé]dia|std|stdev|standard (?:dev|err)\w*|minimum|maximum|variance"
)
# These are also names and codes, so they count only beside a longer word.
_SHORT = r"min|max|n|sd|se|sem|cv|rsd|count|range|iqr|q[13]|\d+%"
_TOP_ROWS, _BOTTOM_ROWS = 3, 25


def leave_out(body: Body, skipped: Collection[int]) -> dict[int, str]:
    """Drop them from the body, with any blank rows. Says what each line that had text was."""
    names = body.header.names
    empty = np.all([np.asarray(pc.equal(cells, "")) for cells in body.cells.values()], 0)
    blank = {
        line for line in (*body.lines[empty].tolist(), *body.ragged) if not any(body.row(line))
    }
    gone = blank.union(skipped)
    every = np.concatenate([body.lines, np.array(list(body.ragged), dtype=np.int64)])
    every = np.sort(every[~np.isin(every, list(gone))]).tolist()
    found = dict.fromkeys(_units(body, every), "a row of units")
    named, column = [name for name in names if name], next(i for i in body.cells if names[i])
    repeats = body.lines[np.asarray(pc.equal(body.cells[column], names[column]))].tolist()
    for line in (*repeats, *body.ragged):
        if [" ".join(cell.split()) for cell in body.row(line) if cell] == named:
            # Its units may be repeated with it.
            units = [k for k, what in found.items() if what == "a row of units"]
            found |= {
                line + k - body.header.line: found[k]
                for k in units
                if line + k - body.header.line <= every[-1]
                and body.row(line + k - body.header.line) == body.row(k)
            }
            found[line] = "the header again"
    found |= _closing_rows(
        body, [line for line in every[-_BOTTOM_ROWS:] if line not in found], every[:200]
    )
    gone.update(found)
    width = max(i for i, name in enumerate(names) if name) + 1
    mended = {line: row for line, row in body.ragged.items() if line not in gone}
    for line, row in mended.items():
        if any(row[len(names) :]) or len(row) < width:
            raise ValueError(
                f"row {line} has {len(row)} cells, and the header in row {body.header.line} has "
                f"{len(names)}. Mend that row, or pass --delimiter, --header-row or --skip-rows."
            )
    if mended:
        body.add(mended)
    if gone:
        body.keep(np.flatnonzero(~np.isin(body.lines, list(gone))))
    return found


def subtotals(body: Body) -> list[int]:
    """The lines among the data whose first cell reads like a total, unless that is a category."""
    marks = matches(body.cells[min(body.cells)], rf"(?i)(^| ){_TOTAL}\b")
    return body.lines[marks].tolist() if marks.mean() < 0.2 else []


def sums_the_rest(table: pd.DataFrame) -> bool:
    """Whether the last row, although it has no label, holds the columns' sums or means."""
    numbers = table.select_dtypes("number")
    sums = means = 0
    filled = [
        column for _, column in numbers.items() if len(column) > 5 and pd.notna(column.iloc[-1])
    ]
    for column in filled:
        last, rest = float(column.iloc[-1]), column.iloc[:-1]
        if (rest != 0).sum() > 4 and np.isfinite(column.abs().max()):
            sums += abs(rest.sum() - last) < 1e-3 * abs(last) and abs(last) > 2 * rest.abs().max()
            means += abs(rest.mean() - last) < 1e-4 * rest.std() and last % 1 != 0
    return bool(filled) and (2 * sums >= len(filled) or means == len(filled) > 1)


def _is_value(cell: str) -> bool:
    return looks_numeric(cell) or is_non_detect(cell)


def _units(body: Body, lines: list[int]) -> list[int]:
    """The first rows, while they hold only words above every column of numbers."""
    below = [body.row(line) for line in lines[_TOP_ROWS:50] or lines[1:]]
    numeric = [
        i for i in range(len(body.header.names))
        if 2 * sum(_is_value(row[i]) for row in below if i < len(row)) > len(below)
    ]  # fmt: skip
    found = []
    for line in lines[:_TOP_ROWS] if len(below) > 2 else ():
        row = body.row(line)
        cells = [row[i] for i in numeric if i < len(row)]
        words = [c for c in cells if c not in MISSING and c.lower() not in MISSING_AMONG_NUMBERS]
        if not words or any(map(_is_value, words)):
            break
        found.append(line)
    return found


def _closing_rows(body: Body, last: list[int], first: list[int]) -> dict[int, str]:
    """The last rows, while each is a note or starts with a word such as Total."""
    rows, found = {line: body.row(line) for line in {*first, *last}}, {}
    for line in reversed(last):
        i, label = next((i, cell) for i, cell in enumerate(rows[line]) if cell)
        above = [row[i] for k, row in rows.items() if k < line and i < len(row) and row[i]]
        lone = sum(map(bool, rows[line])) == 1 < len(body.header.names)
        among_numbers = 2 * sum(map(_is_value, above)) > len(above)
        if label in above or _is_value(label) or label in MISSING or not above:
            break
        if re.match(rf"(?i)({_STATISTIC})\b", label) or (
            among_numbers and re.fullmatch(rf"(?i)({_SHORT})\W*", label)
        ):
            found[line] = "a summary row"
        elif lone and (" " in label or line in body.ragged) and len(label) > 12:
            found[line] = "a note"
        elif re.fullmatch(rf"(?i)({_SHORT})\W*", label):
            found[line] = ""
        else:
            break
    if "a summary row" in found.values():
        return {line: what or "a summary row" for line, what in found.items()}
    return {line: what for line, what in found.items() if what}
