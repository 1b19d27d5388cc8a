"""Effects that change along the outcome: nominal ones freely, and varying ones smoothly."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import counted, listed
from torchcpm.inputs.precision import as_written
from torchcpm.linear.baselines import Baselines
from torchcpm.linear.design import Design, FormulaDesign
from torchcpm.linear.design.parsing import parse_terms
from torchcpm.linear.design.sources import Source
from torchcpm.linear.design.whitening import (
    DependentColumnsError,
    find_scaling,
    is_indicator,
    require_room,
    sorted_predictors,
)
from torchcpm.linear.index import Effects, ShapeEffect
from torchcpm.linear.parts.location_scale import Location, whitened_design
from torchcpm.linear.parts.part import FixedPart, Null
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Problem, Shape

_MOST_NOMINAL_LEVELS = 100


@dataclass(frozen=True, eq=False)
class ShapePart(FixedPart):
    """Each column times each row of ``basis`` (m, cell edges): a problem's shape ``number``."""

    basis: Tensor
    number: int

    is_parallel = False

    def predictors_in(self, problem: Problem) -> Tensor:
        return problem.shapes[self.number].columns

    def added_to(self, problem: Problem, predictors: Tensor) -> Problem:
        return _with_shapes(problem, Shape(predictors, self.basis))

    def effect(self, predictors: Tensor, maximum: Maximum) -> Effects:
        shape = ShapeEffect(
            name=self.name,
            columns=predictors.T,
            coefficients=maximum.gamma[self.span].view(len(predictors), -1),
            basis=self.basis,
            start=self.start,
        )
        return Effects.of_shift(predictors.new_zeros(predictors.shape[1]), shapes=(shape,))

    def constrained(self, problem: Problem, predictors: Tensor, null: Null | None) -> Problem:
        problem = super().constrained(problem, predictors, null)
        if null is None or not null.parallel:
            return problem
        held = self.split(predictors, null.columns)[0]
        return _with_shapes(problem, Shape(held, self.basis[:1]))

    def recalibrated(self, problem: Problem, predictors: Tensor, gamma: Tensor) -> Problem:
        curves = gamma[self.span].view(len(predictors), -1) @ self.basis
        return _with_shapes(problem, *map(Shape, predictors.split(1), curves.split(1)))

    def at_edges(self, edges: Tensor) -> "ShapePart":
        return replace(self, basis=self.basis[:, edges])

    def along_outcome(self, edges: Tensor) -> Tensor:
        return torch.linalg.solve(self.to_reported.T, self.basis[:, edges])

    def cautions(self, maximum: Maximum) -> list[str]:
        # The first shape speaks for them all.
        if self.number or not (rows := _crossing_rows(maximum)):
            return []
        return [
            f"The fitted CDFs cross for {counted(rows, 'row')}, which would give some level a "
            "negative probability. Merge levels, drop a nominal or varying term, or use scale=."
        ]


class Nominal(ShapePart):
    """Its basis is the effect at the first cutpoint, then each later one's difference from it."""

    name = feature = "nominal"
    arguments = ("nominal",)
    heading = "Nominal effects: a positive estimate means more outcomes above that level."

    @classmethod
    def learn(
        cls, source: Source, order: Tensor, problem: Problem, baselines: Baselines, penalised: bool
    ) -> tuple["Nominal", Tensor]:
        _require_many_rows_a_level(problem, cls.name)
        design, W, scaling = whitened_design(source, cls.name, penalised)
        _require_apart(
            *whitened_design(source, "location", penalised)[:2], design, W, source.rows.weights
        )
        below, real = baselines.levels.values[:-1], ~problem.segments.idle
        levels = below[real].unique()
        if len(levels) >= _MOST_NOMINAL_LEVELS:
            raise ValueError(
                f"nominal: {len(levels):,} cutpoints are too many for a coefficient at each. Pass "
                f"max_levels= of at most {_MOST_NOMINAL_LEVELS}, or use varying=."
            )
        remedy = "Use max_levels=, or fewer nominal terms."
        require_room(len(W), W.shape[1] * len(levels), W.device, cls.name, remedy)
        to_reported = torch.eye(len(levels), dtype=torch.float64, device=levels.device)
        to_reported[:, 0] = 1
        texts = levels.tolist()
        if baselines.categories is None:
            texts = [f"{value:.10g}" for value in as_written(np.array(texts, float))]
        else:
            texts = [baselines.text_of(value) for value in texts]
        part = cls(
            start=sum(problem.sizes),
            design=design,
            scaling=scaling,
            columns=list(range(W.shape[1])),
            suffixes=[f" at {text}" for text in texts],
            to_reported=to_reported,
            basis=pad(to_reported.T @ ((below == levels[:, None]) & real).double(), (1, 1)),
            number=len(problem.shapes),
        )
        return part, sorted_predictors(W, order, scaling)

    def further_tests(self, null: Null) -> dict[str, Null]:
        return {" non-parallel": null._replace(parallel=True)} if len(self.suffixes) > 1 else {}

    def why_no_maximum(self, maximum: Maximum, texts: list[str]) -> str | None:
        problem, empty = maximum.problem, []
        for name, column in zip(self.column_names, self.raw_columns(problem).T, strict=True):
            for value in column.round().unique().tolist() if is_indicator(column) else ():
                cells = problem.first[(column - value).abs() < 0.5].unique().tolist()
                seen = {texts[cell] for cell in cells}
                lacking = [text for text in dict.fromkeys(texts) if text not in seen]
                empty += [f"{name} = {value + 0:g} and y = {text}" for text in lacking]
        if not empty:
            return None
        return (
            f"nominal: no row has {'; '.join(empty[:8])}, so the likelihood has no finite maximum "
            "and there are no standard errors. Merge levels, or use varying= or scale=."
        )


