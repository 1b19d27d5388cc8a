"""The score and observed information of a linear fit, and the Newton step that they give.

The information is [[T, -B'], [-B, A]], with T for the cutpoints and A for gamma. Eliminating
the cutpoints leaves the p x p Schur complement S = A - B inv(T) B'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import RowDerivatives, row_derivatives
from torchcpm.linear.cutpoint_system import Bridges, CutpointSystem, NotPositiveDefiniteError
from torchcpm.linear.problem import Point, Problem


class Step(NamedTuple):
    """A Newton step. ``decrement`` is twice the gain that it predicts."""

    gamma: Tensor
    cutpoints: Tensor
    decrement: float
    schur: Tensor


@dataclass
class Information:
    """The penalised log-likelihood and its derivatives at one point.

    Attributes:
        border: (p + 1, K - 1): B, then the cutpoints' score. Solving overwrites it.
    """

    objective: float
    score: Tensor
    gram: Tensor
    border: Tensor
    excess: Tensor
    coupling: Tensor
    bridges: Bridges | None

    def eliminate(self) -> tuple[CutpointSystem, Tensor, Tensor]:
        """The factored T, and the results of its ``reduce_`` on the border."""
        system = CutpointSystem.build(self.excess, self.coupling, self.bridges)
        return system, *system.reduce_(self.border)

    def step(self, damping: float = 0.0) -> Step:
        system, products, rows = self.eliminate()
        schur = self.gram - products[:-1, :-1]
        root, failed = torch.linalg.cholesky_ex(schur + damping * self.gram.diagonal().diag())
        score = self.score + products[:-1, -1]
        gamma = torch.cholesky_solve(score[:, None], root)[:, 0]
        decrement = float(torch.where(failed > 0, torch.nan, score @ gamma + products[-1, -1]))
        if not 0 <= decrement < torch.inf:
            raise NotPositiveDefiniteError
        return Step(gamma, system.finish_(pad(gamma, (0, 1), value=1) @ rows), decrement, schur)


def derivatives_by_block(problem: Problem, point: Point) -> Iterator[tuple[slice, RowDerivatives]]:
    """Unweighted derivatives of each row's log-likelihood."""
    values = point.cutpoints.values
    # Open ends get finite stand-ins, which row_derivatives ignores.
    edges = torch.cat([values[:1] - 1, values, values[-1:] + 1])
    gaps = pad(point.cutpoints.gaps, (1, 2), value=1)
    for rows, no_low, no_high in problem.blocks:
        low, high = problem.at_ends(edges, rows)
        gap = gaps[rows] if problem.row_per_cell else gaps.gather(0, problem.first[rows])
        if problem.spans_cells:
            gap = torch.where(problem.first[rows] == problem.last[rows], gap, high - low)
        eta = problem.eta(point.gamma, rows)
        yield rows, row_derivatives(problem.link, low - eta, high - eta, gap, no_low, no_high)


def all_derivatives(problem: Problem, point: Point) -> RowDerivatives:
    parts = [part for _, part in derivatives_by_block(problem, point)]
    return RowDerivatives(*(torch.cat(field) for field in zip(*parts, strict=True)))


class Evaluator:
    """Computes the information at point after point, in buffers that each call reuses."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._table = problem.Z.new_empty(len(problem.Z) + 3, problem.cells + 1)

    def __call__(self, point: Point, convex: bool = False) -> Information:
        """``convex`` drops each row's negative curvature, so that a step must go uphill."""
        problem, p = self.problem, len(self.problem.Z)
        table = self._table.zero_()
        border, cut_score, excess, coupling = table[:p], table[p], table[p + 1], table[p + 2]
        loglik, score, gram = table.new_zeros(()), table.new_zeros(p), table.new_zeros(p, p)
        spanning = []
        for rows, d in derivatives_by_block(problem, point):
            if problem.weights is not None:
                d = RowDerivatives(*(field.mul_(problem.weights[rows]) for field in d))
            if convex:
                d.excess_low.clamp_(min=0)
                d.excess_high.clamp_(min=0)
            Z = problem.Z[:, rows]
            loglik += d.log_prob.sum()
            score.addmv_(Z, d.push_low - d.push_high)
            problem.add_to_edges(cut_score, rows, d.push_low.neg_(), d.push_high)
            problem.add_to_edges(excess, rows, d.excess_low, d.excess_high)
            at_low, at_high = Z * d.excess_low, Z * d.excess_high
            problem.add_to_edges(border, rows, at_low, at_high)
            gram.addmm_(at_low.add_(at_high), Z.T)
            adjacent = d.coupling
            if problem.spans_cells:
                spanning.append(d.coupling)
                adjacent = adjacent * (problem.first[rows] == problem.last[rows])
            coupling.scatter_add_(0, problem.first[rows], adjacent)
        if problem.penalty is not None:
            score -= problem.penalty @ point.gamma
            gram += problem.penalty
        bridges, far = None, problem.bridge_rows
        if far is not None:
            bridges = Bridges(problem.first[far] - 1, problem.last[far], torch.cat(spanning)[far])
        objective = float(loglik - problem.penalty_at(point.gamma))
        return Information(
            objective, score, gram, table[: p + 1, 1:-1], excess[1:-1], coupling[1:-2], bridges
        )
