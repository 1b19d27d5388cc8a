"""Sort the rows, add each part to the problem, solve it, and choose the uncertainty."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchcpm.linear.baselines import Baselines
from torchcpm.linear.design.sources import Source
from torchcpm.linear.design.whitening import require_room, sorted_predictors
from torchcpm.linear.estimation.cautions import require_identified
from torchcpm.linear.estimation.row_cells import sort_rows, with_settled_cells
from torchcpm.linear.fitted_model import Model, Sample
from torchcpm.linear.parts.location_scale import Location, Scale, whitened_design
from torchcpm.linear.parts.part import Part, Parts
from torchcpm.linear.parts.random_part import Random
from torchcpm.linear.parts.shapes import Nominal, Varying
from torchcpm.linear.refusals import require_allowed
from torchcpm.linear.solver.maximise import SOLVERS, Maximum, solve
from torchcpm.linear.solver.newton import Report
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.uncertainty.kinds import choose_uncertainty
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, as_bounds


@dataclass(frozen=True)
class Options:
    """Those arguments of ``fit`` that have no value for each row."""

    link: str | Link = "logit"
    bounds: Any = None
    solver: str = "newton"
    robust: bool = False
    ridge: float = 0.0
    tie_tolerance: float = TIE_TOLERANCE
    progress: bool = False
    varying: Any = None
    varying_df: int = 1
    max_levels: int | None = None
    quadrature: int | None = None
    jackknife: bool = False

    def check(self) -> None:
        """Not done on creation: across processes, an error must reach them all."""
        if self.solver not in SOLVERS:
            raise ValueError(f"solver is {self.solver!r}. Use {' or '.join(map(repr, SOLVERS))}.")
        if not (isinstance(self.ridge, numbers.Real) and 0 <= self.ridge < np.inf):
            raise ValueError(f"ridge is {self.ridge!r}. Use a finite number, 0 or more.")
        if self.varying_df not in range(1, 6):
            raise ValueError(f"varying_df is {self.varying_df!r}. Use a whole number from 1 to 5.")
        if self.quadrature is not None and self.quadrature not in range(1, 152):
            raise ValueError(
                f"quadrature is {self.quadrature!r}. Use a whole number from 1 to 151, or None."
            )


def estimate(source: Source, options: Options) -> Model:
    rows = source.rows
    _require_possible(source, options)
    bounds = as_bounds(options.bounds, rows.labels)
    problem, baselines, order, censoring = sort_rows(
        rows, get_link(options.link), bounds, options.tie_tolerance, options.max_levels
    )
    with progress_bar(options.progress) as report:
        parts, problem, baselines = _with_parts(source, options, order, problem, baselines, report)
        if options.ridge:
            standard = parts.to_coefficients(standardised=True)
            problem = replace(problem, penalty=options.ridge * standard.T @ standard)
        maximum = Maximum(problem, solve(problem, options.solver, report))
        clusters = None if rows.clusters is None else rows.clusters[order]
        survey = None if rows.survey is None else rows.survey.take(order)
        uncertainty = choose_uncertainty(
            maximum, clusters, survey, options.robust, options.jackknife, report
        )
    require_identified(parts, maximum)
    sample = Sample(
        order=order,
        index=rows.index,
        censoring=censoring,
        strata=rows.strata,
        table=source.predictor_table(),
        dropped=rows.dropped,
        gaps=rows.gaps,
        offset_column=rows.offset_column,
        columns=rows.columns,
        reading={} if source.table is None else source.table.attrs.get("reading", {}),
    )
    return Model(
        parts=parts,
        baselines=baselines.on_cells(maximum.solution.kept),
        maximum=maximum,
        uncertainty=uncertainty,
        sample=sample,
        solver=options.solver,
        ridge=float(options.ridge),
    )


def _with_parts(
    source: Source,
    options: Options,
    order: Tensor,
    problem: Problem,
    baselines: Baselines,
    report: Report | None,
) -> tuple[Parts, Problem, Baselines]:
    """The one place that knows which kinds of part there are, and their order in gamma."""
    parts: list[Part] = []
    penalised = options.ridge > 0

    def add(part: Part, predictors: Any) -> Problem:
        parts.append(part)
        return part.added_to(problem, predictors)

    design, X, scaling = whitened_design(source, "location", penalised)
    problem = add(Location.on_all_columns(0, design, scaling), sorted_predictors(X, order, scaling))
    if problem.offset is not None:
        problem.offset.sub_(scaling.offset_centre)
    if "nominal" in source.predictors or options.varying is not None:
        problem, baselines = with_settled_cells(problem, baselines, report)
    if "nominal" in source.predictors:
        problem = add(*Nominal.learn(source, order, problem, baselines, penalised))
    if options.varying is not None:
        degree = int(options.varying_df)
        problem = add(*Varying.learn(source, order, problem, options.varying, degree, penalised))
    if "scale" in source.predictors:
        problem = add(*Scale.learn(source, order, sum(problem.sizes), penalised))
    if source.random:
        problem = add(*Random.learn(source, order, problem, int(options.quadrature or 0)))
    return Parts(tuple(parts)), problem, baselines


def _require_possible(source: Source, options: Options) -> None:
    options.check()
    rows = source.rows
    if options.jackknife and rows.survey is not None:
        require_allowed("jackknife=True", ["survey"])
    if options.jackknife and rows.clusters is None:
        raise ValueError("jackknife=True leaves out one cluster at a time. Pass cluster= too.")
    if options.quadrature is not None and not source.random:
        raise ValueError("quadrature is for random effects. Add (1 | id) or groups=, or drop it.")
    chosen = {
        "cluster=": rows.clusters is not None,
        "robust=True": options.robust,
        "survey=": rows.survey is not None,
        "truncation=": any(limit is not None for limit in rows.limits),
        "solver='lbfgs'": options.solver == "lbfgs",
    }
    for option in (name for name, given in chosen.items() if given):
        require_allowed(option, [Random.feature] if source.random else [])
    width = sum(each.X.shape[1] for each in source.predictors.values())
    remedy = "Use fewer columns, or train a CPMHead by minibatch."
    require_room(len(rows.y), width, rows.y.device, "X", remedy)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Report | None]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", unit=" steps") as bar:

        def report(objective: float) -> None:
            bar.set_postfix_str(f"log-likelihood {objective:,.3f}", refresh=False)
            bar.update()

        yield report
