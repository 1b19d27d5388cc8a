"""The states of a chain, and whether the fitted rows say what follows each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.messages import listed, warn
from torchcpm.io import columns as cols
from torchcpm.linear.baselines import Baseline
from torchcpm.linear.design.rows import as_list, label_positions
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.markov.long_form import as_states


@dataclass(frozen=True)
class States:
    """The K levels of the outcome, in all strata together.

    Attributes:
        values: (K,), as the fit's levels hold them.
        labels: As users write them.
        absorbing: (K,), marks the states that are never left.
    """

    values: Tensor
    labels: list[Any]
    absorbing: np.ndarray

    @classmethod
    def of(cls, model: Model, absorbing: Any) -> "States":
        baselines = model.baselines
        values = baselines.levels.values.unique()
        labels = as_list(baselines.shown(values))
        if baselines.categories is None and all(each % 1 == 0 for each in labels):
            labels = [int(each) for each in labels]
        for baseline in baselines.each():
            if baseline.censored.any():
                level = baselines.text_of(float(baseline.levels.values[baseline.censored][0]))
                raise ValueError(
                    f"The fit's level {level} is censored: it stands for a range of outcomes, so "
                    "it cannot be the next visit's previous state. Code each range as a state of "
                    "its own, and fit without bounds, censoring or truncation."
                )
        states = cls(values, labels, np.zeros(len(labels), dtype=bool))
        return cls(values, labels, states.marked(absorbing, "absorbing"))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def transient(self) -> list[Any]:
        return [self.labels[i] for i in np.flatnonzero(~self.absorbing)]

    def numbers_of(self, column: pd.Series) -> np.ndarray:
        """Each value's place among the states, or -1."""
        return label_positions(_without_flags(column, self.labels), self.labels)

    def marked(self, states: Any, name: str) -> np.ndarray:
        """(K,), true at the given states."""
        wanted = pd.Series(as_states(states), dtype=object)
        found = self.numbers_of(wanted)
        if (found < 0).any():
            raise ValueError(
                f"{name}: {listed(wanted[found < 0])} is not a level of the outcome in the fitted "
                f"rows. Use {listed(self.labels, 20)}."
            )
        return np.isin(np.arange(len(self)), found)

    def places(self, baseline: Baseline) -> Tensor:
        """Where a stratum's levels are among the states."""
        return torch.searchsorted(self.values, baseline.levels.values.contiguous())


def fitted_predictors(model: Model) -> pd.DataFrame | None:
    """The fitted rows' variables, strata and offset, if the fit has them."""
    try:
        table = model.predictor_table()
    except ValueError:
        return None
    strata = model.sample.strata
    for column, labels in model.baselines.variables.items() if strata is not None else ():
        assert strata is not None
        table = table.assign(**{column: pd.Series(labels).to_numpy()[strata.cpu().numpy()]})
    name = model.sample.offset_column or "offset"
    if name not in table and (offsets := model.fitted_offsets) is not None:
        # Undoing the centring leaves rounding error.
        table = table.assign(**{name: offsets.cpu().numpy().round(10)})
    return table


def categories_of(model: Model, column: str) -> list[Any] | None:
    """The values to which some part of the fit confines a predictor; None for a number."""
    listings = (design.categories_of(column) for design in model.parts.designs)
    return model.baselines.variables.get(column) or next(filter(None, listings), None)


@dataclass(frozen=True)
class SeenStates:
    """The previous states of the fitted rows: their ``values``, or failing that their range."""

    column: str
    values: list[Any] | None
    least: float = -np.inf
    greatest: float = np.inf

    @classmethod
    def of(cls, model: Model, column: str, table: pd.DataFrame | None) -> "SeenStates":
        if categories := categories_of(model, column):
            return cls(column, categories)
        if table is not None and column in table:
            return cls(column, as_list(np.unique(cols.as_numbers(table[column]))))
        try:
            return cls(column, None, *model.predictor_summaries[column][1:3])
        except (KeyError, ValueError):
            warn(
                f"This fit does not record the values of {column!r} that it saw, so the chain "
                "cannot tell whether each state can be left. Check absorbing= yourself."
            )
            return cls(column, None)

    def lacks(self, states: pd.Series) -> np.ndarray:
        if self.values is not None:
            return label_positions(_without_flags(states, self.values), self.values) < 0
        numbers = pd.to_numeric(states.astype(object), errors="coerce").astype(float)
        # A fit to arrays recovers its columns only to rounding error.
        slack = 1e-7 * numbers.abs().clip(lower=1)
        return ~numbers.between(self.least - slack, self.greatest + slack).to_numpy()

    def require(self, states: pd.Series, remedy: str) -> None:
        if (unseen := self.lacks(states)).any():
            seen = f"{self.least:g} to {self.greatest:g}"
            raise ValueError(
                f"The fit cannot predict a transition from state {listed(states[unseen].unique())}"
                f": no fitted row has it in {self.column!r}, which holds "
                f"{seen if self.values is None else listed(self.values, 20)}. {remedy}"
            )

    def spelt(self, states: pd.Series) -> pd.Series:
        """The states as the fitted rows wrote them, where they did."""
        if self.values is None:
            return states
        found = label_positions(_without_flags(states, self.values), self.values)
        known = np.array(self.values, dtype=object)[found]
        return pd.Series(np.where(found < 0, states.astype(object), known)).infer_objects()


def _without_flags(column: pd.Series, known: list[Any]) -> pd.Series:
    """An outcome of flags has the levels 0 and 1, while a column keeps True and False."""
    if all(isinstance(each, bool) for each in known):
        return column.astype(object).map(lambda each: {0: False, 1: True}.get(each, each))
    if pd.api.types.infer_dtype(column) == "boolean" and not isinstance(known[0], str):
        return column.astype(int)
    return column
