"""What every part of a model answers for, and the list of a fit's parts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear.design import Design
from torchcpm.linear.design.terms import Hierarchy
from torchcpm.linear.design.whitening import Scaling, require_finite_columns
from torchcpm.linear.index import Effects
from torchcpm.linear.intervals import wald_table
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Problem


@dataclass(frozen=True)
class Request:
    """New rows as a user gave them: a table or matrix called ``name``, and other ``arguments``."""

    new: Any
    arguments: Mapping[str, Any]
    name: str
    device: torch.device
    _matrices: dict[str, Tensor] = field(default_factory=dict)

    @property
    def has_names(self) -> bool:
        rows = isinstance(self.new, list) and all(isinstance(row, Mapping) for row in self.new)
        return rows or cols.is_table(self.new) or isinstance(self.new, pd.Series)

    def matrix(self, design: Design, key: str) -> Tensor:
        """A design's raw columns (n, q), from the argument ``key`` if there is one."""
        if key not in self._matrices:
            name = key if key in self.arguments else self.name
            matrix = design.matrix(self.arguments.get(key, self.new), name).to(self.device).double()
            require_finite_columns(matrix, design.names, self.name)
            self._matrices[key] = matrix
        return self._matrices[key]


class Coefficients(NamedTuple):
    """The coefficients of every raw column, with their Jacobian in gamma and their covariance.

    One unit of the solver's eta is exp(``unit_direction`` . gamma) of the model's own.
    """

    values: Tensor
    jacobian: Tensor
    covariance: Tensor
    df: float
    unit_direction: Tensor


class Null(NamedTuple):
    """Some of a part's columns have no effect; with ``parallel``, none that changes along y."""

    part: "FixedPart"
    columns: list[int]
    parallel: bool = False


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """Its coefficients are the entries of gamma from ``start``.

    A part's *predictors* are whatever it needs to know of some rows, in a form of its own.
    """

    start: int

    name: ClassVar[str]
    # What the table of refusals calls it, and the keywords that its predictions take.
    feature: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]] = ()
    # In the summary: the line above its table, and what it adds to the meaning of beta.
    heading: ClassVar[str] = ""
    qualifier: ClassVar[str] = ""
    # Under it, two rows' indices differ by the same amount at every level of the outcome.
    is_parallel: ClassVar[bool] = True

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    @abstractmethod
    def designs(self) -> list[Design]: ...

    @property
    def optional_columns(self) -> dict[str, list[Any]]:
        """Columns that new rows may have beside the designs', with their known labels."""
        return {}

    @property
    def grouping_columns(self) -> list[list[str]]:
        """Each set of columns that names groups within which rows are not independent."""
        return []

    @abstractmethod
    def read(self, request: Request) -> Any:
        """New rows' predictors."""

    def read_for_refit(self, request: Request) -> Any:
        """As :meth:`read`, with all that :meth:`added_to` needs."""
        return self.read(request)

    def taken(self, predictors: Any, rows: Tensor) -> Any:
        return predictors[:, rows]

    @abstractmethod
    def predictors_in(self, problem: Problem) -> Any:
        """The predictors of a problem's rows."""

    @abstractmethod
    def added_to(self, problem: Problem, predictors: Any) -> Problem:
        """The problem with this part's coefficients after those that it has."""

    @abstractmethod
    def effect(self, predictors: Any, maximum: Maximum) -> Effects: ...

    @abstractmethod
    def effect_at_origin(self, maximum: Maximum, centred: bool) -> Effects:
        """For one row whose raw predictors are zero, or are their means."""

    @abstractmethod
    def recalibrated(self, problem: Problem, predictors: Any, gamma: Tensor) -> Problem:
        """As :meth:`added_to`, but with only multiples of the effect at ``gamma`` to estimate."""

    @abstractmethod
    def table(self, maximum: Maximum, coefficients: Coefficients, level: float) -> pd.DataFrame: ...

    def constrained(self, problem: Problem, predictors: Any, null: Null | None) -> Problem:
        """As :meth:`added_to`, under a null hypothesis about this part."""
        return self.added_to(problem, predictors)

    def from_origin(self, predictors: Any) -> Any:
        """Measured from zero instead of from their means, if A would not absorb the change."""
        return predictors

    def unit_direction(self) -> Tensor | None:
        """This part's entries of ``Coefficients.unit_direction``, unless they are zero."""
        return None

    def facts(self, maximum: Maximum) -> dict[str, str]:
        return {}

    def notes(
        self, maximum: Maximum, coefficients: Coefficients, level: float, tests: bool
    ) -> list[str]:
        """Lines for the summary, below the part's table. ``tests`` allows likelihood ratios."""
        return []

    def cautions(self, maximum: Maximum) -> list[str]:
        """What to warn of in a converged fit."""
        return []

    def why_no_maximum(self, maximum: Maximum, texts: list[str]) -> str | None:
        """If this part is the likely cause. ``texts`` spells each level of the outcome."""
        return None

    def without_rows(self) -> "Part":
        return self

    def at_edges(self, edges: Tensor) -> "Part":
        """For a problem whose cell edges are these of the fit's."""
        return self


