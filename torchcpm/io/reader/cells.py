"""Turn a file's cells into numbers, missing values and text."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
# These may be real categories, so they mean missing only among numbers.
_MISSING_AMONG_NUMBERS = {"na", "n.a.", "none", "missing", "-", "--", "\u2013", "\u2014", "?"}
_SIGN = r"(?P<limit>[<>]=?|[≤≥])?\s*(?P<sign>[-+\u2212]?)"
_GAPS = " '\u2019\u00a0\u202f"


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, groups = re.escape(decimal), _GAPS + ("," if decimal == "." else ".")
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity)"
    return re.compile(rf"{_SIGN}(?P<digits>{digits})", re.ASCII)


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


class MissingCodes(NamedTuple):
    """The user's additions to the usual codes, and exceptions to them."""

    added: set[str]
    exempt: set[str]


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())


def typed_columns(
    cells: pd.DataFrame,
    decimal: str | None,
    delimiter: str | None,
    missing: MissingCodes,
    labels: Mapping[str, Sequence[Any]],
    used: Collection[Any] | None,
) -> pd.DataFrame:
    """A column with any other text keeps it, so that whatever uses the column can report it."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal {decimal} is unknown. Use '.' or ','.")
    # Factorising first parses each distinct cell once.
    columns = [(name, *pd.factorize(column)) for name, column in cells.items()]
    try:
        decimal = decimal or _find_decimal(columns, cells.index, delimiter)
    except ValueError:
        # A code such as 250.10, or an unused column, need not follow the file's decimal mark.
        measured = [c for c in columns if c[0] not in labels and (used is None or c[0] in used)]
        decimal = _find_decimal(measured, cells.index, delimiter)
    typed = {}
    for position, (name, codes, distinct) in enumerate(columns):
        values = _typed(distinct, decimal, missing)
        if name in labels:
            values = _as_labels(distinct, values, missing, {str(label) for label in labels[name]})
        typed[position] = values.take(codes).set_axis(cells.index)
    return pd.DataFrame(typed, index=cells.index).set_axis(cells.columns, axis=1)


def without_codes(table: pd.DataFrame, codes: Sequence[str]) -> pd.DataFrame:
    """Apply declared missing codes to a table whose columns already have their types."""
    numbers = [n for n in (_number(code, ".") for code in codes) if isinstance(n, int | float)]
    table = table.copy(deep=False)
    for position, (_, column) in enumerate(table.items() if codes else ()):
        gone = (
            column.isin(numbers) if column.dtype.kind in "iuf" else column.astype(str).isin(codes)
        )
        if gone.any():
            exact = column.convert_dtypes() if column.dtype.kind in "iu" else column
            table.isetitem(position, exact.mask(gone))
    return table


def _as_labels(
    distinct: Any, typed: pd.Series, missing: MissingCodes, known: set[str]
) -> pd.Series:
    """Categories and IDs keep their spelling, unless reading them as numbers loses nothing."""
    text = pd.Series(distinct, dtype=object)
    spelt = text.astype(str)
    real = (spelt.isin(known) | (spelt.str.lower() == "none")) & ~spelt.isin(missing.added)
    text = text.mask(typed.isna() & ~real)
    # Another form of the same file may spell the label 1.0 as 1 or as 1,0.
    values = {label: _number(label.replace(",", "."), ".") for label in known}
    counts = Counter(values.values())
    spellings = {v: label for label, v in values.items() if v is not None and counts[v] == 1}
    respelt = typed.astype(object).map(spellings.get).where(text.notna() & ~spelt.isin(known))
    text = text.mask(respelt.notna(), respelt)
    spelt = text.astype(str)
    padded = spelt.str.match(r"0\d").any()
    lossless = typed.dtype != object and typed.nunique() == text.nunique() and not padded
    return typed if lossless and not spelt[text.notna()].isin(known).all() else text


def _find_decimal(columns: list[Any], rows: pd.Index, delimiter: str | None) -> str:
    """The mark that some numeric column needs. 1,234 alone could mean either."""
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    # A point is a decimal mark unless something speaks against it.
    suspect = delimiter == ";"
    for name, codes, distinct in columns:
        texts = [(i, cell) for i, cell in enumerate(distinct) if isinstance(cell, str)]
        marked = [(i, cell) for i, cell in texts if "," in cell or "." in cell]
        sample = distinct[:200]
        if not marked or 2 * sum(map(looks_numeric, sample)) < len(sample) - 1:
            continue
        # Among 850 and 990, 1.029 is likely a thousand and twenty-nine.
        suspect |= delimiter != "," and sum(cell.isdigit() for _, cell in texts) > 1
        for code, cell in marked:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            found, key = (proofs, fits[0]) if len(fits) == 1 else (doubts, ",."["." in cell])
            if fits and key not in found:
                found[key] = f"{cell!r} (column {name!r}, row {rows[np.argmax(codes == code)]})"
    if len(proofs) == 1:
        return next(iter(proofs))
    if proofs:
        raise ValueError(
            f"it mixes decimal marks: {' and '.join(proofs.values())}. Make them agree, or say "
            "which is meant with --decimal."
        )
    doubt = doubts.get(",") or (doubts.get(".") if suspect else None)
    if doubt:
        raise ValueError(
            f"{doubt} could hold a decimal mark or a thousands separator. "
            "Say which with --decimal . or --decimal ,"
        )
    return "."


def _typed(distinct: Any, decimal: str, missing: MissingCodes) -> pd.Series:
    codes = {_number(code, decimal) for code in missing.added} - {None}
    blanks = (_MISSING - missing.exempt) | missing.added
    cells = [None if cell in blanks else cell for cell in distinct]
    numbers = [_number(cell, decimal) for cell in cells]
    words = [c for c, n in zip(cells, numbers, strict=True) if c is not None and n is None]
    if {str(word).lower() for word in words} <= {"true", "false"} and not any(numbers) and words:
        return pd.Series(
            [None if c is None else str(c).lower() == "true" for c in cells], dtype=float
        )
    words = [
        w for w in words if w in missing.exempt or str(w).lower() not in _MISSING_AMONG_NUMBERS
    ]
    if len(words) > sum(number is not None for number in numbers) or not any(
        number is not None for number in numbers
    ):
        return pd.Series(cells, dtype=object) if any(cells) else pd.Series(cells, dtype=float)
    stray = set(words)
    values = [
        c if c in stray else None if n in codes else n for c, n in zip(cells, numbers, strict=True)
    ]
    if any(isinstance(value, str) for value in values) or stray:
        return pd.Series(values, dtype=object)
    whole = all(
        value is None or (isinstance(value, int) and abs(value) < 2**63) for value in values
    )
    return pd.Series(values, dtype=("Int64" if None in values else "int64") if whole else float)


def _number(cell: Any, decimal: str) -> int | float | str | None:
    """A number; text with a decimal point for a result such as <0,5; None for anything else."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) else None
    match = _NUMBER[decimal].fullmatch(cell)
    if match is None:
        return None
    digits = match["digits"]
    if not digits.isdigit():
        digits = digits.translate(_PLAIN[decimal])
    text = ("-" if match["sign"] in ("-", "\u2212") else "") + digits
    if match["limit"]:
        return match["limit"] + text
    return int(text) if digits.isdigit() else float(text)


_PLAIN = {".": str.maketrans("", "", _GAPS + ","), ",": str.maketrans(",", ".", _GAPS + ".")}
