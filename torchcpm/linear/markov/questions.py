"""Tables of occupancy and mean time: for each patient, averaged, and compared between arms.

A mean time is in these tables as a share of the whole time, until :meth:`Quantity.in_own_unit`.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.messages import counted, listed
from torchcpm.io import columns as cols
from torchcpm.linear import intervals
from torchcpm.linear.inference.estimates import Estimate, long_table
from torchcpm.linear.inference.new_rows import read_offsets
from torchcpm.linear.markov.checks import predictors_of, warn_of_other_visits
from torchcpm.linear.markov.cohort import Cohort
from torchcpm.linear.markov.transitions import Crossings, Patients, Shares, Transitions
from torchcpm.linear.markov.visits import Visits

Values = Mapping[str, Any] | None


class Quantity(NamedTuple):
    """What is read from a chain's visits. It is ``extent`` times some probabilities.

    Attributes:
        keys: The columns that tell its lines apart.
        lines: From each visit's state probabilities to its own, a few lines at a time.
    """

    visits: Visits
    keys: dict[str, np.ndarray]
    extent: float
    lines: Callable[[Iterator[Shares]], Iterator[Shares]]

    def in_own_unit(self, table: pd.DataFrame) -> pd.DataFrame:
        scaled = (name for name in ("estimate", "se", "lower", "upper") if name in table)
        return table.assign(**{name: self.extent * table[name] for name in scaled})


def occupancy(transitions: Transitions, visits: Visits) -> Quantity:
    states = pd.Series(transitions.states.labels).to_numpy()
    keys = {"time": visits.times.repeat(len(states)), "state": np.tile(states, len(visits.times))}
    warn_of_other_visits(transitions, visits)
    return Quantity(visits=visits, keys=keys, extent=1.0, lines=iter)


def mean_time(transitions: Transitions, visits: Visits, states: Any) -> Quantity:
    """A visit's state counts for the whole gap before it."""
    inside, gaps = transitions.states.marked(states, "states"), visits.gaps
    if not inside.any():
        raise ValueError("states is empty. Name those in which time counts.")
    sides = torch.from_numpy(np.stack([inside, ~inside])).to(transitions.model.device).double()

    def lines(steps: Iterator[Shares]) -> Iterator[Shares]:
        value = jacobian = sides.new_zeros(())
        for share, step in zip((gaps / gaps.sum()).tolist(), steps, strict=True):
            value = value + share * step.value @ sides.T
            jacobian = jacobian + share * sides @ step.jacobian
        value, jacobian = Shares(value, jacobian).balanced()
        yield Shares(value[:, :1], jacobian[:, :1])

    warn_of_other_visits(transitions, visits._replace(origin=visits.origin or 0))
    return Quantity(visits=visits, keys={}, extent=float(gaps.sum()), lines=lines)


def read_starts(start: Any, fits: int) -> list[pd.DataFrame]:
    """A table for each fit."""
    several = isinstance(start, list | tuple) and any(hasattr(each, "columns") for each in start)
    if several and len(start) != fits:
        raise ValueError(
            f"start has {counted(len(start), 'table')} for {counted(fits, 'fit')}. Pass one "
            "table, or one for each imputation."
        )
    given = start if several else [start] * fits
    tables = [cols.as_frame(each, "start").rename(columns=str) for each in given]
    if not all(map(len, tables)):
        raise ValueError("start has no rows. Pass one for each patient.")
    return tables


