"""Find a table's header among a file's lines, and line the cells up under it."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from torchcpm.io.reader.numbers import NATIVE, looks_numeric

Lines = list[tuple[int, list[str]]]

SAMPLE_LINES = 200
_NAMES_AN_ID = re.compile(
    r"(?i)id$|^(#|n[or]\b|num|row|index|obs|case|subj|pat|sample|seq|name|day|week|month|year|time|run|visit)"
)


class Header(NamedTuple):
    """``names`` has one for each cell of a row, which is empty if that column has none."""

    line: int
    names: list[str]
    note: str | None

    @classmethod
    def find(
        cls,
        lines: Lines,
        given: bool,
        row_names: bool | None,
        wanted: Collection[str],
        quoted: bool,
    ) -> "Header":
        """If it is ``given``, the header is the first line. ``quoted``: R's way of writing rows."""
        if len(lines) < 2:
            raise ValueError("it has no rows of data. It needs a header and at least one row.")
        start = 0 if given else _find_header(lines, wanted)
        line, names = lines[start][0], _as_names(lines[start][1], wanted)
        body, note = [row for _, row in lines[start + 1 :]], None
        told = row_names is not None
        if not told and (row_names := _has_row_names(names, body, quoted)):
            note = (
                "the header is one name short, so the first column is taken as R's row names "
                "(if it is not, pass --no-row-names)"
            )
        names = ["", *names] if row_names else names
        width = Counter(map(len, body)).most_common(1)[0][0]
        while len(names) > width and not names[-1]:
            names.pop()
        spare = row_names is False and width == len(names) + 1 and told
        spare = spare or not any(any(row[len(names) :]) for row in body if len(row) == width)
        return cls(line, names + [""] * (width - len(names)) * spare, note)


def _has_row_names(names: list[str], body: list[list[str]], quoted: bool) -> bool:
    """Whether each row starts with a label that the header lacks, as R's write.table does."""
    named, labels = max(i for i, name in enumerate(names) if name) + 1, [row[0] for row in body]
    measured = any(looks_numeric(label) and not label.isdigit() for label in labels)
    if not names[0] or named < 2 or len(body) < 3 or measured or len(set(labels)) < len(labels):
        return False
    share = sum(len(row) > named and bool(row[named]) for row in body) / len(body)
    numbered, is_id = (
        labels == [str(i + 1) for i in range(len(labels))],
        _NAMES_AN_ID.search(names[0]),
    )
    if (
        len(names) == named
        and share
        and (quoted or (numbered and not is_id))
        and all(len(row) > named for row in body)
    ):
        return True
    # An empty last cell is a trailing delimiter, and one with an empty name is a spare column.
    if (share < 0.5 and not (quoted and numbered and not is_id)) or (len(names) > named and is_id):
        return False
    raise ValueError(
        "its rows have one more cell than the header has names. If the first is a row name, as "
        "R writes it, pass --row-names; if the last is spare, pass --no-row-names."
    )


def count_wanted(row: list[str], wanted: Collection[str]) -> int:
    return len(set(_as_names(row, wanted)).intersection(wanted))


def _as_names(row: list[str], wanted: Collection[str]) -> list[str]:
    """Line breaks and runs of spaces become one space, unless the name is wanted as it is."""
    return [
        cell if cell in wanted else " ".join(cell.split())
        for cell in (each.lstrip(NATIVE) for each in row)
    ]


def _find_header(lines: Lines, wanted: Collection[str]) -> int:
    """The row that holds most of the wanted names; failing that, the first full one."""
    rows = [row for _, row in lines[:-1][:SAMPLE_LINES]]
    scores = [(count_wanted(row, wanted), sum(cell != "" for cell in row) > 1) for row in rows]
    best = max(scores)
    return scores.index(best) if best[0] >= max(1, min(2, len(wanted))) else _first_full_row(lines)


def _first_full_row(lines: Lines) -> int:
    """The first row that fills about as many cells as the table has columns."""
    sample = [row for _, row in lines[:SAMPLE_LINES]]
    filled = [sum(cell != "" for cell in row) for row in sample]
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    used = max(count for count, row in zip(filled, sample, strict=True) if len(row) == width)

    def names_columns(index: int) -> bool:
        # The first column may be an unnamed index, as pandas and R write it.
        row, below = sample[index], sample[min(index + 1, len(sample) - 1)]
        unnamed = row[0] == "" or (1 < len(row) == width - 1 and any(map(looks_numeric, below)))
        return filled[index] + unnamed >= used

    start = next(index for index in range(len(sample)) if names_columns(index))
    numeric = sum(map(looks_numeric, sample[start]))
    if 2 * numeric >= filled[start] or start == len(lines) - 1:
        earlier = [
            i for i in range(start) if filled[i] > 1 and not any(map(looks_numeric, sample[i]))
        ]
        if earlier:
            return earlier[-1]
        raise ValueError(
            f"row {lines[start][0]} looks like data, and no row above it names every column. "
            "Add a header, or say which row it is with --header-row."
        )
    return start
