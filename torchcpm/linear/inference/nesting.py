"""Smaller models within a fit: refitting them, and checking that another fit is one."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.inputs.messages import listed, warn
from torchcpm.linear.fitted.faults import ConvergenceWarning
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.problem import Shape
from torchcpm.links import link_key


class Null(NamedTuple):
    """Some of a part's columns have no effect; with ``parallel``, none that changes along y."""

    part: str
    columns: list[int]
    parallel: bool = False


def constrained_loglik(model: Model, nulls: list[Null], value: float = 0.0) -> float:
    """The greatest log-likelihood under the nulls, or with one coefficient of x at ``value``."""
    problem = model.candidates
    shapes = {name: [shape] for name, shape in zip(model.further, problem.shapes, strict=False)}
    for kind, columns, parallel in nulls:
        constraints, Z = model.parts[kind].scaling.whiten[:, columns], model.columns_of(kind)
        basis, upper = torch.linalg.qr(constraints, mode="complete")
        held, free = (basis.T @ Z).split([len(columns), len(Z) - len(columns)])
        if kind == "location":
            problem = replace(problem, Z=free)
        elif kind == "scale":
            problem = replace(problem, U=free if len(free) else None)
        else:
            edges = shapes[kind][0].basis
            shapes[kind] = [Shape(free, edges), *([Shape(held, edges[:1])] if parallel else [])]
        if value:
            offset = held[0] * (value / upper[0, 0])
            problem = replace(
                problem, offset=offset if problem.offset is None else offset + problem.offset
            )
    if value and problem.U is not None:
        # The value is in the unit of a row whose scale predictors are zero.
        scaling = model.parts["scale"].scaling
        problem = replace(problem, U=problem.U + (scaling.whiten @ scaling.centre)[:, None])
    kept = tuple(shape for each in shapes.values() for shape in each if shape.size)
    solution = solve(replace(problem, shapes=kept))
    if not solution.converged:
        parts = [(model.parts[kind], columns) for kind, columns, _ in nulls]
        names = listed(
            part.design.names[part.columns[i]] for part, columns in parts for i in columns
        )
        warn(f"The fit with {names} held fixed did not converge.", ConvergenceWarning)
        return math.nan
    return solution.loglik


def require_nested(small: Model, large: Model) -> None:
    def by_row(model: Model, values: Tensor | None, default: float) -> Tensor:
        if values is None:
            return large.gamma.new_full((len(model.problem),), default)
        return model.sample.unsorted(values).to(large.device).double()

    def outcome(model: Model) -> Tensor:
        # A fit with shapes keeps only the cells with mass.
        problem = (
            model.problem if small.problem.settled or large.problem.settled else model.candidates
        )
        cells = [
            end
            for contribution, _ in problem.contributions
            for end in (contribution.first, contribution.last)
        ]
        return torch.stack([by_row(model, v, 1) for v in (*cells, problem.weights)])

    def columns(model: Model, *parts: str) -> Tensor:
        found = [by_row(model, model.columns_of(part), 0) for part in parts if part in model.parts]
        return torch.cat([by_row(model, model.problem.Z[:0], 0), *found])

    def within(inner: Tensor, outer: Tensor) -> bool:
        inner, outer = (each - each.mean(1, keepdim=True) for each in (inner, outer))
        basis = torch.linalg.qr(outer.T).Q
        return not ((inner - inner @ basis @ basis.T).square().mean(1) > 1e-8).any()

    if link_key(small.link) != link_key(large.link):
        raise ValueError("The fits have different links, so are not nested. Use compare_links().")
    if len(small.problem) != len(large.problem) or not torch.equal(outcome(small), outcome(large)):
        raise ValueError(
            f"The fits differ in their rows ({len(small.problem):,} and {len(large.problem):,}), "
            "outcomes, bounds, weights, strata or truncation. Drop rows with missing values before "
            "fitting either, and keep the rest alike."
        )
    shift = by_row(small, small.problem.offset, 0) - by_row(large, large.problem.offset, 0)
    degrees = [
        len(each.parts["varying"].suffixes) if "varying" in each.parts else 0
        for each in (small, large)
    ]
    flexible = ("nominal", "varying") if degrees[0] <= degrees[1] else ("nominal",)
    nested = (
        within(
            torch.cat([columns(small, "location"), shift[None]]),
            columns(large, "location", "nominal"),
        )
        and within(columns(small, "nominal"), columns(large, "nominal"))
        and within(columns(small, "varying"), columns(large, *flexible))
        and within(columns(small, "scale"), columns(large, "scale"))
        and all(any(_holds(b, a) for b in _blocks(large, large)) for a in _blocks(small, large))
    )
    if len(small.gamma) == len(large.gamma) or not nested:
        raise ValueError(
            "The fits are not nested: one must have fewer predictors, all within the other's. "
            "Compare their aic instead."
        )


def comparable_loglik(small: Model, large: Model) -> float:
    """The smaller fit's log-likelihood under the larger's approximation, if either is coarse."""
    random, nodes = small.candidates.random, large.solution.nodes
    if random is None or nodes == small.solution.nodes or min(nodes, small.solution.nodes) >= 7:
        return small.solution.loglik
    solution = solve(replace(small.candidates, random=replace(random, nodes=nodes)))
    return solution.loglik if solution.converged else math.nan


def adds_variance(small: Model, large: Model) -> bool:
    effects = [sum(len(g.effects) for g in each.groupings) for each in (small, large)]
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


def _holds(outer: tuple[Tensor, Tensor], inner: tuple[Tensor, Tensor]) -> bool:
    groups = [int(codes.max()) + 1 for codes, _ in (outer, inner)]
    basis = torch.linalg.qr(outer[1].T).Q
    beyond = (inner[1] - inner[1] @ basis @ basis.T).square().mean()
    return len((outer[0] * groups[1] + inner[0]).unique()) == min(groups) == max(groups) and bool(
        beyond < 1e-8
    )