def read_patients(
    transitions: Transitions,
    start: pd.DataFrame,
    offset: Any,
    values: Values = None,
    name: str = "values",
) -> Patients:
    """``values`` sets some predictors to one value for all."""
    model, moving = transitions.model, (transitions.time, transitions.gap)
    needed = [each for each in predictors_of(model) if each not in moving]
    chosen = cols.as_frame({} if values is None else values, name)
    if len(chosen) != 1:
        raise ValueError(f"{name} must give each predictor one value, as in {{'arm': 1}}.")
    if unknown := [each for each in chosen if each not in needed]:
        raise ValueError(f"{name} cannot set {listed(unknown)}. It can set {listed(needed, 20)}.")
    table = start.assign(**{str(column): chosen[column].iloc[0] for column in chosen})
    offsets = None
    if offset is not None or model.sample.offset_column is None:
        if offset is not None or model.problem.offset is not None:
            offsets = read_offsets(model, table, offset, len(table), "start")
        used = {*model.parts.variables, *model.baselines.variables}
        needed = [each for each in needed if each in used]
    cols.require_columns(table, needed, "start")
    cols.require_complete(table[needed], "start")
    first = table[transitions.previous]
    numbers = transitions.states.numbers_of(first)
    leaves = (numbers < 0) | ~transitions.states.absorbing[numbers]
    transitions.seen.require(first[leaves], "Start from one of those, or from an absorbing state.")
    return Patients(table[needed], offsets)


def by_patient(
    transitions: Transitions, quantity: Quantity, patients: Patients, level: float | None
) -> pd.DataFrame:
    model, crossings, values, variances = transitions.model, Crossings(), [], []
    for block in transitions.blocks(patients):
        steps = transitions.follow(patients.take(block), quantity.visits, crossings)
        own, errors = [], []
        for value, jacobian in quantity.lines(steps):
            own.append(value)
            errors += [] if level is None else [transitions.variance(jacobian)]
        values.append(torch.cat(own, 1))
        variances += [torch.cat(errors, 1)] if errors else []
    crossings.warn()
    value = torch.cat(values)
    columns = {"estimate": value}
    if level is not None:
        columns = intervals.probability_interval(value, torch.cat(variances), level, model.df)
    return long_table(patients.table.index, quantity.keys, columns)


def average(
    transitions: Transitions,
    quantity: Quantity,
    patients: Patients,
    cohort: Cohort,
    level: float | None,
) -> pd.DataFrame:
    found, each = _averaged(transitions, quantity, patients, cohort)
    columns = {"estimate": found.value}
    if level is not None:
        variance = cohort.variance(found.gradient, each)
        columns = intervals.probability_interval(found.value, variance, level, transitions.model.df)
    return long_table(None, quantity.keys, columns)


def contrast(
    transitions: Transitions,
    quantity: Quantity,
    sides: tuple[Patients, Patients],
    cohort: Cohort,
    level: float,
) -> pd.DataFrame:
    df = transitions.model.df
    critical = intervals.critical_value(level, df)
    (a, each_a), (b, each_b) = (_averaged(transitions, quantity, side, cohort) for side in sides)
    found = a.minus(b)
    variance = cohort.variance(found.gradient, each_a - each_b).clamp(min=0)
    columns = found.interval(variance, critical)
    columns |= {"lower": columns["lower"].clamp(min=-1), "upper": columns["upper"].clamp(max=1)}
    return long_table(None, quantity.keys, columns | {"p": found.p_value(variance, df)})


def _averaged(
    transitions: Transitions, quantity: Quantity, patients: Patients, cohort: Cohort
) -> tuple[Estimate, Tensor]:
    """The averages (m,), and each patient's own values (m, n)."""
    crossings, values, total = Crossings(), [], cohort.shares.new_zeros(())
    for block in transitions.blocks(patients):
        steps = transitions.follow(patients.take(block), quantity.visits, crossings)
        own, slopes = [], []
        for value, jacobian in quantity.lines(steps):
            own.append(value.T)
            slopes.append(torch.einsum("n,nke->ke", cohort.shares[block], jacobian))
        values.append(torch.cat(own))
        total = total + torch.cat(slopes)
    crossings.warn()
    each = torch.cat(values, 1)
    return Estimate.exact((each @ cohort.shares).clamp(0, 1), transitions.gradient(total)), each