class Varying(ShapePart):
    """Some of the location's columns, times Legendre polynomials in the marginal CDF F.

    The first polynomial is F - 1/2.
    """

    name = feature = "varying"
    heading = "Varying effects: the change from the lowest outcome to the highest."

    @classmethod
    def learn(
        cls,
        source: Source,
        order: Tensor,
        problem: Problem,
        terms: Any,
        degree: int,
        penalised: bool,
    ) -> tuple["Varying", Tensor]:
        _require_many_rows_a_level(problem, cls.name)
        design, X, _ = whitened_design(source, "location", penalised)
        columns = _varying_columns(design, terms)
        names, V = [design.names[i] for i in columns], X[:, columns]
        scaling = find_scaling(V, source.rows.weights, None, names, penalised, cls.name)
        rank = 2 * problem.marginal_cdf() - 1
        legendre = [torch.ones_like(rank), rank]
        for k in range(1, degree):
            legendre.append(((2 * k + 1) * rank * legendre[-1] - k * legendre[-2]) / (k + 1))
        part = cls(
            start=sum(problem.sizes),
            design=design,
            scaling=scaling,
            columns=columns,
            suffixes=[f" (h{k + 1})" for k in range(degree)] if degree > 1 else [""],
            to_reported=torch.eye(degree, dtype=torch.float64, device=X.device),
            basis=pad(torch.stack(legendre[1:]) / 2, (1, 1)),
            number=len(problem.shapes),
        )
        return part, sorted_predictors(V, order, scaling)

    def further_nulls(self, null: Null) -> list[Null]:
        own = [i for i, column in enumerate(self.columns) if column in null.columns]
        return [Null(self, own)] if own and isinstance(null.part, Location) else []


def _with_shapes(problem: Problem, *shapes: Shape) -> Problem:
    return replace(problem, shapes=(*problem.shapes, *shapes))


def _crossing_rows(maximum: Maximum) -> int:
    problem, count = maximum.problem, 0
    owner, real = problem.segments.owner, ~problem.segments.free_gaps
    curves = problem.shape_curves(maximum.gamma)
    for rows in bounded_blocks(len(problem), problem.cells, owner.device):
        gaps = maximum.cutpoints.gaps - sum(
            shape.columns[:, rows].T @ curve.diff()[:, 1:-1]
            for shape, curve in zip(problem.shapes, curves, strict=True)
        )
        own = (owner[problem.first[rows], None] == owner[1:-1]) & real
        count += int(((gaps < -1e-9) & own).any(1).sum())
    return count


def _varying_columns(design: Design, varying: Any) -> list[int]:
    known = {frozenset(term.factors): term for term in design.terms}
    if isinstance(design, FormulaDesign):
        terms = parse_terms(varying, "varying", list(design.variables)).terms
        wanted = [[factor[0] for factor in term] for term in terms]
    else:
        given: list[Any] = [varying] if np.ndim(varying) == 0 else np.ravel(varying).tolist()
        wanted = [[design.names[v] if v in range(len(known)) else v] for v in given]
    if unknown := [":".join(map(str, each)) for each in wanted if frozenset(each) not in known]:
        raise ValueError(
            f"varying: {listed(unknown)} is not a term of the model, whose effect could vary. Add "
            f"it there too, or use {listed(term.name for term in design.terms)}."
        )
    return sorted({i for each in wanted for i in known[frozenset(each)].columns})


def _require_many_rows_a_level(problem: Problem, name: str) -> None:
    """With few rows a level, each gap absorbs its rows' share of the change, however many rows."""
    seen = ~problem.open_ends(problem.first, problem.last)[1] | (problem.first == problem.last)
    rows, strata = float((problem.copies * seen).sum()), len(problem.segments.edges) - 1
    most = max(min(10 * strata, rows / 3), min(rows / 10, 3 * math.sqrt(rows * strata)))
    if problem.cells > most:
        bins = max(3, min(20, int(most / strata)))
        raise ValueError(
            f"{name} needs many rows a level, or it is badly biased, and y has {problem.cells:,} "
            f"levels in {rows:,.0f} rows. Bin y, as with max_levels={bins}; or "
            "use scale= or strata=, which suit a continuous outcome."
        )


def _require_apart(
    location: Design, X: Tensor, design: Design, W: Tensor, weights: Tensor | None
) -> None:
    both = torch.cat([X.double(), W.double()], 1)
    try:
        find_scaling(both, weights, None, [*location.names, *design.names], False)
    except DependentColumnsError as error:
        if repeated := [design.names[i - X.shape[1]] for i in error.columns if i >= X.shape[1]]:
            raise ValueError(
                f"nominal: {listed(repeated)} repeats the model's other predictors. A nominal term "
                "has its own effect at every cutpoint, so leave it out of the formula or X."
            ) from None
