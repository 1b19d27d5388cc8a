"""From each process's rows to one model, without rows, that all of them hold."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.arrays import are_whole
from torchcpm.inputs.messages import listed, warn
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.whitening import Moments, Scaling, rough_centre, scaling_from
from torchcpm.linear.distributed import shards
from torchcpm.linear.distributed.cells import Share, exact_rows, marginal_start, share_of
from torchcpm.linear.distributed.newton import SharedObjective
from torchcpm.linear.distributed.partition import sorted_across
from torchcpm.linear.distributed.team import Team, local_device
from torchcpm.linear.fitted.build import progress_bar
from torchcpm.linear.fitted.covariance import Curvature, ModelBased
from torchcpm.linear.fitted.digest import Digest, emptied
from torchcpm.linear.fitted.faults import ConvergenceWarning, leading
from torchcpm.linear.fitted.model import Model, Sample
from torchcpm.linear.fitted.options import Options
from torchcpm.linear.fitted.stored_covariance import stored
from torchcpm.linear.inference.quantiles import coarse_in
from torchcpm.linear.solver.batch.cells import LEFT, RIGHT
from torchcpm.linear.solver.condensation import Condensed
from torchcpm.linear.solver.cutpoint_system import CutpointSystem
from torchcpm.linear.solver.newton import Solution, iterate
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.warm_start import graded_edges
from torchcpm.links import Link, get_link, link_key
from torchcpm.outcomes import Censored
from torchcpm.outcomes.levels import Levels

# Beyond this, the result keeps evenly spaced cutpoints, and all of those near the ends.
MOST_CUTPOINTS = 2**18
Arguments = tuple[Options, Mapping[str, Any], Mapping[str, Any], torch.device]


def build_across(
    X: Any, y: Any, device: torch.device | str | None, arguments: Callable[[Any], Arguments]
) -> Model:
    """``arguments`` gives the options, each row's values, further predictors and the device."""
    places = [each.device for each in (X, y) if isinstance(each, Tensor | Censored)]
    places += [device] if isinstance(device, torch.device) and device.index is not None else []
    team = Team(next((each for each in places if each.type != "cpu"), None))
    options, given, further, device = team.agreed(
        lambda: arguments(None if device is None else local_device(device))
    )
    team.agreed(lambda: _require_supported(options, [*given, *further]))
    shard, own, dtype = team.agreed(lambda: shards.read(X, y, given, options, device))
    request, dtype = shards.agreed_request(team, own, dtype)
    shard = shard or shards.empty(request, device)
    weight = len(shard.X) if shard.weights is None else float(shard.weights.sum())
    sizes = [len(shard.X), int((shard.kind == LEFT).sum()), int((shard.kind == RIGHT).sum())]
    rows, left, right = team.total(torch.tensor(sizes, device=device)).tolist()
    weight = float(team.total(shard.value.new_tensor([weight])))
    if rows < team.size:
        raise ValueError(f"{rows} rows are fewer than the processes. Fit on one process.")
    scaling = _scaling(team, shard, request.columns, rows)
    # A process with no rows has passed options that nothing has checked against the others'.
    link = team.agreed(lambda: _link(options, request))
    share = share_of(
        team,
        sorted_across(team, shard, scaling, request.tie_tolerance),
        link,
        request.tie_tolerance,
    )
    del shard
    objective = SharedObjective(share, Thresholds.for_one(rows, weight))
    start = Point(share.problem.Z.new_zeros(len(request.columns)), marginal_start(share))
    with progress_bar(options.progress and not team.rank) as report, torch.no_grad():
        solution = iterate(objective, start, report)
    kept = _kept_cutpoints(share)
    problem = replace(emptied(share.problem), cells=len(kept) + 1)
    values, means, coarse = _levels(share, kept, problem)
    solution, covariance = _gathered(share, objective, solution, kept)
    limits = zip(request.bounds, share.limits, strict=True)
    lower, upper = (None if limit is None else bound for bound, limit in limits)
    levels = Levels(
        values.to(dtype),
        share.limits[0] is not None,
        share.limits[1] is not None,
        (lower, upper),
        request.tie_tolerance,
    )
    censored = {"left": left, "right": right, "interval": 0}
    digest = Digest(
        rows,
        weight,
        share.stretch.count + len(request.columns),
        censored,
        coarse,
        covariance,
        level_means=means,
    )
    sample = Sample(problem.first, pd.RangeIndex(0), None, None, 0, request.categories, None)
    design = ColumnDesign(request.columns, request.named)
    model = Model(
        design,
        sample,
        scaling,
        problem,
        solution,
        levels,
        None,
        "newton",
        False,
        0.0,
        digest=digest,
    )
    _warn_of_faults(model, share.stretch.count)
    return model


