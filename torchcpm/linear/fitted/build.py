"""From checked rows to a fitted model."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchcpm.inputs.messages import counted, listed
from torchcpm.linear.design import Design, FormulaDesign
from torchcpm.linear.design.sources import Source
from torchcpm.linear.design.whitening import (
    DependentColumnsError,
    Scaling,
    find_scaling,
    require_room,
    sorted_predictors,
)
from torchcpm.linear.fitted.faults import warn_of_faults
from torchcpm.linear.fitted.model import Model, Sample
from torchcpm.linear.solver.maximise import SOLVERS, solve
from torchcpm.linear.solver.newton import Report
from torchcpm.linear.solver.problem import Problem
from torchcpm.links import Link, get_link
from torchcpm.outcomes import as_bounds, as_tolerance
from torchcpm.outcomes.tabulation import tabulate


@dataclass(frozen=True)
class Options:
    link: str | Link
    bounds: Any
    solver: str
    robust: bool
    ridge: float
    tie_tolerance: float
    progress: bool

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise ValueError(f"solver is {self.solver!r}. Use {' or '.join(map(repr, SOLVERS))}.")
        if not (isinstance(self.ridge, numbers.Real) and 0 <= self.ridge < np.inf):
            raise ValueError(f"ridge is {self.ridge!r}. Use a finite number, 0 or more.")


def build(source: Source, options: Options) -> Model:
    rows, link, (n, p) = source.rows, get_link(options.link), source.X.shape
    bounds = as_bounds(options.bounds, rows.labels)
    require_room(n, p, source.X.device, "X", "Use fewer columns, or train a CPMHead by minibatch.")
    table = tabulate(rows.y, bounds, as_tolerance(options.tie_tolerance))
    design, X, scaling = _scaled(source, options.ridge > 0)
    order, standardised = table.order, scaling.whiten * scaling.spread
    problem = Problem(
        link,
        sorted_predictors(X, order, scaling),
        table.first,
        table.last,
        len(table.levels),
        None if rows.weights is None else rows.weights[order],
        None if rows.offset is None else rows.offset[order] - scaling.offset_centre,
        options.ridge * standardised @ standardised.T if options.ridge else None,
    )
    with _progress_bar(options.progress) as report:
        solution = solve(problem, options.solver, report)
    levels, starts = table.levels, table.starts
    if solution.kept is not None and starts is not None:
        levels, starts = levels.subset(solution.kept), starts[solution.kept]
    clusters = None if rows.clusters is None else rows.clusters[order]
    sample = Sample(
        order, rows.index, table.censoring, clusters, rows.dropped, rows.labels, rows.offset_column
    )
    robust = bool(options.robust) or clusters is not None
    model = Model(
        design,
        sample,
        scaling,
        problem,
        solution,
        levels,
        starts,
        options.solver,
        robust,
        float(options.ridge),
    )
    warn_of_faults(model, source)
    return model


def _scaled(source: Source, penalised: bool) -> tuple[Design, Tensor, Scaling]:
    """A formula may make columns that add nothing. They are looked for only if this fails."""
    design, X, rows, _ = source
    try:
        return design, X, find_scaling(X, rows.weights, rows.offset, design.names, penalised)
    except DependentColumnsError:
        if not isinstance(design, FormulaDesign):
            raise
    design, X = design.without_redundant(X, constant_only=penalised)
    try:
        return design, X, find_scaling(X, rows.weights, rows.offset, design.names, penalised)
    except DependentColumnsError as error:
        terms = [term.name for term in design.terms if set(term.columns) & set(error.columns)]
        if not terms:
            raise
        raise ValueError(
            f"formula: the terms {listed(terms, 20)} are collinear in {counted(len(X), 'row')}"
            ": a combination of their columns is constant. Remove one of them, or pass ridge=."
        ) from None


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Report | None]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", unit=" steps") as bar:

        def report(objective: float) -> None:
            bar.set_postfix_str(f"log-likelihood {objective:,.3f}", refresh=False)
            bar.update()

        yield report
