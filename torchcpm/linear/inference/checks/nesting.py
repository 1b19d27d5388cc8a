"""Smaller models within a fit: refitting them, and checking that another fit is one."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcpm.inputs.messages import listed, warn
from torchcpm.linear.estimation.cautions import ConvergenceWarning
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.parts.part import FixedPart, Null, Parts
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.uncertainty.resampling import is_nested
from torchcpm.links import link_key


def no_effects(parts: Parts) -> list[Null]:
    return [Null(part, list(range(len(part.columns)))) for part in parts.fixed]


def constrained(
    parts: Parts, problem: Problem, nulls: Sequence[Null], from_origin: bool = False
) -> Problem:
    by_part, smaller = {null.part.name: null for null in nulls}, problem.without_parts()
    for part in parts:
        predictors = part.predictors_in(problem)
        predictors = part.from_origin(predictors) if from_origin else predictors
        smaller = part.constrained(smaller, predictors, by_part.get(part.name))
    return smaller


def constrained_loglik(model: Model, nulls: Sequence[Null], value: float = 0.0) -> float:
    """The greatest log-likelihood under the nulls, or with one coefficient of x at ``value``."""
    whole = model.maximum.full_problem
    # The value is in the unit of a row whose scale predictors are zero.
    problem = constrained(model.parts, whole, nulls, from_origin=bool(value))
    if value:
        ((part, columns, _),) = nulls
        offset = value * part.split(part.predictors_in(whole), columns)[0][0]
        problem = replace(problem, offset=offset if whole.offset is None else offset + whole.offset)
    solution = solve(problem)
    if not solution.converged:
        names = listed(null.part.column_names[i] for null in nulls for i in null.columns)
        warn(f"The fit with {names} held fixed did not converge.", ConvergenceWarning)
        return math.nan
    return solution.loglik


def require_nested(small: Model, large: Model) -> None:
    def by_row(model: Model, values: Tensor | None, default: float = 0.0) -> Tensor:
        if values is None:
            return large.maximum.gamma.new_full((model.rows,), default)
        return model.sample.unsorted(values).to(large.device).double()

    def outcome(model: Model) -> Tensor:
        # A fit with shapes keeps only the cells with mass.
        settled = small.problem.settled or large.problem.settled
        problem = model.problem if settled else model.maximum.full_problem
        cells = [end for rows, _ in problem.contributions for end in (rows.first, rows.last)]
        return torch.stack([by_row(model, each, 1) for each in (*cells, problem.weights)])

    def holds(inner: FixedPart, columns: Tensor) -> bool:
        """Whether the larger fit's parts can give these columns any effect that ``inner`` can."""
        hosts = [part for part in large.parts.fixed if _can_act_as(part, inner, large)]
        outer = [by_row(large, part.predictors_in(large.problem)) for part in hosts]
        return _within(columns, torch.cat([columns[:0], *outer]), centred=True)

    if link_key(small.link) != link_key(large.link):
        raise ValueError("The fits have different links, so are not nested. Use compare_links().")
    if small.rows != large.rows or not torch.equal(outcome(small), outcome(large)):
        raise ValueError(
            f"The fits differ in their rows ({small.rows:,} and {large.rows:,}), outcomes, "
            "bounds, weights, strata or truncation. Drop rows with missing values before fitting "
            "either, and keep the rest alike."
        )
    shift = by_row(small, small.problem.offset) - by_row(large, large.problem.offset)
    nested = (
        holds(small.parts.location, shift[None])
        and all(
            holds(part, by_row(small, part.predictors_in(small.problem)))
            for part in small.parts.fixed
        )
        and all(
            any(_holds_effects(b, a) for b in _blocks(large, large)) for a in _blocks(small, large)
        )
    )
    if len(small.maximum.gamma) == len(large.maximum.gamma) or not nested:
        raise ValueError(
            "The fits are not nested: one must have fewer predictors, all within the other's. "
            "Compare their aic instead."
        )


def _can_act_as(outer: FixedPart, inner: FixedPart, model: Model) -> bool:
    edges = (~model.problem.segments.idle).nonzero()[:, 0] + 1
    wanted, offered = (
        inner.along_outcome(edges.to(inner.to_reported.device)),
        outer.along_outcome(edges),
    )
    if wanted is None or offered is None:
        return inner.name == outer.name
    return _within(wanted.to(offered.device), offered)


def _within(inner: Tensor, outer: Tensor, centred: bool = False) -> bool:
    """Whether the rows of ``inner`` are combinations of those of ``outer``."""
    if centred:
        inner, outer = (each - each.mean(1, keepdim=True) for each in (inner, outer))
    basis = torch.linalg.qr(outer.T).Q
    return not ((inner - inner @ basis @ basis.T).square().mean(1) > 1e-8).any()


def comparable_loglik(small: Model, large: Model) -> float:
    """The smaller fit's log-likelihood under the larger's approximation, if either is rough."""
    problem, solution = small.maximum.full_problem, small.maximum.solution
    nodes = large.maximum.solution.nodes
    if problem.random is not None and nodes != solution.nodes and min(nodes, solution.nodes) < 7:
        solution = solve(replace(problem, random=replace(problem.random, nodes=nodes)))
    return solution.loglik if solution.converged else math.nan


def adds_variance(small: Model, large: Model) -> bool:
    effects = [sum(len(columns) for _, columns in _blocks(each, each)) for each in (small, large)]
    return effects[1] > effects[0]


def _blocks(model: Model, home: Model) -> list[tuple[Tensor, Tensor]]:
    """Each set of correlated random effects: its rows' groups and its columns."""
    found = []
    for factor in () if model.problem.random is None else model.problem.random.factors:
        codes, columns = (
            model.sample.unsorted(v).to(home.device) for v in (factor.codes, factor.columns)
        )
        starts = [int(factor.entries[1][factor.entries[0] == i].min()) for i in range(len(columns))]
        found += [
            (codes, columns[[i for i, s in enumerate(starts) if s == start]])
            for start in set(starts)
        ]
    return found


def _holds_effects(outer: tuple[Tensor, Tensor], inner: tuple[Tensor, Tensor]) -> bool:
    same_groups = is_nested(inner[0], outer[0]) and is_nested(outer[0], inner[0])
    return same_groups and _within(inner[1], outer[1])
