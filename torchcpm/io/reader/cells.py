"""Turn a column of text into numbers, missing values and labels."""

import contextlib
from collections.abc import Collection
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

from torchcpm.inputs.precision import float32_decimals, is_among
from torchcpm.io import columns as cols
from torchcpm.io.reader.numbers import NATIVE, matches, with_points
from torchcpm.outcomes.results import AFTER_LIMIT, BEFORE_LIMIT, is_non_detect, read_result

MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
# These may be real categories, so they mean missing only among numbers.
MISSING_AMONG_NUMBERS = {"na", "n.a.", "none", "missing", "-", "--", "\u2013", "\u2014", "?"}
_WHOLE = r"^[-+]?[0-9]{1,40}(\.0*)?$"


def blanked(cells: pa.ChunkedArray, codes: Collection[str]) -> pa.ChunkedArray:
    gone = pc.is_in(cells, pa.array(list(codes), cells.type))
    return pc.if_else(gone, None, cells) if pc.any(gone).as_py() else cells


def as_text(cells: pa.ChunkedArray) -> pd.Series:
    return pd.Series(pc.utf8_ltrim(cells, NATIVE).to_numpy(zero_copy_only=False), dtype=object)


def typed(cells: pa.ChunkedArray, decimal: str, exempt: Collection[str]) -> pd.Series:
    """A column with any other text keeps it, so that whatever uses the column can report it."""
    with contextlib.suppress(pa.ArrowInvalid):
        if decimal == ".":
            is_native = pc.any(pc.starts_with(cells, NATIVE)).as_py()
            return _numbers(pc.utf8_ltrim(cells, NATIVE) if is_native else cells)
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
    worded = matches(cells, f"^{BEFORE_LIMIT}")
    if decimal == ".":
        # These may yet be labels, so they keep their spelling unless they hold a separator.
        values = values.mask(worded & ~matches(cells, "[0-9][^0-9.]+[0-9]"), text)
    readable = matches(plain, "^[^a-zA-Z]*[0-9]") & matches(plain, "^[<>≤≥]|[UJ]$")
    results = words.map(is_non_detect).astype(bool) | readable[words.index]
    stated = words.index[(worded | matches(plain, f"[0-9]{AFTER_LIMIT}$"))[words.index]]
    results[stated] |= values[stated].map(read_result).notna()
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
    numbers = cols.as_numbers(values) if values.dtype.kind == "f" else values
    respelt = pd.Series(cols.known_labels(numbers, known) if known else None, text.index, object)
    respelt = respelt.where(text.notna() & ~text.isin(known))
    text = text.mask(respelt.notna(), respelt)
    padded = matches(cells, "^0[0-9]").any()
    lossless = values.dtype != object and values.nunique() == text.nunique() and not padded
    return values if lossless and not text.dropna().isin(known).all() else text


def coded(column: pd.Series, codes: Collection[str], decimal: str | None = None) -> np.ndarray:
    """Marks the values that are one of the codes, as text or as a number."""
    if not codes:
        return np.zeros(len(column), dtype=bool)
    numbers = [number for code in codes if (number := code_number(code, decimal)) is not None]
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        # The column cannot hold a code such as 99999999, and has stored its rounding.
        with np.errstate(over="ignore"):
            numbers += np.array(numbers, dtype=np.float32).tolist()
    marks = is_among(column, numbers)
    if column.dtype == np.float64 and (decimals := float32_decimals(column.to_numpy())) is not None:
        marks |= is_among(decimals, numbers)
    return (
        marks if column.dtype.kind in "iuf" else marks | column.astype(str).isin(codes).to_numpy()
    )


@lru_cache
def code_number(code: str, decimal: str | None) -> float | None:
    """A code's value, when it is read with a file's decimal mark."""
    return cols.as_number(with_points(pa.array([code]), decimal or ".")[0][0].as_py())


def without(column: pd.Series, gone: np.ndarray) -> pd.Series:
    """The column with the marked values missing. Integers stay integers."""
    if not gone.any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(list(column[gone].dropna().unique()))
    return (column.convert_dtypes() if column.dtype.kind in "iu" else column).mask(gone)


def _numbers(cells: pa.ChunkedArray) -> pd.Series:
    """Integers if all are written as such. Anything that is no number raises ArrowInvalid."""
    values = pc.cast(cells, pa.float64())
    if cells.null_count < len(cells) and not matches(cells[:100], "[^-0-9]").any():
        with contextlib.suppress(pa.ArrowInvalid):
            whole = pc.cast(cells, pa.int64())
            return whole.to_pandas(
                types_mapper={pa.int64(): pd.Int64Dtype()}.get if whole.null_count else None
            )
    floats = values.to_pandas()
    if (np.abs(floats.to_numpy()) >= 2**53).any() and (
        matches(cells, _WHOLE) | floats.isna()
    ).all():
        exact = [cell and int(cell.partition(".")[0]) for cell in cells.to_pylist()]
        if any(each is not None and each != near for each, near in zip(exact, floats, strict=True)):
            fits = all(abs(each or 0) < 2**63 for each in exact)
            return pd.Series(exact, dtype="Int64" if fits else object)
    return floats
