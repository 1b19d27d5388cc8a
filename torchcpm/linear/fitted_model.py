"""A finished fit: its parts, baselines, maximum and uncertainty. All inference starts here."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.messages import listed
from torchcpm.likelihood import Cutpoints
from torchcpm.linear import refusals
from torchcpm.linear.baselines import Baseline, Baselines
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.design.quartiles import summarise
from torchcpm.linear.index import Effects, Index
from torchcpm.linear.parts.part import Coefficients, FixedPart, Parts
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.uncertainty.interface import FittedRows, Uncertainty
from torchcpm.links import Link

CENSORING = {"left": 1, "right": 2, "interval": 3}
# A level's ties are heavy if its mass is this many standard errors of the CDF, or one and this
# share.
_HEAVY_ERRORS = 3
_HEAVY_MASS = 0.03


@dataclass(frozen=True)
class Sample:
    """Which rows were fitted, and where they came from.

    Attributes:
        order: For each sorted row, its position among the rows used.
        index: The labels of the rows used, in their original order.
        censoring: For each sorted row, 0 if exact and else as in ``CENSORING``. None if all exact.
        strata: Each row's stratum, in the original order.
        table: A formula's predictors, as the data had them.
        dropped: How many rows a missing value removed.
        gaps: How many rows lacked a value in each column that lost any.
        offset_column: The column of new data that holds the offset.
        columns: The columns that held the ``weights`` and the ``cluster``; and as ``cluster
            within``, the strata within which a survey's clusters are numbered.
        reading: How the data's file was read.
    """

    order: Tensor
    index: pd.Index
    censoring: Tensor | None = None
    strata: Tensor | None = None
    table: pd.DataFrame | None = None
    dropped: int = 0
    gaps: dict[str, int] = field(default_factory=dict)
    offset_column: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)

    def unsorted(self, values: Tensor) -> Tensor:
        """Values (..., n) of the sorted rows, back in their original order."""
        return torch.empty_like(values).scatter_(-1, self.order.expand_as(values), values)


class TypicalValues(NamedTuple):
    """What ``Model.held_values`` and ``Model.held_offset`` give."""

    summaries: dict[str, list[Any]]
    offset: float


@dataclass(frozen=True)
class Model:
    """``pooled`` marks one of several imputations, and has the typical values that they share."""

    parts: Parts
    baselines: Baselines
    maximum: Maximum
    uncertainty: Uncertainty
    sample: Sample
    solver: str
    ridge: float
    pooled: TypicalValues | None = field(default=None, kw_only=True)

    has_rows = True

    @property
    def problem(self) -> Problem:
        return self.maximum.problem

    @property
    def link(self) -> Link:
        return self.maximum.full_problem.link

    @property
    def device(self) -> torch.device:
        return self.maximum.gamma.device

    @property
    def converged(self) -> bool:
        return self.maximum.solution.converged

    @property
    def df(self) -> float:
        return self.uncertainty.df

    @cached_property
    def features(self) -> set[str]:
        """As the table of refusals names them."""
        present = {
            "no rows": not self.has_rows,
            "ridge": bool(self.ridge),
            "no finite maximum": not self.converged,
            "pooled fits": self.pooled is not None,
        }
        own = {name for name, holds in present.items() if holds}
        own |= self.uncertainty.features | self.baselines.features
        return own | {part.feature for part in self.parts}

    def allows(self, question: str) -> bool:
        return refusals.why_refused(question, self.features) is None

    def require(self, question: str) -> None:
        refusals.require_allowed(question, self.features)

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.parts.coefficients(self.maximum.gamma, self.uncertainty.of_gamma, self.df)

    @property
    def beta(self) -> Tensor:
        return self.coefficients.values[self.parts.location.span]

    @property
    def beta_covariance(self) -> Tensor:
        span = self.parts.location.span
        return self.coefficients.covariance[span, span]

    @property
    def offset_centre(self) -> Tensor:
        """What the solver took off every offset."""
        return self.parts.location.scaling.offset_centre

    @property
    def fitted_offsets(self) -> Tensor | None:
        """(n,), uncentred and in the rows' original order; None if the fit has no offset."""
        if self.problem.offset is None:
            return None
        return self.sample.unsorted(self.problem.offset) + self.offset_centre

    def index(self, baseline: Baseline, effects: Effects, monotone: bool = True) -> Index:
        values, gaps = self.maximum.cutpoints
        own = baseline.cutpoints
        cutpoints = Cutpoints(values[own], gaps[own.start : own.stop - 1])
        return Index(self.link, baseline, cutpoints, effects, monotone)

    def index_of_rows(self, problem: Problem, estimates: Maximum | None = None) -> Index:
        """For a problem's rows, whatever their strata: cutpoints are numbered among all of them."""
        maximum = estimates or self.maximum
        effects = self.parts.effects_in(problem, maximum)
        return Index(
            self.link, Baseline(self.baselines.levels), maximum.cutpoints, effects, monotone=False
        )

    def origin(self, centred: bool = False) -> Effects:
        """The row with no offset and all predictors zero, whose index is A; or the average row."""
        offset = self.offset_centre[None] * (0 if centred else -1)
        each = [part.effect_at_origin(self.maximum, centred) for part in self.parts]
        return Effects.total([*each, Effects.of_shift(offset)])

    @property
    def rows(self) -> int:
        return len(self.problem)

    @property
    def total_weight(self) -> float:
        return self.problem.total_weight

    @property
    def parameter_count(self) -> float:
        """Cutpoints plus coefficients; a ridge makes each coefficient count for less than one."""
        penalty, edges = self.problem.penalty, self.problem.edges
        shrunk = 0.0 if penalty is None else float((self.maximum.inverse_schur * penalty).sum())
        cutpoints = self.problem.cells - (1 if edges is None else len(edges) - 1)
        return cutpoints + len(self.maximum.gamma) - shrunk

    @property
    def aic(self) -> float:
        return 2 * (self.parameter_count - self.maximum.solution.loglik)

    @property
    def censored_counts(self) -> dict[str, int]:
        marks = self.sample.censoring
        return {k: 0 if marks is None else int((marks == v).sum()) for k, v in CENSORING.items()}

    @cached_property
    def heavy_ties(self) -> Tensor:
        return find_heavy_ties(self.problem)

    @property
    def stored_facts(self) -> dict[str, str] | None:
        return None

    @cached_property
    def predictor_summaries(self) -> dict[str, list[Any]]:
        """Each predictor's median or mode, then if numeric its extremes and quartiles."""
        found = {}
        for design in self.parts.designs:
            if isinstance(design, FormulaDesign) and design.variables:
                found.update(
                    design.summaries or design.summarised(self.predictor_table(), self._counts)
                )
        if isinstance(self.parts.location.design, FormulaDesign):
            return found
        return {
            name: summarise(column, self._counts) for name, column in self.predictor_table().items()
        }

    @cached_property
    def typical_offset(self) -> float:
        """The median, or 0 if the fit has no offset."""
        if (offsets := self.fitted_offsets) is None:
            return 0.0
        return float(f"{summarise(pd.Series(offsets.cpu().numpy()), self._counts)[0]:.14g}")

    @property
    def held_values(self) -> dict[str, list[Any]]:
        """The predictors' summaries and the largest stratum, or those that pooled fits share."""
        if self.pooled is not None:
            return self.pooled.summaries
        largest = max(self.baselines.strata, key=lambda each: each.rows)
        return self.predictor_summaries | {k: [largest.label] for k in self.baselines.variables}

    @property
    def held_offset(self) -> float:
        return self.typical_offset if self.pooled is None else self.pooled.offset

    @property
    def _counts(self) -> np.ndarray | None:
        weights = self.problem.weights
        return None if weights is None else self.sample.unsorted(weights).cpu().numpy()

    def predictor_table(self) -> pd.DataFrame:
        """The variables of the rows that were fitted, in their original order."""
        self.require(refusals.OWN_AVERAGE)
        if isinstance(self.parts.location.design, FormulaDesign):
            if self.sample.table is None:
                raise ValueError(
                    "This fit was saved before fits kept their rows' variables. Pass the table as "
                    "data=, or refit."
                )
            return self.sample.table
        columns: dict[str, np.ndarray] = {}
        for part in self.parts.fixed:
            X = self.sample.unsorted(part.raw_columns(self.problem).T)
            for name, x in zip(part.column_names, X, strict=True):
                # Undoing the whitening leaves rounding error on equal values.
                digits = 12 - math.floor(math.log10(float(x.abs().max())))
                columns.setdefault(name, x.cpu().numpy().round(digits) + 0.0)
        return pd.DataFrame(columns, self.sample.index)

    @property
    def fitted_rows(self) -> FittedRows:
        strata = self.sample.strata
        return FittedRows(
            parts=self.parts,
            strata=None if strata is None else strata[self.sample.order],
            strata_labels=self.baselines.labels,
            describe=self._describe,
        )

    def _describe(self, part: FixedPart, column: int, sorted_row: int) -> str:
        """A row's values of the variables that go into one of a design's columns."""
        table, hierarchy = self.predictor_table(), part.design.hierarchy
        term = next(term for term in hierarchy.terms if column in term.columns)
        pieces = (hierarchy.pieces[other.name] for other in hierarchy.family(term))
        read = {name for each in pieces for _, names in each for name in names}
        row = int(self.sample.order[sorted_row])
        values = {name: table[name].iloc[row] for name in table if name in read}
        spell = "{:g}".format if self.sample.table is None else lambda value: listed([value])
        return " and ".join(f"{name} = {spell(value)}" for name, value in values.items())


