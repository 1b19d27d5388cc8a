"""Set a fit up as a chain, refusing or warning of whatever would make its answers wrong."""

from typing import Any

import numpy as np
import pandas as pd

from torchcpm.inputs.messages import listed, warn
from torchcpm.inputs.precision import positions
from torchcpm.io import columns as cols
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.markov.states import SeenStates, States, categories_of, fitted_predictors
from torchcpm.linear.markov.transitions import Transitions
from torchcpm.linear.markov.visits import Visits

_MOST_STATES = 300
# The search for derived columns groups so many rows, by each column with so few values.
_ROWS_SEARCHED = 10_000
_FEW_VALUES = 10


def predictors_of(model: Model) -> list[str]:
    """The columns that a prediction reads."""
    offset = [model.sample.offset_column] if model.sample.offset_column else []
    return list(dict.fromkeys([*model.parts.variables, *model.baselines.variables, *offset]))


def checked_transitions(
    model: Model,
    previous: str,
    time: str | None,
    gap: str | None,
    absorbing: Any,
    extrapolate: bool,
) -> Transitions:
    model.require("MarkovChain")
    time, gap = _columns_used(predictors_of(model), previous, time, gap)
    if (count := len(model.baselines.levels.values.unique())) > _MOST_STATES:
        raise ValueError(
            f"The outcome has {count:,} levels, and a chain takes at most {_MOST_STATES}. Round "
            "or group the outcome, and the previous state with it."
        )
    states, table = States.of(model, absorbing), fitted_predictors(model)
    seen = SeenStates.of(model, previous, table)
    transient = pd.Series(states.transient, dtype=object)
    if len(transient) and seen.lacks(transient).all():
        seen.require(transient, "Code that column as the outcome is coded, with no transform.")
    is_number = categories_of(model, previous) is None
    if is_number and extrapolate:
        seen = SeenStates(previous, None)
    remedy = "If it is never left, add it to absorbing=. Otherwise merge it with a neighbour"
    seen.require(transient, remedy + (", or pass extrapolate=True." if is_number else "."))
    if table is not None and previous in table:
        _warn_of_absorbed_rows(model, states, table[previous])
        _warn_of_derived_columns(table, [name for name in (previous, time, gap) if name])
    return Transitions(
        model=model,
        states=states,
        seen=seen,
        previous=previous,
        time=time,
        gap=gap,
        as_previous=seen.spelt(pd.Series(states.labels, dtype=object)),
    )


def _columns_used(
    predictors: list[str], previous: str, time: str | None, gap: str | None
) -> tuple[str | None, str | None]:
    """The fit's columns of time and gap."""
    if gap is None and "gap" in predictors and "gap" not in (previous, time):
        gap = "gap"
    for argument, name in {"previous": previous, "gap": gap or previous}.items():
        if name not in predictors:
            raise ValueError(
                f"{argument}={name!r} is not a predictor of the fit, which has "
                f"{listed(predictors, 20)}. Name the right column, or add it to the model."
            )
    named = [name for name in (previous, time, gap) if name is not None]
    if len(set(named)) < len(named):
        raise ValueError(f"previous, time and gap are {listed(named)}. Name different columns.")
    if time is not None and time not in predictors:
        warn(
            f"time={time!r} is not a predictor of the fit, which has {listed(predictors, 20)}, so "
            "the transitions do not change with it. Name the right column, or pass time=None."
        )
    return time if time in predictors else None, gap


def _warn_of_absorbed_rows(model: Model, states: States, previous: pd.Series) -> None:
    """Rows that do leave the state are not at fault: the chain then gives the first passage."""
    source = states.numbers_of(previous)
    level = model.baselines.levels.values[model.sample.unsorted(model.problem.first)]
    outcome = np.searchsorted(states.values.cpu().numpy(), level.cpu().numpy())
    for state in np.flatnonzero(states.absorbing):
        if (own := source == state).any() and (outcome[own] == state).all():
            warn(
                f"The fit has {own.sum():,} rows that only stay in the absorbing state "
                f"{states.labels[state]!r}, and they distort the other transitions. Refit without "
                "them: add_previous(absorbing=) drops them."
            )


def _warn_of_derived_columns(table: pd.DataFrame, moving: list[str]) -> None:
    """A column worked out from the time or the previous state would not move with it."""
    table = table.sample(min(len(table), _ROWS_SEARCHED), random_state=0)
    others = [name for name in table if name not in moving and table[name].nunique() > 1]
    for source in (name for name in moving if others and name in table):
        if derived := _derived_from(source, others, table):
            warn(
                f"In the fitted rows {listed(derived)} follows from {source!r}, but the chain "
                f"holds it at its value in start. Write it in the formula as a term in "
                f"{source!r}, or name it as gap= if it is the time since the last visit."
            )


def _derived_from(source: str, others: list[str], table: pd.DataFrame) -> list[str]:
    """Those of ``others`` that follow from ``source``, alone or with one more of them."""

    def fixed_by(*names: str) -> set[str]:
        groups = table.groupby([table[name] for name in names], observed=True)
        if 4 * groups.ngroups > len(table):
            return set()
        return set(groups[others].nunique().max().loc[lambda most: most == 1].index)

    derived = fixed_by(source)
    for partner in (name for name in others if table[name].nunique() <= _FEW_VALUES):
        if partner not in derived:
            derived |= fixed_by(source, partner) - fixed_by(partner)
    numbers = table[[name for name in others if cols.holds_numbers(table[name])]].astype(float)
    if cols.holds_numbers(table[source]) and table[source].nunique() > 1:
        products = numbers.mul(table[source].to_numpy(float), axis=0).to_numpy()
        for name, column in numbers.items():
            if np.isclose(products, column.to_numpy()[:, None], 1e-6, 0).all(0).any():
                derived.add(name)
    return [name for name in others if name in derived]


def warn_of_other_visits(transitions: Transitions, visits: Visits) -> None:
    """A fit that knows no gap takes one step for each time, however far apart they are."""
    table, time = fitted_predictors(transitions.model), transitions.time
    if transitions.gap or table is None or time not in table or not visits.are_numbers:
        return
    fitted = pd.Series(table[time].unique().tolist())
    if not cols.holds_numbers(fitted):
        return
    times, origin = pd.Series(visits.times), -np.inf if visits.origin is None else visits.origin
    unasked = fitted[positions(fitted, times) < 0].sort_values()
    skipped = unasked[unasked.between(origin, times.max(), "neither")]
    added = times[(positions(times, fitted) < 0) & (times < fitted.max())]
    why = "Each of the times is one transition, and the fit has no gap to tell long from short."
    if len(skipped):
        warn(
            f"times skips {time} {listed(skipped, 4)}, which the fitted rows have. {why} List "
            "every visit and pick lines from the answer, or pass a later start's time as origin=."
        )
    elif len(added):
        warn(
            f"times adds {time} {listed(added, 4)}, which no fitted row has. {why} List only the "
            "visits after the starting state, or put the gap in the model."
        )
