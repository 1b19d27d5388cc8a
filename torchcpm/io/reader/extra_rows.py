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
    rf"{_TOTAL}|(?:geo\w* ?|arithmetic |overall )?(?:mean|average)|avg|median|mittelwert|moyenne"
    r"|promedio|m[eé]dia|st(?:d|andard)?\.? ?(?:dev|err)\w*|minimum|maximum|variance|% ?(?:cv|rsd)"
    r"|\d+\w* percentile"
)
_SUMMARY = re.compile(rf"(?i)(?:{_STATISTIC})s?(?: values?| of .*| all\b.*| ?\(.*\))?\W*")
# These are also names and codes, so one alone does not count.
_SHORT = re.compile(r"(?i)(?:min|max|n|s\.?[de]|std|sem|cv|rsd|count|range|iqr|q[13])\W*")
_TOP_ROWS, _BOTTOM_ROWS = 3, 25


def leave_out(body: Body, skipped: Collection[int], kept: Collection[int]) -> dict[int, str]:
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
    found = {line: what for line, what in found.items() if line not in kept}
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
    """The lines among the data whose first cell reads like a summary, unless it is a category."""
    marks = matches(body.cells[0], rf"(?i)(^| )({_TOTAL}|mean|average|median)\b")
    return body.lines[marks].tolist() if marks.mean() < 0.2 else []


def sums_the_rest(table: pd.DataFrame, body: Body) -> bool:
    """Whether the last row holds every column's sum or mean, and no label of its own."""
    label = body.row(int(table.index[-1]))[0]
    unnamed = not label or bool(re.match(rf"(?i)({_STATISTIC}|all)\b", label))
    filled = [c for _, c in table.select_dtypes("number").items() if pd.notna(c.iloc[-1])]
    if len(table) < 6 or not filled or not (unnamed or looks_numeric(label)):
        return False
    for column in filled:
        last, rest = float(column.iloc[-1]), column.iloc[:-1]
        if not column.abs().max() < 1e100 or (rest != 0).sum() < 5:
            return False
        is_sum = abs(rest.sum() - last) < 1e-3 * abs(last) and abs(last) > 2 * rest.abs().max()
        is_mean = abs(rest.mean() - last) < (1e-2 if unnamed else 1e-4) * rest.std() and last % 1
        if not (is_sum or (is_mean and (label or len(filled) > 1))):
            return False
    return unnamed or len(filled) > 1 or (len(table) > 20 and bool(is_sum))


def _is_like(cell: str, others: Collection[str]) -> bool:
    """Whether it is one of the others, or an ID of their pattern."""
    pattern = re.sub(r"\d+", "0", cell)
    return cell in others or (
        "0" in pattern and any(re.sub(r"\d+", "0", each) == pattern for each in others)
    )


def _is_value(cell: str) -> bool:
    return looks_numeric(cell) or is_non_detect(cell)


def _units(body: Body, lines: list[int]) -> list[int]:
    """The first rows, while they hold only words above every column of numbers."""
    below = [body.row(line) for line in lines[_TOP_ROWS:50] or lines[1:]]
    numeric = {
        i for i in range(len(body.header.names))
        if 2 * sum(_is_value(row[i]) for row in below if i < len(row)) > len(below)
    }  # fmt: skip
    found = []
    for line in lines[:_TOP_ROWS] if len(below) > 2 else ():
        row = body.row(line)
        cells = [row[i] for i in numeric if i < len(row)]
        words = [c for c in cells if c not in MISSING and c.lower() not in MISSING_AMONG_NUMBERS]
        labels = [
            (cell, [each[i] for each in below if i < len(each)])
            for i, cell in enumerate(row)
            if cell and i not in numeric
        ]
        if (
            not words
            or any(_is_value(word) or word[0] in "<>" for word in words)
            or any(_is_like(*each) for each in labels)
        ):
            break
        found.append(line)
    return found


def _closing_rows(body: Body, last: list[int], first: list[int]) -> dict[int, str]:
    """The rows from one labelled Total or the like, unless they resemble data; and any notes."""
    rows, labels = {line: body.row(line) for line in {*first, *last}}, {}
    for line in reversed(last):
        i, label = next((i, cell) for i, cell in enumerate(rows[line]) if cell)
        above = [row[i] for k, row in rows.items() if k < line and i < len(row) and row[i]]
        if _is_value(label) or label in MISSING or not above or _is_like(label, above):
            break
        labels[line] = label, 2 * sum(map(_is_value, above)) > len(above)
    lines, found = sorted(labels), {}
    for position, line in enumerate(lines):
        (label, among_numbers), later = labels[line], [labels[k][0] for k in lines[position + 1 :]]
        is_short = _SHORT.fullmatch(label) and (
            among_numbers or any(_SHORT.fullmatch(k) or _SUMMARY.fullmatch(k) for k in later[:1])
        )
        unknown = [
            k for k in later if not (_SHORT.fullmatch(k) or _SUMMARY.fullmatch(k) or " " in k)
        ]
        if (is_short or _SUMMARY.fullmatch(label)) and len(unknown) <= 3:
            found = dict.fromkeys(lines[position:], "a summary row")
            break
    for line in reversed([line for line in lines if line not in found]):
        label, lone = labels[line][0], sum(map(bool, rows[line])) == 1 < len(body.header.names)
        if not (lone and (" " in label or line in body.ragged) and len(label) > 12):
            break
        found[line] = "a note"
    return found
