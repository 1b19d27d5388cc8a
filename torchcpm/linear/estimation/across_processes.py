"""From each process's rows to one model, without rows, that all of them hold."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import row_blocks
from torchcpm.inputs.arrays import are_whole
from torchcpm.inputs.messages import listed, warn
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.baselines import Baselines
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.rows import row_arguments
from torchcpm.linear.design.whitening import Moments, Scaling, rough_centre, scaling_from
from torchcpm.linear.estimation import shards
from torchcpm.linear.estimation.assembly import Options, progress_bar
from torchcpm.linear.estimation.cautions import ConvergenceWarning
from torchcpm.linear.fitted_model import Model, RowlessModel, Sample, SampleSummary, find_heavy_ties
from torchcpm.linear.parts.location_scale import Location
from torchcpm.linear.parts.part import Parts
from torchcpm.linear.refusals import require_allowed
from torchcpm.linear.solver.batch import LEFT, RIGHT
from torchcpm.linear.solver.cutpoint_system import CutpointSystem
from torchcpm.linear.solver.distributed.collectives import Collectives
from torchcpm.linear.solver.distributed.elimination import Condensed, DistributedObjective
from torchcpm.linear.solver.distributed.sorting import (
    LocalProblem,
    Shard,
    exact_rows,
    local_problem,
    marginal_start,
    sorted_across,
)
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.newton import Solution, iterate
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.start import graded_edges
from torchcpm.linear.uncertainty.interface import Stored
from torchcpm.linear.uncertainty.operators import (
    Covariance,
    FactoredInformation,
    InverseInformation,
)
from torchcpm.links import Link, get_link, link_key
from torchcpm.outcomes.levels import Levels

# Beyond this, the result keeps evenly spaced cutpoints, and all of those near the ends.
MOST_CUTPOINTS = 2**18


def estimate_across(
    processes: Collectives,
    X: Any,
    y: Any,
    given: Mapping[str, Any],
    options: Options,
    device: torch.device,
) -> Model:
    """``given`` has the other arguments that hold a value for each of this process's rows."""
    processes.agreed(lambda: _require_supported(options, given))
    shard, own, dtype = processes.agreed(
        lambda: shards.read(X, y, row_arguments(given), options, device)
    )
    request, dtype = shards.agreed_request(processes, own, dtype)
    shard = shard or shards.empty(request, device)
    weight = len(shard.X) if shard.weights is None else float(shard.weights.sum())
    sizes = [len(shard.X), int((shard.kind == LEFT).sum()), int((shard.kind == RIGHT).sum())]
    rows, left, right = processes.total(torch.tensor(sizes, device=device)).tolist()
    weight = float(processes.total(shard.value.new_tensor([weight])))
    if rows < processes.size:
        raise ValueError(f"{rows} rows are fewer than the processes. Fit on one process.")
    scaling = _scaling(processes, shard, request.columns, rows)
    # A process with no rows has passed options that nothing has checked against the others'.
    link = processes.agreed(lambda: _link(options, request))
    shard = _whitened(sorted_across(processes, shard, request.tie_tolerance), scaling)
    own_rows = local_problem(processes, shard, link, request.tie_tolerance)
    objective = DistributedObjective(own_rows, Thresholds.for_one(rows, weight))
    start = Point(own_rows.problem.Z.new_zeros(len(request.columns)), marginal_start(own_rows))
    with progress_bar(options.progress and not processes.rank) as report, torch.no_grad():
        solution = iterate(objective, start, report)
    kept = _kept_cutpoints(own_rows)
    problem = replace(own_rows.problem.without_rows(), cells=len(kept) + 1)
    values, means, heavy_ties = _levels(own_rows, kept, problem)
    solution, covariance = _gathered(own_rows, objective, solution, kept)
    below, above = (limit is not None for limit in own_rows.limits)
    levels = Levels(
        values=values.to(dtype),
        open_below=below,
        open_above=above,
        bounds=(request.bounds[0] if below else None, request.bounds[1] if above else None),
        tolerance=request.tie_tolerance,
    )
    summary = SampleSummary(
        rows=rows,
        total_weight=weight,
        parameter_count=own_rows.local.count + len(request.columns),
        censored_counts={"left": left, "right": right, "interval": 0},
        heavy_ties=heavy_ties,
    )
    maximum = Maximum(problem, solution)
    location = Location.on_all_columns(0, ColumnDesign(request.columns, request.named), scaling)
    model = RowlessModel(
        parts=Parts((location,)),
        baselines=Baselines.unstratified(
            levels, rows, categories=request.categories, merged_means=means
        ),
        maximum=maximum,
        uncertainty=Stored(maximum, covariance),
        sample=Sample(order=problem.first, index=pd.RangeIndex(0)),
        solver="newton",
        ridge=0.0,
        summary=summary,
    )
    _warn_of_faults(model, own_rows.local.count)
    return model


def _require_supported(options: Options, given: Mapping[str, Any]) -> None:
    options.check()
    chosen = {
        "solver='lbfgs'": options.solver == "lbfgs",
        "robust": options.robust,
        "jackknife": options.jackknife,
        "ridge": options.ridge,
        "max_levels": options.max_levels is not None,
        "varying": options.varying is not None,
        "quadrature": options.quadrature is not None,
    }
    require_allowed(
        "distributed=True", [*given, *(name for name, holds in chosen.items() if holds)]
    )


