"""How files write numbers, and which decimal mark a file's columns show."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from torchcpm.outcomes.results import AFTER_LIMIT, BEFORE_LIMIT

# Leads a workbook's true number, whose point says nothing of how its text cells were typed.
NATIVE = "\x1f"
_GAPS = " '\u2019\u00a0\u202f"
_SAMPLE_ROWS = 5000
_FEW_VALUES = 8
_FEW_CELLS = 100


def _pattern(decimal: str) -> str:
    mark, groups = re.escape(decimal), _GAPS + ("," if decimal == "." else ".")
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+|[0-9]+)"
    digits = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"[-+\u2212]?(?:{digits}|(?i:inf|infinity))".replace(r"\u2212", "\u2212")


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}
# A number within a laboratory result, such as <0.5, 0.5 U or ND (0.5). ND1 alone may be a name.
_RESULT = {
    mark: rf"^(?:(?:[<>]=?|[≤≥]|{BEFORE_LIMIT}[ (\[<@:=]+)? *{number}"
    rf"(?: *(?:[)\]]|J|{AFTER_LIMIT}))?|{BEFORE_LIMIT}[0-9]*[{mark}][0-9]+)$"
    for mark, number in _NUMBER.items()
}


def looks_numeric(cell: str) -> bool:
    return any(re.match(each, cell.strip()) for each in _RESULT.values())


def matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    if len(cells) <= _FEW_CELLS:
        # Arrow compiles the pattern at every call, which is most of the work in a wide file.
        search = re.compile(pattern, re.ASCII).search
        return np.array([c is not None and bool(search(c)) for c in cells.to_pylist()], dtype=bool)
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def with_points(cells: pa.ChunkedArray, decimal: str) -> tuple[pa.ChunkedArray, np.ndarray]:
    """Cells with any number rewritten plainly, and marks of those that are nothing else."""
    written = matches(cells, _RESULT[decimal])
    plain = pc.replace_substring_regex(cells, f"[{_GAPS}{',' if decimal == '.' else '.'}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
    plain = pc.if_else(written, plain, pc.utf8_ltrim(cells, NATIVE))
    return plain, (written | matches(cells, f"^{NATIVE}")) & matches(plain, f"^{_NUMBER['.']}$")


def find_decimal(
    columns: Mapping[str, pa.ChunkedArray], lines: np.ndarray, delimiter: str
) -> str | None:
    """The mark that the measurements need, or None if none has one. 1,234 could mean either."""
    proofs: dict[str, str] = {}
    doubts: list[tuple[str, str, bool]] = []
    measured = False
    suspect = delimiter == ";"
    for name, whole in columns.items():
        for cells in (whole[:_SAMPLE_ROWS], whole):
            point, comma = (matches(cells, _RESULT[mark]) for mark in ".,")
            if (point != comma).any() or not pc.any(
                pc.match_substring_regex(whole, "[.,]")
            ).as_py():
                break
        # Non-detects and a workbook's true numbers do not make it a column of words.
        neutral = cells.null_count + matches(cells, f"^[<NnBb{NATIVE}]").sum()
        if 2 * (point | comma).sum() < len(cells) - neutral - 1:
            continue

        def first(marks: np.ndarray, name: str = name, cells: pa.ChunkedArray = cells) -> str:
            return (
                f"{cells[marks.argmax()].as_py()!r} (column {name!r}, row {lines[marks.argmax()]})"
            )

        for mark, own in ((".", point & ~comma), (",", comma & ~point)):
            if own.any():
                proofs.setdefault(mark, first(own))
                # A few values such as 1,3 and 2,4 may be lists or codes.
                measured |= len(cells.filter(own).unique()) >= min(_FEW_VALUES, len(cells) / 4)
        # Among 850 and 990, 1.029 is likely a thousand and twenty-nine.
        grouped = matches(cells, "^[0-9]{1,3}$").sum() > 1
        for mark in ".," if (point == comma).all() else ():
            if (own := point & matches(cells, re.escape(mark))).any():
                doubts.append((mark, first(own), grouped))
                suspect |= grouped and delimiter != ","
    if len(proofs) > 1:
        raise ValueError(
            f"it mixes decimal marks: {' and '.join(proofs.values())}. Make them agree, or say "
            "which is meant with --decimal."
        )
    decimal = next(iter(proofs), None)
    for mark, example, grouped in doubts:
        # A point is a decimal mark unless something speaks against it.
        usual = mark == "." and decimal != "," and not suspect
        if not usual and not (measured and not (grouped and mark == decimal)):
            raise ValueError(
                f"{example} could hold a decimal mark or a thousands separator. "
                "Say which with --decimal . or --decimal ,"
            )
    return decimal or ("." if doubts else None)
