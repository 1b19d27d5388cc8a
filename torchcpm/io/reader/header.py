"""Find a table's header among a file's lines, and line the cells up under it."""

import re
from collections import Counter
from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from torchcpm.io.reader.numbers import NATIVE, looks_numeric
from torchcpm.io.reader.options import ReadOptions

Lines = list[tuple[int, list[str]]]

SAMPLE_LINES = 200
_NAMES_AN_ID = re.compile(
    r"(?i)id$|^(#|n[or]\b|num|row|index|obs|case|subj|pat|sample|seq|name|day|week|month|year|time|run|visit)"
)
_NAMES_A_COUNTER = re.compile(r"(?i)#|n|n[or]\.?|num(ber)?|row|index|obs|case|seq")
_TAKEN = (
    "the header is one name short, so the first column is taken as R's row names "
    "(if it is not, pass --no-row-names)"
)
_NOT_TAKEN = (
    "its rows have one more cell than the header has names, and the last is taken as spare (if "
    "the first is a row name, as R writes it, pass --row-names; if not, --no-row-names)"
)


class Layout(NamedTuple):
    """What the raw text shows, and its cells do not.

    R quotes names and row names, but not numbers.
    """

    quoted_as_by_r: bool = False
    all_quoted: bool = False
    has_tabs: bool = False


class Header(NamedTuple):
    """``names`` has one for each cell of a row, which is empty if that column has none.

    ``row_names`` is None unless the file has them, or the user has said that it has none.
    """

    line: int
    names: list[str]
    note: str | None
    row_names: bool | None

    @classmethod
    def find(
        cls,
        lines: Lines,
        options: ReadOptions,
        wanted: Collection[str],
        layout: Layout,
        usual_row_names: bool | None = None,
    ) -> "Header":
        """With a ``header_row``, the header is the first line. The usual choice settles a doubt."""
        if len(lines) < 2:
            raise ValueError("it has no rows of data. It needs a header and at least one row.")
        start = _find_header(lines, wanted) if options.header_row is None else 0
        names = _as_names(lines[start][1], wanted)
        body = [row for _, row in lines[start + 1 :]]
        row_names, note = options.row_names, None
        if row_names is None:
            row_names, note = _settled(_sign_of_row_names(names, body, layout), usual_row_names)
        names = ["", *names] if row_names else names
        width = Counter(map(len, body)).most_common(1)[0][0]
        while len(names) > width and not names[-1]:
            names.pop()
        spare = row_names is False and width == len(names) + 1
        spare = spare or not any(any(row[len(names) :]) for row in body if len(row) == width)
        return cls(lines[start][0], names + [""] * (width - len(names)) * spare, note, row_names)


class _Sign(Enum):
    """How much a file looks as if each row starts with a label that the header lacks."""

    NONE = auto()
    WEAK = auto()
    UNCLEAR = auto()
    CLEAR = auto()


def _settled(sign: _Sign, usual: bool | None) -> tuple[bool | None, str | None]:
    """Whether there are row names, and what the user should be told."""
    if sign is _Sign.NONE:
        return None, None
    if sign is _Sign.CLEAR:
        return True, _TAKEN
    if usual is not None:
        return usual, None
    if sign is _Sign.WEAK:
        return None, _NOT_TAKEN
    raise ValueError(
        "its rows have one more cell than the header has names. If the first is a row name, as "
        "R writes it, pass --row-names; if the last is spare, pass --no-row-names."
    )


def _sign_of_row_names(names: list[str], body: list[list[str]], layout: Layout) -> _Sign:
    named = max(i for i, name in enumerate(names) if name) + 1
    labels = [row[0] for row in body]
    # R names a row that was drawn twice 7.1, but not most rows.
    decimals = sum(looks_numeric(label) and not label.isdigit() for label in labels)
    measured = 2 * decimals > len(labels) and not layout.quoted_as_by_r
    longer = [row for row in body if len(row) > named]
    if not names[0] or measured or 2 * len(longer) <= len(body):
        return _Sign.NONE
    if len({row[0] for row in longer}) < len(longer):
        return _Sign.NONE
    share = sum(bool(row[named]) for row in longer) / len(body)
    is_short = len(names) == named
    numbered = labels == [str(i + 1) for i in range(len(labels))]
    is_id = bool(_NAMES_AN_ID.search(names[0]))
    if not share and (not is_short or layout.all_quoted):
        return _Sign.NONE
    if numbered and _NAMES_A_COUNTER.fullmatch(names[0]) and not (is_short and share):
        return _Sign.NONE
    if named < 2 or len(body) < 3 or (decimals and not layout.quoted_as_by_r):
        return _Sign.UNCLEAR if is_short and share else _Sign.WEAK
    like_r = layout.quoted_as_by_r or (numbered and not is_id)
    if is_short and share and like_r and len(longer) == len(body):
        return _Sign.CLEAR
    # An empty last cell may be a trailing delimiter, and one with an empty name a spare column.
    if share >= 0.5:
        return _Sign.WEAK if is_id and not is_short else _Sign.UNCLEAR
    rising = all(map(str.isdecimal, labels)) and labels == sorted(labels, key=int)
    from_r = layout.quoted_as_by_r or (layout.has_tabs and rising and is_short)
    return _Sign.UNCLEAR if from_r and not is_id else _Sign.WEAK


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
