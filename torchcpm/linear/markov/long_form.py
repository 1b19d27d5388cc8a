"""From a table with a row for each visit to one with a row for each transition."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.inputs.precision import positions, to_digits
from torchcpm.io import columns as cols

# Fewer than a float64 has, so that 0.3 - 0.2 and 0.2 - 0.1 are one gap.
_GAP_DIGITS = 10


def add_previous(
    data: Any,
    state: str = "y",
    id: str = "id",
    time: str = "time",
    *,
    absorbing: Any = (),
    baseline: str | None = None,
    origin: float = 0,
    max_gap: float | None = None,
    previous: str = "previous",
    gap: str = "gap",
) -> pd.DataFrame:
    """Add each visit's ``previous`` state, and the ``gap`` of time since it, to a long table.

    The result is sorted by patient and time. It leaves out baseline rows, exact duplicates, rows
    with no state, and rows after an absorbing state; ``attrs["dropped"]`` counts each kind. It
    warns of uneven gaps, and of any loss that may be a fault in the data.

    Args:
        state, id, time: The columns of the outcome, the patient and the time, which is a number.
        absorbing: The states that end a patient's follow-up, such as death.
        baseline: A column that holds the state at time ``origin``. By default, each patient's
            first row with a state is the baseline.
        max_gap: Drop the transitions that span more time than this, and do not warn of gaps.
            ``math.inf`` keeps all.
        previous, gap: The names of the new columns.

    Example:
        >>> visits = {"id": [7, 7, 7, 7], "time": [0, 1, 2, 3], "y": [2, 3, 5, 5]}
        >>> torchcpm.add_previous(visits, absorbing=[5])
           id  time  y  previous  gap
        1   7     1  3         2    1
        2   7     2  5         3    1
    """
    table = cols.as_frame(data, "data")
    cols.require_columns(
        table, [state, id, time, *([] if baseline is None else [baseline])], "data"
    )
    cols.require_complete(table[[id, time]], "data")
    if taken := [name for name in (previous, gap) if name in table.columns or previous == gap]:
        raise ValueError(
            f"data already has a column {listed(taken)}. Name the new ones with previous= and gap=."
        )
    if not (max_gap is None or (isinstance(max_gap, numbers.Real) and max_gap > 0)):
        raise ValueError(f"max_gap is {max_gap!r}. Use a positive number, or math.inf.")
    if not table.index.is_unique:
        table = table.reset_index(drop=True)

    visits = _visits(table, state, id, time)
    duplicate = _duplicates(table, visits, id, time)
    missing = ~duplicate & visits["state"].isna()
    visits = visits[~duplicate & ~missing]
    if baseline is not None:
        visits = _with_baselines(visits, table[baseline], origin)
    after, revived = _after_absorption(visits, absorbing, state)
    visits = visits[~after]

    patient, times = visits["patient"].to_numpy(), visits["time"].to_numpy()
    later = np.flatnonzero(patient[1:] == patient[:-1]) + 1
    gaps = gaps_between(times[later - 1], times[later])
    slack = _rounding_error(times, gaps)
    short = gaps <= (np.inf if max_gap is None else max_gap) + slack
    later, gaps = later[short], gaps[short]
    if not len(later):
        raise ValueError(
            f"data has no transition: no patient in {id!r} has two states that can be paired. Pass "
            "a row for each visit, and check id=, absorbing= and max_gap=."
        )
    rows = table.iloc[visits["place"].to_numpy()[later]]
    rows = rows.assign(**{previous: visits["state"].array[later - 1], gap: gaps})
    dropped = {
        "duplicate": int(duplicate.sum()),
        "missing state": int(missing.sum()),
        "after absorption": int(after.sum()),
        "baseline": int((visits["place"] >= 0).sum()) - len(short),
        "long gap": int((~short).sum()),
    }
    rows.attrs = {**table.attrs, "dropped": dropped}
    _warn_of_losses(dropped, table[id], rows[id], revived)
    if max_gap is None:
        _warn_of_gaps(rows[gap], rows[id], slack)
    return rows


def gaps_between(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    gaps = later - earlier
    return to_digits(gaps, _GAP_DIGITS) if gaps.dtype.kind == "f" else gaps


def _rounding_error(times: np.ndarray, gaps: np.ndarray) -> float:
    """How far apart equal gaps may come out, when the times are such as twelfths of a year."""
    if times.dtype.kind != "f" or not len(gaps):
        return 0.0
    # Whole numbers, halves and the like are float32s without having been rounded.
    is_rounded = (times.astype(np.float32) == times).all() and (times % 2**-6).any()
    precision = np.finfo(np.float32 if is_rounded else np.float64).eps
    return float(2 * precision * np.abs(times).max() + 10.0 ** (1 - _GAP_DIGITS) * gaps.max())


def as_times(column: pd.Series) -> np.ndarray:
    """Finite numbers; integers if the column's are."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    values = cols.as_numbers(column).to_numpy()
    if not np.isfinite(values).all():
        raise ValueError(f"{column.name!r} has a time that is missing or infinite. Correct it.")
    return column.to_numpy(np.int64) if column.infer_objects().dtype.kind in "iu" else values