@dataclass(frozen=True, eq=False)
class FixedPart(Part):
    """A part with a design matrix. Its predictors are the whitened columns, (q, n).

    Attributes:
        columns: Those of the design's that the part uses.
        suffixes: What tells apart the m coefficients that each column has.
        to_reported: (m, m), from the solver's basis to the coefficients shown.
    """

    design: Design
    scaling: Scaling
    columns: list[int]
    suffixes: list[str]
    to_reported: Tensor

    # Whether its coefficients are on the scale of A, as a log scale's are not.
    in_latent_units: ClassVar[bool] = True

    @classmethod
    def on_all_columns(cls, start: int, design: Design, scaling: Scaling) -> Any:
        """With one coefficient for each column."""
        return cls(
            start=start,
            design=design,
            scaling=scaling,
            columns=list(range(len(design.names))),
            suffixes=[""],
            to_reported=scaling.centre.new_ones(1, 1),
        )

    @property
    def size(self) -> int:
        return len(self.columns) * len(self.suffixes)

    @property
    def designs(self) -> list[Design]:
        return [self.design]

    @property
    def column_names(self) -> list[str]:
        return [self.design.names[i] for i in self.columns]

    @property
    def names(self) -> list[str]:
        return [name + suffix for name in self.column_names for suffix in self.suffixes]

    @property
    def prefix(self) -> str:
        """What marks its coefficients and terms among those of all the parts."""
        return f"{self.name}: "

    @property
    def hierarchy(self) -> Hierarchy:
        """Its terms, with their columns counted among the part's own."""
        whole, place = self.design.hierarchy, {old: new for new, old in enumerate(self.columns)}
        terms = [
            term._replace(
                columns=[place[i] for i in term.columns],
                nonlinear=[place[i] for i in term.nonlinear],
            )
            for term in whole.terms
            if term.columns[0] in place
        ]
        return Hierarchy(terms, {term.name: whole.pieces[term.name] for term in terms})

    @property
    def variable_sets(self) -> list[set[str]]:
        """The variables that each term reads."""
        pieces = self.hierarchy.pieces.values()
        return [{name for _, names in each for name in names} for each in pieces]

    def read(self, request: Request) -> Tensor:
        if self.arguments and self.name not in request.arguments:
            if not request.has_names:
                raise ValueError(
                    f"{request.name} lacks the {self.name} predictors. Pass them as {self.name}=, "
                    "or in a table."
                )
            frame = cols.as_frame(request.new, request.name).rename(columns=str)
            cols.require_columns(frame, self.design.variables, request.name)
        X = request.matrix(self.design, self.name if self.arguments else "location")
        return self.scaling.apply(X if X.shape[1] == len(self.columns) else X[:, self.columns]).T

    def effect_at_origin(self, maximum: Maximum, centred: bool) -> Effects:
        zero = torch.zeros_like(self.scaling.centre)[None]
        return self.effect((zero if centred else self.scaling.apply(zero)).T, maximum)

    def raw_columns(self, problem: Problem) -> Tensor:
        """(n, q), on their own scale."""
        directions = self.scaling.column_directions()
        return self.predictors_in(problem).T @ directions.T + self.scaling.centre

    def to_coefficients(self, standardised: bool = False) -> Tensor:
        """The matrix that takes the solver's coefficients to those of the raw columns."""
        whiten = self.scaling.whiten * self.scaling.spread if standardised else self.scaling.whiten
        if len(self.suffixes) == 1:
            return whiten.T
        return torch.kron(whiten.T.contiguous(), self.to_reported)

    def table(self, maximum: Maximum, coefficients: Coefficients, level: float) -> pd.DataFrame:
        estimate = coefficients.values[self.span]
        variance = coefficients.covariance.diagonal()[self.span]
        return wald_table(self.names, estimate, variance, level, coefficients.df)

    def split(self, predictors: Tensor, columns: list[int]) -> tuple[Tensor, Tensor]:
        """Rotated predictors: those that carry some raw columns' coefficients, and the rest.

        One column's is scaled so that its coefficient is the raw column's own.
        """
        basis, upper = torch.linalg.qr(self.scaling.whiten[:, columns], mode="complete")
        held, free = (basis.T @ predictors).split([len(columns), len(predictors) - len(columns)])
        return held / upper[0, 0] if len(columns) == 1 else held, free

    def constrained(self, problem: Problem, predictors: Tensor, null: Null | None) -> Problem:
        free = predictors if null is None else self.split(predictors, null.columns)[1]
        return self.added_to(problem, free) if len(free) else problem

    def recalibrated(self, problem: Problem, predictors: Tensor, gamma: Tensor) -> Problem:
        return self.added_to(problem, (gamma[self.span] @ predictors)[None])

    def along_outcome(self, edges: Tensor) -> Tensor | None:
        """(m, edges): what each of a column's reported coefficients adds to its effect there."""
        return None

    def further_nulls(self, null: Null) -> list[Null]:
        """What else is zero in this part, if a null of another holds."""
        return []

    def further_tests(self, null: Null) -> dict[str, Null]:
        """Other lines of anova() for one of this part's terms, by the ending of their names."""
        return {}


