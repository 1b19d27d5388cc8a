"""From checked rows to a fitted model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch.nn.functional import pad

from torchcpm.linear.design.sources import Source
from torchcpm.linear.design.whitening import require_room, sorted_predictors
from torchcpm.linear.fitted.cells import find_cells
from torchcpm.linear.fitted.faults import require_identified, warn_of_faults
from torchcpm.linear.fitted.groupings import random_effects
from torchcpm.linear.fitted.model import Model, Sample
from torchcpm.linear.fitted.options import Options
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.fitted.predictors import scaled, shape_parts
from torchcpm.linear.fitted.reweighting import jackknife
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Report
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.solver.start import starting_point
from torchcpm.linear.solver.support import find_support
from torchcpm.links import get_link


def build(source: Source, options: Options) -> Model:
    rows, link = source.rows, get_link(options.link)
    if options.jackknife and rows.clusters is None:
        raise ValueError("jackknife=True leaves out one cluster at a time. Pass cluster= too.")
    width = sum(each.X.shape[1] for each in source.predictors.values())
    require_room(
        len(rows.y),
        width,
        rows.y.device,
        "X",
        "Use fewer columns, or train a CPMHead by minibatch.",
    )
    cells = find_cells(rows, options)
    order, (design, X, scaling) = cells.order, scaled(source, "location", options.ridge > 0)
    weights, offset, clusters = (
        None if v is None else v[order] for v in (rows.weights, rows.offset, rows.clusters)
    )
    Z, offset = (
        sorted_predictors(X, order, scaling),
        None if offset is None else offset - scaling.offset_centre,
    )
    problem = Problem(
        link,
        Z,
        *cells.own,
        len(cells.levels),
        weights,
        offset,
        edges=cells.edges,
        window=cells.window,
    )
    location = Part.plain(design, scaling)
    further: dict[str, Part] = {}
    with progress_bar(options.progress) as report:
        if "nominal" in source.predictors or options.varying is not None:
            if problem.optional_cells is not None:
                # A cell with no mass would have none for one row and some for another.
                kept = find_support(problem, starting_point(problem), report, Evaluator(problem))[0]
                problem, cells = replace(problem.on_cells(kept), settled=True), cells.subset(kept)
            further, shapes = shape_parts(source, location, X, problem, cells, options)
            problem = replace(problem, shapes=shapes)
        if "scale" in source.predictors:
            scale_design, U, scale = scaled(source, "scale", options.ridge > 0)
            # An offset fixes the unit of eta, so a scale of 1 must stay where the model puts it.
            scale = (
                scale if offset is None else scale._replace(centre=torch.zeros_like(scale.centre))
            )
            further["scale"] = Part.plain(scale_design, scale)
            problem = replace(problem, U=sorted_predictors(U, order, scale))
        groupings, random = random_effects(source, order, problem, options)
        problem = replace(problem, random=random) if groupings else problem
        if options.ridge:
            standard = torch.block_diag(
                *(p.to_coefficients(True) for p in (location, *further.values()))
            )
            standard = pad(standard, (0, sum(problem.sizes) - len(standard)))
            problem = replace(problem, penalty=options.ridge * standard.T @ standard)
        solution, deviations = solve(problem, options.solver, report), None
        if options.jackknife and clusters is not None and solution.converged:
            deviations = jackknife(problem, solution, clusters, report)
    cells = cells if solution.kept is None else cells.subset(solution.kept)
    sample = Sample(
        order,
        rows.index,
        cells.censoring,
        clusters,
        rows.dropped,
        rows.labels,
        rows.offset_column,
        source.predictor_table(),
        rows.strata,
        rows.columns,
        rows.gaps,
        {} if source.table is None else source.table.attrs.get("reading", {}),
    )
    model = Model(
        design,
        sample,
        scaling,
        problem,
        solution,
        cells.levels,
        cells.starts,
        options.solver,
        bool(options.robust) or clusters is not None,
        float(options.ridge),
        further,
        cells.strata,
        cells.bin_means,
        groupings,
        deviations,
    )
    require_identified(model)
    warn_of_faults(model, source)
    return model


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