def _require_supported(options: Options, given: list[str]) -> None:
    chosen = {
        "solver='lbfgs'": options.solver != "newton",
        "varying": options.varying is not None,
        **{
            name: getattr(options, name)
            for name in ("robust", "ridge", "max_levels", "quadrature", "jackknife")
        },
        **{name.split("[")[0]: name not in ("weights", "offset") for name in given},
    }
    if refused := [name for name, value in chosen.items() if value]:
        raise ValueError(
            f"distributed=True does not work with {listed(refused)}. Leave it out, or fit on one "
            "process."
        )


def _link(options: Options, request: shards.Request) -> Link:
    link = get_link(options.link)
    if link_key(link) != request.link:
        raise ValueError(f"link is {link.name!r}, but {request.link!r} elsewhere. Pass the same.")
    return link


def _scaling(team: Team, shard: shards.Shard, names: list[str], rows: int) -> Scaling:
    own = rough_centre(shard.X) if len(shard.X) else shard.value.new_zeros(len(names))
    offered = team.gather(pad(own, (0, 1), value=len(shard.X)))
    rough = offered[offered[:, -1].argmax(), :-1]
    moments = Moments(*map(team.total, Moments.of(shard.X, shard.weights, shard.offset, rough)))
    scaling = team.agreed(lambda: scaling_from(moments, rough, names, rows, False, "X"))
    # Every process must whiten alike, to the last digit.
    return Scaling(*(team.gather(each[None])[0, 0] for each in scaling))


def _kept_cutpoints(share: Share) -> Tensor:
    count = share.stretch.count
    return graded_edges(count - 1, -(-count // MOST_CUTPOINTS), share.stretch.device)


def _levels(share: Share, kept: Tensor, bare: Problem) -> tuple[Tensor, Tensor | None, Tensor]:
    """The kept cells' levels; their means if they were merged; and marks of heavy ties."""
    problem, stretch, team = share.problem, share.stretch, share.stretch.team
    place = torch.searchsorted(
        kept, torch.arange(problem.cells, device=kept.device) + stretch.first
    )
    empty, exact = share.values.new_zeros(bare.cells), exact_rows(share)
    own = torch.full_like(empty, -torch.inf).scatter_reduce_(0, place, share.values, "amax")
    values = team.greatest(own)
    for end, limit in zip((0, -1), share.limits, strict=True):
        values[end] = values[end] if limit is None else limit
    cell = problem.first[exact]
    weights = (
        torch.ones_like(share.values[cell]) if problem.weights is None else problem.weights[exact]
    )
    if len(kept) < stretch.count:
        sums = [weights, weights * share.values[cell].nan_to_num(0, 0, 0)]
        total, moment = team.total(
            torch.stack([empty.index_add(0, place[cell], each) for each in sums])
        )
        merged = pad(kept.diff() > 1, (1, 1))
        return values, (moment / total).where(merged, values), torch.zeros_like(merged)
    fractional = team.total(empty.new_tensor([not are_whole(weights)]))
    ties = team.total(
        empty.index_add(0, place[cell], torch.ones_like(weights) if fractional else weights)
    )
    every = torch.arange(bare.cells, device=kept.device)
    tallied = Problem(bare.link, empty.new_empty(0, bare.cells), every, every, bare.cells, ties)
    return values, None, coarse_in(tallied)


def _gathered(
    share: Share, objective: SharedObjective, solution: Solution, kept: Tensor
) -> tuple[Solution, dict[str, Any] | None]:
    """The solution at the kept cutpoints, and their covariance in its stored form."""
    stretch, (gamma, own) = share.stretch, solution.point
    part, places = stretch.own_part(kept)
    both = stretch.owned(torch.stack([own.values, pad(own.gaps, (1, 0))]))[:, places]
    values, gaps = stretch.team.total(pad(both, (part.start, len(kept) - part.stop)))
    gathered = solution._replace(
        point=Point(gamma, Cutpoints(values, gaps[1:].where(kept.diff() == 1, values.diff())))
    )
    if solution.schur is None:
        return gathered, None
    chosen = torch.cat([kept, stretch.joints]).unique()
    whole = objective.information(solution.point).condensed(chosen)[0]
    rest = Condensed(whole.excess, whole.coupling, whole.border, torch.searchsorted(chosen, kept))
    system = CutpointSystem.build(rest.excess, rest.coupling, None, values.new_empty(2, len(kept)))
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(solution.schur))
    return gathered, stored(ModelBased(Curvature(system, system.solve(rest.border[:-1]), inverse)))


def _warn_of_faults(model: Model, cutpoints: int) -> None:
    if not model.solution.converged:
        escape = model.solution.escape
        cause = (
            ""
            if escape is None
            else f" {listed(leading(model, escape))} may order the outcomes perfectly."
        )
        warn(
            f"The fit reached no finite maximum, so there are no standard errors.{cause} Drop "
            "or merge a predictor, or try another link.",
            ConvergenceWarning,
        )
    if len(model.cutpoints.values) < cutpoints:
        warn(
            f"The fit is exact, but its result keeps A at {len(model.cutpoints.values):,} of "
            f"{cutpoints:,} cutpoints, so that every process can hold it. Between those, a "
            f"prediction can be off by about 1 in {MOST_CUTPOINTS:,} of the rows."
        )
