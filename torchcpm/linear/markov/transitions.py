"""Carry patients' state probabilities from visit to visit, with their Jacobian in the estimates.

    p[t] = p[t - 1] P[t]        dp[t] = dp[t - 1] P[t] + p[t - 1] dP[t]

A Jacobian's last dimension runs over all the fit's cutpoints, and then over gamma.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchcpm.backend import bounded_blocks, spans
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.index import Effects, Index, Rows
from torchcpm.linear.inference.new_rows import NewRows, read_rows
from torchcpm.linear.markov.states import SeenStates, States
from torchcpm.linear.markov.visits import Visits

_ROWS_A_DESIGN = 50_000


class Patients(NamedTuple):
    """n rows of predictors, with the starting state; and their offsets (n,), unless in a column."""

    table: pd.DataFrame
    offset: Tensor | None

    def take(self, rows: slice | np.ndarray) -> "Patients":
        offset = self.offset
        if offset is not None:
            offset = offset[
                rows if isinstance(rows, slice) else torch.from_numpy(rows).to(offset.device)
            ]
        return Patients(self.table.iloc[rows], offset)


class Moves(NamedTuple):
    """m transitions to predict: whose (m,), from which state (m,), and their rows for the fit.

    ``filled`` has the columns that the chain gave those rows.
    """

    patient: Tensor
    source: Tensor
    rows: NewRows
    filled: pd.DataFrame

    def take(self, chosen: Rows) -> "Moves":
        return Moves(
            patient=self.patient[chosen],
            source=self.source[chosen],
            rows=self.rows.take(chosen),
            filled=self.filled.iloc[chosen if isinstance(chosen, slice) else chosen.cpu().numpy()],
        )


class Shares(NamedTuple):
    """Probabilities (n, k) that sum to one in each row, and their Jacobian (n, k, estimates)."""

    value: Tensor
    jacobian: Tensor

    def balanced(self) -> "Shares":
        """The largest becomes what the others leave, or rounding would swamp its error near 1."""
        largest = one_hot(self.value.argmax(1), self.value.shape[1]).bool()
        others = self.value.masked_fill(largest, 0)
        slopes = self.jacobian.masked_fill(largest[..., None], 0)
        return Shares(
            value=others + largest * (1 - others.sum(1, keepdim=True)),
            jacobian=slopes - largest[..., None] * slopes.sum(1, keepdim=True),
        )


@dataclass
class Crossings:
    """The transitions whose fitted CDF falls somewhere, gathered for one warning."""

    count: int = 0
    first: list[dict[str, Any]] = field(default_factory=list)

    def add(self, rows: pd.DataFrame) -> None:
        self.count += len(rows)
        self.first = self.first or rows[:1].rename_axis("row").reset_index().to_dict("records")

    def warn(self) -> None:
        if self.count:
            place = ", ".join(f"{name} {listed([value])}" for name, value in self.first[0].items())
            warn(
                f"The fitted CDF crosses itself in {counted(self.count, 'transition')} (first at "
                f"{place}), which would give a state a negative probability. It is held level "
                "instead, so the answers from then on are doubtful. Merge states, drop a nominal "
                "or varying term, or stop at an earlier time."
            )


@dataclass(frozen=True)
class Transitions:
    """A fit, with the columns that the chain fills in at each step.

    Attributes:
        time, gap: None if the fit does not use one.
        as_previous: (K,), each state as the column ``previous`` writes it.
    """

    model: Model
    states: States
    seen: SeenStates
    previous: str
    time: str | None
    gap: str | None
    as_previous: pd.Series

    @property
    def cutpoints(self) -> int:
        return len(self.model.maximum.cutpoints.values)

    @property
    def estimates(self) -> int:
        return self.cutpoints + len(self.model.maximum.gamma)

    def gradient(self, jacobian: Tensor) -> Gradient:
        """The estimates as a flat list."""
        flat = jacobian.reshape(-1, self.estimates)
        return Gradient(None, flat[:, : self.cutpoints], flat[:, self.cutpoints :])

    def variance(self, jacobian: Tensor) -> Tensor:
        """By the delta method. A sandwich would otherwise pass over its rows for every line."""
        return (jacobian @ self._covariance * jacobian).sum(-1)

    @cached_property
    def _covariance(self) -> Tensor:
        each = torch.eye(self.estimates, dtype=torch.float64, device=self.model.device)
        return self.model.uncertainty.covariance(self.gradient(each))

    def blocks(self, patients: Patients) -> list[slice]:
        width = len(self.states) ** 2 * self.estimates
        return bounded_blocks(len(patients.table), width, self.model.device)

    def follow(self, patients: Patients, visits: Visits, crossings: Crossings) -> Iterator[Shares]:
        """The probabilities (n, K) of the states at each visit in turn."""
        device, count = self.model.device, len(self.states)
        start = self.states.numbers_of(patients.table[self.previous])
        absorbed = (start[:, None] == np.arange(count)) & self.states.absorbing
        absorbing = torch.from_numpy(self.states.absorbing).to(device)
        # Any other starting state need not be one of the outcome's, so it gets a last column.
        value = torch.from_numpy(np.column_stack([absorbed, ~absorbed.any(1)])).to(device).double()
        jacobian = value.new_zeros(len(value), count, self.estimates)
        for moves in self._moves(patients, np.flatnonzero(~absorbed.any(1)), visits):
            moves = moves.take((value[moves.patient, moves.source] > 0).nonzero()[:, 0])
            moved, mass = self._next_states(moves, crossings), value[moves.patient, moves.source]
            matrix = pad(absorbing.double().diag(), (0, 0, 0, 1)).repeat(len(value), 1, 1)
            matrix[moves.patient, moves.source] = moved.value
            jacobian = matrix[:, :count].mT @ jacobian
            jacobian.index_add_(0, moves.patient, mass[:, None, None] * moved.jacobian)
            now = Shares(torch.einsum("ns,nsk->nk", value, matrix), jacobian).balanced()
            yield now
            value, jacobian = pad(now.value, (0, 1)), now.jacobian

    def _moves(self, patients: Patients, live: np.ndarray, visits: Visits) -> Iterator[Moves]:
        """Each visit's, for the ``live`` patients. A design is slow to build, so visits share one.

        The first visit has only the starting states. So the fit need not know what follows there
        from a state in which nobody starts.
        """
        transient, count = np.flatnonzero(~self.states.absorbing), len(self.states)
        first = np.stack([live, np.full(len(live), count)])
        later = np.stack([live.repeat(len(transient)), np.tile(transient, len(live))])
        for run in spans(len(visits.times), _ROWS_A_DESIGN // max(1, later.shape[1])):
            steps = range(run.start, run.stop)
            pairs = [later if step else first for step in steps]
            sizes = [each.shape[1] for each in pairs]
            patient, source = np.hstack(pairs)
            every = self._read(patients, patient, source, visits, np.repeat(steps, sizes))
            for size, stop in zip(sizes, accumulate(sizes), strict=True):
                yield every.take(slice(stop - size, stop))

    def _read(
        self,
        patients: Patients,
        patient: np.ndarray,
        source: np.ndarray,
        visits: Visits,
        step: np.ndarray,
    ) -> Moves:
        model, (table, offset) = self.model, patients.take(patient)
        starts = self.seen.spelt(patients.table[self.previous])
        choices = np.array([*self.as_previous, *starts], dtype=object)
        previous = choices[np.where(source < len(self.states), source, source + patient)]
        filled = {} if self.time is None else {self.time: visits.times[step]}
        filled |= {} if self.gap is None else {self.gap: visits.gaps[step]}
        table = table.assign(**filled, **{self.previous: previous}).infer_objects()
        rows = NewRows(Effects.of_shift(model.maximum.gamma[:0]), table.index)
        try:
            rows = read_rows(model, table, offset, None, "start") if len(table) else rows
        except ValueError as error:
            raise ValueError(f"The fit cannot predict a transition of the chain. {error}") from None
        return Moves(
            patient=torch.from_numpy(patient).to(model.device),
            source=torch.from_numpy(source).to(model.device),
            rows=rows,
            filled=table[[*filled, self.previous]],
        )

    def _next_states(self, moves: Moves, crossings: Crossings) -> Shares:
        model, count = self.model, len(moves.patient)
        value = model.maximum.gamma.new_zeros(count, len(self.states))
        jacobian = value.new_zeros(*value.shape, self.estimates)
        for stratum, own in moves.rows.by_stratum() if count else ():
            if len(baseline := model.baselines[stratum]) < 2:
                raise ValueError(
                    f"The fit cannot predict a transition in the stratum {baseline.label!r}, whose "
                    "rows have a single outcome. Merge it with another stratum."
                )
            index = model.index(baseline, moves.rows.effects.take(own))
            members = torch.arange(count, device=model.device)[own]
            places = members[:, None], self.states.places(baseline)
            value[places], jacobian[places] = self._masses(index)
            if (crossed := index.crossed).any():
                crossings.add(moves.take(members[crossed]).filled)
        return Shares(value, jacobian)

    def _masses(self, index: Index) -> Shares:
        """Of one stratum's levels."""
        edges = torch.arange(len(index.alpha) + 2, device=self.model.device)[None]
        z = index.at_edges(edges)
        mass = index.link.log_cell(z[:, :-1], z[:, 1:], index.gaps()).exp()
        cutpoint = index.every
        if not index.shares_cutpoints:
            # Where the CDF is held level, it moves with the cutpoint that holds it.
            cutpoint = replace(index, monotone=False).at(cutpoint).cummax(1).indices
        gradient = index.gradient(cutpoint).scaled(index.density(z[:, 1:-1]))
        _, by_cutpoint, by_gamma, _ = gradient.dense(self.cutpoints)
        of_cdf = torch.cat([by_cutpoint, by_gamma], 1).unflatten(0, (len(z), -1))
        padding = (0, self.estimates - of_cdf.shape[2], 1, 1)
        return Shares(mass, pad(of_cdf, padding).diff(dim=1))
