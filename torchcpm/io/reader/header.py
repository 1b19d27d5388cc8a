"""Find a table's header among a file's lines, and line the cells up under it."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import pandas as pd

from torchcpm.io.reader.cells import looks_numeric

Lines = list[tuple[int, list[Any]]]

SAMPLE_LINES = 200


def filled_lines(rows: Any) -> Lines:
    """Strip the cells, and leave out blank rows."""
    stripped = (
        (number, [c.strip() if isinstance(c, str) else "" if c is None else c for c in row])
        for number, row in rows
    )
    return [(number, row) for number, row in stripped if any(cell != "" for cell in row)]


def below_header(
    lines: Lines, header_row: int | None, wanted: Collection[str], ragged: bool
) -> tuple[pd.DataFrame, int]:
    """The cells by column, labelled with their lines, and the header's own line."""
    if len(lines) < 2:
        raise ValueError("it has no rows of data. It needs a header and at least one row.")
    numbers = [number for number, _ in lines]
    if header_row is not None and header_row not in numbers[:-1]:
        raise ValueError(f"--header-row {header_row} is blank, or has no rows below it.")
    start = _find_header(lines, wanted) if header_row is None else numbers.index(header_row)
    header, body = _as_names(lines[start][1], wanted), lines[start + 1 :]
    # R's write.table leaves out the name of its column of row numbers.
    if (
        len(body) > 2
        and len(header) > 1
        and all(
            len(row) == len(header) + 1 and row[0] == str(i) for i, (_, row) in enumerate(body, 1)
        )
    ):
        header = ["", *header]
    named = max(i for i, name in enumerate(header) if name) + 1
    for number, row in body:
        if any(cell != "" for cell in row[len(header) :]) or (len(row) < named and not ragged):
            raise ValueError(
                f"row {number} has {len(row)} cells, and the header in row {numbers[start]} has "
                f"{len(header)}. Mend that row, or pass --delimiter or --header-row."
            )
    padded = [(row + [""] * len(header))[: len(header)] for _, row in body]
    table = pd.DataFrame(padded, index=numbers[start + 1 :], columns=header, dtype=object)
    return table.loc[:, [name != "" for name in header]], numbers[start]


def count_wanted(row: list[Any], wanted: Collection[str]) -> int:
    return len(set(_as_names(row, wanted)).intersection(wanted))


def _as_names(row: list[Any], wanted: Collection[str]) -> list[str]:
    """Line breaks and runs of spaces become one space, unless the name is wanted as it is."""
    return [cell if cell in wanted else " ".join(cell.split()) for cell in map(str, row)]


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
        unnamed = sample[index][0] == ""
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