@dataclass(frozen=True)
class Parts:
    """The location comes first, and any random effects last, as they do in gamma."""

    each: tuple[Part, ...]

    def __iter__(self) -> Iterator[Part]:
        return iter(self.each)

    def named(self, name: str) -> Part:
        for part in self:
            if part.name == name:
                return part
        raise ValueError(f"part is {name!r}, but this fit has only {listed(p.name for p in self)}.")

    @cached_property
    def fixed(self) -> list[FixedPart]:
        return [part for part in self if isinstance(part, FixedPart)]

    @property
    def location(self) -> FixedPart:
        return self.fixed[0]

    @property
    def designs(self) -> list[Design]:
        return [design for part in self for design in part.designs]

    @property
    def variables(self) -> dict[str, list[Any] | None]:
        """The columns that new rows need, each with its categories or None."""
        return {name: v for design in self.designs for name, v in design.variables.items()}

    @property
    def optional_columns(self) -> dict[str, list[Any]]:
        return {name: labels for part in self for name, labels in part.optional_columns.items()}

    @property
    def grouping_columns(self) -> list[list[str]]:
        return [columns for part in self for columns in part.grouping_columns]

    @cached_property
    def names(self) -> list[str]:
        """Those of the fixed parts' coefficients."""
        return [part.prefix + name for part in self.fixed for name in part.names]

    def to_coefficients(self, standardised: bool = False) -> Tensor:
        """From gamma to the fixed parts' coefficients, at a scale of 1."""
        blocks = [part.to_coefficients(standardised) for part in self.fixed]
        if len(self.each) == 1:
            return blocks[0].clone()
        matrix = torch.block_diag(*blocks)
        return pad(matrix, (0, self.each[-1].span.stop - len(matrix)))

    def coefficients(self, gamma: Tensor, covariance: Tensor, df: float) -> Coefficients:
        """The solver's scale is 1 at its predictors' means, and the model's where they are 0."""
        jacobian = self.to_coefficients()
        values = jacobian @ gamma
        direction = torch.zeros_like(gamma)
        if moving := [(p.span, own) for p in self if (own := p.unit_direction()) is not None]:
            for span, own in moving:
                direction[span] = own
            unit = (direction @ gamma).exp()
            for span in (part.span for part in self.fixed if part.in_latent_units):
                values[span] *= unit
                jacobian[span] = unit * jacobian[span] + values[span, None] * direction
        product = jacobian @ covariance @ jacobian.T
        return Coefficients(
            values=values,
            jacobian=jacobian,
            covariance=(product + product.T) / 2,
            df=df,
            unit_direction=direction,
        )

    def effects_in(self, problem: Problem, maximum: Maximum) -> Effects:
        """On a problem's rows, offset included, under any estimates."""
        offset = problem.Z.new_zeros(len(problem)) if problem.offset is None else problem.offset
        each = [part.effect(part.predictors_in(problem), maximum) for part in self]
        return Effects.total([*each, Effects.of_shift(offset)]).expanded(len(problem))

    def unvarying_columns(self) -> list[int]:
        """The location's columns that have no effect in another part as well."""
        nulls = (Null(self.location, [i]) for i in self.location.columns)
        return [
            n.columns[0] for n in nulls if not any(part.further_nulls(n) for part in self.fixed)
        ]

    def leading(self, direction: Tensor) -> list[str]:
        """The coefficients that move most along a direction of gamma."""
        size = (self.to_coefficients(True)[:, : len(direction)] @ direction).abs()
        return [self.names[i] for i in (size > 0.02 * size.max()).nonzero()[:, 0].tolist()]
