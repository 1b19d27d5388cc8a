"""Dates and durations as days, and the calendar's cycles as inputs."""

import datetime
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_DAY = pd.Timedelta(days=1)
# Each cycle's length in days, and its number of harmonics. Three give each weekday its own value.
_CYCLES = {"day": (1.0, 2), "week": (7.0, 3), "year": (365.2425, 2)}


def date_coding(column: pd.Series) -> dict[str, Any] | None:
    """How to read a column of dates or durations; None for any other column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if column.dtype.kind == "m":
        return {"kind": "duration", "zone": None}
    if column.dtype.kind != "M" and not isinstance(column.dtype, pd.PeriodDtype):
        # A few dates that have no date type are categories, such as a study's waves.
        if not cols.holds_text(column) or not all(map(_is_date, column.dropna())):
            return None
        if column.nunique() <= cols.FEW_CATEGORIES:
            return None
    return {"kind": "date", "zone": _zone_of(column)}


def as_days(column: pd.Series, coding: dict[str, Any], name: str) -> np.ndarray:
    """Durations, or days since 1970 on the training rows' clock; NaN where missing."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    if cols.holds_numbers(column):
        raise ValueError(
            f"{name}: column {column.name!r} held {coding['kind']}s in training, and now holds "
            f"numbers. Pass {coding['kind']}s."
        )
    if coding["kind"] == "duration":
        spans = pd.to_timedelta(column.astype(object), errors="coerce")
    else:
        spans = _on_clock(column, coding["zone"]) - pd.Timestamp("1970-01-01")
    if len(unread := column[column.notna().to_numpy() & spans.isna().to_numpy()]):
        raise ValueError(
            f"{name}: column {column.name!r} has {listed(unread, 3)}, which is no "
            f"{coding['kind']}. Write a date as 2024-01-31, and a duration as '3 days'."
        )
    days: np.ndarray = (spans / _DAY).to_numpy(np.float64, na_value=np.nan)
    return days


def cycles_in(days: np.ndarray) -> list[str]:
    """The cycles along which the dates vary, and that they cover at least twice."""
    days = days[np.isfinite(days)]
    return [
        name
        for name, (length, _) in _CYCLES.items()
        if len(days) and np.ptp(days) >= 2 * length and np.ptp(days % length) > 0.02 * length
    ]


def cycle_inputs(days: np.ndarray, cycles: list[str]) -> Iterator[np.ndarray]:
    """Sines and cosines, which are 0 where the date is missing."""
    for name in cycles:
        length, harmonics = _CYCLES[name]
        angle = 2 * np.pi * (days if name == "day" else np.floor(days)) / length
        for harmonic in range(1, harmonics + 1):
            yield np.nan_to_num(np.sin(harmonic * angle))
            yield np.nan_to_num(np.cos(harmonic * angle))


def count_cycle_inputs(cycles: list[str]) -> int:
    return sum(2 * _CYCLES[name][1] for name in cycles)


def _is_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or bool(_ISO_DATE.fullmatch(str(cell)))


def _zone_of(column: pd.Series) -> str | None:
    if not isinstance(column.dtype, pd.DatetimeTZDtype):
        return None
    zone = str(column.dtype.tz)
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError):
        return "UTC"
    return zone


def _on_clock(column: pd.Series, zone: str | None) -> pd.Series:
    """Times with no zone, as a clock in ``zone`` showed them. One with no zone stays as it is."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return (column if zone is None else column.dt.tz_convert(zone)).dt.tz_localize(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
        return column

    def read(cell: Any) -> Any:
        time = pd.to_datetime(cell, errors="coerce") if _is_date(cell) else pd.NaT
        return (
            time
            if pd.isna(time) or time.tz is None
            else time.tz_convert(zone or time.tz).tz_localize(None)
        )

    codes, distinct = pd.factorize(column.astype(object))
    return pd.Series(pd.to_datetime([*map(read, distinct), pd.NaT])[codes], column.index)