def as_states(states: Any) -> list[Any]:
    """One state or several, as a list."""
    if isinstance(states, set | frozenset):
        return list(states)
    return [] if states is None else as_cells(states).reshape(-1).tolist()


def _visits(table: pd.DataFrame, state: str, id: str, time: str) -> pd.DataFrame:
    """Sorted, with each row's ``place`` in the table and a number for its patient."""
    columns = {
        "patient": pd.factorize(table[id], sort=True)[0],
        "id": table[id].array,
        "time": as_times(table[time]),
        "state": table[state].array,
        "place": np.arange(len(table)),
    }
    return pd.DataFrame(columns).sort_values(["patient", "time"])


def _duplicates(table: pd.DataFrame, visits: pd.DataFrame, id: str, time: str) -> pd.Series:
    """Marks the repeats of a row. Rows of one visit that differ in anything are an error."""
    shared = visits.duplicated(["patient", "time"], keep=False)
    distinct = table.iloc[visits["place"][shared]].astype(str).drop_duplicates()
    if len(clashes := table.loc[distinct.index][lambda rows: rows.duplicated([id, time])]):
        raise ValueError(
            f"data has different rows for one visit, in {counted(len(clashes), 'case')}: first "
            f"{id} {listed(clashes[id][:1])} at {time} {listed(clashes[time][:1])}. Keep one row "
            "for each patient and time."
        )
    return visits.duplicated(["patient", "time"])


def _with_baselines(visits: pd.DataFrame, column: pd.Series, origin: float) -> pd.DataFrame:
    """A made-up visit at ``origin``, whose place is -1, for each patient who has a baseline."""
    if len(early := visits[visits["time"] <= origin]):
        raise ValueError(
            f"baseline={column.name!r} is the state at time {origin:g}, but patient "
            f"{listed(early['id'].unique(), 3)} has a row at or before then. Drop those rows, pass "
            "an earlier origin=, or leave out baseline=."
        )
    known = visits.assign(state=column.array[visits["place"].to_numpy()]).dropna(subset="state")
    first = known.drop_duplicates(["patient", "state"])
    if len(varying := first[first.duplicated("patient")]):
        raise ValueError(
            f"baseline={column.name!r} changes within patient {listed(varying['id'].unique(), 3)}. "
            f"It must hold each patient's one state at time {origin:g}."
        )
    states = visits["state"]
    if isinstance(states.dtype, pd.CategoricalDtype):
        # The baseline may have a state of its own, such as "screened".
        own = [each for each in first["state"].unique() if each not in states.cat.categories]
        states = states.cat.add_categories(own)
        first = first.assign(state=first["state"].astype(object).astype(states.dtype))
    both = [first.assign(time=origin, place=-1), visits.assign(state=states)]
    return pd.concat(both, ignore_index=True).sort_values(["patient", "time"])


def _after_absorption(
    visits: pd.DataFrame, absorbing: Any, name: str
) -> tuple[pd.Series, pd.Series]:
    """Marks the visits after an absorbing state, and names the patients who left one."""
    wanted, states = as_states(absorbing), visits["state"]
    known = states.unique().tolist()
    if isinstance(states.dtype, pd.CategoricalDtype):
        known = states.cat.categories.tolist()
    found = positions(pd.Series(wanted, dtype=object), known)
    if (found < 0).any():
        raise ValueError(
            f"absorbing: {listed([wanted[found.argmin()]])} is not in column {name!r}, which has "
            f"{listed(known, 20)}. Correct it, or leave it out."
        )
    absorbed = states.isin([known[i] for i in found])
    after = absorbed.groupby(visits["patient"]).cumsum() > absorbed
    codes = pd.Series(pd.factorize(states)[0], visits.index)
    return after, visits["id"][after & (codes.diff() != 0)].drop_duplicates()


def _warn_of_losses(
    dropped: dict[str, int], given: pd.Series, kept: pd.Series, revived: pd.Series
) -> None:
    losses = []
    if count := dropped["duplicate"]:
        losses.append(f"{counted(count, 'row')} that repeat another")
    if count := dropped["missing state"]:
        losses.append(f"{counted(count, 'row')} with no state")
    if len(revived):
        losses.append(
            f"the later rows of {counted(len(revived), 'patient')} who left an absorbing state "
            f"({given.name} {listed(revived, 3)})"
        )
    if len(lost := given[~given.isin(kept)].unique()):
        losses.append(
            f"{counted(len(lost), 'patient')} with no transition ({given.name} {listed(lost, 3)})"
        )
    if losses:
        warn(f"add_previous dropped {'; '.join(losses)}.")


def _warn_of_gaps(gaps: pd.Series, patients: pd.Series, slack: float) -> None:
    usual = gaps.mode().iloc[0]
    if (other := (gaps - usual).abs() > slack).any():
        warn(
            f"The gaps between visits are uneven: {other.sum():,} of {len(gaps):,} are not "
            f"{usual:g}, and they run from {gaps.min():g} to {gaps.max():g} ({patients.name} "
            f"{listed(patients[other].unique(), 3)}). Put {gaps.name!r} in the model and pass "
            "max_gap=math.inf, or drop the longer ones with max_gap=."
        )
