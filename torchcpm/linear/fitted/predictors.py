"""Whiten each part's predictors, and give the nominal and varying ones their bases."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.messages import counted, listed
from torchcpm.linear.design import Design, FormulaDesign
from torchcpm.linear.design.parsing import parse_terms
from torchcpm.linear.design.sources import Source
from torchcpm.linear.design.whitening import (
    DependentColumnsError,
    Scaling,
    find_scaling,
    require_room,
    sorted_predictors,
)
from torchcpm.linear.fitted.cells import Cells
from torchcpm.linear.fitted.options import Options
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.solver.problem import Problem, Shape

_MOST_NOMINAL_LEVELS = 100


def scaled(source: Source, part: str, penalised: bool) -> tuple[Design, Tensor, Scaling]:
    """A formula may make columns that add nothing. They are looked for only if this fails."""
    (design, X), rows = source.predictors[part], source.rows
    name, offset = ("X", rows.offset) if part == "location" else (part, None)
    try:
        return design, X, find_scaling(X, rows.weights, offset, design.names, penalised, name)
    except DependentColumnsError:
        if not isinstance(design, FormulaDesign):
            raise
    design, X = design.without_redundant(X, constant_only=penalised)
    try:
        return design, X, find_scaling(X, rows.weights, offset, design.names, penalised, name)
    except DependentColumnsError as error:
        terms = [term.name for term in design.terms if set(term.columns) & set(error.columns)]
        if not terms:
            raise
        raise ValueError(
            f"{name.replace('X', 'formula')}: the terms {listed(terms, 20)} are collinear in "
            f"{counted(len(X), 'row')}: a combination of their columns is constant. Remove one of "
            "them, or pass ridge=."
        ) from None


def shape_parts(
    source: Source, location: Part, X: Tensor, problem: Problem, cells: Cells, options: Options
) -> tuple[dict[str, Part], tuple[Shape, ...]]:
    parts, shapes = {}, []
    _require_many_rows_a_level(problem, "nominal" if "nominal" in source.predictors else "varying")
    if "nominal" in source.predictors:
        design, W, scaling = scaled(source, "nominal", options.ridge > 0)
        _require_apart(location, X, design, W, source.rows.weights)
        basis, suffixes, report = _nominal_basis(problem, cells, source.rows.labels)
        remedy = "Use max_levels=, or fewer nominal terms."
        require_room(len(W), W.shape[1] * len(basis), W.device, "nominal", remedy)
        parts["nominal"] = Part(design, scaling, list(range(W.shape[1])), suffixes, report)
        shapes.append(Shape(sorted_predictors(W, cells.order, scaling), basis))
    if options.varying is not None:
        columns, count = _varying_columns(location.design, options.varying), int(options.varying_df)
        names, V = [location.design.names[i] for i in columns], X[:, columns]
        scaling = find_scaling(V, source.rows.weights, None, names, options.ridge > 0, "varying")
        suffixes = [f" (h{degree + 1})" for degree in range(count)] if count > 1 else [""]
        report = torch.eye(count, dtype=torch.float64, device=X.device)
        parts["varying"] = Part(location.design, scaling, columns, suffixes, report)
        shapes.append(Shape(sorted_predictors(V, cells.order, scaling), rank_basis(problem, count)))
    return parts, tuple(shapes)


def rank_basis(problem: Problem, count: int) -> Tensor:
    """Legendre polynomials in the marginal CDF, (count, K + 1), of which the first is F - 1/2."""
    rank = 2 * problem.marginal_cdf() - 1
    terms = [torch.ones_like(rank), rank]
    for k in range(1, count):
        terms.append(((2 * k + 1) * rank * terms[-1] - k * terms[-2]) / (k + 1))
    return pad(torch.stack(terms[1:]) / 2, (1, 1))


def _nominal_basis(
    problem: Problem, cells: Cells, labels: list[Any] | None
) -> tuple[Tensor, list[str], Tensor]:
    """The effect at the first cutpoint, then each later one's difference from it."""
    below, real = cells.levels.values[:-1], ~problem.segments.idle
    levels = below[real].unique()
    if len(levels) >= _MOST_NOMINAL_LEVELS:
        raise ValueError(
            f"nominal: {len(levels):,} cutpoints are too many for a coefficient at each. Pass "
            f"max_levels= of at most {_MOST_NOMINAL_LEVELS}, or use varying=."
        )
    report = torch.eye(len(levels), dtype=torch.float64, device=levels.device)
    report[:, 0] = 1
    basis = report.T @ ((below == levels[:, None]) & real).double()
    names = [f"{v:.10g}" if labels is None else str(labels[int(v)]) for v in levels.tolist()]
    return pad(basis, (1, 1)), [f" at {name}" for name in names], report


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
    location: Part, X: Tensor, design: Design, W: Tensor, weights: Tensor | None
) -> None:
    both = torch.cat([X.double(), W.double()], 1)
    try:
        find_scaling(both, weights, None, [*location.design.names, *design.names], False)
    except DependentColumnsError as error:
        if repeated := [design.names[i - X.shape[1]] for i in error.columns if i >= X.shape[1]]:
            raise ValueError(
                f"nominal: {listed(repeated)} repeats the model's other predictors. A nominal term "
                "has its own effect at every cutpoint, so leave it out of the formula or X."
            ) from None