@dataclass(frozen=True)
class SampleSummary:
    """What a model's properties of these names found from its rows. None means not known."""

    rows: int
    total_weight: float
    parameter_count: float
    censored_counts: dict[str, int]
    heavy_ties: Tensor
    predictor_summaries: dict[str, list[Any]] | None = None
    typical_offset: float | None = None
    facts: dict[str, str] | None = None


@dataclass(frozen=True)
class RowlessModel(Model):
    """A fit that was saved without its rows, or made across processes."""

    summary: SampleSummary

    has_rows = False

    @property
    def rows(self) -> int:
        return self.summary.rows

    @property
    def total_weight(self) -> float:
        return self.summary.total_weight

    @property
    def parameter_count(self) -> float:
        return self.summary.parameter_count

    @property
    def censored_counts(self) -> dict[str, int]:
        return dict(self.summary.censored_counts)

    @property
    def heavy_ties(self) -> Tensor:
        return self.summary.heavy_ties

    @property
    def stored_facts(self) -> dict[str, str] | None:
        return self.summary.facts

    @property
    def predictor_summaries(self) -> dict[str, list[Any]]:
        if self.summary.predictor_summaries is None:
            raise ValueError(
                "A predictor's typical value needs the rows that were fitted, and this fit was "
                "made across processes. Give every predictor's value."
            )
        return self.summary.predictor_summaries

    @property
    def typical_offset(self) -> float:
        """The mean, if the median is not known."""
        median = self.summary.typical_offset
        return float(self.offset_centre) if median is None else median


def find_heavy_ties(problem: Problem) -> Tensor:
    """Marks the levels whose ties are so many that a quantile's interval could fall between two."""
    if problem.weights is None and problem.cells == len(problem):
        return problem.first.new_zeros(problem.cells, dtype=torch.bool)
    segments, empty = problem.segments, problem.Z.new_zeros(problem.cells)
    ties = empty.scatter_add(0, problem.first, problem.copies * (problem.first == problem.last))
    rows = empty.scatter_add(0, segments.owner[problem.first], problem.copies)[segments.owner]
    cdf = problem.marginal_cdf()
    low = pad(cdf, (1, 0)).masked_fill(segments.bottoms, 0)
    high = pad(cdf, (0, 1)).masked_fill(segments.tops, 1)
    mass, middle = high - low, (high + low) / 2
    error = (middle * (1 - middle) / rows).sqrt()
    return ((mass > _HEAVY_ERRORS * error) | ((mass > error) & (mass > _HEAVY_MASS))) & (ties > 2)
