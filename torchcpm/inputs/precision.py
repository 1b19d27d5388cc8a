"""When two numbers are the same value, though they were stored with different precision.

The rule: a float32 is the same value as any number that rounds to it, and whole numbers that
serve as labels are compared exactly. Bounds, missing codes, lookups, truncation windows and
categories all use these functions.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    import pandas as pd

# The greatest relative error of rounding to float32, less a little so that no two float32s tie.
FLOAT32_ROUNDING = 2.0**-24 * (1 - 2.0**-20)
# Text and workbooks may give a widened float32 to only 15 digits.
_WRITTEN = 1e-14
_PROBE = 256
_ABSENT = object()
_POWERS_OF_TEN = np.array([float(10**places) for places in range(23)])


def common_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The dtype in which to compare values: the coarsest float among them, or else int64."""
    if torch.float32 in dtypes:
        return torch.float32
    return torch.float64 if any(dtype.is_floating_point for dtype in dtypes) else torch.int64


def aligned(*values: Tensor) -> tuple[Tensor, ...]:
    """The tensors in their :func:`common_dtype`. Never syncs a device."""
    dtype = common_dtype(*(each.dtype for each in values))
    return tuple(each.to(dtype) for each in values)


def was_float32(values: Tensor) -> bool:
    """Whether these float64s are decimals that passed through float32, such as 0.2800000012.

    All must be exact float32s, and most must be the rounding of a decimal of at most six digits,
    which is what float32 keeps. Numbers such as 2 and 0.25 lose nothing, so they do not show it.
    """
    if values.dtype != torch.float64:
        return False
    flat = values.detach().flatten()
    # The first value alone settles most cases.
    if flat.numel() and abs(first := float(flat[0])) < 1e38 and first != float(np.float32(first)):
        return False
    for part in (flat[:_PROBE], flat):
        if not bool(((part.float() == part) | part.isnan()).all()):
            return False
    flat = flat[flat.isfinite() & (flat != flat.round())].unique()
    probe = flat[:: len(flat) // _PROBE + 1].cpu().numpy()
    decimals = np.array([float(f"{value:.6g}") for value in probe])
    short = decimals.astype(np.float32) == probe
    return bool((short & (decimals != probe)).any() and short.mean() >= 0.5)


def as_stored(values: Tensor) -> Tensor:
    """The values in float32 if they :func:`was_float32`, so that comparisons allow for it."""
    return values.float() if was_float32(values) else values


def as_written(values: np.ndarray) -> np.ndarray:
    """Float64s (n,) that :func:`was_float32`, as the decimals that they were: 0.28 again."""
    first = values[:_PROBE]
    with np.errstate(over="ignore"):
        exact = np.array_equal(first.astype(np.float32), first, equal_nan=True)
    if not (exact and was_float32(torch.tensor(values, device="cpu"))):
        return values
    with np.errstate(all="ignore"):
        decimals = to_digits(values, 6)
        return np.where(decimals.astype(np.float32) == values, decimals, values)


def float32_decimals(values: np.ndarray) -> np.ndarray | None:
    """In float64, the decimals that these floats held before float32 rounded them.

    None unless every finite value is the float32 of a decimal of at most six digits. No two such
    decimals share a float32, so nothing is guessed. Whole numbers stay as they are.
    """
    for part in (values[:_PROBE], values):
        with np.errstate(all="ignore"):
            narrow, wide = part.astype(np.float32), part.astype(np.float64)
            plain = ~np.isfinite(wide) | (wide == np.round(wide))
            decimals = wide if plain.all() else np.where(plain, wide, to_digits(wide, 6))
            is_float32 = np.abs(narrow - wide) <= _WRITTEN * np.abs(wide)
            if not (plain | (is_float32 & (decimals.astype(np.float32) == narrow))).all():
                return None
    return decimals


def float32_decimal(value: float) -> float:
    """One value's :func:`float32_decimals`, or itself."""
    decimal = float(f"{value:.6g}")
    rounded = _rounded(decimal, math.inf)
    return decimal if abs(rounded - value) <= _WRITTEN * abs(value) < math.inf else value


def widened(values: np.ndarray) -> np.ndarray:
    """Floats as float64: their :func:`float32_decimals` if they have them, or else exactly."""
    decimals = float32_decimals(values)
    return values.astype(np.float64, copy=False) if decimals is None else decimals


def to_digits(values: np.ndarray, digits: int) -> np.ndarray:
    """The float64s nearest to these values' roundings to some significant digits, or to wholes."""
    with np.errstate(all="ignore"):
        # Powers of ten are exact up to the 22nd, and then so is the quotient's rounding.
        places = np.nan_to_num(digits - 1 - np.floor(np.log10(np.abs(values)))).clip(0, 22)
        scale = _POWERS_OF_TEN[places.astype(int)]
        return np.round(values * scale) / scale


def positions(values: Any, known: Sequence[Any] | np.ndarray | pd.Index) -> np.ndarray:
    """The position of each of (n,) labels or numbers among ``known``, or -1 where it is absent.

    An equal value comes first. Failing that, a float32 finds the one known number that rounds to
    it, and a number finds its own float32. Whole numbers are never rounded.
    """
    codes, distinct = _as_series(values).factorize()
    wanted, known = _as_python(distinct), _as_python(known)
    exact = {value: i for i, value in reversed(list(enumerate(known)))}
    found = [exact.get(value, -1) for value in wanted]
    if -1 in found:
        by_rounding: dict[float, int] = {}
        for i, value in enumerate(known):
            if (rounded := _rounded(value)) is not None:
                by_rounding[rounded] = -1 if rounded in by_rounding else i
        for i, value in enumerate(wanted):
            if found[i] < 0:
                found[i] = by_rounding.get(value, exact.get(_rounded(value, _ABSENT), -1))
    return np.array([*found, -1], dtype=np.int64)[codes]


def is_among(values: Any, codes: Sequence[Any]) -> np.ndarray:
    """Marks the (n,) values that are the same as any of a few ``codes``."""
    series = _as_series(values)
    if series.dtype.kind != "f":
        return positions(series, codes) >= 0
    # A column of measurements has too many distinct values to look up one by one.
    numeric: list[Any] = [code for code in _as_python(codes) if isinstance(code, numbers.Real)]
    fractions = [code for code in numeric if _rounded(code) is not None]
    roundings = [_rounded(code) for code in fractions]
    stored = series.to_numpy(np.float64, na_value=np.nan)
    with np.errstate(over="ignore"):
        narrowed = np.where(stored == np.round(stored), stored, stored.astype(np.float32))
    return np.isin(stored, [*numeric, *roundings]) | np.isin(narrowed, fractions)


def plain_number(value: Any) -> Any:
    """A NumPy number or a Decimal as Python's int or float; anything else as it is."""
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    return value.item() if isinstance(value, np.number | np.bool_) else value


def _rounded(value: Any, default: Any = None) -> Any:
    """The float32 of a number with a fraction, as a Python float."""
    if not isinstance(value, float) or not abs(value) < 2**24 or value == round(value):
        return default
    return float(np.float32(value))


def _as_series(values: Any) -> pd.Series:
    import pandas as pd

    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    return pd.Series(values, dtype=object if isinstance(values, list | tuple) else None)


def _as_python(values: Any) -> list[Any]:
    """Python compares an int with a float exactly, which NumPy does not."""
    items = values.tolist() if hasattr(values, "tolist") else values
    return [plain_number(item) for item in items]
