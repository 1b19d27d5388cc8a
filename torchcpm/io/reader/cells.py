"""Turn a column of text into numbers, missing values and labels."""

import contextlib
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

from torchcpm.io.reader.numbers import NATIVE, matches, with_points
from torchcpm.outcomes.results import is_non_detect

MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
# These may be real categories, so they mean missing only among numbers.
MISSING_AMONG_NUMBERS = {"na", "n.a.", "none", "missing", "-", "--", "\u2013", "\u2014", "?"}


def blanked(cells: pa.ChunkedArray, codes: Collection[str]) -> pa.ChunkedArray:
    gone = pc.is_in(cells, pa.array(list(codes), cells.type))
    return pc.if_else(gone, None, cells) if pc.any(gone).as_py() else cells


def as_text(cells: pa.ChunkedArray) -> pd.Series:
    return pd.Series(pc.utf8_ltrim(cells, NATIVE).to_numpy(zero_copy_only=False), dtype=object)


def typed(cells: pa.ChunkedArray, decimal: str, exempt: Collection[str]) -> pd.Series:
    """A column with any other text keeps it, so that whatever uses the column can report it."""
    with contextlib.suppress(pa.ArrowInvalid):
        if decimal == ".":
            return _numbers(cells)
        if not pc.any(pc.match_substring(cells, ".")).as_py():
            return _numbers(pc.replace_substring(cells, ",", "."))
    # Each distinct cell is read once.
    encoded = pc.dictionary_encode(cells.combine_chunks(), null_encoding="encode")
    cells, place = encoded.dictionary, np.asarray(encoded.indices)
    plain, is_number = with_points(cells, decimal)
    text, values = as_text(cells), as_text(plain)
    others = text[~is_number].dropna()
    spelt = others.str.lower()
    if len(others) and not is_number.any() and spelt.isin(["true", "false"]).all():
        return (spelt == "true").astype(float).reindex(text.index).take(place)
    gaps = others.index[spelt.isin(MISSING_AMONG_NUMBERS) & ~others.isin(exempt)]
    words = others.drop(gaps)
    results = matches(plain, "^[^a-zA-Z]*[0-9]")[words.index] & (
        values[words.index].str.contains(r"^[<>≤≥]|[UJ]$")
    )
    results |= words.map(is_non_detect).astype(bool)
    if (not is_number.any() and not results.any()) or (
        ~results
    ).sum() > is_number.sum() + results.sum():
        return text.take(place)
    numbers = _numbers(pc.if_else(is_number, plain, None))
    if len(words):
        numbers = (
            numbers.astype(object).where(is_number, None).mask(text.index.isin(words.index), values)
        )
    return numbers.take(place)


def as_labels(cells: pa.ChunkedArray, values: pd.Series, known: set[str]) -> pd.Series:
    """Categories and IDs keep their spelling, unless reading them as numbers loses nothing."""
    text, values = as_text(cells), values.reset_index(drop=True)
    text = text.mask(values.isna() & ~(text.isin(known) | (text.str.lower() == "none")))
    # Another form of the same file may spell the label 1.0 as 1 or as 1,0.
    numbers = {label: as_number(label.replace(",", ".")) for label in known}
    counts = Counter(numbers.values())
    spellings = {v: label for label, v in numbers.items() if v is not None and counts[v] == 1}
    respelt = values.astype(object).map(spellings.get).where(text.notna() & ~text.isin(known))
    text = text.mask(respelt.notna(), respelt)
    padded = matches(cells, "^0[0-9]").any()
    lossless = values.dtype != object and values.nunique() == text.nunique() and not padded
    return values if lossless and not text.dropna().isin(known).all() else text


def coded(column: pd.Series, codes: Collection[str], decimal: str | None = None) -> pd.Series:
    """Marks the values that are one of the codes, as text or as a number."""
    plain = with_points(pa.array(list(codes), pa.string()), decimal or ".")[0].to_pylist()
    numbers = [as_number(code) for code in plain]
    marks = column.isin([each for each in numbers if each is not None])
    return marks if column.dtype.kind in "iuf" else marks | column.astype(str).isin(codes)


def as_number(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return None


def _numbers(cells: pa.ChunkedArray) -> pd.Series:
    """Integers if all are written as such. Anything that is no number raises ArrowInvalid."""
    values = pc.cast(cells, pa.float64())
    if cells.null_count < len(cells) and not matches(cells[:100], "[^-0-9]").any():
        with contextlib.suppress(pa.ArrowInvalid):
            whole = pc.cast(cells, pa.int64())
            return whole.to_pandas(
                types_mapper={pa.int64(): pd.Int64Dtype()}.get if whole.null_count else None
            )
    return values.to_pandas()