def _link(options: Options, request: shards.Request) -> Link:
    link = get_link(options.link)
    if link_key(link) != request.link:
        raise ValueError(f"link is {link.name!r}, but {request.link!r} elsewhere. Pass the same.")
    return link


def _scaling(processes: Collectives, shard: Shard, names: list[str], rows: int) -> Scaling:
    own = rough_centre(shard.X) if len(shard.X) else shard.value.new_zeros(len(names))
    offered = processes.gather(pad(own, (0, 1), value=len(shard.X)))
    rough = offered[offered[:, -1].argmax(), :-1]
    moments = Moments(
        *map(processes.total, Moments.of(shard.X, shard.weights, shard.offset, rough))
    )
    scaling = processes.agreed(lambda: scaling_from(moments, rough, names, rows, False, "X"))
    # Every process must whiten alike, to the last digit.
    return Scaling(*(processes.gather(each[None])[0, 0] for each in scaling))


def _whitened(shard: Shard, scaling: Scaling) -> Shard:
    """In place, so that there is never a second copy of the rows."""
    Z = shard.X
    for block in row_blocks(Z.shape[1], len(Z), Z.device):
        Z[:, block] = scaling.whiten @ (Z[:, block] - scaling.centre[:, None])
    if shard.offset is not None:
        shard.offset.sub_(scaling.offset_centre)
    return shard


def _kept_cutpoints(own_rows: LocalProblem) -> Tensor:
    count = own_rows.local.count
    return graded_edges(count - 1, -(-count // MOST_CUTPOINTS), own_rows.local.device)


def _levels(
    own_rows: LocalProblem, kept: Tensor, bare: Problem
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The kept cells' levels; their means if they were merged; and marks of heavy ties."""
    problem, local, processes = own_rows.problem, own_rows.local, own_rows.local.processes
    place = torch.searchsorted(kept, torch.arange(problem.cells, device=kept.device) + local.first)
    empty, exact = own_rows.values.new_zeros(bare.cells), exact_rows(own_rows)
    own = torch.full_like(empty, -torch.inf).scatter_reduce_(0, place, own_rows.values, "amax")
    values = processes.greatest(own)
    for end, limit in zip((0, -1), own_rows.limits, strict=True):
        values[end] = values[end] if limit is None else limit
    cell = problem.first[exact]
    weights = problem.row_weights[exact]
    if len(kept) < local.count:
        sums = [weights, weights * own_rows.values[cell].nan_to_num(0, 0, 0)]
        total, moment = processes.total(
            torch.stack([empty.index_add(0, place[cell], each) for each in sums])
        )
        merged = pad(kept.diff() > 1, (1, 1))
        return values, (moment / total).where(merged, values), torch.zeros_like(merged)
    fractional = processes.total(empty.new_tensor([not are_whole(weights)]))
    ties = processes.total(
        empty.index_add(0, place[cell], torch.ones_like(weights) if fractional else weights)
    )
    every = torch.arange(bare.cells, device=kept.device)
    tallied = Problem(bare.link, empty.new_empty(0, bare.cells), every, every, bare.cells, ties)
    return values, None, find_heavy_ties(tallied)


def _gathered(
    own_rows: LocalProblem, objective: DistributedObjective, solution: Solution, kept: Tensor
) -> tuple[Solution, Covariance | None]:
    """The solution at the kept cutpoints, and their covariance."""
    local, (gamma, own) = own_rows.local, solution.point
    part, places = local.own_part(kept)
    both = local.owned(torch.stack([own.values, pad(own.gaps, (1, 0))]))[:, places]
    values, gaps = local.processes.total(pad(both, (part.start, len(kept) - part.stop)))
    gathered = solution._replace(
        point=Point(gamma, Cutpoints(values, gaps[1:].where(kept.diff() == 1, values.diff())))
    )
    if solution.schur is None:
        return gathered, None
    chosen = torch.cat([kept, local.boundaries]).unique()
    whole = objective.information(solution.point).condensed(chosen)[0]
    rest = Condensed(whole.excess, whole.coupling, whole.border, torch.searchsorted(chosen, kept))
    system = CutpointSystem.build(rest.excess, rest.coupling, None)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(solution.schur))
    return gathered, InverseInformation(
        FactoredInformation(system, system.solve(rest.border[:-1]), inverse)
    )


def _warn_of_faults(model: Model, cutpoints: int) -> None:
    if not model.converged:
        escape = model.maximum.solution.escape
        cause = (
            ""
            if escape is None
            else f" {listed(model.parts.leading(escape))} may order the outcomes perfectly."
        )
        warn(
            f"The fit reached no finite maximum, so there are no standard errors.{cause} Drop "
            "or merge a predictor, or try another link.",
            ConvergenceWarning,
        )
    if len(model.maximum.cutpoints.values) < cutpoints:
        warn(
            f"The fit is exact, but its result keeps A at {len(model.maximum.cutpoints.values):,} "
            f"of {cutpoints:,} cutpoints, so that every process can hold it. Between those, a "
            f"prediction can be off by about 1 in {MOST_CUTPOINTS:,} of the rows."
        )
